"""Mean utilities from markets that are divided among a cluster's workers.

Markets are inverted apart, so the parts' answers are only put end to end. The client's own crowd
is never solved: it says what the parameters are, and what they multiply.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._forecast.crowd import Crowd
from .._forecast.divided import Divided
from .._forecast.market import Market
from .._ground.arrays import Floats, starts
from .demand import Demand, Means


class DividedDemand(Demand):
    """A part has only some of the parameters, if the model has levels as in b[column]."""

    def __init__(self, crowd: Crowd, markets: Divided[Market]) -> None:
        super().__init__(crowd)
        names = self.parameters.names
        self._parts = markets.then(_part, names[self.is_linear])
        sizes, own = zip(*self._parts.ask(_outline), strict=True)
        ends = starts(np.array(sizes))
        self._items = [slice(*ends[i : i + 2]) for i in range(len(sizes))]
        self._whole = [names.get_indexer(x) for x, _ in own]
        self._searched = [names[self.searched].get_indexer(x) for _, x in own]

    def _joined(self, parts: list[Floats]) -> Floats:
        """(items, searched)"""
        whole = np.zeros((len(self.crowd), len(self.searched)))
        for items, place, own in zip(self._items, self._searched, parts, strict=True):
            whole[items, place] = own
        return whole

    def _split(self, means: Means) -> list[Means]:
        pairs = zip(self._items, self._searched, strict=True)
        return [
            Means(means.x[place], None, means.delta[items], np.zeros((0, len(place))))
            for items, place in pairs
        ]

    def at(self, x: Floats, guess: Floats | None, rough: bool = False) -> Means | None:
        own = [
            (x[place], None if guess is None else guess[items], rough)
            for items, place in zip(self._items, self._searched, strict=True)
        ]
        if len(found := [x for x in self._parts.ask_each(_at, own) if x]) < len(own):
            return None
        delta = np.concatenate([part.delta for part in found])
        return Means(x, None, delta, self._joined([part.slopes for part in found]))

    def mean_slopes(self, means: Means) -> Floats:
        own = [(part,) for part in self._split(means)]
        return self._joined(self._parts.ask_each(Demand.mean_slopes, own))

    def own_slopes(self, means: Means, theta: Floats, column: str) -> Floats:
        pairs = zip(self._split(means), self._whole, strict=True)
        own = [(part, theta[place], column) for part, place in pairs]
        return np.concatenate(self._parts.ask_each(Demand.own_slopes, own))


def _part(market: Market, linear: pd.Index) -> Demand:
    return Demand(Crowd(market, market.engine.tables, whole=True), linear)


def _outline(own: Demand) -> tuple[int, tuple[pd.Index, pd.Index]]:
    """How many items it has; its parameters, and the searched ones."""
    return len(own.crowd), (own.parameters.names, own.parameters.names[own.searched])


def _at(own: Demand, x: Floats, guess: Floats | None, rough: bool) -> Means | None:
    means = own.at(x, guess, rough)
    return means and replace(means, point=None)
