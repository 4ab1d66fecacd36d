"""The ways in which users describe a network."""

from __future__ import annotations

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._ground.arrays import Bools, Ints
from .._ground.errors import InputError, counted, labels, require_type, show, suggestion
from .._ground.labels import (
    as_index,
    column_of,
    factorize,
    has_column,
    key_of,
    kind_of,
    positions,
    require_unique,
    respelled,
    snapshot,
)
from .._ground.spelling import as_text, is_from_file, with_plain_leaves
from .structure import ARC_ATTRIBUTES, Role, Structure, Values, build, require_size

if TYPE_CHECKING:
    import networkx as nx

Value = float | str
Scales = Mapping[Any, Value] | Value | None
# A "graph" must place every alternative. In the other two, the rest hang from the root.
Origin = Literal["graph", "lists", "categories"]


class Network:
    """The correlation structure: a rooted graph whose leaves are the alternatives.

    Nest k, with the scale `mu_k` and the children a, has the value

        V_k = log(sum_a weight_ka exp(mu_k V_a)) / mu_k

    An arc's weight is `alpha`, or `share ** mu_k`, or `exp(mu_k * utility)`, and 1 by default. The
    root's scale is 1.

    Scales and arc values are numbers or expressions. A nest given no scale gets the parameter
    `mu[<nest>]`. Wherever `mu` is a mapping, it may also be one value for all nests.
    The nests of a cycle have one scale, and the weights around it must sum to less than 1.
    """

    def __init__(self, structure: Structure, origin: Origin = "graph") -> None:
        if not isinstance(structure, Structure):
            raise InputError(
                "Use Network.nested, cross_nested, from_categories, from_arcs or from_networkx."
            )
        self._structure = structure
        self._origin = origin

    @property
    def root(self) -> Hashable:
        """The label of the top nest, whose scale is 1."""
        return self._structure.nests[:1].tolist()[0]

    @property
    def nests(self) -> pd.Index:
        """All but the root, parents before their children except within a cycle."""
        return self._structure.nests[1:].rename("nest")

    @property
    def alternatives(self) -> pd.Index:
        """The labels of the nodes that have no children."""
        return self._structure.alternatives.rename("alternative")

    def __repr__(self) -> str:
        arcs = len(self._structure.parent) - 1
        return (
            f"<Network: {counted(len(self.nests), 'nest')},"
            f" {counted(len(self.alternatives), 'alternative')}, {counted(arcs, 'arc')}>"
        )

    @classmethod
    def from_arcs(cls, arcs: pd.DataFrame, mu: Scales = None) -> Network:
        """From a table with `parent`, `child` and at most one of `alpha`, `share` and `utility`."""
        arcs = respelled(snapshot(arcs, "arcs"), ARC_ATTRIBUTES)
        require_size(len(arcs))
        given = [name for name in ARC_ATTRIBUTES if has_column(arcs, name)]
        if not given:
            _require_spelling(arcs.columns, "`arcs` has the column")
        if len(given) > 1:
            raise InputError(
                f"`arcs` has the columns {labels(given)}. It may have only one of them."
            )
        role = np.full(len(arcs), ARC_ATTRIBUTES.index(given[0]) if given else Role.ALPHA, np.uint8)
        values = Values.read(
            column_of(arcs, given[0], "arcs") if given else np.ones(len(arcs)), "An arc's value"
        )
        ends = [column_of(arcs, end, "arcs") for end in ("parent", "child")]
        if is_from_file(arcs) and kind_of(child := key_of(arcs, "child", "arcs")) == "text":
            parent = as_text(key_of(arcs, "parent", "arcs"))
            ends = [pd.Series(parent), with_plain_leaves(parent, child)]
        return cls(_from_labels(*ends, role=role, values=values, mu=mu))

    @classmethod
    def from_networkx(cls, graph: nx.DiGraph) -> Network:
        """Nodes without successors are the alternatives. Reads the node attribute `mu`, and one
        of the arc attributes `alpha`, `share` and `utility`."""
        import networkx as nx

        require_type(graph, nx.DiGraph, "graph", "a networkx DiGraph")
        if graph.number_of_edges() == 0:
            raise InputError("The graph has no arcs, and so no root.")
        others: set[Hashable] = set()
        parents, children, roles, values = [], [], [], []
        for parent, child, attributes in graph.edges(data=True):
            given = [name for name in ARC_ATTRIBUTES if name in attributes]
            if len(given) > 1:
                raise InputError(
                    f"The arc {show(parent)} -> {show(child)} has {labels(given)}. It may have only"
                    " one."
                )
            if not given:
                others.update(attributes)
            parents.append(parent)
            children.append(child)
            roles.append(ARC_ATTRIBUTES.index(given[0]) if given else Role.ALPHA)
            values.append(attributes[given[0]] if given else 1.0)
        _require_spelling(others, "An arc has the attribute")
        lost = list(nx.isolates(graph))
        if lost:
            raise InputError(
                f"{counted(len(lost), 'node is', 'nodes are')} unreachable from the root"
                f" ({labels(lost)})."
            )
        mu = {node: scale for node, scale in graph.nodes(data="mu") if graph.out_degree(node)}
        ends = (pd.Series(end, dtype=object) for end in (parents, children))
        read = Values.read(values, "An arc's value")
        return cls(_from_labels(*ends, role=np.array(roles, np.uint8), values=read, mu=mu))

    def to_networkx(self) -> nx.DiGraph:
        """The graph that `from_networkx` would turn back into this network."""
        import networkx as nx

        structure = self._structure
        nodes = [*structure.nests.tolist(), *structure.alternatives.tolist()]
        graph = nx.DiGraph()
        graph.add_nodes_from(nodes)
        for k in range(len(structure.nests)):
            if (scale := structure.scale.original(k)) is not None:
                graph.nodes[nodes[k]]["mu"] = scale
        ends = zip(structure.parent[:-1].tolist(), structure.child[:-1].tolist(), strict=True)
        graph.add_edges_from(
            (nodes[k], nodes[a], {ARC_ATTRIBUTES[structure.role[i]]: structure.arc.original(i)})
            for i, (k, a) in enumerate(ends)
        )
        return graph

    @classmethod
    def nested(cls, nests: Mapping[Any, Iterable[Hashable]], mu: Scales = None) -> Network:
        """From each nest's members, which may be other nests:

            Network.nested({"public": ["bus", "rail"], "rail": ["tram", "train"]})

        Any other alternative hangs from the root.
        """
        require_type(nests, Mapping, "nests", "a mapping from nest to its members")
        for nest, members in nests.items():
            if isinstance(members, str | Mapping) or not isinstance(members, Iterable):
                raise InputError(
                    f"The members of {show(nest)} must be a list, not {show(members)}."
                    " For shares, use Network.cross_nested."
                )
        arcs = {nest: [(member, 1.0) for member in members] for nest, members in nests.items()}
        return cls(_from_members(arcs, Role.ALPHA, mu), "lists")

    @classmethod
    def cross_nested(cls, nests: Mapping[Any, Mapping[Any, Value]], mu: Scales = None) -> Network:
        """From each nest's members and their shares, which may be expressions:

            Network.cross_nested({"road": {"car": 1, "bus": "a"}, "public": {"bus": "1 - a"}})

        Any other alternative hangs from the root.
        """
        require_type(nests, Mapping, "nests", "a mapping from nest to its members' shares")
        for nest, members in nests.items():
            name = f"nests[{show(nest)}]"
            require_type(members, Mapping | pd.Series, name, "a mapping from member to share")
        arcs = {nest: list(members.items()) for nest, members in nests.items()}
        return cls(_from_members(arcs, Role.SHARE, mu), "lists")

    @classmethod
    def from_categories(
        cls,
        frame: pd.DataFrame,
        *,
        alternative: Hashable,
        by: Sequence[Hashable] | str,
        mu: Scales = None,
    ) -> Network:
        """A nest for each level of each column in `by`, named like `state=CA`.

        An alternative has equal shares in its nests; a missing level puts it in none for that
        column. `mu` maps a column to the scale of all its nests, or one nest to its own.
        """
        frame = snapshot(frame, "frame")
        alternatives = require_unique(key_of(frame, alternative, "frame"), "`frame`")
        by = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
        if not by:
            raise InputError("`by` is empty. Name at least one column.")
        given = dict.fromkeys(by, mu) if isinstance(mu, str | Real) else _scale_mapping(mu, [])
        names: list[str] = []
        scales: dict[Hashable, Any] = {}
        nest_of, members = [], []
        for column in by:
            series = column_of(frame, column, "frame")
            present = np.flatnonzero(series.notna())
            codes, levels = factorize(as_index(series.iloc[present], f"Column {show(column)}"))
            nest_of.append(1 + len(names) + codes)
            members.append(present)
            own = [f"{column}={level}" for level in levels]
            names += own
            scales |= dict.fromkeys(own, given.get(column))
        scales |= {nest: value for nest, value in given.items() if nest not in by}
        unknown = [key for key in given if key not in by and key not in set(names)]
        if unknown:
            raise InputError(
                f"`mu` names {labels(unknown)}, which is not in `by`.{suggestion(unknown[0], by)}"
            )

        nests = require_unique(
            pd.Index([_root_name(names, alternatives), *names], dtype=object), "`by`"
        )
        member = np.concatenate(members)
        nests_of_each = np.bincount(member, minlength=len(frame))
        top = np.concatenate(
            [np.arange(1, len(nests)), len(nests) + np.flatnonzero(nests_of_each == 0)]
        )
        parent = np.concatenate([np.zeros(len(top), np.int64), *nest_of])
        child = np.concatenate([top, len(nests) + member])
        role = np.where(parent == 0, Role.ALPHA, Role.SHARE)
        values = Values.read(
            np.concatenate([np.ones(len(top)), 1 / nests_of_each[member]]), "A share"
        )
        return cls(build(nests, alternatives, parent, child, role, values, scales), "categories")


