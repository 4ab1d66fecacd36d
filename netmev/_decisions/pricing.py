"""Marginal costs from prices, and best prices from costs, for one seller or for competitors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData
from .._forecast.demand import Demand
from .._ground.arrays import Bools, Floats
from .._ground.errors import InputError, labels
from .._ground.progress import Progress
from .buyers import Price, Slopes
from .markups import TOLERANCE, Move, Rest, settle
from .sellers import TINY, Sellers, warn
from .terms import name_items

_OTHER_MARKUPS = (0.1, 5, 30)  # times those that were found first


@dataclass(frozen=True, eq=False, repr=False)
class Prices:
    """Prices at which no owner gains from a small change.

    prices: by (market, alternative), or by alternative.
    shares: likewise, at those prices.
    profit: the sum of share times margin, for one potential buyer, over all owners.
    profits: the same by owner.
    scenario: the data with those prices.
    residual: the largest slope of an owner's profit in a price that is free to follow it, over
        that product's share.
    """

    prices: pd.Series
    shares: pd.Series
    profit: float
    profits: pd.Series
    scenario: ChoiceData
    converged: bool
    residual: float
    iterations: int

    def __repr__(self) -> str:
        state = "" if self.converged else " (NOT CONVERGED)"
        table = pd.concat([self.prices, self.shares], axis=1)
        return f"{table}\n\nProfit for one potential buyer: {self.profit:.6g}{state}"


def _error(gradient: Floats, slopes: Slopes, free: Bools) -> Floats:
    return np.where(free, np.abs(gradient) / np.maximum(slopes.shares, TINY), 0)


def _step(slopes: Slopes) -> Floats:
    falling = slopes.curvature < -TINY * 1e-20
    return np.divide(slopes.gradient, -slopes.curvature, out=np.zeros(len(falling)), where=falling)


def _converged(rest: Rest, sellers: Sellers, what: str) -> bool:
    if (bad := ~(rest.error <= TOLERANCE)).any():
        markets = sellers.items.market_labels
        where = "" if markets is None else f" in {labels(markets[bad])}"
        warn(
            f"The {what} did not settle{where}: after {rest.rounds:,} rounds the conditions for"
            f" best prices are off by {rest.error.max():.2g} of a share.",
            5,
        )
    return not bad.any()


def costs(demand: Demand, price: Price, owner: Any, progress: bool | None) -> pd.Series:
    """See `Forecaster.costs`. The conditions are linear in the margins."""
    sellers = Sellers(demand, price, owner)
    items, priced = sellers.items, sellers.priced
    remedy = " Give each one price with `assign`, or build the data with `from_shares`."
    prices = np.nan_to_num(sellers.crowds.by_item("price", "The price", remedy), nan=1)
    sellers.require_rivals(priced, "")

    def step(margin: Floats) -> Move:
        slopes = sellers.at_same_prices(prices, margin)
        if not margin.any():
            sellers.require_falling_demand(slopes, priced)
            if (unsold := priced & (slopes.shares <= TINY)).any():
                raise InputError(
                    f"No cost explains the price of {name_items(items, unsold)}: nobody buys."
                )
        # With hardly any outside good the margins are huge, and so is the rounding in g.
        slack = 1 + 1e-4 * np.abs(slopes.curvature * margin) / np.maximum(slopes.shares, TINY)
        return Move(
            margin + priced * _step(slopes), _error(slopes.gradient, slopes, priced) / slack
        )

    rest = settle(step, np.zeros(len(items)), items.item_start, None, _reporter(progress, "costs"))
    _converged(rest, sellers, "costs")
    found = prices - rest.x
    if (negative := priced & (found < 0)).any():
        warn(
            f"The cost is negative for {name_items(items, negative)}: demand is too inelastic for"
            " such a price to be best. Check the owners, and whether price needs instruments."
        )
    return pd.Series(found[priced], sellers.index, name="cost")


def _reporter(progress: bool | None, what: str) -> Any:
    watch = Progress(progress)
    return lambda count, error: watch.say(f"{what}, round {count}, error {error:.1e}")


def best_prices(
    demand: Demand,
    price: Price,
    cost: Any,
    owner: Any,
    bounds: dict[str, Any],
    progress: bool | None,
) -> Prices:
    """See `Forecaster.best_prices`."""
    if cost is None:
        raise InputError("Give `cost`: an expression, or a Series such as `costs` returns.")
    sellers = Sellers(demand, price, owner, cost=cost, **bounds)
    items, priced = sellers.items, sellers.priced
    costs, (low, high) = sellers.mean_cost(), sellers.crowds.extremes("price")
    present = np.nan_to_num(np.mean([low, high], axis=0), nan=1)
    held = sellers.crowds.offered & ~priced
    if sellers.columns.get(str(price), 1) is None and (low < high)[held].any():
        raise InputError("A price that is held must be the same in every situation.")
    lower, upper = (_bound(sellers, name, present, x) for name, x in [("lower", -1), ("upper", 1)])
    if (crossed := lower > upper).any():
        raise InputError(f"`lower` is above `upper` for {name_items(items, crossed)}.")
    unbounded, remedy = priced & (upper == np.inf), " Or bound the prices with `upper`."
    sellers.require_rivals(unbounded, remedy)
    search = _Search(sellers, costs, lower, upper)
    rest, slopes = search.best(np.clip(present, lower, upper), _reporter(progress, "prices"))

    if (
        lost := unbounded & (rest.runaway | (slopes.curvature >= 0) & (slopes.shares > TINY))
    ).any():
        raise InputError(
            f"No finite best price exists for {name_items(items, lost)}: profit keeps rising with"
            " the price. Demand must be elastic at high prices, for all tastes: as with a"
            f" LogNormal(sign=-1) coefficient on the price, or one below -1 on its log.{remedy}"
        )
    if slopes.rising > 0 and unbounded.any():
        warn(
            f"{100 * slopes.rising:.3g}% of the choosers prefer a higher price, so these prices are"
            " best only among those nearby: profit has no finite maximum. Give the price a"
            " coefficient of one sign, or bound the prices with `upper`."
        )
    index, earned = sellers.index, (slopes.profit * items.market_weight[items.market])[priced]
    profits = np.bincount(sellers.owner[priced], earned, len(sellers.owners))
    return Prices(
        pd.Series(rest.x[priced], index, name="price"),
        pd.Series(slopes.shares[priced], index, name="share"),
        float(profits.sum()),
        pd.Series(profits, sellers.owners.rename("owner"), name="profit"),
        sellers.scenario(rest.x),
        _converged(rest, sellers, "prices"),
        float(rest.error.max()),
        rest.rounds,
    )


def _bound(sellers: Sellers, name: str, present: Floats, side: int) -> Floats:
    """By item. A missing one is no bound, and a price that is held has its present value."""
    values = np.full(len(present), np.nan)
    if name in sellers.given:  # the tightest, if it differs between situations
        values = sellers.crowds.extremes(name)[side < 0]
    return np.where(sellers.priced, np.where(np.isnan(values), side * np.inf, values), present)


class _Search:
    """Best prices within bounds."""

    def __init__(self, sellers: Sellers, cost: Floats, lower: Floats, upper: Floats) -> None:
        self._sellers, self._mean_cost, self._limits = sellers, cost, (lower, upper)
        self._last: tuple[Floats, Slopes] | None = None

    def _move(self, prices: Floats) -> Move:
        (lower, upper), free = self._limits, self._limits[0] < self._limits[1]
        try:
            slopes = self._sellers.at(prices)
        except InputError:  # a step has left the utility's domain, as below 0 under a log
            if self._last is None:
                raise
            return Move((prices + self._last[0]) / 2, 1.0 * free)
        if self._last is None:
            self._sellers.require_falling_demand(slopes, free)
        self._last, to = (prices, slopes), prices + _step(slopes)
        pressed = np.where(slopes.gradient > 0, prices >= upper, prices <= lower)
        error = _error(slopes.gradient, slopes, free & ~pressed)
        if (odd := free & ~(slopes.curvature < -TINY * 1e-20)).any():
            # Either demand rises with the price, or the price is too high for any to be left.
            unsold = slopes.shares <= TINY
            up = prices + np.sign(slopes.gradient) * (np.abs(prices) + np.abs(self._mean_cost))
            to = np.where(odd, np.where(unsold, (prices + self._mean_cost) / 2, up), to)
            error = np.where(odd & unsold, np.abs(np.clip(to, lower, upper) - prices), error)
        return Move(np.clip(to, lower, upper), error)

    def _from(self, start: Floats, report: Any) -> tuple[Rest, Slopes]:
        rest = settle(self._move, start, self._sellers.items.item_start, self._limits, report)
        assert self._last is not None
        return replace(rest, x=self._last[0]), self._last[1]

    def best(self, start: Floats, report: Any) -> tuple[Rest, Slopes]:
        """With varying tastes, one seller's profit can have a peak for the many and another for
        the few who pay more. So it also starts from lower and higher markups, and each market
        takes its best."""
        sellers, (rest, slopes) = self._sellers, self._from(start, report)
        items, markup = sellers.items, rest.x - self._mean_cost
        if sellers.are_alike() or np.ptp(sellers.owner[sellers.priced]) or rest.runaway.any():
            return rest, slopes
        best, profit = rest.x, items.sum(slopes.profit)
        for times in _OTHER_MARKUPS:
            start = np.clip(self._mean_cost + times * markup, *self._limits)
            other, found = self._from(start, report)
            better = (other.error <= TOLERANCE) & (
                items.sum(found.profit) > profit + 1e-9 * abs(profit)
            )
            best = np.where(better[items.market], other.x, best)
            profit = np.where(better, items.sum(found.profit), profit)
        return (rest, slopes) if (best == rest.x).all() else self._from(best, report)
