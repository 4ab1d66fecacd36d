"""Compiles a mixed model for the kernels that hold its draws in the vector lanes.

Their variables are the parameters, then a floor for the arcs' weights, then steps of size 0 along
which a forecast can differentiate.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._expressions.calculus import Linear, differentiate
from .._expressions.evaluate import Inputs, evaluate
from .._expressions.nodes import ONE, PARAMETERS, ZERO, Node, array, make, rebuild, rewrite, walk
from .._expressions.program import assemble
from .._ground.arrays import Floats, Ints, starts
from .._kernels.panel import Form, Personal, Sheet
from .._kernels.runner import situation_costs
from .._kernels.tables import Level, Program, Variables
from .._network.pruning import prune
from .._network.structure import Role
from .engine import Engine
from .separation import (
    REST,
    Separator,
    Unsuited,
    apart_from,
    held,
    lookups_in,
    released,
    without_lookups,
)
from .unrolling import unrolled
from .utility import parameters_of

_MOST_DOUBLES = 64 << 20  # in the columns
_KEPT_DOUBLES = 1 << 18
_MOST_PARTS = 2000  # of the network's terms
_MOST_COEFFICIENTS = 600  # for a Hessian


class LaneModel:
    """An engine's utility and network, as the lanes read them. It raises `Unsuited` if they cannot.

    is_own: whether a column has one value for each person.
    lookups: the utility's b[column], to leave them whole; or none, for a dummy for each level.
    terms: the scales, and what each arc adds to its exponent.
    """

    def __init__(self, engine: Engine, is_own: Callable[[Node], bool], lookups: list[Node]) -> None:
        self.engine, self.is_own, self.lookups = engine, apart_from(lookups, is_own), lookups
        layout, count = engine.layout, len(engine.parameters.names)
        self.floor = Node("parameter", (), count)
        [self.utility] = (
            [engine.utility.node] if lookups else without_lookups([engine.utility.node])
        )
        nodes = without_lookups(engine.terms.nodes)
        structure, terms = unrolled(engine.structure, replace(engine.terms, nodes=nodes))
        self.terms = [
            self._logged(x) if role <= Role.SHARE else x
            for x, role in zip(terms.nodes, terms.role, strict=True)
        ]
        self.scaled = (terms.role == Role.SHARE) | (terms.role == Role.UTILITY)
        # A scale that is a number is a term too.
        scale, fixed = structure.scale.term.copy(), structure.scale.term < 0
        self.numbers, which = np.unique(structure.scale.number[fixed], return_inverse=True)
        scale[fixed] = len(self.terms) + which
        leaf = engine.leaf + np.int32(len(structure.nests) - len(engine.structure.nests))
        self.graphs = graphs = prune(
            structure,
            leaf,
            layout.offer_alternative,
            layout.menu,
            layout.menu_start,
            scale,
            terms.of_arc,
        )
        self.cost = situation_costs(graphs)
        self.available = engine.scope.in_use(Level.ROW)
        nests = np.diff(graphs.nest_start)
        self.sheet = Sheet(
            start=np.zeros(1, np.int64),
            most_nests=int(nests.max()),
            most_nodes=int((nests + np.diff(graphs.leaf_start)).max()),
            most_arcs=int(self.cost.max()),
            row_start=layout.rows.row_start,
            open=self.available.astype(np.uint8),
        )
        self._by_row: dict[Node, Node] = {}
        self._values: dict[Node, Floats] = {}

    def values(self, column: Node) -> Floats:
        """By row. Those of small data are kept, since each order has a program of its own."""
        if (found := self._values.get(column)) is None:
            found = self.engine.scope.values(column, Level.ROW)
            if len(found) * (1 + len(self._values)) <= _KEPT_DOUBLES:
                self._values[column] = found
        return found

    def step(self, number: int) -> Node:
        return Node("parameter", (), self.floor.value + 1 + number)

    def _logged(self, weight: Node) -> Node:
        """A weight below the floor is raised to it, and keeps its slope."""
        raised = make("add", self.floor, make("sub", weight, held(weight)))
        return make("log", make("where", make("lt", weight, self.floor), raised, weight))

    def by_row(self, roots: Sequence[Node]) -> list[Node]:
        """With each part that uses data alone computed, for every row."""

        def change(node: Node, args: Sequence[Node]) -> Node:
            if node.uses & PARAMETERS or node.level is None:
                return rebuild(node, args)
            if node not in self._by_row:
                self._by_row[node] = array(self.engine.scope.values(node, Level.ROW), Level.ROW)
            return self._by_row[node]

        return rewrite(roots, change, lambda x: not x.uses & PARAMETERS)


class LaneProgram:
    """The model with its derivatives, up to `order`, in the parameters `wanted`. The kernels number
    them in that order.

    weight: the log of a draw's weight.
    personal: puts the coefficients on columns by person, and on the draws' own arrays.
    """

    def __init__(
        self,
        model: LaneModel,
        utility: Node,
        weight: Node,
        wanted: Ints,
        order: int,
        personal: Callable[[list[Node]], list[Node]],
        by_variable: bool = False,
        alike: bool = False,
        network: list[Node] | None = None,
    ) -> None:
        """by_variable: sort the derivatives as a forecast needs them.
        alike: all persons have the same few draws.
        network: in place of the model's terms.
        """
        self._size = len(wanted)
        variable = {p: i for i, p in enumerate(wanted.tolist())}
        separator = Separator(model.is_own, variable, order)
        linear = _counting(separator, separator.split(utility))
        inputs, rest = _rest(model, separator, linear.pop(REST, ZERO), order)
        columns = dict.fromkeys(inputs, ZERO) | linear
        terms = [_counting(separator, separator.split(x)) for x in network or model.terms]
        parts = [pair for term in terms for pair in term.items()]
        shared = {z: len(columns) + i for i, z in enumerate(dict.fromkeys(z for z, _ in parts))}
        rows, outputs = len(model.available), [weight, *columns, *shared]
        if (
            REST in shared
            or rows * len(columns) > _MOST_DOUBLES
            or len(parts) > _MOST_PARTS
            or (order > 1 and len(outputs) > _MOST_COEFFICIENTS)
        ):
            raise Unsuited

        def derivatives(nodes: list[Node]) -> list[tuple[int, int, Node]]:
            found = enumerate(separator.slopes(nodes))
            return [(i, variable[p.value], x) for i, row in found for p, x in row.items()]

        first = derivatives(outputs) if order else []
        second = [
            (first[i][0] - 1, first[i][1], p, x)
            for i, p, x in derivatives([x for _, _, x in first] * (order > 1))
            if p <= first[i][1]
        ]
        first, second = _nonzero(first), _nonzero(second)
        if by_variable:
            first.sort(key=lambda entry: entry[1])
        nodes = [*released(outputs), *(x[2] for x in first), *(x[3] for x in second)]
        nodes = personal(nodes)
        self.program = _assemble(nodes, _is_personal if alike else _is_drawn)
        of = [*range(len(outputs)), *(x[0] for x in first), *(x[0] + 1 for x in second)]
        own = Personal(max(min(i + 1, 2) * _is_personal(x) for i, x in zip(of, nodes, strict=True)))

        nodes = released(list(columns.values()))
        slot_coefficient, slot_variable, slopes = _slots(
            model, nodes, wanted if order else wanted[:0]
        )
        if slopes and (order > 1 or by_variable):
            raise Unsuited
        self._x, self._slot_x = _Columns(model, nodes), _Columns(model, slopes)
        self._y, graphs = released([y for _, y in parts]), model.graphs
        plain = graphs.arc_a is None and graphs.arc_b is None and graphs.arc_variable is None
        self.form = Form(
            alike=alike,
            personal=own,
            is_logit=plain and rest is None and model.sheet.most_nests == 1,
            columns=len(columns),
            coefficients=len(outputs) - 1,
            x=self._x.fixed.ravel(),
            rest=rest,
            rest_x=np.ravel(np.array([] if rest is None else rest.column, np.float64)),
            term_start=starts(np.array([*map(len, terms), *[0] * len(model.numbers)])).astype(
                np.int32
            ),
            term_coefficient=np.array([shared[z] for z, _ in parts], np.int32),
            term_base=np.append(np.zeros(len(terms)), model.numbers),
            term_scaled=model.scaled.astype(np.uint8),
            y=np.zeros(0),
            slot_coefficient=slot_coefficient,
            slot_variable=slot_variable,
            slot_x=self._slot_x.fixed.ravel(),
            entry=np.array([(i - 1, p) for i, p, _ in first], np.int32).ravel(),
            second=np.array([entry[:3] for entry in second], np.int32).ravel(),
        )

    def at(self, theta: Floats, floor: float = 0.0) -> tuple[Form, Variables] | None:
        """None if a column is not finite there."""
        form = self.form
        value = np.concatenate([theta, [floor], np.zeros(self._size)])
        if self._x.moving or self._slot_x.moving:
            x, slot_x = self._x.at(value), self._slot_x.at(value)
            if x is None or slot_x is None:
                return None
            form = replace(form, x=x, slot_x=slot_x)
        if self._y:
            y = np.column_stack(np.broadcast_arrays(*evaluate(self._y, None, value)))
            if not (y < np.inf).all():
                return None
            form = replace(form, y=y.ravel())
        return form, Variables(value, self._size, self._size)


class _Columns:
    """(rows, nodes), with 0 in unavailable rows. Those that use parameters are `moving`."""

    def __init__(self, model: LaneModel, nodes: list[Node]) -> None:
        self._available, self.moving = model.available, {}
        self.fixed = np.zeros((len(model.available), len(nodes)))
        for m, column in enumerate(nodes):
            if column.uses & PARAMETERS:
                [self.moving[m]] = model.by_row([column])
            else:
                np.copyto(self.fixed[:, m], model.values(column), where=model.available)
        if not (np.abs(self.fixed) < 1e149).all():
            raise Unsuited  # the other kernels either name the rows, or never take that branch

    def at(self, value: Floats) -> Floats | None:
        x = self.fixed.copy() if self.moving else self.fixed
        for m, column in zip(
            self.moving, evaluate([*self.moving.values()], None, value), strict=True
        ):
            np.copyto(x[:, m], column, where=self._available)
            if not np.abs(x[:, m]).max() < 1e149:
                return None
        return x.ravel()


def _slots(model: LaneModel, columns: list[Node], wanted: Ints) -> tuple[Ints, Ints, list[Node]]:
    """For each b[column] in a column, with a level that is wanted: the place of that column; the
    variable of each row, as (rows, slots); and the column's derivative."""
    moving = {x for x in model.lookups if np.isin(parameters_of(x), wanted).any()}
    found = differentiate(columns, moving.__contains__) if moving else []
    slots = [(m, lookup, x) for m, slopes in enumerate(found) for lookup, x in slopes.items()]
    variable = np.full(1 + max(model.floor.value, wanted.max(initial=0) + 1), -1, np.int32)
    variable[wanted] = np.arange(len(wanted))
    by_row = np.empty((len(model.available), len(slots)), np.int32)
    for s, (_, lookup, _) in enumerate(slots):
        level = model.values(lookup.args[0])
        by_row[:, s] = variable[np.where(level >= 0, level, -1).astype(np.intp)]
    return np.array([x[0] for x in slots], np.int32), by_row.ravel(), [x[2] for x in slots]


