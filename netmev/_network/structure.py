"""A checked network as arrays."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from .._arrays import Floats, Ints, ranges
from .._errors import InputError, counted, labels, listing, show, suggestion
from .._expressions.nodes import Node
from .._expressions.parse import parse


class Role(IntEnum):
    """What a number on the network is. The first three are an arc's."""

    ALPHA = 0
    SHARE = 1
    UTILITY = 2
    SCALE = 3


ARC_ATTRIBUTES = ("alpha", "share", "utility")


@dataclass(frozen=True)
class Values:
    """Numbers, some of which are expressions instead: `term` is -1 or a place in `nodes`."""

    number: Floats
    term: Ints
    texts: Sequence[str | None] = ()  # None for the default scale of a nest
    nodes: Sequence[Node] = ()

    @classmethod
    def read(cls, given: Any, what: str) -> "Values":
        """Missing values become NaN, for the caller to name."""
        series = pd.Series(given)
        term = np.full(len(series), -1, np.int32)
        if series.dtype.kind in "biuf":
            return cls(series.to_numpy(np.float64, na_value=np.nan), term)
        try:
            codes, found = pd.factorize(series.astype(object))
        except TypeError:
            raise InputError(f"{what} must be a number or an expression.") from None
        number, place = np.full(len(found) + 1, np.nan), np.full(len(found) + 1, -1, np.int32)
        texts: list[str] = []
        nodes: list[Node] = []
        for i, value in enumerate(found):
            node = None if isinstance(value, float) else parse(value, what)
            if node is None or node.op == "constant":
                number[i] = value if node is None else node.value
            else:
                place[i] = len(nodes)
                texts.append(value)
                nodes.append(node)
        return cls(number[codes], place[codes], texts, nodes)

    def take(self, index: Ints) -> "Values":
        return Values(self.number[index], self.term[index], self.texts, self.nodes)

    def original(self, i: int) -> float | str | None:
        return float(self.number[i]) if self.term[i] < 0 else self.texts[self.term[i]]


@dataclass(frozen=True)
class Structure:
    """Nodes are the nests in topological order from the root, then the alternatives, then one
    spare leaf under the root that stands for every alternative in no nest. The arcs into node a
    are [start[a], start[a + 1])."""

    nests: pd.Index
    alternatives: pd.Index
    start: Ints
    parent: Ints
    role: Ints
    arc: Values
    scale: Values

    @property
    def child(self) -> Ints:
        return np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    @property
    def family(self) -> str:
        if len(self.nests) == 1:
            return "Multinomial logit"
        if np.diff(self.start).max() == 1:
            return "Nested logit"
        deep = self.parent[: self.start[len(self.nests)]].any()
        return "Network MEV model" if deep else "Cross-nested logit"

    def name_arc(self, arc: int) -> str:
        child = int(np.searchsorted(self.start, arc, side="right")) - 1
        return _name_arc(self.nests, self.alternatives, self.parent[arc], child)


def _name_arc(nests: pd.Index, alternatives: pd.Index, parent: int, child: int) -> str:
    label = nests[child] if child < len(nests) else alternatives[child - len(nests)]
    return f"{show(nests[parent])} -> {show(label)}"


def build(
    nests: pd.Index,
    alternatives: pd.Index,
    parent: Ints,
    child: Ints,
    role: Ints,
    arc: Values,
    mu: Mapping[Hashable, Any],
) -> Structure:
    """Checks and orders a graph. `child` counts the nests first, then the alternatives."""
    count, size = len(nests), len(nests) + len(alternatives)

    def name_arcs(bad: Any) -> str:
        arcs = np.flatnonzero(bad)
        return listing(
            (_name_arc(nests, alternatives, parent[i], child[i]) for i in arcs), len(arcs)
        )

    faults = {
        "value must be a finite number or an expression": ~np.isfinite(arc.number) & (arc.term < 0),
        "alpha may not be negative": (role == Role.ALPHA) & (arc.number < 0),
        "share must lie between 0 and 1": (
            (role == Role.SHARE) & ((arc.number < 0) | (arc.number > 1))
        ),
    }
    for rule, bad in faults.items():
        if bad.any():
            raise InputError(f"An arc's {rule}. Check {name_arcs(bad)}.")

    order = _topological_order(nests, parent[child < count], child[child < count])
    rank = np.arange(size)
    rank[order] = np.arange(count)
    by_child = sparse.csr_array(
        (np.arange(1, len(child) + 1), (rank[child], rank[parent])), (size, count)
    )
    if by_child.nnz < len(child):
        twice = pd.Index(child * count + parent).duplicated()
        raise InputError(
            f"The network has {counted(twice.sum(), 'duplicate arc')} ({name_arcs(twice)})."
        )
    _require_reachable(
        alternatives, by_child, order[0], parent, child, (arc.number != 0) | (role == Role.UTILITY)
    )

    arcs = by_child.data - 1
    structure = Structure(
        nests[order],
        alternatives,
        np.append(by_child.indptr, len(arcs) + 1).astype(np.int64),
        np.append(by_child.indices, 0).astype(np.int32),
        np.append(role[arcs], Role.ALPHA).astype(np.uint8),
        Values(
            np.append(arc.number[arcs], 1.0),
            np.append(arc.term[arcs], np.int32(-1)),
            arc.texts,
            arc.nodes,
        ),
        _scales(nests[order], mu),
    )
    _require_rising_scales(structure)
    return structure


