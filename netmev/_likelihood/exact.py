"""The log-likelihood of a model without mixing: the sum of weight * log F over the choices."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._data.clusters import cluster_counts
from .._data.ranks import stage_counts
from .._data.tally import blank_warnings, cautions, dropped
from .._engine.constraints import Constraints
from .._engine.engine import Engine
from .._engine.parameters import scale_cautions
from .._engine.variables import FLOORS
from .._ground.arrays import Floats, Ints
from .._kernels.tables import Mode, Request
from .linearisation import Linearisation, Memory, SolvedSituations
from .objective import Description, Objective, Traits, signature_of, undefined
from .scores import score_products
from .starts import (
    arc_parameters,
    candidate_starts,
    linear_parameters,
    signed_parameters,
)
from .units import natural_units, variation

_CELLS_EACH = 50  # for each parameter, in a sample for a rough fit
_SCORE_BLOCK = 1 << 22  # doubles


class ExactLikelihood(Objective):
    def __init__(self, engine: Engine, start: pd.Series | None = None) -> None:
        assert engine.cells is not None
        self.engine, self.cells = engine, engine.cells
        self.parameters = engine.parameters
        self.parameters.require_named_levels()
        self.constraints = Constraints(engine.rules, engine.parameters)
        self._offered = np.empty(len(engine.layout))
        for text in blank_warnings(engine.tables) + scale_cautions(engine.spec, engine.tables):
            warnings.warn(text, stacklevel=2)
        self.start, self.start_value = self._choose_start(start)

    def value(self, x: Floats) -> float:
        point = self.engine.variables.at(self.parameters.whole(x))
        if point is None:
            return -np.inf
        sums = self.engine.run(Request(Mode.VALUE), point)
        return sums.loglikelihood if not sums.flags and np.isfinite(sums.loglikelihood) else -np.inf

    def derivatives(self, x: Floats, mode: Mode = Mode.HESSIAN) -> tuple[float, Floats, Floats]:
        engine, variables, count = self.engine, self.engine.variables, len(self.parameters.free)
        size = count if mode == Mode.HESSIAN else 0
        if size:
            engine.require_room_for_hessian()
        point = variables.at(self.parameters.whole(x), FLOORS[2 if size else 1])
        if point is not None:
            by_varying = np.zeros((variables.live - variables.steady, len(engine.layout)))
            sums = self.engine.run(Request(mode, by_varying=by_varying.ravel()), point)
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
        return undefined(count, mode)

    def linearise(
        self, x: Floats, constants: Floats | None = None, flows: bool = False
    ) -> Linearisation | None:
        point = self.engine.variables.at(self.parameters.whole(x), FLOORS[2])
        if point is None:
            return None
        solved = SolvedSituations(self.engine, self._memory, point, constants, flows)
        if point.lifted and constants is None:
            solved.totals = replace(solved.totals, value=self.value(x))
        return solved if np.isfinite(solved.totals.value) else None

    @cached_property
    def _memory(self) -> Memory:
        return Memory(self.engine)

    def _choose_start(self, start: pd.Series | None) -> tuple[Floats, float]:
        """Also the first pass over the data, and so the one that reports what is wrong in them."""
        engine, parameters = self.engine, self.parameters
        given = parameters.starting_from(start)
        # Of the free parameters: factors and divisors whose start is only a guess.
        self._unknown_signs = (signed_parameters(engine) & np.isnan(given))[parameters.free]
        first = None
        for theta in candidate_starts(engine, given):
            x = self.constraints.project(theta[parameters.free], np.ones(len(parameters.free)))
            first = first if first is not None else theta if x is None else parameters.whole(x)
            point = None if x is None else engine.variables.at(parameters.whole(x))
            if x is not None and point is not None:
                sums = engine.run(Request(Mode.VALUE, offered=self._offered), point)
                if not sums.flags and np.isfinite(sums.loglikelihood):
                    return x, sums.loglikelihood
            if engine.utility.rest.op == "constant" and engine.structure.cycles is None:
                break
        assert first is not None
        if not self.constraints.feasible(first[parameters.free]):
            raise self.constraints.infeasibility()
        point = engine.point(first)
        engine.run_checked(Request(Mode.VALUE), point)
        engine.explain_impossible_choices(point)

    def thinned(self, every: int) -> Objective | None:
        if len(self.cells.row) < _CELLS_EACH * every * len(self.start):
            return None
        engine = self.engine.thinned(every)
        return self.but(engine=engine, start_value=-np.inf, traits=self.traits) if engine else None

    @cached_property
    def traits(self) -> Traits:
        engine, free, choices = self.engine, self.parameters.free, self.engine.tables.choices
        assert choices is not None
        total = float(self.cells.weight.sum())
        return Traits(
            unit=natural_units(engine, self.parameters.whole(self.start))[free],
            total_weight=total,
            mean_weight=total / max(len(self.cells.weight), float(choices.count.sum())),
            linear=linear_parameters(engine)[free],
            on_arcs=arc_parameters(engine)[free],
            unknown_signs=self._unknown_signs,
            spreads=np.isin(self.names, engine.spec.mixing.spreads),
            mixing=engine.spec.mixing,
            dear_hessian=engine.has_dear_hessian,
            products=not engine.spec.mixing.dimensions,
        )

    def require_finite_slopes(self, x: Floats) -> None:
        for slot, slope in self.engine.slopes.items():
            name = f" in {self.parameters.names[slot.value]!r}" if slot.op == "parameter" else ""
            self.engine.scope.require_finite(
                slope, f"At the start, the utility's slope{name}", self.parameters.whole(x)
            )

    def describe(self) -> Description:
        engine, cells, choices = self.engine, self.cells, self.engine.tables.choices
        assert choices is not None
        made = float(choices.count[engine.counted_choices].sum())
        # A ranking's picks are one person's, even in data that name no persons.
        persons = None if choices.persons is engine.tables.situations else choices.persons
        counts = {
            "Choices": made,
            **stage_counts(engine.tables, engine.counted_choices),
            **({} if persons is None else {"Persons": len(persons)}),
            **cluster_counts(choices, engine.counted_choices),
            "Distinct situations": len(engine.layout),
            "Alternatives": int(engine.offered.sum()),
            "Nests": len(engine.structure.nests) - 1,
            **dropped(engine.tables.tally),
        }
        return Description(
            family=engine.structure.family,
            null_loglikelihood=-float(
                np.repeat(np.log(self._offered), np.diff(cells.start)) @ cells.weight
            ),
            observations=made,
            counts=counts,
            panel=persons is not None,
            weighted=choices.weight is not None,
            signature=signature_of(choices.alternative, choices.weighted_count),
            mean_weight=1.0 if choices.weight is None else float(cells.weight.sum()) / made,
            cautions=cautions(engine.tables.tally) + scale_cautions(engine.spec, engine.tables),
        )

    def scores(self, x: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Some cells at a time, with the gradients of their log-probabilities. A thinned
        likelihood leaves out those that it does not run."""
        engine, variables, start = self.engine, self.engine.variables, self.cells.start
        point = variables.at(self.parameters.whole(x), FLOORS[1])
        assert point is not None
        by_varying = np.zeros((variables.live - variables.steady) * len(engine.layout))
        block = min(max(1, _SCORE_BLOCK // max(1, variables.steady)), max(1, start[-1]))
        out, values = np.zeros((block, variables.steady)), np.ones(start[-1])  # no log is 1
        request = Request(Mode.SCORES, out=out.ravel(), by_varying=by_varying, by_cell=values)
        for first in range(0, start[-1], block):
            last = min(first + block, start[-1])
            situations = range(
                np.searchsorted(start, first, side="right") - 1, np.searchsorted(start, last)
            )
            values[first:last] = 1
            self.engine.run(replace(request, first=first, last=last), point, situations)
            ran = np.flatnonzero(values[first:last] != 1)
            rows = slice(len(ran)) if len(ran) == last - first else ran
            yield first + ran, variables.chain(point, out[rows])
            if last < start[-1]:
                out[rows] = 0

    @property
    def term_of_choice(self) -> tuple[Ints, Ints]:
        return self.engine.counted_choices, self.engine.cell_of_choice

    @property
    def term_weights(self) -> Floats:
        return self.cells.weight

    def terms(self, x: Floats, slopes: bool) -> tuple[Floats, Floats] | None:
        if (point := self.engine.variables.at(self.parameters.whole(x))) is None:
            return None
        values = np.empty(len(self.cells.row))
        if self.engine.run(Request(Mode.VALUE, by_cell=values), point).flags:
            return None
        return values, np.vstack([x for _, x in self.scores(x)]) if slopes else np.zeros((0, 0))

    def reweighted(self, weight: Floats) -> "ExactLikelihood":
        engine = self.engine.reweighted(weight)
        other = self.but(engine=engine, cells=engine.cells, start_value=-np.inf, traits=self.traits)
        vars(other).pop("_memory", None)  # it is the old engine's
        return other

    def score_products(self, x: Floats, robust: bool, basis: Floats | None = None) -> Floats:
        return score_products(self.engine, self.scores(x), robust, basis)

    def variation(self) -> Floats:
        return variation(self.engine)[self.parameters.free]