def with_draws(variables: Variables, nodes: Sequence[Node], values: Floats) -> Variables:
    inputs: Inputs = {node.value: x for node, x in zip(nodes, values, strict=True)}
    return Variables(variables.value, variables.steady, variables.live, inputs=inputs)


def _nonzero(entries: list[Any]) -> list[Any]:
    """Each ends in a derivative, which is released."""
    found = zip(entries, released([entry[-1] for entry in entries]), strict=True)
    return [(*entry[:-1], x) for entry, x in found if x is not ZERO]


def _counting(separator: Separator, form: Linear) -> Linear:
    """Without the products of so many steps d that no wanted derivative feels them."""

    def is_felt(z: Node) -> bool:
        nodes = [z]
        for _ in range(separator.order):
            if any(x is not ZERO for x in released(nodes)):
                return True
            nodes = [x for row in separator.slopes(nodes) for x in row.values()]
        return any(x is not ZERO for x in released(nodes))

    return {z: x for z, x in form.items() if is_felt(z)}


def _rest(
    model: LaneModel, separator: Separator, rest: Node, order: int
) -> tuple[list[Node], Program | None]:
    """The coefficients that the rest reads, and its program, whose variables they are."""
    if rest is ZERO:
        return [], None
    if lookups_in(rest):
        raise Unsuited
    inputs: dict[Node, Node] = {}

    def change(node: Node, args: Sequence[Node]) -> Node:
        if not separator.is_coefficient(node):
            return rebuild(node, args)
        return inputs.setdefault(node, Node("parameter", (), len(inputs)))

    rest = rewrite(
        [rest], change, lambda x: not x.uses & PARAMETERS or separator.is_coefficient(x)
    )[0]
    [rest], slots = model.by_row([rest]), list(inputs.values())
    [slopes] = differentiate([rest], lambda x: x.op == "parameter" and order > 0)
    first = [slopes.get(slot, ZERO) for slot in slots]
    rows = differentiate(first, lambda x: x.op == "parameter" and order > 1)
    seconds = [
        (i, q.value, x) for i, row in enumerate(rows) for q, x in row.items() if q.value <= i
    ]
    return list(inputs), assemble(rest, dense=first, seconds=seconds)


def _assemble(outputs: list[Node], varies: Callable[[Node], bool]) -> Program:
    """What does not vary from block to block is computed once, reciprocals included."""

    def multiply(node: Node, args: Sequence[Node]) -> Node:
        if node.op == "div" and varies(args[0]) and not varies(args[1]):
            return make("mul", args[0], make("div", ONE, args[1]))
        return rebuild(node, args)

    outputs = rewrite(outputs, multiply)
    read = [arg for node in walk(outputs) if varies(node) for arg in node.args]
    once = [node for node in dict.fromkeys([*read, *outputs]) if not varies(node)]
    return assemble(outputs[0], dense=outputs[1:], once=once)


def _is_personal(node: Node) -> bool:
    return bool(node.uses & 1 << Level.SITUATION)


def _is_drawn(node: Node) -> bool:
    """Draws are by row, or by offer if all persons share them."""
    return node.level in (Level.ROW, Level.OFFER)
