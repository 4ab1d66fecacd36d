"""A seller's arguments, such as costs, margins and owners, as arrays on a crowd."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._data.keyed import with_given
from .._data.tables import Tables
from .._expressions.nodes import Node
from .._forecast.crowd import Crowd
from .._forecast.items import Items
from .._ground.arrays import Bools, Floats
from .._ground.errors import InputError, counted, labels
from .._kernels.tables import Level

Amount = str | float | pd.Series | Mapping[Any, float] | Node


def read_terms(tables: Tables, given: Mapping[str, Any]) -> tuple[Tables, dict[str, Node]]:
    """The arguments that are not None, as expressions on the returned tables' columns."""
    nodes = {}
    for name, value in given.items():
        if value is not None:
            tables, nodes[name] = with_given(tables, value, f"`{name}`")
    return tables, nodes


def name_items(items: Items, which: Bools) -> str:
    """As in: 2 products ('Coke', 'Fanta')."""
    return f"{counted(int(which.sum()), 'product')} ({labels(items.index(which))})"


@dataclass(frozen=True)
class Amounts:
    """Costs or margins."""

    by_item: Floats  # the mean over its rows
    rows: Floats  # by item: of how many situations that is the mean
    rest: Floats | None  # by row, if they differ between situations

    def by_row(self, crowd: Crowd) -> Floats:
        return self.by_item[crowd.row_item] + (0 if self.rest is None else self.rest)


class Terms:
    """One part's crowd, with the seller's expressions by name."""

    def __init__(self, crowd: Crowd, nodes: Mapping[Any, Node]) -> None:
        self.crowd, self.nodes = crowd, nodes

    def census(self) -> tuple[Items, Bools]:
        return self.crowd.bare(), self.crowd.offered

    def bound(self, name: Hashable) -> Node:
        return self.crowd.bound(self.nodes[name])

    def amounts(self, name: str, needed: Bools) -> Amounts:
        """They must be finite wherever a `needed` item is available, and are 0 for other items."""
        crowd, bound = self.crowd, self.bound(name)
        scope, item, rest = crowd.engine.scope, crowd.row_item, None
        if crowd.is_by_item(bound):
            mean, rows = np.where(needed, crowd.by_item(bound), 0), 1.0 * needed
        else:
            used = needed[item] & scope.in_use(Level.ROW)
            rest = np.where(used, scope.values(bound, Level.ROW), 0)
            count = np.bincount(item, used, len(crowd))
            mean, rows = np.bincount(item, rest, len(crowd)) / count.clip(1), count / crowd.lanes
        if (missing := ~np.isfinite(mean)).any():
            raise InputError(
                f"`{name}` is missing (NaN) or infinite for {name_items(crowd, missing)}."
            )
        return Amounts(mean, rows, None if rest is None else rest - mean[item])

    def extremes(self, name: Hashable) -> tuple[Floats, Floats]:
        """By item: its least and greatest value where it is available, or NaN if it has none."""
        return self._extremes(self.bound(name))

    def codes(self, name: Hashable) -> tuple[tuple[Floats, Floats], pd.Index]:
        """The `extremes` of its places among its levels; and those levels."""
        codes, levels = self.crowd.engine.scope.codes(self.nodes[name])
        return self._extremes(codes), levels

    def _extremes(self, bound: Node) -> tuple[Floats, Floats]:
        crowd, scope = self.crowd, self.crowd.engine.scope
        if crowd.is_by_item(bound):
            return (crowd.by_item(bound),) * 2
        used, (low, high) = scope.in_use(Level.ROW), np.full((2, len(crowd)), np.nan)
        values = scope.values(bound, Level.ROW)[used]
        np.fmin.at(low, crowd.row_item[used], values)
        np.fmax.at(high, crowd.row_item[used], values)
        return low, high
