"""The full list of parameters, which the data settle: b[column] has one for each level."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import Column
from .._data.scope import Scope
from .._data.tables import LABEL, Tables
from .._expressions.nodes import Node, array, make, names_in, walk
from .._expressions.parse import substitute
from .._ground.arrays import Bools, Floats, Ints
from .._ground.errors import InputError, counted, labels, require_type, suggestion
from .._kernels.tables import Level
from .._network.network import structure_of
from .._specification.parameter import Parameter, bounds_of
from .._specification.specification import Specification

Coded = dict[Node, tuple[Level, Ints, pd.Index]]  # by the index of each b[index]: `Scope.levels`
_MIDNIGHT = re.compile(r"[ T]00:00:00(\.0+)?([+-]\d\d:\d\d)?]$")


@dataclass(frozen=True)
class Parameters:
    names: pd.Index
    given: Floats  # a start or a fixed value, or NaN
    lower: Floats
    upper: Floats
    fixed: Bools
    ridge: Floats
    indexed: frozenset[str]
    absent: list[str]  # levels that the model names, a reference among them, and the data lack

    def require_named_levels(self) -> None:
        if self.absent:
            raise InputError(
                f"The model names the level or reference {labels(self.absent)}, which the data do"
                f" not have.{suggestion(self.absent[0], self.names.difference(self.absent))}"
            )

    @cached_property
    def free(self) -> Ints:
        return np.flatnonzero(~self.fixed)

    @cached_property
    def free_names(self) -> tuple[str, ...]:
        return tuple(np.array(self.names.tolist(), object)[self.free])

    def starting_from(self, start: pd.Series | None) -> Floats:
        """A user's start values over the declared ones, and NaN where there is neither."""
        if start is None:
            return self.given
        return np.where(self.fixed, self.given, self.read(start, self.given))

    def whole(self, x: Floats) -> Floats:
        """All parameters, from the free ones."""
        values = self.given.copy()
        values[self.free] = x
        return values

    def read(self, params: pd.Series, default: Floats) -> Floats:
        """All parameters, from values by name. Levels that these data lack are ignored."""
        place = self.names.get_indexer(params.index)
        if (place < 0).any():  # the same day may be a date here and a timestamp there
            unmet = np.setdiff1d(np.arange(len(self.names)), place)
            by_day = {_without_midnight(self.names[i]): i for i in unmet}
            place[place < 0] = [
                by_day.get(_without_midnight(x), -1) for x in params.index[place < 0]
            ]
        unknown = [
            name for name in params.index[place < 0] if name.partition("[")[0] not in self.indexed
        ]
        if unknown:
            raise InputError(
                f"The model has no parameter {labels(unknown)}.{suggestion(unknown[0], self.names)}"
            )
        values = default.copy()
        values[place[place >= 0]] = params.to_numpy()[place >= 0]
        return values

    def require(self, params: pd.Series) -> Floats:
        values = self.read(params, np.where(self.fixed, self.given, np.nan))
        missing = self.names[np.isnan(values)]
        if len(missing):
            raise InputError(
                f"{counted(len(missing), 'parameter has', 'parameters have')} no value"
                f" ({labels(missing)}). A level of b[column] that estimation never saw needs one"
                " too."
            )
        return values


def as_series(params: Any, what: str = "params") -> pd.Series:
    """Finite values by name."""
    require_type(params, Mapping | pd.Series, what, "a mapping or a Series, from name to value")
    try:
        series = pd.Series(
            params if isinstance(params, pd.Series) else dict(params), dtype=float, copy=True
        )
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"`{what}` must hold numbers ({error}).") from None
    if len(series) and (series.index.inferred_type != "string" or series.index.has_duplicates):
        raise InputError(f"`{what}` must be labelled by parameter names, each once.")
    if not np.isfinite(series).all():
        raise InputError(
            f"`{what}` is NaN or infinite for {labels(series.index[~np.isfinite(series)])}."
        )
    return series.rename_axis("parameter")


def classify_names(spec: Specification, tables: Tables) -> tuple[list[str], list[str]]:
    """The columns that the model uses, and the scales that are parameters without a declaration."""
    columns = tables.columns
    bare = [node.value for node in structure_of(spec.network).scale.nodes if node.op == "name"]
    known = spec.declared.keys() | spec.definitions.keys() | spec.mixing.tastes.keys()
    implicit = dict.fromkeys(
        name for name in bare if name not in known and not columns.is_column(columns.header(name))
    )
    used = names_in(spec.nodes)
    for kind, names in ("parameter", spec.declared.keys() & used), ("definition", spec.definitions):
        if both := [name for name in names if columns.is_column(name)]:
            raise InputError(f"{labels(both)} is both a {kind} and a column. Rename one.")
    rest = [name for name in used if name not in spec.declared and name not in implicit]
    rest = [name for name in rest if not _is_level(name, spec)]
    for name in rest:
        columns.require(name, known)
    return rest, list(implicit)


def scale_cautions(spec: Specification, tables: Tables) -> tuple[str, ...]:
    """A scale that is a bare name is a parameter, unless the data happen to have such a column."""
    scale, columns = structure_of(spec.network).scale, tables.columns
    return tuple(
        f"The scale {node.value!r} is read from the column of that name, so it is not estimated."
        f" To estimate it, give it another name. If the column is meant, write '1 * {node.value}'."
        for node, text in zip(scale.nodes, scale.texts, strict=True)
        if node.op == "name"
        and (text is None or text.strip().strip("`") == node.value)
        and node.value not in spec.definitions
        and columns.is_column(columns.header(node.value))
    )


