"""A likelihood less the sum of ridge * x^2 / 2, which draws ill-known parameters toward 0."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd

from .._engine.noise import Noise
from .._ground.arrays import Floats
from .._ground.errors import InputError
from .._kernels.tables import Mode
from .linearisation import Linearisation
from .objective import Derived, Objective


class Penalised(Derived):
    def __init__(self, inner: Objective, ridge: Floats) -> None:
        super().__init__(inner)
        self._ridge = ridge
        self.start_value = inner.start_value - self.penalty(self.start)

    def penalty(self, x: Floats) -> float:
        return float(self._ridge @ np.square(x)) / 2

    def value(self, x: Floats) -> float:
        return self.inner.value(x) - self.penalty(x)

    def derivatives(self, x: Floats, mode: Mode = Mode.HESSIAN) -> tuple[float, Floats, Floats]:
        value, gradient, hessian = self.inner.derivatives(x, mode)
        hessian = hessian - np.diag(self._ridge) if hessian.size else hessian
        return value - self.penalty(x), gradient - self._ridge * x, hessian

    def linearise(
        self, x: Floats, constants: Floats | None = None, flows: bool = False
    ) -> Linearisation | None:
        inner = self.inner.linearise(x, constants, flows)
        return inner and _Penalised(inner, self._ridge, x)

    def score_products(self, x: Floats, robust: bool, basis: Floats | None = None) -> Floats:
        """The ridge counts as information, as a prior's would."""
        products, ridge = self.inner.score_products(x, robust, basis), self._ridge
        return products + (np.diag(ridge) if basis is None else basis.T * ridge @ basis)

    def complete_information(self, x: Floats) -> Floats | None:
        own = self.inner.complete_information(x)
        return None if own is None else own + np.diag(self._ridge)

    def thinned(self, every: int) -> Objective | None:
        inner = self.inner.thinned(every)
        return inner and Penalised(inner, self._ridge / every)

    def rough(self) -> Objective | None:
        inner = self.inner.rough()
        return inner and Penalised(inner, self._ridge)

    def constants_at(self, x: Floats) -> pd.Series | None:
        return self.inner.constants_at(x)

    def variance_from_constants(self, x: Floats) -> Floats | None:
        return self.inner.variance_from_constants(x)

    def noise(self, x: Floats) -> Noise:
        own = self.inner.noise(x)
        return replace(own, value=own.value - self.penalty(x))

    def centred_at(self, x: Floats, count: int, warm: bool = False) -> Objective:
        return Penalised(self.inner.centred_at(x, count, warm), self._ridge)

    def by_person(self, method: str) -> NoReturn:
        self.inner.by_person(method)
        raise InputError(
            f"method={method!r} works person by person, and cannot take a `ridge`. Use"
            " method='trust-constr' or 'newton'."
        )


class _Penalised(Linearisation):
    def __init__(self, inner: Linearisation, ridge: Floats, x: Floats) -> None:
        self._inner, self._ridge, own = inner, ridge, inner.totals
        self.totals = replace(
            own,
            value=own.value - float(ridge @ np.square(x)) / 2,
            gradient=own.gradient - ridge * x,
            diagonal=own.diagonal + ridge[: len(own.diagonal)],
        )

    def gradient_change(self, moves: Floats, shifts: Floats | None = None) -> tuple[Floats, Floats]:
        by_parameter, by_alternative = self._inner.gradient_change(moves, shifts)
        return by_parameter - self._ridge[:, None] * moves, by_alternative

    def demand_change(self, moves: Floats | None, shifts: Floats | None) -> Floats:
        return self._inner.demand_change(moves, shifts)

    def score_products(
        self, moves: Floats | None, shifts: Floats | None, robust: bool, extra: Floats | None = None
    ) -> Floats:
        products = self._inner.score_products(moves, shifts, robust, extra)
        return products if moves is None else products + moves.T * self._ridge @ moves


def penalised(likelihood: Objective) -> Objective:
    """With its parameters' own ridges, if any has one."""
    ridge = likelihood.parameters.ridge[likelihood.parameters.free]
    return Penalised(likelihood, ridge) if ridge.any() else likelihood
