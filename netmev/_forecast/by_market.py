"""Each market's own shares and elasticities, over its consumers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.labels import as_list
from .._kernels.tables import Mode, Request, Slope
from .crowd import Crowd
from .demand import Demand, stacked
from .market import Market, Population


def each_market(demand: Demand, column: Any = None) -> pd.Series:
    """By (market, alternative): the shares, or their elasticities to each one's own `column`."""
    demand.require_weight()
    return stacked(demand.everyone.ask(_each_market, column))


def _each_market(market: Market, column: Any) -> pd.Series:
    if market.engine.tables.markets is None:
        raise InputError("`by_market` is for data from `ChoiceData.from_shares`.")
    crowd = Crowd(market, market.engine.tables)
    whole = Market(crowd.engine, Population(crowd.engine), crowd.point, crowd.offset)
    request, change, sums = Request(Mode.PROBABILITY), None, np.zeros(2 * len(crowd))
    if column is not None:
        if market.change(columns := as_list(column, "`column`").tolist(), True).network is not None:
            raise InputError(f"The network uses {column!r}, so it belongs to no one alternative.")
        request, change = Request(Mode.OWN, slope=Slope.AFTER), whole.change(columns, True)
    for point, weight in crowd.blocks():
        own = replace(request, weight=weight, sums=len(sums))
        sums += np.asarray(replace(whole, point=point).run_once(own, change).by_alternative)
    shares, slopes = sums.reshape(2, -1)
    if column is None:
        return pd.Series(shares, crowd.index(np.ones(len(crowd), bool)), name="share")
    sold = crowd.inside & (shares > 0)
    return pd.Series(slopes[sold] / shares[sold], crowd.index(sold), name="elasticity")
