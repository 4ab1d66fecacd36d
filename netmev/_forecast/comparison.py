"""Two scenarios side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._expressions.nodes import ONE, Node, make
from .._ground.arrays import Floats, Ints, starts
from .._ground.errors import InputError, counted, labels
from .._ground.labels import kind_of, positions
from .demand import Demand, stacked
from .formulas import Formulas
from .market import Market
from .tastes import Tastes, columns_in, percent


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What changes from a base to a scenario.

    shares: `base`, `scenario`, `change` and `relative_change`, by alternative or group.
    surplus_by_situation: the change in logsum, over the marginal utility of money if one was given.
        In a mixed model it is the mean of that ratio over the draws and classes.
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


def compare(base: Demand, scenario: Demand, by: Any, money: Any, formulas: Formulas) -> Comparison:
    sides = []
    for demand in base, scenario:
        groups = demand.groups(by)
        sides.append(groups.series(groups.sum(demand.shares()), "share"))
    place = positions(sides[1].index, sides[0].index, "the scenario", "the base")
    if kind_of(sides[1].index) != kind_of(sides[0].index):  # "01001" may stand for 1001
        own, known = (side.index.to_numpy(object) for side in sides[::-1])
        sides[1].index = pd.Index(np.where(place < 0, own, known[place]), name=sides[0].index.name)
    index = sides[0].index.append(sides[1].index.difference(sides[0].index, sort=False))
    before, after = (side.reindex(index, fill_value=0.0) for side in sides)
    shares = pd.DataFrame({"base": before, "scenario": after, "change": after - before})
    shares["relative_change"] = shares["change"] / before.where(before > 0)

    root = formulas.in_tastes(1 if money is None else money, "`money`")
    base = base.using(columns_in(formulas, [root]))
    cases = _Cases(base), _Cases(scenario)
    situations, other, weight = cases[0].labels, cases[1].labels, cases[0].weight
    place = np.arange(len(situations))
    if not situations.equals(other):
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
    surplus = _surplus(*cases, place, root, formulas)
    total = float(weight[weight > 0] @ surplus[weight > 0])
    by_case = pd.Series(surplus, situations.rename("situation"), name="surplus")
    return Comparison(shares, base.in_order(by_case), total / float(weight.sum()), total)


class _Cases:
    """Those of all parts of a population, one after another."""

    def __init__(self, demand: Demand) -> None:
        self.markets = demand.everyone
        found = self.markets.ask(_weights)
        self.start, whole = starts(np.array([len(x) for x in found])), stacked(found)
        self.labels, self.weight = whole.index, whole.to_numpy()

    def in_money(self, case: Ints, tastes: Tastes) -> Floats:
        """`_in_money`, for rows that are each sent to the part that has their case."""
        if len(self.markets) == 1:
            return self.markets.ask_one(_in_money, case, tastes)
        part = np.searchsorted(self.start, case, side="right") - 1
        rows = [np.flatnonzero(part == i) for i in range(len(self.markets))]
        own = [(case[x] - self.start[i], tastes.take(x)) for i, x in enumerate(rows)]
        found = np.empty((2, len(case)))
        found[:, np.concatenate(rows)] = np.hstack(self.markets.ask_each(_in_money, own))
        return found


def _weights(market: Market) -> pd.Series:
    return pd.Series(market.population.by_case, market.population.labels, copy=False)


def _tastes(market: Market, formulas: Formulas, money: Node) -> tuple[Tastes, Tastes | None]:
    """By row; and by kind of chooser, if it depends on draws and anyone counts."""
    tastes = Tastes(formulas, [money], "`money`", market)
    is_needed = tastes.dimensions and market.population.total > 0
    return tastes, tastes.condensed(market) if is_needed else None


def _surplus(
    base: _Cases, scenario: _Cases, place: Ints, money: Node, formulas: Formulas
) -> Floats:
    """By the base's case, which is the scenario's at `place`: E[change in logsum / money]."""
    parts, kinds = zip(*base.markets.ask(_tastes, formulas, money), strict=True)
    tastes = Tastes.joined(parts)
    _check_money(Tastes.pooled([x for x in kinds if x]) if tastes.dimensions else tastes, formulas)
    case = np.concatenate([x.case + first for x, first in zip(parts, base.start, strict=False)])
    lost = place[case] < 0
    before, level = base.in_money(case, tastes)
    after, new_level = scenario.in_money(np.maximum(place[case], 0), tastes)
    with np.errstate(invalid="ignore", divide="ignore"):
        if (abs(new_level - level) > 1e-9 * abs(level))[~lost].any():
            formulas.cautions.append(
                "The scenario changes people's classes or draws, on which `money` depends, so the"
                " surplus depends on the arbitrary level of utility. Keep the persons and the"
                " columns of class membership as in the base."
            )
        surplus = np.where(lost, np.nan, after - before)
        weight = np.where(base.weight[case] > 0, tastes.weight, 1)
        total = np.bincount(case, np.where(weight > 0, weight * surplus, 0), len(place))
        return total / np.bincount(case, weight, len(place))


@np.errstate(invalid="ignore", divide="ignore")
def _in_money(market: Market, case: Ints, tastes: Tastes) -> Floats:
    """(2, rows of `tastes`), each of which faces that case: E[logsum / m] and E[1 / m]."""
    if not len(case):
        return np.zeros((2, 0))
    situation = market.engine.arrangement.solved_as[case]
    if not tastes.dimensions:  # m comes out of the mean
        [money] = tastes.values(tastes.roots, np.arange(len(situation)), np.zeros((0, 0)))
        return np.array([market.logsums()[situation] / money, 1 / money])
    group, rows = tastes.distinct(situation)
    own, sums = situation[rows], np.zeros((2, len(rows)))
    for block, draws, probability, logsum in market.logsums_by_draw():
        inside, count = np.flatnonzero((own >= block.start) & (own < block.stop)), logsum.shape[1]
        for some in np.array_split(inside, 1 + len(inside) * count // (1 << 20)):
            at = own[some] - block.start
            values = draws[np.ix_(tastes.dimensions, at)].reshape(len(tastes.dimensions), -1)
            money = tastes.values(tastes.roots, rows[some].repeat(count), values)[0].reshape(
                -1, count
            )
            part = probability[at] / np.where(np.isfinite(money) & (money != 0), money, np.nan)
            sums[:, some] += np.where(probability[at] > 0, [part * logsum[at], part], 0).sum(axis=2)
    return sums[:, group]


def _check_money(tastes: Tastes, formulas: Formulas) -> None:
    """A wrong sign is the user's slip if it is not a matter of taste, or if most people have it."""
    if tastes.dimensions:
        [money], weight = tastes.sample()
        slip = weight[money < 0].sum() > 0.5 + 1e-9 or not (money > 0).any()
    else:
        [money] = tastes.values(tastes.roots, np.arange(len(tastes.case)), np.zeros((0, 0)))
        slip = not (money > 0).all()
    if slip or not np.isfinite(money).all():
        worst = money.min() if np.isfinite(money).all() else money[~np.isfinite(money)][0]
        raise InputError(
            f"`money` is the marginal utility of money, and must be positive, not {worst:g}."
            " For a cost coefficient b_cost, write '-b_cost'."
        )
    if (money == 0).any():
        trouble = f"is zero for {percent(weight[money == 0].sum())} of the population, so the"
        trouble += " surplus is not defined"
    elif not tastes.has_mean(make("div", ONE, *tastes.roots)):
        trouble = "can be zero or change sign, so the surplus need have no mean, and a few draws"
        trouble += " can decide this one"
    elif (money < 0).any():
        trouble = f"changes sign: it is negative for {percent(weight[money < 0].sum())} of the"
        trouble += " population, whose gains count as losses"
    else:
        return
    formulas.cautions.append(
        f"`money` {trouble}. Give the cost a coefficient of one sign, such as LogNormal(sign=-1)."
    )
