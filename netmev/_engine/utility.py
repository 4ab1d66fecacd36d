"""The utility as linear terms plus a nonlinear rest, and the program that differentiates it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._data.scope import Scope, by_alternative
from .._expressions.calculus import Linear, Slopes, differentiate, is_slot, split_linear
from .._expressions.nodes import (
    ONE,
    PARAMETERS,
    ZERO,
    Node,
    array,
    make,
    rebuild,
    rewrite,
    total,
    walk,
)
from .._expressions.program import assemble
from .._ground.arrays import Bools, Ints
from .._ground.errors import InputError, counted, labels
from .._ground.labels import locate, positions
from .._kernels.tables import Level, Program
from .._specification.specification import Specification

_FEW = 16  # up to this many parameters, each gets a column of its own


@dataclass(frozen=True)
class Utility:
    """U = linear[ONE] + sum of slot * linear[slot] + rest."""

    linear: Linear
    rest: Node

    @property
    def node(self) -> Node:
        return total([*(make("mul", slot, x) for slot, x in self.linear.items()), self.rest])

    def slopes(self, fixed: Bools) -> Slopes:
        """dU by each slot that is not fixed."""
        slopes = {slot: x for slot, x in self.linear.items() if _is_free(slot, fixed)}
        for slot, x in differentiate([self.rest], lambda node: _is_free(node, fixed))[0].items():
            slopes[slot] = make("add", slopes.get(slot, ZERO), x)
        return slopes


def parameters_of(slot: Node) -> Ints:
    if slot.op == "parameter":
        return np.array([slot.value])
    index = slot.args[0].value.values
    return np.flatnonzero(np.bincount(index[index >= 0].astype(np.intp)))


def _is_free(node: Node, fixed: Bools) -> bool:
    return is_slot(node) and not fixed[parameters_of(node)].all()


def build_utility(
    spec: Specification, nodes: Sequence[Node], scope: Scope, estimating: bool
) -> Utility:
    """The outside good has 0, whatever the expressions say."""
    utility, tables = _for_products(spec, nodes, scope, estimating), scope.layout.tables
    if tables.outside is None:
        return utility
    inside = array(tables.inside, Level.ALTERNATIVE)
    linear = {slot: make("where", inside, x, ZERO) for slot, x in utility.linear.items()}
    rest = ZERO if utility.rest is ZERO else make("where", inside, utility.rest, ZERO)
    return Utility(linear, rest)


def _for_products(
    spec: Specification, nodes: Sequence[Node], scope: Scope, estimating: bool
) -> Utility:
    if spec.alternatives is None:
        linear, nonlinear = split_linear(nodes[0])
        return Utility(linear, total(nonlinear))
    known, inside = scope.layout.tables.known_as, scope.layout.tables.inside
    place = positions(known, spec.alternatives, "the data's alternatives", "`utility`")
    if any(i >= 0 and spec.written.utilities[i] not in (0, "0") for i in place[~inside]):
        raise InputError("The outside good has a utility of 0. Leave it out of `utility`.")
    lacking = (place < 0) & inside
    if lacking.any() and len(missing := known[lacking & scope.in_use(Level.ALTERNATIVE)]):
        if estimating:
            locate(spec.alternatives, known, "`utility`", "the data's alternatives")
        raise InputError(
            f"`utility` has no expression for {counted(len(missing), 'alternative')}"
            f" ({labels(missing)}). Give each one, if only '0'."
        )
    split = {node: split_linear(node) for node in {*nodes, ZERO}}
    parts = [split[nodes[i] if i >= 0 else ZERO] for i in place]
    return Utility(_merge_linear([x for x, _ in parts]), _merge_nonlinear([x for _, x in parts]))


def _merge_linear(forms: list[Linear]) -> Linear:
    """One column for each parameter that many alternatives share. The others, such as constants,
    are packed into a few lookups, so that J of them do not make J columns."""
    users: dict[Node, int] = {}
    for form in forms:
        for slot in form:
            users[slot] = users.get(slot, 0) + 1
    rare = {slot for slot, n in users.items() if slot.op == "parameter" and 8 * n <= len(forms)}
    rare = rare if len(rare) > _FEW else set()
    merged = {
        slot: by_alternative([form.get(slot, ZERO) for form in forms])
        for slot in users
        if slot not in rare
    }
    packed = [[(slot, x) for slot, x in form.items() if slot in rare] for form in forms]
    filler = next((pairs[0][0] for pairs in packed if pairs), ZERO)
    for k in range(max(map(len, packed))):
        pairs = [own[k] if k < len(own) else (filler, ZERO) for own in packed]
        index = array([slot.value for slot, _ in pairs], Level.ALTERNATIVE)
        merged[Node("lookup", (index,))] = by_alternative([x for _, x in pairs])
    return merged


def _merge_nonlinear(terms_of: list[list[Node]]) -> Node:
    """Terms that differ only in their data become one term, on data chosen by alternative."""
    groups: dict[tuple[Node, int], dict[int, list[Node]]] = {}
    for j, terms in enumerate(terms_of):
        repeats: dict[Node, int] = {}
        for term in terms:
            shape, data = _shape(term)
            repeats[shape] = repeats.get(shape, 0) + 1
            groups.setdefault((shape, repeats[shape]), {})[j] = data
    merged = []
    for (shape, _), data_of in groups.items():
        filler = next(iter(data_of.values()))
        holes = [
            by_alternative([data_of.get(j, filler)[k] for j in range(len(terms_of))])
            for k in range(len(filler))
        ]
        uses = by_alternative([ONE if j in data_of else ZERO for j in range(len(terms_of))])
        merged.append(make("where", uses, _fill(shape, holes), ZERO))
    return total(merged)


def _shape(term: Node) -> tuple[Node, list[Node]]:
    data: list[Node] = []

    def change(node: Node, args: Sequence[Node]) -> Node:
        if node.uses & PARAMETERS or node.op == "constant":
            return rebuild(node, args)
        data.append(node)
        return Node("hole", (), len(data) - 1)

    return (
        rewrite([term], change, lambda node: is_slot(node) or not node.uses & PARAMETERS)[0],
        data,
    )


def _fill(shape: Node, holes: list[Node]) -> Node:
    return rewrite([shape], lambda x, args: holes[x.value] if x.op == "hole" else rebuild(x, args))[
        0
    ]


def renumber(roots: Sequence[Node], variable_of: Ints) -> list[Node]:
    """From places among the parameters to places among the kernels' variables."""

    def change(node: Node, args: Sequence[Node]) -> Node:
        if node.op == "parameter":
            return Node("parameter", (), int(variable_of[node.value]))
        if node.op != "lookup":
            return rebuild(node, args)
        index = node.args[0].value
        place = np.nan_to_num(index.values, nan=-1).astype(np.intp)
        return Node(
            "lookup", (array(np.append(variable_of, np.nan)[place], index.level, index.name),)
        )

    return rewrite(roots, change, lambda node: is_slot(node) or not node.uses & PARAMETERS)


