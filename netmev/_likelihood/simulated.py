"""The log-likelihood of a mixed model: the sum of weight * log mean_r f_r over the persons."""

from dataclasses import replace
from functools import cached_property
from operator import is_
from typing import Any

import numpy as np
import pandas as pd

from .._engine.integrals import HessianCost, Integral
from .._engine.noise import Noise
from .._engine.simulator import Simulator
from .._engine.variables import FLOORS, Point
from .._ground.arrays import Floats, Ints
from .._ground.errors import InputError
from .._kernels.tables import Mode
from .._specification.distributions import CensoredNormal
from .._specification.draws import Draws, is_randomised
from .._specification.mixing import Mixing
from .exact import ExactLikelihood
from .objective import Derived, Description, Traits, undefined
from .parts import Parts

_ROUGH_DRAWS = 256


class SimulatedLikelihood(Derived):
    """Its gradient is analytic. So is its Hessian when the draws are in the vector
    lanes; otherwise that comes from differences of the gradient. `inner` is at one draw.

    The methods that work by person make variants of it with `but`:

    draws: only so many of each person's, from the first.
    frozen: (persons, draws) weights. It is then the expected log-likelihood under them.
    stand_in: a point, and the scores there of an estimator that is not the maximum.
    """

    draws: int | None = None
    frozen: Floats | None = None
    stand_in: tuple[Floats, Floats] | None = None
    _last: tuple[Any, ...] = None, (None,), None

    def __init__(self, simulator: Simulator, start: pd.Series | None) -> None:
        super().__init__(ExactLikelihood(simulator.engine, start))
        self.simulator, self.engine = simulator, simulator.engine
        if simulator.mixing.centred:  # these draws are yet to be moved, so a few will do
            simulator = simulator.with_draws(replace(simulator.draws, count=16), None)
        self.start_value = float(simulator.counts @ simulator.checked(self.point(self.start)))

    @cached_property
    def traits(self) -> Traits:
        kinds = self.simulator.mixing.random.values()
        kinked = any(
            isinstance(x, CensoredNormal) for x in kinds
        )  # the peak is on some draw's kink
        return replace(
            self.inner.traits,
            exact_hessian=False,
            quick_hessian=self._hessian_cost == "quick",
            flat=1e-7,
            stalled_gain=0.1 if kinked else 1e-5,
        )

    @cached_property
    def _hessian_cost(self) -> HessianCost:
        return self.simulator.integral.hessian_cost(self.simulator.unit_draws)

    def by_person(self, method: str) -> Parts:
        if method == "em" and self.simulator.mixing.within:
            raise InputError(
                "method='em' weighs one set of tastes for each person, but `within` gives one for"
                " each choice. Use method='trust-constr'."
            )
        return self.parts()

    def rough(self) -> "SimulatedLikelihood | None":
        own = self.simulator
        plain = own.mixing.random and not own.mixing.centred and is_randomised(own.draws)
        if not (plain and self.traits.quick_hessian and own.draws.count >= 8 * _ROUGH_DRAWS):
            return None
        fewer = own.with_draws(replace(own.draws, count=_ROUGH_DRAWS), None)
        return self.but(simulator=fewer, start_value=-np.inf, traits=self.traits)

    def point(self, x: Floats) -> Point:
        return self.engine.point(self.parameters.whole(x))

    def value(self, x: Floats) -> float:
        simulator, point = self.simulator, self.engine.variables.at(self.parameters.whole(x))
        if point is None:
            return -np.inf
        value = simulator.counts @ simulator.integrate(point, False, self.draws, self.frozen).value
        return float(value) if np.isfinite(value) else -np.inf

    def integral(self, x: Floats, hessian: bool = False) -> tuple[Integral | None, Floats]:
        """By unit, if the likelihood is finite; and the units' scores. The last answer is kept."""
        (known, owners, found), simulator = self._last, self.simulator
        own = simulator, self.draws, self.frozen
        same = all(map(is_, own, owners)) and np.array_equal(known, x)
        if same and not (hessian and found[0] and found[0].hessian is None):
            return found
        point = self.engine.variables.at(self.parameters.whole(x), FLOORS[1 + hessian])
        found = None, np.full((len(simulator.units), len(x)), np.nan)
        if point is not None:
            integral = simulator.integrate(point, True, self.draws, self.frozen, hessian)
            if hessian and point.lifted:  # that floor is too high for the value and the scores
                exact = simulator.integrate(point, True, self.draws)
                integral = replace(exact, hessian=integral.hessian, complete=integral.complete)
            if integral.score is not None and np.isfinite(integral.value).all():
                found = integral, integral.score
        self._last = x.copy(), own, found
        return found

    @property
    def term_of_choice(self) -> tuple[Ints, Ints]:
        return self.engine.counted_choices, self.simulator.units.of_choice

    @property
    def term_weights(self) -> Floats:
        return self.simulator.counts

    def reweighted(self, weight: Floats) -> "SimulatedLikelihood":
        simulator = self.simulator.reweighted(weight)
        return self.but(simulator=simulator, start_value=-np.inf, traits=self.traits)

    def terms(self, x: Floats, slopes: bool) -> tuple[Floats, Floats] | None:
        integral, scores = self.integral(x)
        return None if integral is None else (integral.value, scores)

    def score_products(self, x: Floats, robust: bool, basis: Floats | None = None) -> Floats:
        own = self.stand_in is not None and np.array_equal(self.stand_in[0], x)
        scores = self.stand_in[1] if self.stand_in and own else self.integral(x)[1]
        units, scores = self.simulator.units, scores if basis is None else scores @ basis
        choices = self.engine.tables.choices
        if robust and choices is not None and choices.cluster is not None:
            cluster = units.first_of(choices.cluster[self.engine.counted_choices])
            sums = np.zeros((cluster.max() + 1, scores.shape[1]))
            np.add.at(sums, cluster, scores * self.simulator.counts[:, None])
            return sums.T @ sums
        return scores.T @ (scores * (units.count * units.weight ** (1 + robust))[:, None])

    def complete_information(self, x: Floats) -> Floats | None:
        if self.simulator.mixing.random or self._hessian_cost != "quick" or self.frozen is not None:
            return None
        integral = self.integral(x, hessian=True)[0]
        return None if integral is None else integral.complete

    def _gradient(self, x: Floats) -> Floats:
        return self.simulator.counts @ self.integral(x)[1]

    def derivatives(self, x: Floats, mode: Mode = Mode.HESSIAN) -> tuple[float, Floats, Floats]:
        exact = mode == Mode.HESSIAN and self.frozen is None and self._hessian_cost != "differences"
        if (integral := self.integral(x, exact)[0]) is None:
            return undefined(len(x), mode)
        counts = self.simulator.counts
        value, gradient = float(counts @ integral.value), counts @ integral.score
        if mode != Mode.HESSIAN:
            return value, gradient, np.zeros((0, 0))
        return (
            value,
            gradient,
            self._differences(x, gradient) if integral.hessian is None else integral.hessian.copy(),
        )

    def _differences(self, x: Floats, gradient: Floats) -> Floats:
        """Forward differences, made central where the Hessian is nearly singular."""
        size = np.maximum(self.traits.unit, np.abs(x))
        steps = np.diag(np.where(x + 1e-6 * size > self.constraints.upper, -1e-6, 1e-6) * size)

        def slopes(steps: Floats) -> Floats:
            return np.array([(self._gradient(x + h) - gradient) / h.sum() for h in steps]).reshape(
                steps.shape
            )

        hessian = slopes(steps)
        scale = np.sqrt(
            np.maximum(np.abs(np.diag(hessian)), 1e-2 * self.traits.total_weight / size**2)
        )
        scaled = (hessian + hessian.T) / np.outer(scale, scale)
        if np.isfinite(scaled).all() and np.abs(np.linalg.eigvalsh(scaled)).min(initial=1) < 1e-4:
            other = slopes(-steps)
            hessian = np.where(np.isfinite(other), (hessian + other) / 2, hessian)
        return (hessian + hessian.T) / 2

    def noise(self, x: Floats) -> Noise:
        return self.simulator.noise(self.point(x))

    def centred_at(self, x: Floats, count: int, warm: bool = False) -> "SimulatedLikelihood":
        simulator = self.simulator.centred(self.point(x), count, warm)
        return self.but(
            simulator=simulator, traits=self.traits, draws=None, _last=(None, (None,), None)
        )

    def describe(self) -> Description:
        own = self.simulator
        centred = own.unit_draws.centres is not None
        return describe_mixed(super().describe(), own.mixing, own.draws, centred)


def describe_mixed(plain: Description, mixing: Mixing, draws: Draws, centred: bool) -> Description:
    prefix = "Hybrid" if mixing.indicators else "Mixed" if mixing.random else "Latent-class"
    whose = "shared by all" if draws.shared else "for each person"
    whose = "centred on each person" if centred else whose
    whose += f", and {mixing.within_count:,} more for each choice" * bool(mixing.within)
    return replace(
        plain,
        family=f"{prefix} {plain.family[0].lower()}{plain.family[1:]}",
        by_person=True,
        null_compares=not mixing.indicators,
        draws=f"{draws.count:,} {draws.kind}, {whose}" if mixing.random else "",
        random=", ".join(
            f"{name} {type(x).__name__}{' (within persons too)' * x.within}"
            for name, x in mixing.random.items()
            if name not in mixing.within
        ),
    )
