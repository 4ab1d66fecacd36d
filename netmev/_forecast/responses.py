"""How demand responds to a column: elasticities, marginal effects and diversion."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.integrate import quad_vec
from scipy.sparse.linalg import LinearOperator

from .._ground.arrays import Floats, Ints
from .._ground.errors import InputError, show
from .._ground.labels import as_list, is_list, locate
from .._ground.memory import require_memory
from .._kernels import _core
from .._kernels.tables import Mode, Request, Slope
from .demand import Demand
from .groups import Groups
from .market import Change, Market
from .rows import require_room, tables_by_row

T = TypeVar("T")
_SMALL_SHARE = 1e-7  # below it, a difference of shares would be mostly rounding


def find(demand: Demand, wanted: Any, argument: str) -> Ints:
    known = demand.alternatives
    return locate(
        as_list(wanted, f"`{argument}`"), known, f"`{argument}`", "the data's alternatives"
    )


def _unit(size: int, place: Any) -> Floats:
    vector = np.zeros(size)
    vector[place] = 1
    return vector


def _ratio(change: Floats, level: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return change / level


def _name(elastic: bool) -> str:
    return "elasticity" if elastic else "marginal_effect"


class _Part:
    """One part's responses. Each aggregate comes as the shares, and their changes."""

    def __init__(self, market: Market, columns: list[str], elastic: bool) -> None:
        self._market, self._columns, self._elastic = market, columns, elastic
        self._change = market.change(columns, proportional=elastic)

    def _totals(self, request: Request) -> tuple[Floats, Floats]:
        return self._market.totals(request, self._change, self._market.size)

    def _moving(self, place: Any) -> Request:
        """The column changes for the alternatives at `place`, or for all and in the network too."""
        if place is None:
            return Request(Mode.TANGENT, slope=Slope.BEFORE, d_varying=self._change.network)
        self._require_own_slope()
        return Request(Mode.TANGENT, slope=Slope.BEFORE, direction=_unit(self._market.size, place))

    def _require_own_slope(self) -> None:
        if self._change.network is not None:
            raise InputError(
                f"The network uses {show(self._columns[0])}, so it belongs to the situation and not"
                " to one alternative. Ask for its effect without `of` or `demand`."
            )

    def _own(self) -> Request:
        self._require_own_slope()
        if (cycles := self._market.engine.structure.cycles) is not None:
            threads = min(len(self._market.engine.layout), _core.thread_count())
            size = 40.0 * threads * np.diff(cycles.ends).sum()
            require_memory(size, "Own elasticities in these cycles", "Ask for some with `of=`.")
        return Request(Mode.OWN, slope=Slope.AFTER)

    def own(self) -> tuple[Floats, Floats]:
        return self._totals(self._own())

    def everywhere(self) -> tuple[Floats, Floats]:
        return self._totals(self._moving(None))

    def columns(
        self, causes: Ints, code: Ints | None, count: int, rows: Any
    ) -> tuple[Floats, Floats]:
        """`code` puts the alternatives in `count` groups, among which `rows` selects."""
        groups, block = Groups(pd.RangeIndex(count), code), []
        for j in causes:
            shares, change = map(groups.sum, self._totals(self._moving(j)))
            block.append(change[rows])
        return shares[rows, None], np.stack(block, axis=1)

    def rows(self, effects: Ints, columns: Any) -> tuple[Floats, Floats]:
        """The Jacobian in U is symmetric, so a row is a column with the slopes applied last."""
        self._require_own_slope()
        block = []
        for i in effects:
            direction = _unit(self._market.size, i)
            request = Request(Mode.TANGENT, slope=Slope.AFTER, direction=direction)
            shares, change = self._totals(request)
            block.append(change[columns])
        return shares[effects, None], np.stack(block)

    def _columns_by_row(self, results: Floats) -> Mapping[str, Floats]:
        value = _ratio(results[1], results[0]) if self._elastic else results[1]
        return {"probability": results[0], _name(self._elastic): value}

    def _tables(self, request: Request, only: Ints | None, whole: bool) -> Iterator[pd.DataFrame]:
        if whole:
            require_room(self._market, None if only is None else len(only))
        return tables_by_row(self._market, request, self._columns_by_row, self._change, only=only)

    def own_tables(self, whole: bool) -> Iterator[pd.DataFrame]:
        return self._tables(self._own(), None, whole)

    def tables(
        self, whole: bool, causes: Ints | None, apart: bool, effects: Ints | None
    ) -> Iterator[pd.DataFrame]:
        """If the causes move `apart`, a column `of` names each."""
        if causes is None or not apart:
            yield from self._tables(self._moving(causes), effects, whole)
            return
        names = self._market.engine.tables.alternatives
        for j in causes:
            for table in self._tables(self._moving(j), effects, whole):
                yield table.assign(of=names[[j]].repeat(len(table)))


def _answer(
    method: Callable[..., T], columns: list[str], elastic: bool, market: Market, *options: Any
) -> T:
    return method(_Part(market, columns, elastic), *options)


