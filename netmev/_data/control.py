"""The first stage of a control function: the part of a price that its instruments leave.

The regression takes the distinct rows of any number of parts of the data, with their counts.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._expressions.nodes import Node, names_in
from .._ground.arrays import Bools, Floats, Ints
from .._ground.errors import EstimationWarning, InputError, counted, require_type, show
from .._ground.labels import as_list, factorize
from .._kernels.runs import group_rows
from .._kernels.tables import Level
from .._solvers.regression import indicators, orthonormal, spread_of
from .choices import expression
from .keyed import with_own_menus
from .layout import Layout
from .scope import Scope
from .tables import Control, Table, Tables

WEAK = 10.0  # the customary least F statistic of a first stage
_MOST_COLUMNS = 500
_LEVELS = {Table.ALTERNATIVES: Level.ALTERNATIVE, Table.SITUATIONS: Level.SITUATION}


@dataclass(frozen=True)
class FirstStage:
    """The arguments of `ChoiceData.control`."""

    column: str
    included: list[Any]
    excluded: list[Any]
    cluster: Any
    name: str

    @classmethod
    def read(
        cls, column: Any, instruments: Any, exogenous: Any, cluster: Any, name: Any
    ) -> "FirstStage":
        require_type(column, str, "column", "a column's name")
        excluded = as_list(instruments, "`instruments`").tolist()
        included = as_list(exogenous, "`exogenous`").tolist() if np.size(exogenous) else []
        name = f"{column}_residual" if name is None else name
        return cls(column, included, excluded, cluster, name)

    @property
    def texts(self) -> list[Any]:
        cluster = [] if self.cluster is None else [self.cluster]
        return [self.column, *self.included, *self.excluded, *cluster]


@dataclass(frozen=True)
class Distinct:
    """Rows that differ in some expression of a first stage."""

    values: list[Floats]  # by expression: numbers, or else places among its levels
    levels: list[pd.Index | None]
    count: Ints


@dataclass(frozen=True)
class Regression:
    levels: list[pd.Index | None]  # by expression, in all parts
    slopes: Floats  # by regressor
    errors: Floats  # (regressors, directions): the slopes' change for one standard error in each
    strength: float

    def warn_if_weak(self, column: str) -> None:
        if self.strength < WEAK:
            warnings.warn(
                f"Weak instruments: their F statistic for {show(column)} is {self.strength:.3g},"
                f" below {WEAK:g}. The estimates will be biased, and their errors too small.",
                EstimationWarning,
                stacklevel=4,
            )


def with_control(tables: Tables, *arguments: Any) -> Tables:
    """See `ChoiceData.control`."""
    rows = Rows(stage := FirstStage.read(*arguments), tables)
    regression = regress(stage, rows.distinct)
    regression.warn_if_weak(stage.column)
    return rows.with_residual(regression)


def regress(stage: FirstStage, *parts: Distinct) -> Regression:
    by_text = zip(stage.texts, *(part.levels for part in parts), strict=True)
    levels = [_all_levels(*own) for own in by_text]
    values = np.hstack([_recoded(part, levels) for part in parts])
    y, regressors = values[0], _regressors(stage, values, levels)
    root = np.sqrt(np.concatenate([part.count for part in parts]))
    x = np.column_stack(regressors) * root[:, None]
    basis, kept = orthonormal(x)
    first = int(kept[: sum(own.shape[1] for own in regressors[: 1 + len(stage.included)])].sum())
    slopes = basis.T @ (root * y)
    residual = root * y - basis @ slopes
    if first == len(slopes) or np.linalg.norm(residual) < 1e-8 * np.linalg.norm(root * y):
        raise InputError(
            f"The instruments must explain some of {show(stage.column)}, but not all. Give ones"
            " that are neither constant, nor sums of the exogenous columns, nor the column itself."
        )
    # Rows that agree in everything repeat one price, which many people faced.
    unit = group_rows(list(values if stage.cluster is None else values[-1:]), len(y))[0]
    spread = spread_of(basis * residual[:, None], unit)
    own = slice(first, None)
    strength = slopes[own] @ np.linalg.pinv(spread[own, own]) @ slopes[own] / len(slopes[own])

    sizes, vectors = np.linalg.eigh(spread)
    in_basis = np.column_stack([slopes, vectors * np.sqrt(np.maximum(sizes, 0))])
    found = np.zeros((len(kept), in_basis.shape[1]))
    found[kept] = np.linalg.solve(np.triu(basis.T @ x[:, kept]), in_basis)
    return Regression(levels, found[:, 0], found[:, 1:], float(strength))


def _all_levels(text: Any, *parts: pd.Index | None) -> pd.Index | None:
    if not (own := [x for x in parts if x is not None]):
        return None
    if len(own) < len(parts):
        raise InputError(
            f"The first stage's {show(text)} spells numbers in only some files. Store it as"
            " numbers, or as labels that are not."
        )
    return own[0] if len(own) == 1 else factorize(own[0].append(own[1:]))[1]


def _recoded(part: Distinct, levels: list[pd.Index | None]) -> Floats:
    """(expressions, rows)"""
    triples = zip(part.values, part.levels, levels, strict=True)
    return np.array(
        [x if every is None else every.get_indexer(own)[x.astype(int)] for x, own, every in triples]
    )


def _regressors(stage: FirstStage, values: Floats, levels: list[pd.Index | None]) -> list[Floats]:
    """The constant, then each expression's columns. One of labels gives a dummy for each."""
    found = [np.ones((values.shape[1], 1))]
    for i, text in enumerate([*stage.included, *stage.excluded], 1):
        if (own := levels[i]) is None:
            found.append(values[i, :, None])
        elif len(own) > _MOST_COLUMNS:
            raise InputError(f"{show(text)} has more than {_MOST_COLUMNS} levels.")
        else:
            found.append(indicators(values[i].astype(np.intp), len(own)).toarray())
    if (count := sum(x.shape[1] for x in found)) > _MOST_COLUMNS:
        raise InputError(f"A first stage may have {_MOST_COLUMNS} columns, not {count:,}.")
    return found


