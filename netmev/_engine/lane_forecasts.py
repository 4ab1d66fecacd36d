"""Forecasts of a mixed model, with its draws in the vector lanes.

The kernels' "persons" are here runs of situations that have the same coefficients, so that those
are computed once for the run.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .._expressions.calculus import along_columns
from .._expressions.nodes import ZERO, Node, array, input_nodes, make, replaced, total, walk
from .._ground.arrays import Floats, Ints
from .._ground.errors import InputError
from .._kernels.panel import Panel
from .._kernels.runner import Runner, Sums
from .._kernels.runs import group_rows
from .._kernels.tables import Flag, Level, Mode, Request, Rows
from .engine import Engine
from .lanes import LaneModel, LaneProgram, with_draws
from .separation import Separator, Unsuited, apart_from, held, separable_lookups, without_lookups
from .terms import take_back
from .utility import parameters_of
from .variables import FLOORS

# Nodes and arcs of one situation, each of which takes about 2 kB. A larger one fills the lanes with
# its own rows, one draw at a time.
_MOST_PARTS = 50_000
_LONGEST_RUN = 16
_BATCH = 1 << 22  # draws, with their dimensions, that are made at a time
_MODES = {Mode.LOGSUM, Mode.PROBABILITY, Mode.ARC_FLOWS, Mode.TANGENT, Mode.OWN}

# By situation: (dimensions + 2, situations, draws). After the draws come whether their
# probabilities are known, and the logs of those times their number.
OwnDraws = Callable[[Ints], Floats]


class LaneForecasts:
    """It raises `Unsuited` if the lanes cannot run the engine's model.

    owner: by situation, or one for all; situations of one owner have the same draws.
    prior: the log of a draw's weight.
    """

    def __init__(self, engine: Engine, owner: Ints, prior: Node) -> None:
        self._engine, self._prior, self._shared = engine, prior, not engine.apart
        layout, size = engine.layout, len(engine.layout)
        if 2 * layout.sizes.max() > _MOST_PARTS:
            raise Unsuited
        self._columns: dict[Node, Floats] = {}
        is_own = cache(self._is_by_situation)
        lookups = separable_lookups(engine.utility.node, is_own)
        self._model = model = LaneModel(engine, self._columns.__contains__, lookups)
        separator = Separator(apart_from(lookups, is_own), (), 0)
        if model.sheet.most_nodes + model.sheet.most_arcs > _MOST_PARTS:
            raise Unsuited
        forms = [separator.split(x) for x in [model.utility, *model.terms]]
        coefficients = [prior, *(z for form in forms for z in form)]
        for node in walk(coefficients):
            if node.op == "array" and not node.value.is_input:
                self._columns[node] = take_back(node, engine.scope, "").value.values

        group = group_rows([np.broadcast_to(owner, size), *self._columns.values()], size)[0]
        begins = np.diff(group, prepend=-1) != 0
        begins[:: min(_LONGEST_RUN, 1 + size // 32)] = True
        self._first = np.flatnonzero(begins)
        alternative = layout.where(np.arange(layout.row_count))[Level.ALTERNATIVE].astype(np.int32)
        self._sheet = replace(
            model.sheet, start=np.append(self._first, size), alternative=alternative
        )
        self._cost = np.add.reduceat(model.cost, self._first)
        self._inputs = input_nodes(np.zeros((len(engine.draws) + 2, 0)), Level.OFFER)
        self._programs: dict[Any, LaneProgram] = {}

    def _is_by_situation(self, column: Node) -> bool:
        try:
            take_back(column, self._engine.scope, "")
        except InputError:
            return False
        return True

    def _personal(self, nodes: list[Node]) -> list[Node]:
        new = {
            x: array(values[self._first], Level.SITUATION) for x, values in self._columns.items()
        }
        weight, *rest = replaced(
            nodes, new | dict(zip(self._engine.draws, self._inputs, strict=False))
        )
        return [weight if self._shared else make("where", *self._inputs[-2:], weight), *rest]

    def _program(self, slope: Node | None, wanted: tuple[int, ...]) -> LaneProgram:
        """With derivatives in the parameters `wanted`. The utility gains a step times `slope`, and
        one times its derivative in each of them, so that first derivatives give all that is needed.
        """
        model, key = self._model, (slope, wanted)
        if key not in self._programs:
            utility, variables = model.utility, list(wanted)
            whole = bool(model.lookups) and not any(
                np.isin(parameters_of(x), wanted).any() for x in model.lookups
            )
            [utility] = [utility] if whole else without_lookups([utility])
            if slope is not None:
                [slope] = [slope] if whole else without_lookups([slope])
                [found] = Separator(model.is_own, set(wanted), 1).slopes([slope])
                by_number = {p.value: x for p, x in found.items()}
                slopes = [slope, *(by_number.get(p, ZERO) for p in wanted)]
                steps = [model.step(i) for i in range(len(slopes))]
                added = (make("mul", a, held(x)) for a, x in zip(steps, slopes, strict=True))
                utility = total([utility, *added])
                variables = [0] * (1 + 2 * len(wanted))
                variables[::2], variables[1::2] = [x.value for x in steps], wanted
            order = int(len(variables) > 0)
            self._programs[key] = LaneProgram(
                model, utility, self._prior, np.array(variables, int), order, self._personal, True
            )
        return self._programs[key]

    def _program_along(self, columns: tuple[str, ...], proportional: bool) -> LaneProgram:
        """With one parameter: a step in columns, which the network's terms take too."""
        model, key = self._model, (columns, proportional)
        if key not in self._programs:
            step = model.step(0)
            utility, *terms = (
                total([x, make("mul", step, held(along_columns(x, columns, proportional)))])
                for x in [model.utility, *model.terms]
            )
            self._programs[key] = LaneProgram(
                model,
                utility,
                self._prior,
                np.array([step.value]),
                1,
                self._personal,
                True,
                network=terms,
            )
        return self._programs[key]

    def run(
        self,
        request: Request,
        theta: Floats,
        draws: OwnDraws,
        situations: range | None = None,
        slope: Node | None = None,
        wanted: tuple[int, ...] = (),
        by_draw: Floats | None = None,
        along: tuple[tuple[str, ...], bool] | None = None,
    ) -> Sums:
        """As the engine's runner would, but the mean over the draws.

        wanted: parameters. The sums are followed by their derivatives in each, and `d_logsum` is
            (situations, parameters).
        by_draw: (1 + parameters, situations, draws), for the logsums.
        along: in place of `slope`, columns that move everywhere, and whether in proportion.
        """
        unrolled = request.mode == Mode.ARC_FLOWS and self._engine.structure.cycles is not None
        if request.mode not in _MODES or unrolled:
            raise Unsuited
        program = self._program_along(*along) if along else self._program(slope, wanted)
        if (found := program.at(theta, FLOORS[bool(wanted)])) is None:
            raise Unsuited
        if along and not np.isfinite(found[0].y).all():  # a weight of zero, whose log has no slope
            raise Unsuited
        situations = situations or range(len(self._engine.layout))
        for x in request.out, request.logsum, request.d_logsum:
            if x is not None:
                x[:] = 0
        values = draws(self._first[:1])
        count, size = values.shape[2], len(self._first)
        panel = Panel(
            self._sheet,
            found[0],
            count,
            forecast=Mode.PROBABILITY if along else request.mode,
            tangents=1 if along else len(wanted),
            low=situations.start,
            high=situations.stop,
            by_draw=by_draw if by_draw is None else by_draw.ravel(),
        )
        request = replace(request, mode=Mode.PANEL, panel=panel)
        low, high = np.searchsorted(self._first, [situations.start + 1, situations.stop]) - [1, 0]
        step = size if self._shared else max(1, _BATCH // values.size)
        cost = np.minimum(self._cost * (1 + count // 64), 60_000)
        flags, totals = Flag(0), np.zeros(request.sums)
        for first in range(low, high, step):
            batch, place = range(first, min(first + step, high)), np.zeros(size, np.int64)
            if not self._shared:
                values, place = draws(self._first[batch]), (np.arange(size) - first) * count
            rows = Rows(np.arange(size + 1) * count, place, np.zeros(0, np.int32))
            runner = Runner(rows, program.program, self._model.graphs, cost=cost)
            sums = runner.run(request, with_draws(found[1], self._inputs, values), batch)
            flags |= sums.flags
            totals += 0 if sums.by_alternative is None else sums.by_alternative
        if flags & Flag.BAD_UTILITY:
            raise Unsuited  # the other kernels name the rows
        return replace(sums, flags=flags, by_alternative=totals)
