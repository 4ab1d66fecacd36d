"""A model at fixed values on one data set: the kernels' forecasts, as unlabelled arrays."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._engine.engine import Engine
from .._engine.variables import Point
from .._expressions.calculus import along_columns
from .._expressions.nodes import ZERO, Node
from .._ground.arrays import Floats, Ints
from .._ground.errors import InputError, counted, labels, suggestion
from .._ground.labels import row_labels
from .._kernels.runner import Sums
from .._kernels.tables import Flag, Mode, Request, Slope


@dataclass(frozen=True)
class Change:
    """What a forecast differentiates by: the utilities themselves, unless `slope` is given."""

    slope: Node | None = None  # dU by a column
    network: Floats | None = None  # the same for the scales and arc values
    along: tuple[tuple[str, ...], bool] = (), False  # the columns; whether they move in proportion


class Population:
    """How much each situation counts: its weighted number of choices, or 1 without choices."""

    def __init__(self, engine: Engine) -> None:
        tables, arrangement = engine.tables, engine.arrangement
        cases = len(arrangement.solved_as)
        self.labels: pd.Index = tables.situations
        if tables.choices is None:
            self.by_case = (
                np.ones(cases) if tables.situation_weight is None else tables.situation_weight
            )
        else:
            self.by_case = np.bincount(
                arrangement.case_of_choice, tables.choices.weighted_count, cases
            )
            if arrangement.by_choice:
                self.labels = row_labels(tables.choices.index)
        self.total = float(self.by_case.sum())
        solved = arrangement.solved_as >= 0
        self._by_situation = np.bincount(
            arrangement.solved_as[solved], self.by_case[solved], len(engine.layout)
        )

    def require_weight(self) -> None:
        if not self.total > 0:
            raise InputError("Every situation has a weight of zero, so there are no shares.")

    @cached_property
    def part(self) -> Floats:
        """By distinct situation, summing to 1."""
        self.require_weight()
        return self._by_situation / self.total


@dataclass(frozen=True, eq=False)
class Market:
    engine: Engine
    population: Population
    point: Point
    offset: Floats | None = None  # by alternative: a constant in U, or -inf to withdraw it

    @property
    def size(self) -> int:
        return len(self.engine.tables.alternatives)

    @property
    def is_one_network(self) -> bool:
        """Whether all its demand comes from one solution of the network."""
        return len(self.engine.layout) == 1

    @property
    def draw_count(self) -> int:
        return 1

    def drawn(self, situations: Ints, draws: Ints) -> tuple[Floats, Floats]:
        """The draws' values (dimensions, situations, draws); and their probabilities given past
        choices, which are NaN where none are known."""
        shape = len(situations), len(draws)
        return np.zeros((0, *shape)), np.full(shape, np.nan)

    def mean_scales(self) -> Floats:
        """By nest."""
        return self.engine.variables.mean_scales(self.point)

    def shifted(self, offset: Floats) -> "Market":
        return replace(self, offset=offset if self.offset is None else self.offset + offset)

    def change(self, columns: Collection[str], proportional: bool) -> Change:
        engine = self.engine
        for column in columns:
            if column not in engine.columns:
                raise InputError(
                    "The model does not use a column"
                    f" {column!r}.{suggestion(column, engine.columns)} It uses"
                    f" {labels(engine.columns, 12)}."
                )
        slope = along_columns(engine.utility.node, columns, proportional)
        network = engine.variables.along_columns(self.point, columns, proportional)
        if slope is ZERO and network is None:
            raise InputError(
                f"The model uses {labels(columns)} only in comparisons or as levels, so there is no"
                " derivative. Use `compare` with a scenario."
            )
        return Change(slope, network, (tuple(columns), proportional))

    def run(
        self, request: Request, change: Change | None = None, situations: range | None = None
    ) -> Sums:
        return self.checked(self.run_once(request, change, situations), request)

    def run_once(
        self, request: Request, change: Change | None = None, situations: range | None = None
    ) -> Sums:
        engine, slope = self.engine, None if change is None else change.slope
        request = replace(request, alternatives=self.size, offset=self.offset)
        if slope is None:
            request = replace(request, slope=Slope.NONE)
        runner = engine.runner if slope is None else engine.runner_with(slope)
        sums = runner.run(request, self.point.variables, situations)
        engine.check(sums.flags, self.point)
        return sums

    def checked(self, sums: Sums, request: Request) -> Sums:
        if sums.flags & Flag.EMPTY_SITUATION and request.mode != Mode.LOGSUM:
            self.logsums()
        return sums

    def logsums(self) -> Floats:
        """By distinct situation. One that offers nothing has -inf, and must have no weight."""
        logsum = np.empty(len(self.engine.layout))
        self.run(Request(Mode.LOGSUM, logsum=logsum))
        empty = np.flatnonzero(
            (logsum[self.engine.arrangement.solved_as] == -np.inf) & (self.population.by_case > 0)
        )
        if len(empty):
            raise InputError(
                f"No alternative is available in {counted(len(empty), 'situation')}"
                f" ({labels(self.population.labels[empty])}). Drop them, or add an outside option."
            )
        return logsum

    def logsums_by_draw(self) -> Iterator[tuple[range, Floats, Floats, Floats]]:
        """Blocks of distinct situations and draws: the situations; the draws' values, after their
        dimensions; their probabilities; and the logsums. Without mixing there is one draw."""
        size = len(self.engine.layout)
        yield range(size), np.zeros((0, size, 1)), np.ones((size, 1)), self.logsums()[:, None]

    def owners(self) -> Ints:
        """By distinct situation: a code that is equal where the draws and past choices are."""
        return np.zeros(len(self.engine.layout), np.intp)

    def conditional_draws(self, situations: Ints) -> tuple[Floats, Floats] | None:
        """If any past choices are known: the draws (dimensions, situations, draws), and their
        probabilities given those choices, which are NaN for a person who has none."""
        return None

    def totals(
        self, request: Request, change: Change | None = None, second: int = 0
    ) -> tuple[Floats, Floats]:
        """Shares by alternative, and the mode's `second` numbers, averaged over the population."""
        request = replace(request, weight=self.population.part, sums=self.size + second)
        sums = self.run(request, change).by_alternative
        assert sums is not None
        self._require_finite(sums[self.size :], change)
        return sums[: self.size], sums[self.size :]

    def shares(self) -> Floats:
        return self.totals(Request(Mode.PROBABILITY))[0]

    def tangent(
        self, direction: Floats, change: Change | None = None, slope: Slope = Slope.BEFORE
    ) -> Floats:
        """The change in shares. With the slope after the Jacobian, it is the transposed product."""
        return self.totals(
            Request(Mode.TANGENT, direction=direction, slope=slope), change, self.size
        )[1]

    def rows(self, request: Request, situations: range, change: Change | None = None) -> Floats:
        """(1 or 2, rows): probabilities, -1 where unavailable; then the mode's second result."""
        first, last = self.engine.layout.rows.row_start[[situations.start, situations.stop]]
        out = np.empty((1 if request.mode == Mode.PROBABILITY else 2, last - first))
        self.run(replace(request, first=first, last=last, out=out.ravel()), change, situations)
        self._require_finite(out[1:], change)
        return out

    def _require_finite(self, derivatives: Floats, change: Change | None) -> None:
        if change is not None and change.slope is not None and not np.isfinite(derivatives.sum()):
            self.engine.scope.require_finite(change.slope, "The utility's slope", self.point.theta)
            raise InputError("The network's slope in this column is not finite in some situation.")