def compile_utility(utility: Utility, slopes: Slopes, scope: Scope, variable_of: Ints) -> Program:
    """The dense slots of `slopes` must be the first variables, in their order. A forecast passes
    one derivative of its own instead, under the key ONE."""
    slots = sorted(slopes, key=lambda slot: slot.op == "lookup")
    place = {slot: i for i, slot in enumerate(slots)}
    curvature = differentiate([slopes[x] for x in slots if is_slot(x)], place.__contains__)
    pairs = [
        (i, place[slot], x)
        for i, row in enumerate(curvature)
        for slot, x in row.items()
        if place[slot] <= i
    ]

    parts = [
        utility.rest,
        scope.available or ONE,
        *utility.linear,
        *utility.linear.values(),
        *slots,
        *(slopes[slot] for slot in slots),
        *(x for _, _, x in pairs),
    ]
    ready = dict(zip(parts, renumber(scope.hoist(parts), variable_of), strict=True))
    value = ready[utility.rest]
    for slot, x in utility.linear.items():
        if slot.op == "parameter":  # the fast path: one multiply-add straight from the column
            value = Node("axpy", (value, ready[x]), ready[slot].value)
        else:
            value = make("add", value, make("mul", ready[slot], ready[x]))
    return assemble(
        value,
        None if scope.available is None else ready[scope.available],
        [ready[slopes[slot]] for slot in slots if slot.op != "lookup"],
        [(ready[slopes[slot]], ready[slot].args[0]) for slot in slots if slot.op == "lookup"],
        [(i, j, ready[x]) for i, j, x in pairs],
    )


def slots_in(roots: Sequence[Node]) -> list[Node]:
    return [node for node in walk(roots) if is_slot(node)]
