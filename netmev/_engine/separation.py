"""Splits an expression into sum of coefficient * column + rest, which is what the lanes can run.

A *coefficient* varies only by person and draw, and a *column* only by row. Lognormal tastes and
willingness-to-pay space have no rest. Nor has b * boxcox(x, l) for a random b: its column is
computed anew at each l, and the derivatives in l come from the column's Taylor series,

    x(l) = x + d x' + d^2 x'' / 2,    d = l - held(l),

where held(l) is l as a constant. So d is 0 with a slope of 1, and b * d is one more coefficient.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial

from .._expressions.calculus import Linear, Slopes, add_linear, differentiate
from .._expressions.nodes import (
    HALF,
    ONE,
    PARAMETERS,
    ZERO,
    Node,
    constant,
    make,
    rebuild,
    rewrite,
    total,
    walk,
)
from .utility import parameters_of

REST = Node("rest")  # the key of whatever varies by both row and draw
MOST_TERMS = 256


class Unsuited(Exception):
    """The lanes cannot run this model, so the kernels run once for each draw."""


def held(root: Node) -> Node:
    """The same value, with no derivative: parameter p goes by the number -1 - p."""

    def change(node: Node, args: Sequence[Node]) -> Node:
        return (
            Node("parameter", (), -1 - node.value)
            if node.op == "parameter"
            else rebuild(node, args)
        )

    return rewrite([root], change)[0]


def released(roots: Sequence[Node]) -> list[Node]:
    """Once the derivatives are taken, held(l) is l again, and each d is 0."""

    def change(node: Node, args: Sequence[Node]) -> Node:
        if node.op == "parameter" and node.value < 0:
            return Node("parameter", (), -1 - node.value)
        zero = [arg is ZERO and old is not ZERO for arg, old in zip(args, node.args, strict=True)]
        if (
            (node.op == "sub" and args[0] is args[1] and node.args[0] is not node.args[1])
            or (node.op in ("mul", "mulz", "neg") and any(zero))
            or (node.op == "div" and zero[0])
            or (node.op == "where" and any(zero) and args[1] is args[2] is ZERO)
        ):
            return ZERO
        return rebuild(node, args)

    return rewrite(roots, change)


def lookups_in(root: Node) -> list[Node]:
    return [node for node in walk([root]) if node.op == "lookup"]


def separable_lookups(utility: Node, is_own: Callable[[Node], bool]) -> list[Node]:
    """Its b[column], if all of them can stay whole as parts of columns; or else none."""
    lookups = lookups_in(utility)
    if not lookups:
        return []
    rest = Separator(apart_from(lookups, is_own), (), 0).split(utility).get(REST, ZERO)
    return [] if lookups_in(rest) else lookups


def apart_from(lookups: list[Node], is_own: Callable[[Node], bool]) -> Callable[[Node], bool]:
    """The levels of these count as varying by row, so that they are never in a coefficient."""
    return partial(_is_own_besides, [x.args[0] for x in lookups], is_own)


def _is_own_besides(levels: list[Node], is_own: Callable[[Node], bool], column: Node) -> bool:
    return column not in levels and is_own(column)


def without_lookups(roots: Sequence[Node]) -> list[Node]:
    """b[column] as the sum of each level's parameter times its dummy."""

    def change(node: Node, args: Sequence[Node]) -> Node:
        if node.op != "lookup":
            return rebuild(node, args)
        if len(levels := parameters_of(node).tolist()) > MOST_TERMS:
            raise Unsuited
        dummies = {p: make("eq", node.args[0], constant(p)) for p in levels}
        return total(make("mul", Node("parameter", (), p), x) for p, x in dummies.items())

    return rewrite(roots, change, lambda x: x.op == "lookup" or not x.uses & PARAMETERS)


class Separator:
    """is_own: whether a column has one value for each person.
    wanted: the parameters whose derivatives, up to `order`, must be right.
    """

    def __init__(self, is_own: Callable[[Node], bool], wanted: Collection[int], order: int) -> None:
        self._is_own, self._wanted, self.order = is_own, wanted, order
        self._leaves: dict[Node, frozenset[Node]] = {}

    def slopes(self, roots: Sequence[Node]) -> list[Slopes]:
        return differentiate(roots, lambda x: x.op == "parameter" and x.value in self._wanted)

    def _arrays(self, root: Node, draws: bool = False) -> list[Node]:
        """The columns that it uses, or else the draws."""
        for node in walk([root], self._leaves.__contains__):
            if node not in self._leaves:
                below = (self._leaves[arg] for arg in node.args)
                self._leaves[node] = frozenset([node] * (node.op == "array")).union(*below)
        return [x for x in self._leaves[root] if x.value.is_input == draws]

    def is_coefficient(self, node: Node) -> bool:
        return bool(node.uses & PARAMETERS) and all(map(self._is_own, self._arrays(node)))

    def _is_whole(self, node: Node) -> bool:
        if not node.uses & PARAMETERS or not self._arrays(node):
            return True
        if node.op == "where":
            return bool(node.args[0].uses & PARAMETERS and not self.is_coefficient(node.args[0]))
        return node.op not in ("add", "sub", "neg", "mul", "mulz", "div")

    def split(self, root: Node) -> Linear:
        """Coefficient -> column, and REST -> the rest if there is one."""
        forms: dict[Node, Linear] = {}
        for node in walk([root], self._is_whole):
            form = (
                None if self._is_whole(node) else self._joined(node, [forms[x] for x in node.args])
            )
            forms[node] = self._whole(node) if form is None or len(form) > MOST_TERMS else form
        return forms[root]

    def _whole(self, node: Node) -> Linear:
        if not node.uses & PARAMETERS:
            return {} if node is ZERO else {ONE: node}
        if self.is_coefficient(node):
            return {node: ONE}
        if self._arrays(node, draws=True):
            return {REST: node}
        parts, first = [{ONE: node}], self.slopes([node])[0] if self.order else {}
        step = {p: make("sub", p, held(p)) for p in first}
        parts += [{step[p]: x} for p, x in first.items()]
        for p, row in zip(first, self.slopes([*first.values()] * (self.order > 1)), strict=False):
            for q, x in row.items():
                if q.value <= p.value:
                    parts.append(
                        {make("mul", step[p], step[q]): make("mul", HALF, x) if p is q else x}
                    )
        return add_linear(parts)

    def _joined(self, node: Node, forms: list[Linear]) -> Linear | None:
        op, test = node.op, node.args[0]
        if op in ("neg", "sub"):
            forms[-1] = {z: make("neg", x) for z, x in forms[-1].items()}
        if op in ("add", "neg", "sub"):
            return add_linear(forms)
        if op == "where" and not test.uses & PARAMETERS:
            yes, no = forms[1:]
            return {z: make("where", test, yes.get(z, ZERO), no.get(z, ZERO)) for z in yes | no}
        if op == "div" and len(forms[1]) > 1:
            op, forms[1] = "mul", self._whole(make("div", ONE, node.args[1]))
        if any(REST in form for form in forms):
            return None
        if op == "where":  # each draw takes one branch
            taken = {make("where", test, z, ZERO): x for z, x in forms[1].items()}
            return add_linear(
                [taken, {make("where", test, ZERO, z): x for z, x in forms[2].items()}]
            )
        pairs = ((a, b) for a in forms[0].items() for b in forms[1].items())
        outer = "mul" if op == "mulz" else op
        return add_linear({make(outer, z, w): make(op, x, y)} for (z, x), (w, y) in pairs)