def structure_of(network: Network) -> Structure:
    """What the floors above read of a user's network."""
    return network._structure  # noqa: SLF001


def origin_of(network: Network) -> Origin:
    return network._origin  # noqa: SLF001


def with_free_scales(network: Network) -> Network:
    """The same graph, in which a scale need only be positive."""
    return Network(replace(structure_of(network), ordered=False), origin_of(network))


def find_leaves(
    network: Network,
    alternatives: pd.Index,
    offered: Any,
    estimating: bool,
    outside: Bools | None = None,
) -> Ints:
    """The node of each of the data's alternatives. The network's others count as withdrawn."""
    structure, origin = structure_of(network), origin_of(network)
    own, nests = structure.alternatives, structure.nests
    if outside is not None:
        nodes = np.full(len(outside), len(nests) + len(own), np.int32)
        products = as_index(alternatives[~outside], "The alternatives")
        nodes[~outside] = find_leaves(network, products, (offered & ~outside)[~outside], estimating)
        _require_no_nest(structure, alternatives[outside.argmax()])
        return nodes
    leaf = positions(alternatives, own, "the data's alternatives", "the network")
    loose = alternatives[(leaf < 0) & offered]
    if len(loose) and origin == "graph":
        raise InputError(
            f"{counted(len(loose), 'alternative is', 'alternatives are')} unreachable: the data"
            f" offer {labels(loose)}, which the network does not have as a leaf."
            f"{suggestion(loose[0], own)}"
        )
    # A misspelt member would leave the real alternative hanging from the root.
    absent = own.delete(leaf[leaf >= 0]) if len(loose) else own[:0]
    certain = (estimating and origin == "lists") or len(absent) == len(own)
    suspect = absent if certain else absent[_misspelt(absent, loose)]
    if len(suspect):
        raise InputError(
            f"The network has {labels(suspect)}, which the data do not, and leaves"
            f" {labels(loose)} in no nest.{suggestion(suspect[0], loose)}"
        )
    return (len(nests) + np.where(leaf < 0, len(own), leaf)).astype(np.int32)


