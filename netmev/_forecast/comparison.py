"""Two scenarios side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._data.layout import Layout
from .._data.scope import Scope
from .._errors import InputError, counted, labels
from .._expressions.evaluate import evaluate
from .._labels import kind_of, positions
from .._likelihood.terms import by_situation
from .formulas import bind_formula
from .groups import groups_of
from .market import Market


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What changes from a base to a scenario.

    shares: `base`, `scenario`, `change` and `relative_change`, by alternative or group.
    surplus_by_situation: the change in logsum, over the marginal utility of money if one was given.
    surplus: its mean for one choice, with the base's weights. `total_surplus` is its sum.
    """

    shares: pd.DataFrame
    surplus_by_situation: pd.Series
    surplus: float
    total_surplus: float

    def __repr__(self) -> str:
        return (
            f"{self.shares}\n\nChange in consumer surplus: {self.surplus:.6g} a choice,"
            f" {self.total_surplus:,.6g} in all"
        )


def compare(base: Market, scenario: Market, by: Any, money: Any, params: pd.Series) -> Comparison:
    sides = []
    for market in base, scenario:
        groups = groups_of(market.engine.tables, by)
        sides.append(groups.series(groups.sum(market.shares()), "share"))
    place = positions(sides[1].index, sides[0].index, "the scenario", "the base")
    if kind_of(sides[1].index) != kind_of(sides[0].index):  # "01001" may stand for 1001
        own, known = (side.index.to_numpy(object) for side in sides[::-1])
        sides[1].index = pd.Index(np.where(place < 0, own, known[place]), name=sides[0].index.name)
    index = sides[0].index.append(sides[1].index.difference(sides[0].index, sort=False))
    before, after = (side.reindex(index, fill_value=0.0) for side in sides)
    shares = pd.DataFrame({"base": before, "scenario": after, "change": after - before})
    shares["relative_change"] = shares["change"] / before.where(before > 0)

    situations, weight = base.population.labels, base.population.by_case
    logsums = [market.logsums()[market.engine.arrangement.solved_as] for market in (base, scenario)]
    if not situations.equals(scenario.population.labels):
        other = scenario.population.labels
        place = (
            positions(situations, other, "the base", "the scenario")
            if other.is_unique
            else np.full(len(situations), -1)
        )
        missing = situations[(place < 0) & (weight > 0)]
        if len(missing):
            raise InputError(
                "Surplus compares the same situations, but the scenario lacks"
                f" {counted(len(missing), 'of them', 'of them')} ({labels(missing)}). For other"
                " people, call `shares` on each."
            )
        logsums[1] = np.where(place < 0, np.nan, logsums[1][place])
    with np.errstate(invalid="ignore"):
        surplus = (logsums[1] - logsums[0]) / _marginal_utility(base, money, params)
    total = float(weight[weight > 0] @ surplus[weight > 0])
    by_case = pd.Series(surplus, situations.rename("situation"), name="surplus")
    return Comparison(shares, by_case, total / base.population.total, total)


def _marginal_utility(base: Market, money: Any, params: pd.Series) -> Floats:
    if money is None:
        return np.ones(1)
    engine = base.engine
    scope = Scope(
        Layout.by_choice(engine.tables)
        if engine.arrangement.by_choice
        else Layout.of(engine.tables)
    )
    node = bind_formula(money, "`money`", engine.spec, params.index, scope)
    [value] = evaluate([by_situation(node, scope, "`money`")], None, params.to_numpy())
    if not (np.isfinite(value) & (value > 0)).all():
        raise InputError(
            f"`money` is the marginal utility of money, and must be positive, not {value.min():g}."
            " For a cost coefficient b_cost, write '-b_cost'."
        )
    return value