def _is_level(name: str, spec: Specification) -> bool:
    return name.endswith("]") and name.partition("[")[0] in spec.indexed


def _subscripts(spec: Specification) -> list[Node]:
    return [node for node in walk(spec.nodes) if node.op == "subscript"]


def code_levels(spec: Specification, scope: Scope) -> Coded:
    indices = dict.fromkeys(node.args[0] for node in _subscripts(spec))
    coded, tables = {index: scope.levels(index) for index in indices}, scope.layout.tables
    for index, (level, codes, found) in coded.items():
        if index.op == "name" and index.value in (tables.key, LABEL):
            if tables.like is not None:
                codes, found = Column(tables.like, index.value).coded
            # The outside good's level could have no effect, so it exists only as a reference.
            references = [x.reference for x in spec.declared.values()]
            if tables.outside is not None and tables.outside_label not in references:
                codes = np.where(tables.outside, -1, codes)
            coded[index] = level, codes, found
    return coded


def levels_in_use(coded: Coded, scope: Scope) -> dict[Node, pd.Index]:
    """For the index of each b[index], the sorted levels that some available row has."""
    return {
        index: found[np.bincount(codes[scope.in_use(level)] + 1, minlength=len(found) + 1)[1:] > 0]
        for index, (level, codes, found) in coded.items()
    }


def _level_names(name: str, levels: pd.Index) -> pd.Index:
    names = pd.Index([level_name(name, label) for label in levels.tolist()], dtype=object)
    if names.has_duplicates:
        raise InputError(f"The levels of {name}[...] are of several types. Convert them to one.")
    return names


def list_parameters(
    spec: Specification, used: Mapping[Node, pd.Index], implicit: Sequence[str]
) -> Parameters:
    """`used` is as from `levels_in_use`."""
    levels: dict[str, dict[str, None]] = {name: {} for name in spec.indexed}
    for node in _subscripts(spec):
        levels[node.value] |= dict.fromkeys(_level_names(node.value, used[node.args[0]]))

    entries: dict[str, Parameter] = {}
    for name, declared in spec.declared.items():
        if name in levels:
            entries |= _expand(name, declared, levels[name])
        elif not _is_level(name, spec):
            entries[name] = declared
    for name in dict.fromkeys([*spec.declared, *names_in(spec.nodes)]):
        if _is_level(name, spec):
            entries[name] = spec.declared.get(name) or entries.get(name) or Parameter()
    entries |= dict.fromkeys(implicit, Parameter())
    absent = [x for x in entries if _is_level(x, spec) and x not in levels[x.partition("[")[0]]]
    return _tabulate(entries, spec.indexed, absent)


def bind_parameters(
    spec: Specification, scope: Scope, implicit: Sequence[str]
) -> tuple[Parameters, list[Node]]:
    """The parameters, and `spec.nodes` bound to them and to the data."""
    coded = code_levels(spec, scope)
    parameters = list_parameters(spec, levels_in_use(coded, scope), implicit)

    def lookup(node: Node) -> Node:
        level, codes, found = coded[node.args[0]]
        place = parameters.names.get_indexer(_level_names(node.value, found))
        place = np.append(place, -1).astype(np.float64)
        column, index = node.args[0].value, np.where(place < 0, np.nan, place)[codes]
        missing = codes < 0
        if not (missing.any() and (missing & scope.in_use(level)).any()):
            return Node("lookup", (array(index, level, column),))
        # Any level will do there. The gap goes into a factor, which `where` can pass over.
        known = array(np.where(missing, np.nan, 1), level, column)
        if place.max() < 0:
            return known
        index[missing] = place.max()
        return make("mul", Node("lookup", (array(index, level, column),)), known)

    names = parameters.names
    meaning = {
        x: Node("parameter", (), int(names.get_loc(x))) for x in names_in(spec.nodes) if x in names
    }
    return parameters, scope.bind(substitute(spec.nodes, meaning), lookup)


def level_name(name: str, level: Any) -> str:
    whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return f"{name}[{int(level) if whole else level}]"


def _expand(name: str, declared: Parameter, levels: dict[str, None]) -> dict[str, Parameter]:
    entries = dict.fromkeys(levels, declared)
    if declared.reference is not None:
        reference = level_name(name, declared.reference)
        if reference not in levels:
            day = _without_midnight(reference)
            reference = next((x for x in levels if _without_midnight(x) == day), reference)
        entries[reference] = Parameter(0.0, fixed=True)
    return entries


def _without_midnight(name: str) -> str:
    return _MIDNIGHT.sub("]", name)


def _tabulate(
    entries: dict[str, Parameter], indexed: frozenset[str], absent: list[str]
) -> Parameters:
    kinds = {id(x): x for x in entries.values()}  # the levels of b[column] share one
    rows = {
        key: (np.nan if x.start is None else x.start, *bounds_of(x), x.fixed, x.ridge)
        for key, x in kinds.items()
    }
    table = np.array([rows[id(x)] for x in entries.values()], np.float64)
    given, lower, upper, fixed, ridge = table.reshape(-1, 5).T.copy()
    pinned = lower == upper
    names, given = pd.Index(list(entries), name="parameter"), np.where(pinned, lower, given)
    return Parameters(names, given, lower, upper, pinned | (fixed > 0), ridge, indexed, absent)