def _require_no_nest(structure: Structure, outside: Hashable) -> None:
    """A graph may show the outside good, but only as it is anyway."""
    if outside in structure.alternatives:
        node = len(structure.nests) + structure.alternatives.get_loc(outside)
        arcs = slice(*structure.start[node : node + 2])
        odd = structure.parent[arcs], structure.arc_exponents(arcs), structure.arc.term[arcs] >= 0
        if any(x.any() for x in odd):
            raise InputError(
                f"The outside good {show(outside)} hangs from the root, with a weight of 1. Take it"
                " out of the network."
            )


@cache
def logit_network() -> Network:
    """The root alone."""
    none = np.zeros(0, np.int64)
    values = Values.read(np.zeros(0), "")
    return Network(build(pd.Index(["root"]), pd.Index([]), none, none, none, values, {}), "lists")


def _misspelt(absent: pd.Index, loose: pd.Index) -> Bools:
    """Which labels look like one of the others. Those that differ in a digit do not."""
    mine, others = ([str(x).strip().lower() for x in side] for side in (absent, loose))
    alike = pd.Index(mine, dtype=object).isin(others)
    for i, label in enumerate(mine if len(mine) * len(others) <= 2500 else ()):
        near = difflib.get_close_matches(label, others, cutoff=0.8)
        alike[i] |= any(re.findall(r"\d+", x) == re.findall(r"\d+", label) for x in near)
    return alike


