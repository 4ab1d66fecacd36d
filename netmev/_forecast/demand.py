"""A population's demand, wherever its data are."""

import copy
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from .._ground.arrays import Bools, Floats
from .._kernels.tables import Level, Mode, Request
from .divided import Divided
from .groups import Groups, groups_of
from .market import Market
from .rows import joined

T = TypeVar("T")
# A market's table by situation, in pieces; told whether they are to be joined in memory.
Chunks = Callable[[Market, bool], Iterator[pd.DataFrame]]


class Demand:
    """What every forecast starts from. Each aggregate is a mean over the parts of the population,
    of which one machine has one. A cluster overrides `using`, `groups`, `in_order` and `table`.

    everyone: a market for each part. `markets` are those that have some weight.
    data: the user's, from which scenarios are made.
    """

    _shift: Floats | None = None  # by alternative, on top of the markets' own offset

    def __init__(self, everyone: Divided[Market], data: Any) -> None:
        self.everyone, self.markets, self.data = everyone, everyone.weighted(), data

    def using(self, terms: Iterable[Any]) -> "Demand":
        """With the columns of those terms that are expressions."""
        return self

    def groups(self, by: Any) -> Groups:
        if by is None:
            return Groups(self.alternatives.rename("alternative"))
        return self.ask_one(_groups, by)

    def in_order(self, by_case: pd.Series) -> pd.Series:
        """From the parts' cases one after another, to the data's own order."""
        return by_case

    def table(self, chunks: Chunks) -> Any:
        return joined(iter(self.everyone.ask(whole_table, chunks)))

    def _ask(self, question: Callable[..., T], *options: Any) -> list[T]:
        return self.markets.ask(_shifted, self._shift, question, *options)

    def ask_one(self, question: Callable[..., T], *options: Any) -> T:
        """question(market, *options), for what is the same in all parts."""
        return self.markets.ask_one(question, *options)

    @cached_property
    def _facts(self) -> tuple[Bools | None, Floats | None, bool, pd.Index]:
        return self.ask_one(_facts)

    @property
    def alternatives(self) -> pd.Index:
        return self._facts[3]

    @property
    def outside(self) -> Bools | None:
        return self._facts[0]

    @property
    def offset(self) -> Floats | None:
        own, shift = self._facts[1], self._shift
        return shift if own is None else own if shift is None else own + shift

    @property
    def is_one_network(self) -> bool:
        return len(self.markets) == 1 and self._facts[2]

    def shifted(self, offset: Floats) -> Self:
        other = copy.copy(self)
        shift = offset if self._shift is None else self._shift + offset
        vars(other).update(_shift=shift, _facts=self._facts)
        return other

    def offered(self) -> Bools:
        """By alternative: whether it is available anywhere, and not withdrawn."""
        return np.any(self._ask(_offered), axis=0)

    def require_something_available(self) -> None:
        self._ask(_require_something_available)

    def require_weight(self) -> None:
        self.ask_one(_require_weight)

    def logsums(self) -> pd.Series:
        return self.in_order(stacked(self.everyone.ask(_logsums)))

    def shares(self) -> Floats:
        return self.markets.mean(self._ask(_shares))

    def tangent(self, direction: Floats) -> Floats:
        return self.markets.mean(self._ask(_tangent, direction))

    def mean_scales(self) -> Floats:
        return self.markets.mean(self._ask(_mean_scales))

    def flows(self) -> tuple[Floats, Floats, float]:
        """The shares, the flows by arc and the logsum. The root's arcs to alternatives have 0."""
        shares, flows, logsum = self.markets.means(self._ask(_flows))
        return shares, flows, logsum


def stacked(parts: list[pd.Series]) -> pd.Series:
    return parts[0] if len(parts) == 1 else pd.concat(parts)


def whole_table(market: Market, chunks: Chunks) -> pd.DataFrame:
    return joined(chunks(market, True))


def _shifted(market: Market, shift: Floats | None, question: Callable[..., T], *options: Any) -> T:
    return question(market if shift is None else market.shifted(shift), *options)


def _facts(market: Market) -> tuple[Bools | None, Floats | None, bool, pd.Index]:
    tables = market.engine.tables
    return tables.outside, market.offset, market.is_one_network, tables.alternatives


def _groups(market: Market, by: Any) -> Groups:
    return groups_of(market.engine.tables, by)


def _require_weight(market: Market) -> None:
    market.population.require_weight()


def _logsums(market: Market) -> pd.Series:
    index = market.population.labels.rename("situation")
    return pd.Series(market.logsums()[market.engine.arrangement.solved_as], index, name="logsum")


def _offered(market: Market) -> Bools:
    offered = market.engine.scope.in_use(Level.ALTERNATIVE)
    return offered if market.offset is None else offered & (market.offset > -np.inf)


def _require_something_available(market: Market) -> None:
    market.logsums()


def _shares(market: Market) -> Floats:
    return market.shares()


def _tangent(market: Market, direction: Floats) -> Floats:
    return market.tangent(direction)


def _mean_scales(market: Market) -> Floats:
    return market.mean_scales()


def _flows(market: Market) -> tuple[Floats, Floats, float]:
    logsum, part = np.empty(len(market.engine.layout)), market.population.part
    request, arcs = Request(Mode.ARC_FLOWS, logsum=logsum), len(market.engine.structure.parent)
    shares, flows = market.totals(request, second=arcs)
    return shares, flows, float(part[part > 0] @ logsum[part > 0])
