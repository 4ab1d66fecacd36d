"""One part of a population, and the slopes of the owners' profits from it in their prices."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._data.scope import by_alternative
from .._data.tables import Table
from .._expressions.calculus import along_columns
from .._expressions.nodes import Node, constant, names_in, walk
from .._forecast.crowd import Crowd
from .._forecast.market import Market
from .._forecast.substitution import Pairs, Solved, Wiring
from .._ground.arrays import Bools, Floats, Ints
from .._ground.errors import InputError, labels, require_type, show
from .._ground.labels import as_index, locate
from .._kernels import _core
from .logit_table import LogitTable
from .terms import Amounts, Terms, read_terms

Price = str | Mapping[Any, str]
_KEPT_BLOCKS = 8  # of draws, up to which `costs` solves the network only once


@dataclass(frozen=True)
class Slopes:
    """By item, at some prices."""

    shares: Floats
    profit: Floats
    gradient: Floats  # g: of its owner's profit in its price
    curvature: Floats  # L; see `markups`
    rising: float  # the weight of the choosers who would like some price to be higher


def _checked(slopes: Slopes) -> Slopes:
    if not np.isfinite(slopes.gradient.sum() + slopes.curvature.sum()):
        raise InputError("The utility's slope in the price is not finite at these prices.")
    return slopes


class PriceTerms(Terms):
    """Its crowd takes the prices as an input. The term "price" is the present one."""

    def __init__(self, market: Market, price: Price, given: Mapping[str, Any]) -> None:
        self._columns = _price_columns(market, price)
        tables, terms = read_terms(market.engine.tables, given)
        names = list(self._columns)
        nodes = [*terms.values(), *(Node("name", (), name) for name in names)]
        super().__init__(Crowd(market, tables, nodes, names), terms | {"price": nodes[-1]})

    def columns(self) -> dict[str, list[int] | None]:
        return self._columns

    def bound(self, name: Hashable) -> Node:
        own = {j: Node("name", (), name) for name, x in self._columns.items() for j in x or ()}
        if name != "price" or not own:
            return super().bound(name)
        branches = [own.get(j, constant(0)) for j in self.crowd.alternative.tolist()]
        return by_alternative([self.crowd.bound(x) for x in branches])


class Buyers:
    """`priced` and `owner` are by item, and `owners` is their number in the whole population."""

    def __init__(self, terms: Terms, priced: Bools, owner: Ints, owners: int) -> None:
        self._terms, self.priced, self._owner, self._owners = terms, priced, owner, owners
        self.crowd = crowd = terms.crowd
        self._slope = along_columns(crowd.engine.utility.node, [crowd.input.name or ""], False)
        self.wiring = Wiring(crowd)
        self._spare: Solved | None = None
        # What has no owner has no margin, so it can stand in any group.
        self._group = np.maximum(owner, 0)
        self._table = LogitTable(self.wiring, self._group)
        self._is_linear = all(x.value is not crowd.input for x in walk([self._slope]))
        self._kept: list[Solved] = []
        self._rising_part = 0.0

    @cached_property
    def _pairs(self) -> Pairs:
        group = self._group.astype(np.int32)[self.wiring.arc_item]
        return Pairs(self.wiring, self.wiring.arc_nest, group, self._owners)

    @cached_property
    def _cost(self) -> Amounts:
        return self._terms.amounts("cost", self.priced & self.crowd.offered)

    def mean_cost(self) -> tuple[Floats, Floats]:
        """By item; and of how many situations."""
        return self._cost.by_item, self._cost.rows

    def lone_agents(self) -> int:
        """How many markets it has if each has one agent, and otherwise 0."""
        crowd, markets = self.crowd, len(self.crowd.market_weight)
        return markets * (len(crowd.agent_market) * crowd.draws == markets * crowd.lanes)

    def at_same_prices(self, prices: Floats, margin: Floats) -> Slopes:
        """As `at`, for a caller whose prices never change. `margin` is by item."""
        is_small = self.crowd.lanes * _KEPT_BLOCKS >= self.crowd.draws
        if self._table.suits and (self.wiring.grid or not is_small):  # padding would not pay
            return self._from_table(prices, margin)
        if is_small and not self._kept:
            self._kept = list(self._solutions(prices, keep=True))
        return self._from_solutions(self._kept or self._solutions(prices), margin)

    def at(self, prices: Floats) -> Slopes:
        margin, cost = prices * self.priced - self._cost.by_item, self._cost.rest
        if self._table.suits and self._is_linear and cost is None:
            return self._from_table(prices, margin)
        return self._from_solutions(self._solutions(prices), margin, cost)

    def _from_table(self, prices: Floats, margin: Floats) -> Slopes:
        def noted(solved: Solved) -> Solved:
            self._rising_part += self._rising(solved) if solved.slope.max() > 0 else 0
            return solved

        if not self._table.reaches(prices):
            self._rising_part = 0.0
            self._table.fill(map(noted, self._solutions(prices)), prices)
        with np.errstate(invalid="ignore"):
            return _checked(Slopes(*self._table.sums(prices, margin), self._rising_part))

    def _solutions(self, prices: Floats, keep: bool = False) -> Iterator[Solved]:
        """One for each block of draws. Unless they are to be kept, each overwrites the last."""
        for point, weight in self.crowd.blocks():
            point = point.given({**point.variables.inputs, self.crowd.input: prices})
            spare = None if keep else self._spare
            self._spare = self.wiring.solve(point, weight, self.crowd.offset, self._slope, spare)
            yield self._spare

    def _from_solutions(
        self, solutions: Iterable[Solved], margin: Floats, cost: Floats | None = None
    ) -> Slopes:
        """`margin` is by item. A `cost` by row is taken from it."""
        pairs, sums, rising = self._pairs, np.zeros((len(self.crowd), 4)), 0.0
        for solved in solutions:
            arcs = (
                self.wiring.row_start,
                self.crowd.row_item,
                pairs.of_arc,
                solved.arc,
                margin,
                cost,
            )
            _core.sum_margins(arcs, reached := np.zeros(len(pairs)))
            sweeper, mass = pairs.sweeper(solved.link), solved.mass[pairs.nest]
            crowding = sweeper.down(solved.crowding[pairs.nest] * sweeper.up(reached))
            by_pair = np.column_stack([mass, mass * solved.scale[pairs.nest], crowding])
            if _core.profit_slopes(arcs, solved.slope, by_pair, sums):
                rising += self._rising(solved)
        shares, profit, gradient, curvature = sums.T.copy()
        return _checked(Slopes(shares, profit, gradient, curvature, rising))

    def _rising(self, solved: Solved) -> float:
        crowd, agents = self.crowd, np.flatnonzero(self.wiring.sizes)
        likes = solved.slope > 0
        if not self.priced[crowd.inside].all():
            likes &= self.priced[crowd.row_item]
        agents = agents[np.logical_or.reduceat(likes, crowd.engine.layout.rows.row_start[agents])]
        return float(solved.weight[agents] @ crowd.market_weight[crowd.agent_market[agents]])

    def captor(self, free: Bools) -> int | None:
        """An owner whose `free` products are all that somebody can choose."""
        crowd, wiring = self.crowd, self.wiring
        outside = ~crowd.inside & crowd.engine.offered
        if outside.any() and (crowd.offset is None or np.isfinite(crowd.offset[outside]).all()):
            return None
        point, weight = next(crowd.blocks())
        closed = wiring.solve(point, weight, crowd.offset).utility == -np.inf
        owner = np.where(closed, np.nan, np.where(free, self._owner, -1)[crowd.row_item])
        first = crowd.engine.layout.rows.row_start[:-1][wiring.sizes > 0]
        low, high = np.fmin.reduceat(owner, first), np.fmax.reduceat(owner, first)
        captive = (low == high) & (low >= 0) & (weight > 0)[wiring.sizes > 0]
        return int(low[captive][0]) if captive.any() else None


def _price_columns(market: Market, price: Price) -> dict[str, list[int] | None]:
    """Each column, with its alternative in a wide table."""
    require_type(price, str | Mapping, "price", "a column's name, or one for each alternative")
    tables = market.engine.tables
    columns: dict[str, list[int] | None] = {price: None} if isinstance(price, str) else {}
    if isinstance(price, Mapping):
        own = locate(as_index(list(price), "`price`"), tables.alternatives, "`price`", "the data")
        columns = {name: [int(j)] for name, j in zip(price.values(), own, strict=True)}
        if len(columns) < max(1, len(price)) or tables.markets is not None:
            raise InputError("As a mapping, `price` gives each alternative a column of its own.")
    used = [*names_in(tables.available)]
    if market.change(list(columns), False).network is not None or any(x in used for x in columns):
        raise InputError(
            f"The network or `available` uses {labels(list(columns))}. A price to be set may"
            " appear only in the utility."
        )
    if isinstance(price, str) and tables.columns[price][0] in (Table.SITUATIONS, Table.CHOICES):
        raise InputError(
            f"{show(price)} has one value in each situation, so it is not each product's price."
            " For a wide table, give a mapping from alternative to its price column."
        )
    return columns
