"""A model compiled for one data set. Estimation and forecasting both run on it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd

from .._data.tables import Tables
from .._expressions.calculus import Slopes
from .._expressions.evaluate import evaluate
from .._expressions.nodes import ONE, Node, input_nodes, rebuild, rewrite
from .._ground.arrays import Floats, occurs
from .._ground.errors import InputError, counted, labels
from .._ground.memory import require_memory
from .._kernels import _core
from .._kernels.runner import Runner, Sums, situation_costs
from .._kernels.tables import Flag, Level, Mode, Request
from .._network.network import find_leaves, structure_of
from .._network.pruning import prune
from .._network.structure import Role
from .._specification.specification import Specification
from .abreast import abreast_arcs
from .arrangement import arrange, gather_cells
from .constraints import Rules
from .extremes import bound_over_draws
from .parameters import bind_parameters, classify_names
from .survey import survey_graph
from .terms import bind_terms
from .utility import build_utility, compile_utility
from .variables import Point, VariableMap


class Engine:
    """For estimation it keeps the situations that have choices, and differentiates the utility."""

    def __init__(
        self,
        spec: Specification,
        tables: Tables,
        estimating: bool,
        apart: Sequence[str] = (),
    ) -> None:
        """Situations that differ in a column of `apart` are not merged."""
        spec = spec if estimating else spec.for_population
        self.spec, self.tables, self.apart = spec, tables, apart
        self.structure = structure_of(spec.network)
        self.columns, implicit = classify_names(spec, tables)
        self.arrangement = arrange(tables, [*self.columns, *apart], estimating)
        self.scope = self.arrangement.scope
        self.layout = layout = self.scope.layout
        offered = occurs(layout.offer_alternative, len(tables.alternatives))
        self.offered = offered
        self.leaf = leaf = find_leaves(
            spec.network, tables.known_as, offered, False, tables.outside
        )

        self.parameters, nodes = bind_parameters(spec, self.scope, implicit)
        middle = np.full((spec.mixing.dimensions, len(layout)), 0.5)
        self.draws = input_nodes(middle, Level.SITUATION)  # see `at_draw`
        if self.draws:
            nodes = rewrite(
                nodes, lambda x, args: self.draws[x.value] if x.op == "draw" else rebuild(x, args)
            )
        self.rates = [nodes.pop() for _ in spec.rates][::-1]  # of a choice-based sample
        self.personal = [nodes.pop() for _ in spec.personal][::-1]
        first_scale, first_arc = len(spec.utilities), len(spec.utilities) + len(spec.scales)
        self.utility = build_utility(spec, nodes[:first_scale], self.scope, estimating)
        self.terms = bind_terms(
            self.structure, nodes[first_scale:first_arc], nodes[first_arc:], self.scope
        )
        self.terms, self.extremes = bound_over_draws(self.terms, self.draws, spec.mixing)
        self.slopes: Slopes = self.utility.slopes(self.parameters.fixed) if estimating else {}
        dense = [slot.value for slot in self.slopes if slot.op == "parameter"]
        self.variables = VariableMap(
            self.parameters, dense, self.terms, self.structure, len(layout)
        )

        self.graphs = prune(
            self.structure,
            leaf,
            layout.offer_alternative,
            layout.menu,
            layout.menu_start,
            self.variables.of_nest,
            self.variables.of_arc,
        )
        self.program = compile_utility(
            self.utility, self.slopes, self.scope, self.variables.of_parameter
        )
        self._sloped: dict[Node, Runner] = {}
        self.cells, self._has_room = None, False
        if estimating:
            self.cells, self.counted_choices, self.cell_of_choice = gather_cells(
                self.arrangement, self.graphs
            )
            survey = survey_graph(self.structure, leaf, layout, self.variables, self.program)
            abreast = abreast_arcs(self.graphs, self.program)
            self.graphs = replace(self.graphs, survey=survey, abreast=abreast)
        self.runner = Runner(layout.rows, self.program, self.graphs, self.cells)

    def runner_with(self, slope: Node) -> Runner:
        """A runner whose program also computes `slope`."""
        if slope not in self._sloped:
            program = compile_utility(
                self.utility, {ONE: slope}, self.scope, self.variables.of_parameter
            )
            self._sloped[slope] = Runner(self.layout.rows, program, self.graphs)
        return self._sloped[slope]

    def thinned(self, every: int) -> "Engine | None":
        """One that runs a spread-out part of the situations, if there are enough to sample."""
        if (runner := self.runner.thinned(every)) is None:
            return None
        other = copy.copy(self)
        other.runner = runner
        return other

    def reweighted(self, weight: Floats) -> "Engine":
        """One whose cells have these weights. Nothing is compiled again."""
        assert self.cells is not None
        other = copy.copy(self)
        other.cells = replace(self.cells, weight=weight)
        other.runner = Runner(self.layout.rows, self.program, self.graphs, other.cells)
        return other

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.structure, self.extremes, len(self.parameters.names))

    @cached_property
    def renumber(self) -> bool:
        """Whether a situation touches so few variables that it should have its own Hessian."""
        nests = np.diff(self.graphs.nest_start).mean()
        touched = self.program.dense + self.program.lookups * self.layout.sizes.mean() + 2 * nests
        return self.variables.varies or self.variables.live > max(32, 2 * touched)

    @property
    def has_dear_hessian(self) -> bool:
        """Whether it costs many gradients, and long enough to matter. Its sweeps take about as
        long for each nest and variable of a situation as a gradient does for an arc."""
        nests = np.diff(self.graphs.nest_start)[self.graphs.of_situation]
        touched = self.program.dense + self.program.lookups * self.layout.sizes + nests
        width = np.minimum(touched, self.variables.live) if self.renumber else self.variables.live
        return bool((nests * width).sum() > max(1e7, 8 * situation_costs(self.graphs).sum()))

    @property
    def _hessian_bytes(self) -> float:
        live, nests = self.variables.live, int(np.diff(self.graphs.nest_start).max())
        touched = (
            min(live, self.program.dense + nests)
            if self.renumber and len(self.layout) > 1
            else live
        )
        return 40.0 * live**2 + 40.0 * nests * touched * min(len(self.layout), _core.thread_count())

    def require_room_for_hessian(self) -> None:
        if not self._has_room:  # afterwards the kernels hold that memory
            what = f"The Hessian in {self.variables.live:,} parameters and network expressions"
            require_memory(self._hessian_bytes, what, "Let nests and arcs share their parameters.")
            self._has_room = True

    def point(self, theta: Floats) -> Point:
        """For values that a user gave: any fault in them is an error."""
        self.rules.require(theta)
        point = self.variables.at(theta)
        if point is None:
            values = evaluate(self.terms.nodes, None, theta)
            broken = [
                label
                for label, role, x in zip(self.terms.labels, self.terms.role, values, strict=True)
                if not np.isfinite(x).all() or (role != Role.UTILITY and (x < 0).any())
            ]
            if not broken and self.variables.cycles and self.variables.cycles.diverged:
                self.variables.cycles.refuse()
            raise InputError(
                f"The network's {labels(broken)} is negative or not finite at these parameters."
            )
        return point

    def point_of(self, params: pd.Series) -> Point:
        return self.point(self.parameters.require(params))

    def at_draw(self, point: Point, values: Floats, floor: float = 0.0) -> Point | None:
        """With one draw: `values` are (dimensions, situations), or have one column for all."""
        values = np.ascontiguousarray(
            np.broadcast_to(values, (len(self.draws), len(self.layout))), np.float64
        )
        inputs = {x.value: row for x, row in zip(self.draws, values, strict=True)}
        own = self.variables.at(point.theta, floor, inputs) if self.extremes.variants > 1 else point
        return own and own.given(inputs)

    def run(self, request: Request, point: Point, situations: range | None = None) -> Sums:
        if request.renumber != self.renumber:
            request = replace(request, renumber=self.renumber)
        return self.runner.run(request, point.variables, situations)

    def run_checked(self, request: Request, point: Point, situations: range | None = None) -> Sums:
        sums = self.run(request, point, situations)
        self.check(sums.flags, point)
        return sums

    def check(self, flags: Flag, point: Point) -> None:
        """Names the rows that the kernels could not evaluate."""
        if not flags & (Flag.BAD_UTILITY | Flag.BAD_AVAILABILITY):
            return
        if self.scope.available is not None:
            self.scope.require_finite(self.scope.available, "`available`", everywhere=True)
        self.scope.require_finite(self.utility.node, "The utility", point.theta)
        raise InputError(
            "The utility is too large to evaluate. Rescale the columns or the parameters."
        )

    def explain_impossible_choices(self, point: Point) -> NoReturn:
        """Names the choices that have no probability, because every path to them has weight 0."""
        assert self.cells is not None
        probability = np.empty(self.layout.row_count)
        self.run(Request(Mode.PROBABILITY, out=probability), point)
        rows = (
            np.repeat(self.layout.rows.row_start[:-1], np.diff(self.cells.start)) + self.cells.row
        )
        where = self.layout.where(rows[probability[rows] == 0])
        named = self.layout.name_rows(where[Level.SITUATION], where[Level.ALTERNATIVE])
        raise InputError(
            f"{counted(len(where[Level.ROW]), 'choice has', 'choices have')}"
            f" probability zero ({named}): every path from the root has an alpha or a share of 0."
        )
