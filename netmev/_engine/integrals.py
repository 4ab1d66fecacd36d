"""Two ways to each unit's simulated likelihood: draws in the vector lanes, or one at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import sparse

from .._expressions.calculus import differentiate
from .._expressions.evaluate import evaluate
from .._expressions.nodes import ZERO, Node, input_nodes, total
from .._ground.arrays import Bools, Floats, Ints, starts
from .._kernels.panel import Form, Panel, Personal, Sheet
from .._kernels.runner import TASK_COST, Runner, Sums, padded
from .._kernels.tables import Level, Mode, Request, Rows
from .engine import Engine
from .lanes import LaneModel, LaneProgram, with_draws
from .persons import Units
from .separation import Unsuited, lookups_in, separable_lookups
from .unit_draws import UnitDraws
from .utility import parameters_of
from .variables import FLOORS, Point

# What the Hessian costs: a few gradients; more; or it comes from a gradient for each parameter.
HessianCost = Literal["quick", "exact", "differences"]
_BATCH = 1 << 20  # numbers handed back at a time
_MOST_COST = 60_000  # a person is never split among threads
_REPEATS = 32  # choices in a task, for each distinct one
_MOST_RECORDS = 1 << 18  # distinct choices, times their coefficients squared
_FEW_LEVELS = 48  # of b[column]; with more, differences are quicker than the exact Hessian
_QUICK = 40  # coefficients, up to which the Hessian costs a few gradients


@dataclass(frozen=True)
class Integral:
    """By unit."""

    value: Floats  # log L; or, with frozen weights, the weighted sum of log f
    score: Floats | None  # its derivatives in the free parameters
    dispersion: Floats  # the variance of f / L over the draws
    hessian: Floats | None = None  # of a weighted sum of the values
    complete: Floats | None = None  # with classes alone: minus that, were the classes known
    early: Floats | None = None  # the part of L from the first draws


class Lanes:
    """Persons run side by side. `weight` is the log of what a draw counts for, besides choices."""

    has_own_draws = True  # whether each unit can have other draws than any other

    def __init__(self, engine: Engine, units: Units, weight: Node) -> None:
        assert engine.cells is not None
        self._units, self._weight = units, weight
        levels = sum(len(parameters_of(x)) for x in lookups_in(engine.utility.node))
        whole = separable_lookups(engine.utility.node, units.is_own) if levels > _FEW_LEVELS else []
        self._model = model = LaneModel(engine, units.is_own, whole)
        order = np.lexsort((units.cell, units.of_choice))
        self._sheet = replace(
            model.sheet,
            start=starts(np.bincount(units.of_choice)),
            situation=units.situation[order].astype(np.int32),
            row=engine.cells.row[units.cell[order]],
            times=units.times[order],
        )
        self._cost = np.bincount(units.of_choice, model.cost[units.situation]).astype(np.int64)
        self._cell = units.cell[order].astype(np.int32)
        self._alike = not engine.spec.mixing.random  # there are classes, and nothing else
        self._programs: dict[Any, tuple[LaneProgram, list[Node]]] = {}
        self._runners: dict[Any, tuple[Runner, Sheet]] = {}

    def program(self, order: int, draws: UnitDraws) -> tuple[LaneProgram, list[Node]]:
        """And its inputs, one for each row of the draws."""
        key, engine = (order, draws.rows, draws.dtype), self._model.engine
        if key not in self._programs:
            inputs = input_nodes(np.zeros((draws.rows, 0), draws.dtype), Level.ROW)

            def personal(nodes: list[Node]) -> list[Node]:
                weight, *rest = self._units.personal(nodes, inputs[: len(engine.draws)])
                return [total([weight, *inputs[len(engine.draws) :]]), *rest]

            model, free = self._model, engine.parameters.free
            program = LaneProgram(
                model, model.utility, self._weight, free, order, personal, alike=self._alike
            )
            self._programs[key] = program, inputs
        return self._programs[key]

    def hessian_cost(self, draws: UnitDraws) -> HessianCost:
        try:
            return "quick" if self.program(2, draws)[0].form.coefficients <= _QUICK else "exact"
        except Unsuited:
            return "differences"

    def _runner(self, program: LaneProgram, count: int) -> tuple[Runner, Sheet]:
        """With classes alone, equal choices are solved once in each task, if there are many."""
        if (key := (program, count)) not in self._runners:
            size, form, sheet = len(self._units), program.form, self._sheet
            rows = Rows(
                np.arange(size + 1) * count, np.zeros(size, np.int64), np.zeros(0, np.int32)
            )
            cost = np.minimum(self._cost * (1 + count // 64), _MOST_COST)
            cells = int(self._cell.max()) + 1
            if (
                form.alike
                and form.personal < Personal.COEFFICIENTS
                and 2 * cells <= len(self._cell)
                and cells * (2 + form.coefficients) ** 2 <= _MOST_RECORDS
            ):
                sheet = replace(sheet, cell=self._cell, cells=cells)
                cost = np.minimum(cost, 1 + np.diff(sheet.start) * TASK_COST // (_REPEATS * cells))
            self._runners[key] = Runner(rows, program.program, self._model.graphs, cost=cost), sheet
        return self._runners[key]

    def _runs(
        self, point: Point, draws: UnitDraws, order: int
    ) -> Iterator[tuple[range, Callable[[Request], Sums], Sheet, Form]]:
        """For each batch of units, a function that runs a request on it. There are none if a
        column is not finite at the point."""
        (program, inputs), size = self.program(order, draws), len(self._units)
        runner, sheet = self._runner(program, draws.count)
        if (found := program.at(point.theta, FLOORS[order])) is None:
            return
        for batch, values in draws.batches():
            run = partial(
                runner.run,
                variables=with_draws(found[1], inputs, values),
                situations=None if len(batch) == size else batch,
            )
            yield batch, run, sheet, found[0]

    def integrate(
        self,
        point: Point,
        draws: UnitDraws,
        scores: bool,
        count: int,
        frozen: Floats | None,
        weight: Floats | None = None,
        early: int = 0,
    ) -> Integral:
        """Over the first `count` of each unit's draws. With units' weights, the Hessian too.

        early: also measure the part of L that so many draws give.
        """
        size, free = len(self._units), len(self._model.engine.parameters.free)
        value, dispersion = np.full(size, np.nan), np.zeros(size)
        score, part = np.zeros((size, free)) if scores else None, np.zeros(size) if early else None
        squares = 0 if weight is None else 1 + self._alike
        sums = np.zeros((squares, free, padded(free)))
        for batch, run, sheet, form in self._runs(point, draws, scores + (weight is not None)):
            panel = Panel(
                sheet,
                form,
                count,
                loglikelihood=value,
                score=None if score is None else score.ravel(),
                dispersion=dispersion,
                frozen=None if frozen is None else frozen.ravel(),
                weight=weight,
                early=part,
                early_draws=early,
            )
            request = Request(
                Mode.PANEL, first=batch.start * draws.count, panel=panel, sums=sums.size
            )
            if (own := run(request).by_alternative) is not None:
                sums += own.reshape(sums.shape)
        if weight is None or score is None:
            return Integral(value, score, dispersion, early=part)
        half = sums[..., :free]
        both = (half + half.mT) / 2
        hessian = both.sum(axis=0) - score.T @ (weight[:, None] * score)
        return Integral(value, score, dispersion, hessian, -both[0] if self._alike else None)

    def integrands(self, point: Point, draws: UnitDraws) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Blocks of log f, each after its units and its draws."""
        count, unused = draws.count, np.empty(len(self._units))
        for batch, run, sheet, form in self._runs(point, draws, 0):
            if draws.wanted is not None:
                sheet = _of_some(sheet, draws.wanted)
            out, panel = np.empty((len(batch), count)), Panel(sheet, form, count, unused)
            run(Request(Mode.PANEL, first=batch.start * count, out=out.ravel(), panel=panel))
            for part in np.array_split(np.arange(len(batch)), 1 + out.size // _BATCH):
                yield batch.start + part, np.arange(count), out[part]


def _of_some(sheet: Sheet, wanted: Bools) -> Sheet:
    """Without the choices of the other units."""
    sizes = np.diff(sheet.start)
    kept = wanted.repeat(sizes)
    own = {name: getattr(sheet, name)[kept] for name in ("situation", "row", "times")}
    return replace(sheet, start=starts(sizes * wanted), **own)


class Replay:
    """For a large situation, or whatever the lanes cannot run: the kernels without mixing, once
    for each draw. Unless the draws are `alike` for all, each situation must be one owner's."""

    def __init__(self, engine: Engine, units: Units, weight: Node, alike: bool) -> None:
        assert engine.cells is not None
        self._engine, self._units = engine, units
        self._drawer = np.zeros(1 if alike else len(engine.layout), np.intp)  # by situation: a unit
        if not alike:
            self._drawer[units.situation] = units.of_choice
        self.has_own_draws = not alike and len(np.unique(units.owner)) == len(units)
        shape = len(units), len(engine.cells.row)
        self._choices = sparse.csr_array(
            (units.times, (units.of_choice, engine.cell_of_choice)), shape
        )
        self._own = input_nodes(np.empty((len(engine.draws), len(units))), Level.SITUATION)
        [self._weight] = units.personal([weight], self._own)
        place = {p: i for i, p in enumerate(engine.parameters.free.tolist())}
        [slopes] = differentiate([self._weight], lambda x: x.op == "parameter" and x.value in place)
        self._slopes = {place[slot.value]: x for slot, x in slopes.items()}

    def hessian_cost(self, draws: UnitDraws) -> HessianCost:
        return "differences"

    def _draw(
        self, point: Point, draws: UnitDraws, r: int, scores: bool
    ) -> tuple[Floats, Floats | None]:
        """By unit: log f at one draw, and its derivatives."""
        engine, cells, size = self._engine, self._choices.shape[1], len(self._own)
        values = draws.values(self._drawer, np.array([r]))[:size, :, 0]
        if (own := engine.at_draw(point, values, FLOORS[scores])) is None:
            return np.full(len(self._units), np.nan), None
        variables = own.variables
        by_cell, out = np.empty(cells), np.zeros((cells, variables.steady * scores))
        by_varying = np.zeros((variables.live - variables.steady) * len(engine.layout))
        mode = Mode.SCORES if scores else Mode.VALUE
        sums = engine.run(
            Request(mode, last=cells, out=out.ravel(), by_cell=by_cell, by_varying=by_varying), own
        )
        log_f = self._choices @ by_cell + (np.nan if sums.flags else 0)
        score = engine.variables.chain(own, self._choices @ out) if scores else None
        if self._weight is not ZERO or draws.centres is not None:
            values = draws.values(np.arange(len(log_f)), np.array([r]))[..., 0].astype(np.float64)
            inputs = {node.value: row for node, row in zip(self._own, values, strict=False)}
            weight, *slopes = evaluate(
                [self._weight, *self._slopes.values()], None, point.theta, inputs
            )
            log_f += weight + values[size:].sum(axis=0)
            if score is not None:
                for place, x in zip(self._slopes, slopes, strict=True):
                    score[:, place] += x
        return log_f, score

    def integrate(
        self, point: Point, draws: UnitDraws, scores: bool, count: int, frozen: Floats | None
    ) -> Integral:
        size = len(self._units)
        shift, mass, squares, expected = np.full(size, -1e300), *np.zeros((3, size))
        score = np.zeros((size, len(self._engine.parameters.free) * scores))
        with np.errstate(all="ignore"):
            for r in range(count):
                log_f, slope = self._draw(point, draws, r, scores)
                top = np.maximum(shift, log_f)
                old, new, shift = np.exp(shift - top), np.exp(log_f - top), top
                if frozen is not None:
                    old, new = np.ones(size), frozen[:, r]
                    expected += np.where(new > 0, new * log_f, 0)
                mass, squares = old * mass + new, old**2 * squares + new**2
                if slope is not None:
                    score = old[:, None] * score + new[:, None] * slope
            value = shift + np.log(mass / count) if frozen is None else expected
            return Integral(
                value, score / mass[:, None] if scores else None, count * squares / mass**2 - 1
            )

    def integrands(self, point: Point, draws: UnitDraws) -> Iterator[tuple[Ints, Ints, Floats]]:
        units = np.arange(len(self._units))
        for r in range(draws.count):
            yield units, np.array([r]), self._draw(point, draws, r, False)[0][:, None]