def _topological_order(nests: pd.Index, parent: Ints, child: Ints) -> Ints:
    count = len(nests)
    links = sparse.csr_array((np.ones(len(parent)), (parent, child)), (count, count))
    waiting = np.bincount(links.indices, minlength=count)
    ready = np.flatnonzero(waiting == 0)
    if len(ready) > 1:
        raise InputError(
            f"A network has one root, but {len(ready):,} nests have no parent"
            f" ({labels(nests[ready])}). Add arcs to them from a common root."
        )
    rootless, order, degree = len(ready) == 0, [], np.diff(links.indptr)
    while len(ready):
        order.append(ready)
        reached, times = np.unique(
            links.indices[ranges(links.indptr[ready], degree[ready])], return_counts=True
        )
        waiting[reached] -= times
        ready = reached[waiting[reached] == 0]
    if waiting.any():
        _, component = csgraph.connected_components(links, connection="strong")
        cyclic = (np.bincount(component)[component] > 1) | (links.diagonal() > 0)
        fault = "has no root, because every nest has a parent" if rootless else "must be acyclic"
        raise InputError(
            f"The network {fault}. These nests lie on a cycle: {labels(nests[cyclic], 10)}."
        )
    return np.concatenate(order)


def _require_reachable(
    alternatives: pd.Index,
    by_child: sparse.csr_array,
    root: int,
    parent: Ints,
    child: Ints,
    open_arc: Any,
) -> None:
    size, count = by_child.shape
    reached = np.diff(by_child.indptr) > 0
    if not open_arc.all():
        graph = sparse.csr_array(
            (open_arc[open_arc], (parent[open_arc], child[open_arc])), (size, size)
        )
        reached[:] = False
        reached[csgraph.breadth_first_order(graph, root, return_predecessors=False)] = True
    lost = alternatives[~reached[count:]]
    if len(lost):
        raise InputError(
            f"{counted(len(lost), 'alternative is', 'alternatives are')} unreachable from the root"
            f" ({labels(lost)}). Each needs a path of arcs with positive weights."
        )


def _scales(nests: pd.Index, mu: Mapping[Hashable, Any]) -> Values:
    place = {nest: i for i, nest in enumerate(nests)}
    unknown = [nest for nest in mu if nest not in place]
    if unknown:
        raise InputError(
            f"`mu` names {labels(unknown)}, which is no nest.{suggestion(unknown[0], nests)}"
        )
    mu = {nest: value for nest, value in mu.items() if value is not None}
    read = Values.read(pd.Series(list(mu.values()), dtype=object), "A scale")
    given = np.array([place[nest] for nest in mu], np.intp)
    number, term = np.full(len(nests), np.nan), np.full(len(nests), -1, np.int32)
    number[0] = 1
    number[given], term[given] = read.number, read.term
    if number[0] != 1:
        raise InputError(
            f"The scale of the root {show(nests[0])} is 1, and cannot be {show(mu[nests[0]])}."
        )
    bad = given[~np.isfinite(read.number) & (read.term < 0)]
    if len(bad):
        raise InputError(f"The scale of {labels(nests[bad])} is missing (NaN) or infinite.")

    default = np.flatnonzero(np.isnan(number) & (term < 0))
    names = pd.Index([f"mu[{nest}]" for nest in nests[default]])
    if names.has_duplicates:
        raise InputError(
            f"Several nests would get the scale {labels(names[names.duplicated()])}. Rename one."
        )
    term[default] = len(read.nodes) + np.arange(len(default))
    texts = [*read.texts, *[None] * len(default)]
    return Values(number, term, texts, [*read.nodes, *(Node("name", (), name) for name in names)])


def _require_rising_scales(structure: Structure) -> None:
    mu, nests = structure.scale.number, structure.nests
    parent = structure.parent[: structure.start[len(nests)]]
    child = np.repeat(np.arange(len(nests)), np.diff(structure.start[: len(nests) + 1]))
    floor = np.fmax(mu[parent], 1)
    bad = np.flatnonzero(mu[child] < floor)
    if len(bad):
        shown = (
            f"{show(nests[child[i]])} has {mu[child[i]]:g} under {show(nests[parent[i]])}, which"
            f" has at least {floor[i]:g}"
            for i in bad
        )
        raise InputError(
            f"A nest's scale must be at least its parent's: {listing(shown, len(bad), '; ')}."
            " If these are logsum coefficients, give their inverses."
        )