class Rows:
    """In one part of the data: the rows of one table that belong to some available product."""

    def __init__(self, stage: FirstStage, tables: Tables) -> None:
        if tables.columns.is_column(stage.name):
            raise InputError(
                f"The data have a column {show(stage.name)} already. Give another `name`."
            )
        nodes = [expression(x, tables, f"The first stage's {show(x)}") for x in stage.texts]
        homes = {tables.columns[x][0] for x in names_in(nodes)}
        if Table.CHOICES in homes or tables.markets is not None:
            raise InputError(
                "A first stage takes columns of the alternatives, situations or offers of"
                " individual choices. For market shares, give the instruments to `fit_shares`."
            )
        self._stage, self.table = stage, homes.pop() if len(homes) == 1 else Table.OFFERS
        self._tables = tables = with_own_menus(tables) if self.table == Table.OFFERS else tables
        self._scope = scope = Scope(Layout.of(tables))
        self._level = level = _LEVELS.get(self.table, Level.ROW)
        self._used: Bools = scope.in_use(level)
        if level != Level.SITUATION:
            self._used &= tables.inside[tables.offer_alternative if level == Level.ROW else ...]

        labelled = [False, *map(self._holds_labels, nodes[1:])]
        labelled[-1] |= stage.cluster is not None
        values, levels = zip(*map(self._read, nodes, stage.texts, labelled), strict=True)
        self._group, first = group_rows(values, len(values[0]))
        self.distinct = Distinct([x[first] for x in values], list(levels), np.bincount(self._group))

    def with_residual(self, regression: Regression) -> Tables:
        stage, tables, levels = self._stage, self._tables, regression.levels
        values = _recoded(self.distinct, levels)
        x = np.column_stack(_regressors(stage, values, levels))
        found = [values[0] - x @ regression.slopes, *(x @ regression.errors).T]
        names = tuple(f"error {i} of {stage.name}" for i in range(len(found) - 1))
        columns = tables.columns.copy()
        for label, own in zip([stage.name, *names], found, strict=True):
            whole = np.full(len(self._used), np.nan)
            whole[self._used] = own[self._group]
            columns.put(self.table, label, whole)
        control = Control(stage.name, names, regression.strength)
        return replace(tables, columns=columns, controls=(*tables.controls, control))

    def _holds_labels(self, node: Node) -> bool:
        if node.op != "name":
            return False
        column = self._scope.layout.column(node.value)[1]
        return not column.is_numeric and column.spelled_numbers() is None

    def _read(self, node: Node, text: Any, labelled: bool) -> tuple[Floats, pd.Index | None]:
        """Its numbers, or else its places among the levels that occur."""
        if not labelled:
            return self._present(self._scope.bind([node])[0], text), None
        codes, levels = self._scope.codes(node)
        used, places = np.unique(self._present(codes, text), return_inverse=True)
        return places.astype(float), levels[used.astype(np.intp)]

    def _present(self, bound: Node, text: Any) -> Floats:
        values = self._scope.values(bound, self._level)[self._used]
        if bad := int((~np.isfinite(values)).sum()):
            raise InputError(
                f"The first stage's {show(text)} is missing (NaN) or infinite in"
                f" {counted(bad, 'available row')}. Fill it in."
            )
        return values