def _scale_mapping(mu: Any, nests: Iterable[Hashable]) -> dict[Hashable, Any]:
    """`mu` by nest. One value stands for all of `nests`."""
    if isinstance(mu, str | Real):
        return dict.fromkeys(nests, mu)
    require_type(mu, Mapping | pd.Series | None, "mu", "a mapping from nest to scale, or one scale")
    return {} if mu is None else dict(mu.items())


def _require_spelling(names: Iterable[Hashable], what: str) -> None:
    """Refuses a name that is nearly one of an arc's attributes."""
    for name in names:
        if near := difflib.get_close_matches(str(name).strip().lower(), ARC_ATTRIBUTES, 1, 0.8):
            raise InputError(
                f"{what} {show(name)}, which would be ignored. Did you mean {near[0]!r}?"
            )


def _root_name(*taken: Any) -> str:
    """A name for the root that none of these collections has."""
    name = "root"
    while any(name in names for names in taken):
        name = f"_{name}"
    return name


def _from_labels(
    parent: pd.Series, child: pd.Series, *, role: Ints, values: Values, mu: Any
) -> Structure:
    """From the two ends of each arc. A label that is never a parent is an alternative."""
    parent_code, nests = as_index(parent, "`parent`").factorize()
    child_code, children = as_index(child, "`child`").factorize()
    node = nests.get_indexer(children)
    leaves = node < 0
    below = nests[node[~leaves]]
    node[leaves] = len(nests) + np.arange(leaves.sum())
    alternatives = as_index(children[leaves], "The alternatives")
    return build(
        nests, alternatives, parent_code, node[child_code], role, values, _scale_mapping(mu, below)
    )


def _from_members(members: dict[Hashable, list[tuple[Any, Any]]], role: Role, mu: Any) -> Structure:
    """From each nest's (member, value) pairs. A new root takes the nests that are in no other."""
    empty = [nest for nest, own in members.items() if not own]
    if empty or not members:
        raise InputError(
            f"A nest needs members: {labels(empty)} has none." if empty else "No nests are given."
        )
    arcs = [(nest, member, value) for nest, own in members.items() for member, value in own]
    inner = set(as_index([member for _, member, _ in arcs], "The members"))
    if selfish := [nest for nest, member, _ in arcs if nest == member]:
        raise InputError(
            f"The nest {labels(selfish)} has a member of the same name. Nests and alternatives"
            " need different names; an alternative on its own needs no nest."
        )
    root = _root_name(members, inner)
    top = [(root, nest, 1.0) for nest in members if nest not in inner]
    parent, child, value = (
        pd.Series(column, dtype=object) for column in zip(*top, *arcs, strict=True)
    )
    roles = np.where(np.arange(len(parent)) < len(top), Role.ALPHA, role)
    return _from_labels(parent, child, role=roles, values=Values.read(value, "A share"), mu=mu)