class Responses:
    """Elasticities if `elastic`, else marginal effects, to one column or to several at once."""

    def __init__(self, demand: Demand, column: Any, elastic: bool) -> None:
        self._demand, self._elastic, self._name = demand, elastic, _name(elastic)
        self._columns = as_list(column, "`column`").tolist()

    def _question(self, method: Callable[..., T]) -> Callable[..., T]:
        """A method of `_Part`, as a function of a market."""
        return partial(_answer, method, self._columns, self._elastic)

    def _means(self, method: Callable[..., Any], *options: Any) -> tuple[Floats, ...]:
        markets = self._demand.markets
        return markets.means(markets.ask(self._question(method), *options))

    def _relative(self, shares: Floats, change: Floats) -> Floats:
        return _ratio(change, shares) if self._elastic else change

    def _series(self, method: Callable[..., Any], groups: Groups) -> pd.Series:
        return groups.series(self._relative(*map(groups.sum, self._means(method))), self._name)

    def own(self, by_situation: bool) -> pd.Series | pd.DataFrame:
        if by_situation:
            return self._demand.table(self._question(_Part.own_tables))
        return self._series(_Part.own, self._demand.groups(None))

    def table(self, of: Any, demand: Any, by: Any, by_situation: bool) -> pd.Series | pd.DataFrame:
        causes = None if of is None else find(self._demand, of, "of")
        effects = None if demand is None else find(self._demand, demand, "demand")
        if by is not None and (by_situation or effects is not None):
            raise InputError(
                "`by` groups the aggregate demand, and goes with neither `demand` nor"
                " `by_situation`."
            )
        if by_situation:
            own = partial(_Part.tables, causes=causes, apart=is_list(of), effects=effects)
            return self._demand.table(self._question(own))
        groups, names = self._demand.groups(by), self._demand.alternatives.rename("of")
        if causes is None and effects is None:
            return self._series(_Part.everywhere, groups)

        entries = len(groups.labels if effects is None else effects) * len(
            names if causes is None else causes
        )
        size = 16 * entries * len(self._demand.markets)
        require_memory(size, f"{entries:,} elasticities", "Use `jacobian`, which holds none.")
        rows = slice(None) if effects is None else effects
        columns = slice(None) if causes is None else causes
        if causes is not None and (effects is None or len(causes) <= len(effects)):
            options = causes, groups.code, len(groups.labels), rows
            block = self._relative(*self._means(_Part.columns, *options))
        else:
            block = self._relative(*self._means(_Part.rows, effects, columns))
        if causes is not None and not is_list(of):
            return pd.Series(block[:, 0], groups.labels[rows], name=self._name, copy=False)
        if effects is not None and not is_list(demand):
            return pd.Series(block[0], names[columns], name=self._name, copy=False)
        return pd.DataFrame(block, groups.labels[rows], names[columns], copy=False)


class _Tangent:
    def __init__(self, market: Market, column: Any, elastic: bool) -> None:
        self._market, self._change = market, Change()
        if column is not None:
            self._change = market.change(as_list(column, "`column`").tolist(), elastic)
        if self._change.network is not None:
            raise InputError(
                f"The network uses {show(column)}, so it belongs to no one alternative."
            )

    def shares(self) -> Floats:
        return self._market.shares()

    def along(self, direction: Floats, slope: Slope) -> Floats:
        return self._market.tangent(direction, self._change, slope)


def jacobian(demand: Demand, column: Any, elastic: bool) -> LinearOperator:
    parts = demand.markets.then(_Tangent, list(column) if is_list(column) else column, elastic)
    shares = parts.mean(parts.ask(_Tangent.shares))
    size = len(shares)
    factor = np.divide(1, shares, out=np.zeros(size), where=shares > 1e-300) if elastic else 1.0

    def along(direction: Floats, slope: Slope) -> Floats:
        return parts.mean(parts.ask(_Tangent.along, direction, slope))

    def vector(x: Any) -> Floats:
        x = np.ascontiguousarray(x, np.float64).ravel()
        if not np.isfinite(x).all():
            raise InputError("The vector has NaN or infinite entries.")
        return x

    return LinearOperator(
        (size, size),
        matvec=lambda x: factor * along(vector(x), Slope.BEFORE),
        rmatvec=lambda x: along(factor * vector(x), Slope.AFTER),
        dtype=np.float64,
    )


def diversion(demand: Demand, of: Any, column: Any, by: Any) -> pd.Series:
    gone = _unit(len(demand.alternatives), find(demand, of, "of"))
    gained = (
        _without(demand, gone, of) if column is None else _at_the_margin(demand, gone, of, column)
    )
    groups = demand.groups(by)
    ratios = groups.series(groups.sum(np.where(gone, 0, gained)), "diversion")
    return ratios if by is not None else ratios[gone == 0]


def _at_the_margin(demand: Demand, gone: Floats, of: Any, column: Any) -> Floats:
    """Each alternative's gain, for a unit that `of` loses to a small rise in its column."""
    change = jacobian(demand, column, elastic=False) @ gone
    if not (lost := -change @ gone):
        raise InputError(f"The demand for {show(of)} does not respond to {show(column)}.")
    return change / lost


def _without(demand: Demand, gone: Floats, of: Any) -> Floats:
    """Each alternative's gain, for a unit of the demand that `of` had."""
    before = demand.shares()
    lost = before @ gone
    if not lost > 0:
        raise InputError(
            f"{show(of)} has no demand to divert: it is unavailable, or its share is below 1e-307."
        )
    if lost > _SMALL_SHARE:
        gained = (demand.shifted(np.where(gone, -np.inf, 0)).shares() - before) / lost
    else:  # the integral of the derivative, as exp(U) shrinks by a factor t from 1 to 0

        def rate(t: float) -> Floats:
            return demand.shifted(np.log(t) * gone).tangent(gone) / (-t * lost)

        gained = quad_vec(rate, 0, 1, epsabs=1e-7, norm="max", quadrature="gk15")[0]
    return gained
