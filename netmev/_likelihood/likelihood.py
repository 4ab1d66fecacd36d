"""The compiled log-likelihood, as an optimiser sees it."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._arrays import Bools, Floats
from .._errors import InputError, labels, listing, require_option
from .._kernels.runner import Sums
from .._kernels.tables import Flag, Mode, Request
from .._solver import SOLVERS
from .constraints import Constraints
from .engine import Engine
from .matrices import gradient_by_matrices
from .scores import score_products
from .starts import (
    arc_parameters,
    candidate_starts,
    linear_parameters,
    natural_units,
    signed_parameters,
)
from .variables import Point

# Derivatives at a weight of zero are taken at these weights instead. The Hessian's is a balance:
# its truncation error grows with the weight, and its rounding error as the weight shrinks.
GRADIENT_FLOOR = 1e-100
_HESSIAN_FLOOR = 1e-8
_SCORE_BLOCK = 1 << 22  # doubles


class Likelihood:
    """The log-likelihood as a function of the free parameters, in the order of `names`.

    It is to be maximised. Outside the model's domain (a scale of zero, a negative share, a
    utility that is not finite) the value is -inf and the derivatives are NaN.
    """

    _exact_hessian = True
    _flat = 1e-10  # a scaled curvature below this is within the Hessian's error

    def __init__(
        self, engine: Engine, solver: str = "sweep", start: pd.Series | None = None
    ) -> None:
        require_option(solver, SOLVERS, "solver")
        assert engine.cells is not None
        self._engine, self._solver, self._cells = engine, solver, engine.cells
        self._parameters = engine.parameters
        self._parameters.require_named_levels()
        self._constraints = Constraints(engine.rules, engine.parameters)
        self._offset: Floats | None = None  # by alternative
        self._offered = np.empty(len(engine.layout))
        self._start, self._start_value = self._choose_start(start)

    @property
    def names(self) -> list[str]:
        return self._parameters.names[self._parameters.free].tolist()

    @property
    def start(self) -> Floats:
        """A feasible point with a finite value."""
        return self._start.copy()

    @property
    def bounds(self) -> Bounds:
        """For `scipy.optimize.minimize`: the declared bounds, and those the network implies."""
        return Bounds(self._constraints.lower.copy(), self._constraints.upper.copy())

    @property
    def constraints(self) -> list[LinearConstraint | NonlinearConstraint]:
        """For `scipy.optimize.minimize`: the network's rules that are not bounds."""
        own, rows = self._constraints, slice(self._constraints.bound_count, None)
        if not own.general_count:
            return []
        if own.is_linear:
            matrix = own.jacobian(self._start)[rows].toarray()
            return [
                LinearConstraint(matrix, matrix @ self._start - own.gaps(self._start)[rows], np.inf)
            ]
        return [
            NonlinearConstraint(
                lambda x: own.gaps(x)[rows], 0, np.inf, lambda x: own.jacobian(x)[rows].toarray()
            )
        ]

    def value(self, x: Floats) -> float:
        point = self._engine.variables.at(self._whole(x))
        return -np.inf if point is None else self._value_at(point)

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """The gradient costs two more sweeps, however many parameters there are."""
        return self._derivatives(x, Mode.GRADIENT)[:2]

    def hessian(self, x: Floats) -> Floats:
        """Exact, except in a mixed model, where it is from differences of the gradient."""
        return self._derivatives(x, Mode.HESSIAN)[2]

    def _whole(self, x: Any) -> Floats:
        count = len(self._parameters.free)
        try:
            x = np.asarray(x[self.names] if isinstance(x, pd.Series) else x, np.float64)
        except (KeyError, TypeError, ValueError):
            x = None
        if x is None or x.shape != (count,):
            raise InputError(f"`x` must be a vector of {count} numbers, for {labels(self.names)}.")
        return self._parameters.whole(x)

    def _run(self, request: Request, point: Point, situations: range | None = None) -> Sums:
        return self._engine.run(replace(request, offset=self._offset), point, situations)

    def _value_at(self, point: Point) -> float:
        sums = self._run(Request(Mode.VALUE), point)
        return sums.loglikelihood if not sums.flags and np.isfinite(sums.loglikelihood) else -np.inf

    def _derivatives(self, x: Floats, mode: Mode = Mode.HESSIAN) -> tuple[float, Floats, Floats]:
        engine, variables, count = self._engine, self._engine.variables, len(self._parameters.free)
        size = count if mode == Mode.HESSIAN else 0
        point = variables.at(self._whole(x), _HESSIAN_FLOOR if size else GRADIENT_FLOOR)
        if point is not None:
            by_varying = np.zeros((variables.live - variables.steady, len(engine.layout)))
            if self._solver == "splu" and mode == Mode.GRADIENT:
                sums = gradient_by_matrices(engine, point, by_varying, self._solver)
            else:
                sums = self._run(Request(mode, by_varying=by_varying.ravel()), point)
            value = self.value(x) if point.lifted else sums.loglikelihood
            if not sums.flags and np.isfinite(value):
                with np.errstate(all="ignore"):
                    gradient = variables.gradient(point, sums.gradient, by_varying)
                    if sums.hessian is None:
                        return value, gradient, np.zeros((0, 0))
                    return (
                        value,
                        gradient,
                        variables.hessian(point, sums.gradient, sums.hessian, by_varying),
                    )
        return -np.inf, np.full(count, np.nan), np.full((size, size), np.nan)

    def _choose_start(self, start: pd.Series | None) -> tuple[Floats, float]:
        """Also the first pass over the data, and so the one that reports what is wrong in them."""
        engine, parameters = self._engine, self._parameters
        given = parameters.given
        if start is not None:
            given = np.where(parameters.fixed, given, parameters.read(start, given))
        # Of the free parameters: factors and divisors whose start is only a guess.
        self._unknown_signs = (signed_parameters(engine) & np.isnan(given))[parameters.free]
        first = None
        for theta in candidate_starts(engine, given):
            x = self._constraints.project(theta[parameters.free], np.ones(len(parameters.free)))
            first = first if first is not None else theta if x is None else parameters.whole(x)
            point = None if x is None else engine.variables.at(parameters.whole(x))
            if x is not None and point is not None:
                sums = engine.run(Request(Mode.VALUE, offered=self._offered), point)
                if not sums.flags and np.isfinite(sums.loglikelihood):
                    return x, sums.loglikelihood
            if engine.utility.rest.op == "constant":
                break
        assert first is not None
        if not self._constraints.feasible(first[parameters.free]):
            involved = list(
                dict.fromkeys(self._constraints.labels[self._constraints.bound_count :])
            )
            raise InputError(
                "No values satisfy the bounds, the fixed parameters and the network's rules"
                f" together ({listing(involved, len(involved), '; ', 10)}). A scale must be at"
                " least its parent's."
            )
        point = engine.point(first)
        engine.run_checked(Request(Mode.VALUE), point)
        engine.explain_impossible_choices(point)

    def _thinned(self, every: int) -> "Likelihood | None":
        """The likelihood of a sample of the situations, if that still has many choices for each
        parameter."""
        if len(self._cells.row) < 100 * every * len(self._start):
            return None
        runner = self._engine.runner.thinned(every)
        if runner is None:
            return None
        other = copy.copy(self)
        other._engine = copy.copy(self._engine)
        other._engine.runner = runner
        other._start_value = -np.inf
        return other

    def _units(self, x: Floats) -> Floats:
        return natural_units(self._engine, self._parameters.whole(x))[self._parameters.free]

    @property
    def _weights(self) -> tuple[float, float]:
        """The choices' total weight, and their mean weight."""
        choices = self._engine.tables.choices
        assert choices is not None
        total = float(self._cells.weight.sum())
        return total, total / max(len(self._cells.weight), float(choices.count.sum()))

    @property
    def _arc_parameters(self) -> Bools:
        return arc_parameters(self._engine)[self._parameters.free]

    @property
    def _linear_parameters(self) -> Bools:
        return linear_parameters(self._engine)[self._parameters.free]

    def _require_finite_slopes(self, x: Floats) -> None:
        for slot, slope in self._engine.slopes.items():
            name = f" in {self._parameters.names[slot.value]!r}" if slot.op == "parameter" else ""
            self._engine.scope.require_finite(
                slope, f"At the start, the utility's slope{name}", self._whole(x)
            )

    @cached_property
    def _null_loglikelihood(self) -> float:
        """With every available alternative equally likely."""
        return -float(
            np.repeat(np.log(self._offered), np.diff(self._cells.start)) @ self._cells.weight
        )

    def _scores(self, x: Floats) -> Iterator[tuple[slice, Floats]]:
        """The gradient of each cell's log-probability, a block of cells at a time."""
        engine, variables, start = self._engine, self._engine.variables, self._cells.start
        point = variables.at(self._whole(x), GRADIENT_FLOOR)
        assert point is not None
        by_varying = np.zeros((variables.live - variables.steady) * len(engine.layout))
        block = max(1, _SCORE_BLOCK // max(1, variables.steady))
        for first in range(0, start[-1], block):
            last = min(first + block, start[-1])
            out = np.zeros((last - first, variables.steady))
            situations = range(
                np.searchsorted(start, first, side="right") - 1, np.searchsorted(start, last)
            )
            request = Request(
                Mode.SCORES, first=first, last=last, out=out.ravel(), by_varying=by_varying
            )
            self._run(request, point, situations)
            yield slice(first, last), variables.chain(point, out)

    def _score_products(self, x: Floats, robust: bool) -> Floats:
        """The sum of s s' over choices, weighted once; or, if robust, that of (w s)(w s)' over
        independent units, which in a panel are persons."""
        noise = self._noise_of_constants(x) if robust else None
        blocks = ((cells, s if noise is None else s + noise[cells]) for cells, s in self._scores(x))
        return score_products(self._engine, blocks, robust)

    @property
    def _spreads(self) -> Bools:
        """The parameters in which the likelihood is level at 0, whether or not that is best."""
        return np.zeros(len(self._start), bool)

    def _constants_at(self, x: Floats) -> pd.Series | None:
        """The alternatives' constants, where they are concentrated out."""
        return None

    def _noise_of_constants(self, x: Floats) -> Floats | None:
        """(cells, parameters): what those constants add to each choice's score."""
        return None


def loglikelihood_at(engine: Engine, params: pd.Series) -> float:
    point = engine.point(engine.parameters.require(params))
    sums = engine.run_checked(Request(Mode.VALUE), point)
    if np.isnan(sums.loglikelihood):
        raise InputError("The scales times the utilities overflow at these parameters.")
    return -np.inf if sums.flags & Flag.EMPTY_SITUATION else sums.loglikelihood
