"""Which products to offer, and what each one adds to profit."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData
from .._data.choices import expression
from .._data.keyed import find_labels
from .._forecast.crowd import Crowd
from .._forecast.demand import Demand
from .._forecast.divided import Divided
from .._forecast.market import Market
from .._forecast.substitution import Wiring
from .._ground.arrays import Bools, Floats, Ints
from .._ground.errors import (
    EstimationWarning,
    InputError,
    labels,
    require_count,
    require_type,
    show,
)
from .._ground.labels import as_index, as_list, is_list
from .._ground.progress import Progress
from .bound import upper_bound
from .crowds import Crowds
from .exact import Found, best_for_logit, best_for_nests
from .limits import Limits
from .local_search import first_guess, search
from .shelf import Shelf
from .shelves import Shelves
from .terms import Terms, read_terms

_ENUMERATED = 5e7  # assortments times nests
_MOST_SETS, _MOST_PRODUCTS = 300_000, 100
_PROVEN = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Assortment:
    """The products to offer, in every situation or market that has them.

    alternatives: their labels. The outside good stays, and is not among them.
    profit: the sum of share times margin, for one potential buyer.
    bound: no allowed assortment earns more. It equals `profit` if this one is proven best.
    scenario: the data without the other products.
    """

    alternatives: pd.Index
    profit: float
    bound: float
    scenario: ChoiceData

    def __repr__(self) -> str:
        proof = "the best" if self.bound == self.profit else f"at most {self.bound:.6g} is possible"
        return (
            f"<Assortment of {len(self.alternatives):,} ({labels(self.alternatives)}): profit"
            f" {self.profit:.6g}, {proof}>"
        )


class _Part(Terms):
    """A part of the population. A column of the limits is the term ("limit", its name)."""

    def __init__(self, market: Market, margin: Any, columns: list[Any], whole: bool) -> None:
        tables, terms = read_terms(market.engine.tables, {"margin": margin})
        limited = {("limit", x): expression(x, tables, "A key of `limits`") for x in columns}
        crowd = Crowd(market, tables, [terms["margin"], *limited.values()], whole=whole)
        super().__init__(crowd, terms | limited)
        self._margin = self.amounts("margin", crowd.offered).by_row(crowd)

    def _shelves(self) -> Iterator[Shelf]:
        """One for each block of draws."""
        wiring = Wiring(self.crowd)
        for point, weight in self.crowd.blocks():
            yield Shelf.of(wiring.solve(point, weight, self.crowd.offset), self._margin)

    def shelf(self) -> Shelf:
        [whole] = self._shelves()
        return whole

    def profit(self) -> float:
        crowd, wiring, total = self.crowd, Wiring(self.crowd), 0.0
        for point, weight in crowd.blocks():
            weight = weight * crowd.market_weight[crowd.agent_market]
            total += wiring.solve(point, weight, crowd.offset).shares @ self._margin
        return float(total)

    def losses(self) -> Floats:
        """By alternative: what delisting it would lose."""
        every = np.ones(len(self.crowd.alternatives), bool)
        return -np.sum([shelf.gains(every, exactly=True) for shelf in self._shelves()], axis=0)


def _parts(demand: Demand, margin: Any, columns: Any = (), whole: bool = False) -> Divided[_Part]:
    if margin is None:
        raise InputError("Give `margin`: an expression such as 'price - cost', or a Series.")
    demand.require_weight()
    return demand.using([margin, *columns]).markets.then(_Part, margin, list(columns), whole)


class Range:
    """The products that anyone is offered."""

    def __init__(self, parts: Divided[_Part]) -> None:
        self._crowds = crowds = Crowds(parts)
        self.alternatives = (items := crowds.items).alternatives
        self.offered = np.bincount(items.alternative, crowds.offered, len(self.alternatives)) > 0

    def labels(self, products: Bools) -> pd.Index:
        return self.alternatives[products].infer_objects().rename("alternative")

    def limits(self, sold: Bools, size: Any, keep: Any, most: Mapping[Any, Any]) -> Limits:
        kept, outside = np.zeros(len(sold), bool), self._crowds.items.outside
        outside = np.zeros_like(kept) if outside is None else outside
        if not is_list(keep) or len(keep := list(keep)):
            wanted = as_list(keep, "`keep`") if keep != () else pd.Index([])
            kept[find_labels(wanted, self.alternatives, "`keep`", "alternatives", True)] = True
        kept &= ~outside
        if (absent := kept & ~self.offered).any():
            raise InputError(f"`keep` has {labels(self.labels(absent))}, which is not on offer.")
        if size is not None:
            require_count(size, "size")
            if kept.sum() > size:
                raise InputError(f"`keep` has {kept.sum():,} products, but `size` is {size:,}.")
        optional = self.offered & sold & ~kept
        room = optional.sum() if size is None else min(size - kept.sum(), optional.sum())
        columns = tuple(self._levels(name, x, kept) for name, x in most.items())
        return Limits(kept | outside, optional, int(room), columns)

    def _levels(self, name: Any, most: Any, kept: Bools) -> tuple[Ints, Ints]:
        """Each product's level, and the levels' room."""
        crowds, what = self._crowds, f"The limit's column {show(name)}"
        by_item, levels = crowds.codes(("limit", name), what)
        by_item, product = by_item[crowds.offered], crowds.items.alternative[crowds.offered]
        code = np.full(len(kept), -1)
        code[product] = by_item
        if len(odd := np.unique(product[code[product] != by_item])):
            raise InputError(
                f"{what} differs between markets for {labels(self.alternatives[odd])}."
            )
        room, counts = np.full(len(levels) + 1, len(kept)), [most]
        place: Ints = np.arange(len(levels))
        if isinstance(most, Mapping | pd.Series):
            given, counts = as_index(list(most.keys()), "`limits`"), [x for _, x in most.items()]
            place = find_labels(given, levels, "`limits`", f"levels of {show(name)}", True)
        for count in counts:
            require_count(count, f"limits[{name!r}]", 0)
        code[code < 0], room[place] = len(levels), counts
        room -= np.bincount(code[kept], minlength=len(room))
        if (room < 0).any():
            raise InputError(
                f"`keep` has more products than `limits` allows for {show(name)}"
                f" ({labels(levels[room[:-1] < 0])})."
            )
        return code, room


def _exactly(shelf: Shelves, limits: Limits) -> Iterator[Found | None]:
    """What each method finds, if it suits. The first two are for one agent."""
    if len(shelf.parts) == 1:
        yield shelf.parts.ask_one(best_for_logit, limits)
        yield shelf.parts.ask_one(best_for_nests, limits)
    yield _by_enumeration(shelf, limits)


def _by_enumeration(shelf: Shelves, limits: Limits) -> Found | None:
    count, used = int(limits.optional.sum()), limits.optional | limits.always
    most = min(_MOST_SETS, int(_ENUMERATED / shelf.nests))
    if used.sum() > _MOST_PRODUCTS:
        return None
    if not limits.columns and sum(comb(count, n) for n in range(limits.size + 1)) > most:
        return None
    if (sets := limits.only(used).every(most)) is None:
        return None
    profits, x = shelf.only(used).profits(sets), np.zeros_like(used)
    x[used] = sets[profits.argmax()]
    return x, float(profits.max())


def solve(
    shelf: Shelves, limits: Limits, progress: bool | None = False
) -> tuple[Bools, float, float]:
    """The assortment, its profit, and the bound: exactly if some method can, or else by search."""
    starts, bound, watch = [], np.inf, Progress(progress)
    for found in _exactly(shelf, limits):
        if found is not None:
            starts, bound, profit = [found[0]], found[1], shelf.profit(found[0])
            if bound <= profit + _PROVEN * abs(profit):
                return found[0], profit, profit
    starts.append(first_guess(shelf, limits))
    relaxed, votes = shelf.parts.together(upper_bound, limits, max(starts, key=shelf.profit))
    watch.say(f"assortment, profit at most {(bound := min(bound, relaxed)):.8g}")
    starts.append(limits.greedy(votes))
    hints = votes > votes.max() / 100
    x = search(shelf, limits, starts, hints, lambda z: watch.say(f"assortment, profit {z:.8g}"))
    return x, shelf.profit(x), max(shelf.profit(x), bound)


def best_assortment(
    demand: Demand, margin: Any, size: Any, keep: Any, limits: Any, progress: bool | None
) -> Assortment:
    """See `Forecaster.best_assortment`."""
    require_type(limits, Mapping | None, "limits", "a mapping from column to the most products")
    parts = _parts(demand, margin, limits or (), whole=True)
    own, shelf = Range(parts), Shelves.of(parts.then(_Part.shelf))
    allowed = own.limits(shelf.sold(), size, keep, limits or {})
    if not allowed.always.any():
        warnings.warn(
            "These data have no outside good, so nobody leaves however small the range is. Build"
            " them with `outside=`, or `keep` the alternative that stands for buying nothing.",
            EstimationWarning,
            stacklevel=3,
        )
    x, profit, bound = solve(shelf, allowed, progress)
    data, dropped = demand.data, own.alternatives[own.offered & ~x]
    return Assortment(
        own.labels(x & own.offered), profit, bound, data.without(dropped) if len(dropped) else data
    )


def profit(demand: Demand, margin: Any) -> float:
    parts = _parts(demand, margin)
    return parts.mean(parts.ask(_Part.profit))


def incremental_profits(demand: Demand, margin: Any) -> pd.Series:
    """See `Forecaster.incremental_profits`."""
    own = Range(parts := _parts(demand, margin))
    losses = parts.mean(parts.ask(_Part.losses))
    return pd.Series(losses[own.offered], own.labels(own.offered), name="incremental_profit")
