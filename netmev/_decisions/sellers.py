"""The owners of a market's products, and the slopes of their profits in their prices."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._forecast.demand import Demand
from .._ground.arrays import Bools, Floats
from .._ground.errors import EstimationWarning, InputError, show
from .buyers import Buyers, Price, PriceTerms, Slopes
from .crowds import Crowds
from .terms import name_items

TINY = 1e-280  # a share below this has lost its digits


class Sellers:
    """The owners of a market's products, and how their profits respond to their prices."""

    def __init__(self, demand: Demand, price: Price, owner: Any, **further: Any) -> None:
        given = {name: x for name, x in {"owner": owner, **further}.items() if x is not None}
        self.given, self._data = given, demand.data
        demand.require_weight()
        terms = demand.using(given.values()).everyone.then(PriceTerms, price, given)
        self.crowds = crowds = Crowds(terms)
        self.items = items = crowds.items
        self.columns = terms.ask_one(PriceTerms.columns)

        self.priced: Bools = crowds.offered
        if own := [j for x in self.columns.values() for j in x or ()]:
            self.priced = self.priced & np.isin(items.alternative, own)
        self.owner, self.owners = np.zeros(len(items), np.intp), pd.Index(["seller"])
        if owner is not None:
            self.owner, self.owners = crowds.codes("owner", "`owner`")
            if (lost := self.priced & (self.owner < 0)).any():
                warn(
                    f"`owner` is missing for {name_items(items, lost)}. Their prices are held as"
                    " they are, and they earn nobody anything.",
                    5,
                )
                self.priced = self.priced & ~lost
        if not self.priced.any():
            raise InputError("No product is on offer with a price and an owner.")
        self.index = items.index(self.priced)
        arguments = [(*x, len(self.owners)) for x in crowds.split(self.priced, self.owner)]
        self._buyers = terms.then_each(Buyers, arguments)

    def _slopes(self, question: Callable[..., Slopes], *by_item: Floats) -> Slopes:
        found = self._buyers.ask_each(question, self.crowds.split(*by_item))
        *sums, rising = zip(*(vars(x).values() for x in found), strict=True)
        shares, profit, gradient, curvature = map(self.crowds.mean, sums)
        return Slopes(shares, profit, gradient, curvature, self._buyers.mean(rising))

    def at(self, prices: Floats) -> Slopes:
        """With the `cost` that was given."""
        return self._slopes(Buyers.at, prices)

    def at_same_prices(self, prices: Floats, margin: Floats) -> Slopes:
        """For a caller whose prices never change. `margin` is by item."""
        return self._slopes(Buyers.at_same_prices, prices, margin)

    def mean_cost(self) -> Floats:
        """By item, over the distinct situations."""
        found = self._buyers.ask(Buyers.mean_cost)
        if len(found) == 1:
            return found[0][0]
        total, rows = zip(*((mean * rows, rows) for mean, rows in found), strict=True)
        return self.crowds.merged(total, np.add) / self.crowds.merged(rows, np.add).clip(1)

    def are_alike(self) -> bool:
        """Whether each market has one agent."""
        counts = self._buyers.ask(Buyers.lone_agents)
        return all(counts) and sum(counts) == len(self.items.market_weight)

    def require_falling_demand(self, slopes: Slopes, free: Bools) -> None:
        if (bad := free & (slopes.curvature >= 0) & (slopes.shares > TINY)).any():
            raise InputError(
                "No finite best price exists where demand does not fall as the price rises, as for"
                f" {name_items(self.items, bad)}. Check the sign of its coefficient."
            )

    def require_rivals(self, free: Bools, remedy: str) -> None:
        """Whoever can choose only one owner's products would pay any price for them."""
        found = self._buyers.ask_each(Buyers.captor, self.crowds.split(free))
        if captors := [x for x in found if x is not None]:
            who = "one seller" if len(self.owners) == 1 else show(self.owners[captors[0]])
            raise InputError(
                f"No finite best price exists: some people can choose only products of {who}, so"
                " raising all their prices loses no sales. Build the data with an outside good"
                f" (`outside=`), or name the rivals with `owner`.{remedy}"
            )

    def scenario(self, prices: Floats) -> Any:
        data, (name, *_) = self._data, self.columns
        if self.columns[name] is None:
            return data.assign(**{name: pd.Series(prices[self.priced], self.index)})
        return data.assign(
            **{x: float(prices[j[0]]) for x, j in self.columns.items() if j and self.priced[j[0]]}
        )


def warn(text: str, level: int = 4) -> None:
    warnings.warn(text, EstimationWarning, stacklevel=level)
