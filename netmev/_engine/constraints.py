"""What the graph demands: mu at least its parent's, alpha >= 0, and shares within 0 and 1."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._expressions.nodes import ONE, ZERO, Node, constant, make
from .._ground.arrays import Bools, Floats, Ints
from .._ground.errors import InputError, listing, show
from .._network.structure import Role, Structure
from .._solvers.iterative import Polyhedron
from .._solvers.quadratic import solve_quadratic
from .functions import Functions, add_entries
from .parameters import Parameters
from .terms import Terms, distinct_situations

TOLERANCE = 1e-9
_MOST_DENSE = 400  # parameters, in a projection
# A scale with no upper bound that gets this far is diverging: the correlation in its nest is
# 1 - 1/mu^2. Much beyond it, rounding swamps the Hessian.
SCALE_CEILING = 1000.0
SCALE_FLOOR = 0.001  # of one that may lie below its parent's


@dataclass(frozen=True)
class Rule:
    """high >= low"""

    high: Node
    low: Node
    high_label: str
    low_label: str
    nest: int | None = None  # for a rule on scales, a nest whose scale is `high`

    def __str__(self) -> str:
        if self.high.op == "constant":
            return f"{self.low_label} <= {self.high_label}"
        return f"{self.high_label} >= {self.low_label}"


class Rules:
    """The network's rules as functions of all parameters, each to be zero or more.

    If its scales are free, `ordered` holds the rules that it would otherwise have.
    """

    def __init__(self, structure: Structure, terms: Terms, count: int) -> None:
        self._nests = structure.nests
        self.rules = _scale_rules(structure, terms)
        self.ordered: Rules | None = None
        if not structure.ordered:
            self.ordered = Rules(replace(structure, ordered=True), terms, count)
            floor = constant(SCALE_FLOOR)
            self.rules = [
                replace(rule, low=floor, low_label=f"{SCALE_FLOOR:g}")
                for rule in {x.high: x for x in self.rules if x.high.op != "constant"}.values()
            ]
        for node, role, label in zip(terms.nodes, terms.role, terms.labels, strict=True):
            if role in (Role.ALPHA, Role.SHARE):
                self.rules.append(Rule(node, ZERO, label, "0"))
            if role == Role.SHARE:
                self.rules.append(Rule(ONE, node, "1", label))
        gaps = [make("sub", rule.high, rule.low) for rule in self.rules]
        self.functions = Functions(gaps, count, [distinct_situations(gap) for gap in gaps])

    def describe(self, entries: Ints, gaps: Floats) -> str:
        worst = {self.functions.source[i]: gaps[i] for i in entries[np.argsort(-gaps[entries])]}
        shown = []
        for source, gap in list(worst.items())[:5]:
            rule = self.rules[source]
            nest = "" if rule.nest is None else f" for the nest {show(self._nests[rule.nest])}"
            shown.append(f"{rule}{nest} fails by {-gap:g}")
        return listing(shown, len(worst), "; ")

    def require(self, theta: Floats, among: Ints | None = None, tolerance: float = 1e-4) -> None:
        """The default tolerance admits rounded estimates, and finite differences on a bound."""
        gaps = self.functions.value(theta)
        broken = np.flatnonzero(~(gaps >= -tolerance))
        broken = broken if among is None else np.intersect1d(broken, among)
        if len(broken):
            least = "positive" if self.ordered else "at least its parent's"
            raise InputError(
                f"A scale must be {least}, an alpha at least 0, and a share within 0"
                f" and 1: {self.describe(broken, gaps)}."
            )


def _scale_rules(structure: Structure, terms: Terms) -> list[Rule]:
    scale, count = structure.scale, len(structure.nests)
    child = np.repeat(np.arange(count), np.diff(structure.start[: count + 1]))
    parent = structure.parent[: len(child)]
    rules: dict[tuple[Node, Node], Rule] = {}

    def side(nest: int, variant: int) -> tuple[Node, str]:
        term = (
            scale.term[nest]
            + (scale.term[nest] >= 0) * variant * len(terms.nodes) // terms.variants
        )
        number = scale.number[nest]
        return (
            (constant(number), f"{number:g}")
            if term < 0
            else (terms.nodes[term], terms.labels[term])
        )

    links = np.flatnonzero((scale.term[child] >= 0) | (scale.term[parent] >= 0))
    # Thousands of nests may share a few scales, and only the first link between two is a new rule.
    kind = np.unique(np.where(scale.term < 0, scale.number, 0), return_inverse=True)[1]
    kind = np.where(scale.term < 0, len(terms.nodes) + kind, scale.term).astype(np.int64)
    pairs = kind[child[links]] * (kind.max() + 1) + kind[parent[links]]
    links = links[np.sort(np.unique(pairs, return_index=True)[1])]
    for variant, link in product(range(terms.variants), links):
        (high, high_label), (low, low_label) = (side(x[link], variant) for x in (child, parent))
        if high is not low and (high, low) not in rules:
            rules[high, low] = Rule(high, low, high_label, low_label, int(child[link]))
    return list(rules.values())


class Constraints:
    """The feasible region of the free parameters: bounds, and general rows c(x) >= 0.

    A rule that is linear in one free parameter becomes a bound. `gaps` and `jacobian` list the
    finite lower bounds, the finite upper bounds, then the general rows.
    """

    def __init__(self, rules: Rules, parameters: Parameters) -> None:
        self.rules, self._parameters = rules, parameters
        functions, free = rules.functions, parameters.free
        self.lower, self.upper = parameters.lower[free], parameters.upper[free]
        affine = len(functions.offset)
        origin = parameters.whole(np.zeros(len(free)))
        matrix = functions.matrix[:, free]
        offset = functions.matrix @ origin + functions.offset
        entries = np.diff(matrix.indptr)

        # A smooth row's pattern holds every parameter in it, whatever the slopes at this point.
        pattern = functions.jacobian(origin)[affine:]
        pattern.data = np.ones(len(pattern.data))
        movable = np.append(entries > 0, pattern @ (~parameters.fixed) > 0)
        rules.require(origin, np.flatnonzero(~movable), TOLERANCE)
        self._general = np.flatnonzero(
            movable & np.append(entries > 1, np.ones(len(functions) - affine, bool))
        )

        single = np.flatnonzero(entries == 1)
        column, slope = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        limit = 0.0 - offset[single] / slope
        np.maximum.at(self.lower, column[slope > 0], limit[slope > 0])
        np.minimum.at(self.upper, column[slope < 0], limit[slope < 0])
        empty = np.flatnonzero(self.lower > self.upper + TOLERANCE)
        if len(empty):
            shown = (
                f"{parameters.names[free[i]]} must be at least {self.lower[i]:g} and at most"
                f" {self.upper[i]:g}"
                for i in empty
            )
            raise InputError(
                "No values satisfy the bounds, the fixed scales and the network:"
                f" {listing(shown, len(empty), '; ')}. A scale must be at least its parent's."
            )
        self.upper = np.maximum(self.upper, self.lower)
        scales = [
            rule.high.value
            for rule in rules.rules
            if rule.nest is not None and rule.high.op == "parameter"
        ]
        self.is_scale = np.isin(free, scales)
        self.capped = self.is_scale & np.isinf(self.upper)
        known = np.append(parameters.given[scales], self.lower[self.is_scale])
        self.upper[self.capped] = np.nanmax(10 * known, initial=SCALE_CEILING)
        self._below, self._above = (
            np.flatnonzero(np.isfinite(x)) for x in (self.lower, self.upper)
        )
        self._linear_jacobian: sparse.csr_array | None = None

        pairs = np.flatnonzero((entries == 2) & (offset == 0))
        pairs = pairs[matrix.data[matrix.indptr[pairs]] == -matrix.data[matrix.indptr[pairs] + 1]]
        first = matrix.indptr[pairs]
        self._ordered = matrix.indices[first], matrix.indices[first + 1]  # rules like x >= y
        self._ordered_rows = self.bound_count + np.searchsorted(self._general, pairs)

    @property
    def is_linear(self) -> bool:
        return self.rules.functions.is_linear

    @property
    def bound_count(self) -> int:
        return len(self._below) + len(self._above)

    @property
    def general_count(self) -> int:
        return len(self._general)

    @property
    def is_empty(self) -> bool:
        """Whether there are none."""
        return not self.bound_count + self.general_count

    @cached_property
    def labels(self) -> list[str]:
        names = self._parameters.names[self._parameters.free]
        return [
            *(f"{names[i]} >= {self.lower[i]:g}" for i in self._below),
            *(f"{names[i]} <= {self.upper[i]:g}" for i in self._above),
            *(str(self.rules.rules[i]) for i in self.rules.functions.source[self._general]),
        ]

    def gaps(self, x: Floats) -> Floats:
        bounds = self.by_bound(x - self.lower, self.upper - x)
        if not self.general_count:
            return bounds
        general = self.rules.functions.value(self._parameters.whole(x))[self._general]
        return np.concatenate([bounds, general])

    def by_bound(self, for_lower: NDArray[Any], for_upper: NDArray[Any]) -> NDArray[Any]:
        """From values by parameter to the rows of the bounds."""
        return np.concatenate([for_lower[self._below], for_upper[self._above]])

    def orderings(self, among: Bools) -> Bools:
        """The rows that keep one of these parameters at or above another."""
        rows = np.zeros(self.bound_count + self.general_count, bool)
        rows[self._ordered_rows] = among[self._ordered[0]] & among[self._ordered[1]]
        return rows

    def jacobian(self, x: Floats) -> sparse.csr_array:
        if self._linear_jacobian is not None:
            return self._linear_jacobian
        ones, columns, count = np.ones(len(x)), np.arange(len(x)), self.bound_count
        entries = self.by_bound(ones, -ones), self.by_bound(columns, columns), np.arange(count + 1)
        jacobian = sparse.csr_array(entries, (count, len(x)))
        if self.general_count:
            general = self.rules.functions.jacobian(self._parameters.whole(x))[self._general]
            jacobian = sparse.vstack([jacobian, general[:, self._parameters.free]], format="csr")
        if self.is_linear:
            self._linear_jacobian = jacobian
        return jacobian

    def curvature(self, x: Floats, multipliers: Floats) -> Floats:
        """The second derivative of multipliers'gaps."""
        theta, free = self._parameters.whole(x), self._parameters.free
        weight, result = np.zeros(len(self.rules.functions)), np.zeros((len(theta), len(theta)))
        weight[self._general] = multipliers[self.bound_count :]
        add_entries(result, self.rules.functions.curvature(theta, weight))
        return result[np.ix_(free, free)]

    def feasible(self, x: Floats) -> bool:
        return self.is_empty or bool((self.gaps(x) >= -TOLERANCE).all())

    def infeasibility(self) -> InputError:
        involved = list(dict.fromkeys(self.labels[self.bound_count :]))
        return InputError(
            "No values satisfy the bounds, the fixed parameters and the network's rules"
            f" together ({listing(involved, len(involved), '; ', 10)}). A scale must be at"
            " least its parent's."
        )

    def snap(self, x: Floats, unit: Floats) -> Floats:
        """Puts whatever is within rounding of a bound, or of its parent's scale, exactly on it."""
        near = TOLERANCE * np.maximum(unit, np.abs(x))
        low, high = x <= self.lower + near, x >= self.upper - near
        x = np.where(low, self.lower, np.where(high, self.upper, x))
        i, j = self._ordered
        tied = (np.abs(x[i] - x[j]) <= near[i]) & (x[i] != x[j])
        if tied.any():
            tied = np.abs(x[i] - x[j]) <= near[i]
            links = sparse.csr_array((tied[tied], (i[tied], j[tied])), (len(x), len(x)))
            groups, group = connected_components(links, directed=False)
            common = np.zeros(groups)
            common[group] = x
            common[group[low | high]] = x[low | high]
            x = np.clip(common[group], self.lower, self.upper)
        return x

    def project(self, x: Floats, unit: Floats) -> Floats | None:
        """The nearest feasible point, with distances in units; None if none is found."""
        if self.is_empty:
            return x.copy()
        x = self.snap(x, unit)
        for _ in range(50):
            gaps = self.gaps(x)
            if (gaps >= -TOLERANCE / 1000).all():
                return x
            if not np.isfinite(gaps).all():
                return None
            rows, here = (self.jacobian(x) @ sparse.diags_array(unit)).tocsr(), np.zeros(len(x))
            if len(x) <= _MOST_DENSE:
                step = solve_quadratic(np.eye(len(x)), here, rows, -gaps)
            else:
                box, own = ((self.lower - x) / unit, (self.upper - x) / unit), self.bound_count
                step = Polyhedron(*box, rows[own:], -gaps[own:]).nearest(here)
            if step is None:
                break
            x = self.snap(x + unit * step, unit)
        return x if self.feasible(x) else None
