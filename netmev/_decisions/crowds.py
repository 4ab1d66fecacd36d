"""The crowds of all parts of a population, as one list of items."""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._forecast.divided import Divided
from .._forecast.items import joined_items
from .._ground.arrays import Bools, Floats, Ints, starts
from .._ground.errors import InputError
from .._ground.labels import factorize
from .terms import Terms, name_items


class Crowds:
    """With markets each item is one part's, and without them every part has all."""

    def __init__(self, parts: Divided[Terms]) -> None:
        self.parts = parts
        items, offered = zip(*parts.ask(Terms.census), strict=True)
        self.items = joined_items(items, parts.weights)
        self._apart = self.items.market_labels is not None and len(parts) > 1
        self._places = [slice(None)] * len(parts)
        if self._apart:
            ends = starts(np.array([len(x) for x in items])).tolist()
            self._places = [slice(*x) for x in pairwise(ends)]
        # By item: whether it is a product that somebody can choose.
        self.offered: Bools = self.merged(offered, np.logical_or)

    def split(self, *by_item: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """Each part's own entries."""
        return [tuple(x[place] for x in by_item) for place in self._places]

    def merged(self, found: Sequence[np.ndarray], how: Callable[[Any, Any], Any]) -> np.ndarray:
        """From each part's answer by item."""
        return np.concatenate(found) if self._apart else reduce(how, found)

    def mean(self, found: Sequence[Floats]) -> Floats:
        """Likewise: over the people of the item's market."""
        return np.concatenate(found) if self._apart else self.parts.mean(found)

    def _range(self, found: Sequence[Sequence[Floats]]) -> tuple[Floats, Floats]:
        low, high = zip(*found, strict=True)
        return self.merged(low, np.fmin), self.merged(high, np.fmax)

    def extremes(self, name: Hashable) -> tuple[Floats, Floats]:
        """By item: a term's least and greatest value where it is available, or NaN."""
        return self._range(self.parts.ask(Terms.extremes, name))

    def by_item(self, name: Hashable, what: str, remedy: str = "") -> Floats:
        """It may be missing, but may not differ between those who are offered a product."""
        return self._single(*self.extremes(name), what, remedy)

    def _single(self, low: Floats, high: Floats, what: str, remedy: str = "") -> Floats:
        if (varies := self.offered & (low < high)).any():
            raise InputError(
                f"{what} must have one value for each product, but differs between the situations"
                f" of {name_items(self.items, varies)}.{remedy}"
            )
        return low

    def codes(self, name: Hashable, what: str) -> tuple[Ints, pd.Index]:
        """Each item's level of a term, or -1; and the levels."""
        found, own = map(list, zip(*self.parts.ask(Terms.codes, name), strict=True))
        levels = own[0]
        if not all(levels.equals(x) for x in own[1:]):
            first, *rest = [x for x in own if len(x)]
            levels = factorize(first.append(rest))[1]
            for i, theirs in enumerate(own):
                place = np.append(levels.get_indexer(theirs), np.nan)
                found[i] = np.sort(place[np.nan_to_num(found[i], nan=-1).astype(np.intp)], axis=0)
        return np.nan_to_num(self._single(*self._range(found), what), nan=-1).astype(
            np.intp
        ), levels
