"""An *item* is a product in a market, or in data without markets an alternative."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._ground.arrays import Bools, Floats, Ints, starts
from .._ground.labels import as_index


@dataclass(eq=False, repr=False)
class Items:
    """Those of one market are consecutive. Data without markets count as one."""

    alternatives: pd.Index
    outside: Bools | None  # by alternative
    alternative: Ints  # by item
    item_start: Ints  # by market, and then the end
    market_labels: pd.Index | None
    market_weight: Floats  # by market: its part of the whole population

    def __len__(self) -> int:
        return len(self.alternative)

    @cached_property
    def market(self) -> Ints:
        return np.arange(len(self.item_start) - 1).repeat(np.diff(self.item_start))

    @cached_property
    def inside(self) -> Bools:
        return np.ones(len(self), bool) if self.outside is None else ~self.outside[self.alternative]

    def sum(self, by_item: Floats) -> Floats:
        """By market."""
        return np.add.reduceat(by_item, self.item_start[:-1])

    def index(self, items: np.ndarray) -> pd.Index:
        """Labels by (market, alternative), or by alternative."""
        own = items if self.market_labels is None else self.alternative[items]
        products = self.alternatives[own]
        products = products if self.outside is None else as_index(products, "The alternatives")
        if self.market_labels is None:
            return products.rename("alternative")
        sides = self.market_labels[self.market[items]], products
        return pd.MultiIndex.from_arrays(sides, names=["market", "alternative"])

    def bare(self) -> "Items":
        """Without what a subclass adds."""
        return Items(*(getattr(self, x.name) for x in fields(Items)))


def joined_items(parts: Sequence[Items], weights: Sequence[float]) -> Items:
    """Of a population's parts, which have those weights. Each market lies within one part."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if first.market_labels is None:
        return replace(first, market_weight=np.ones(1))
    return replace(
        first,
        alternative=np.concatenate([x.alternative for x in parts]),
        item_start=starts(np.concatenate([np.diff(x.item_start) for x in parts])),
        market_labels=first.market_labels.append([x.market_labels for x in parts[1:]]),
        market_weight=np.hstack([w * x.market_weight for w, x in zip(weights, parts, strict=True)]),
    )
