"""Cuts data in the client's memory into partitions of about equal work."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData, tables_of
from .._data.layout import Layout
from .._data.ranks import STEP
from .._data.selection import take
from .._data.tables import LABEL, Catalogue, Table, Tables
from .._expressions.nodes import names_in
from .._ground.arrays import Floats, Ints
from .._ground.labels import row_labels
from .._likelihood.sample import Keys
from .source import Needs, near_misses
from .team import Stage, Team

_SITUATION_COST = 8  # in alternatives
_ROW = "row of all choices"


class Slices:
    sorted_output = False

    def __init__(self, data: ChoiceData) -> None:
        self.data = data

    def load(self, team: Team, needs: Needs) -> Stage:
        tables, choices = tables_of(self.data), tables_of(self.data).choices
        wanted = [*needs.names, *names_in(tables.available), LABEL, STEP]
        for control in tables.controls if needs.persons else ():
            wanted += control.errors if control.name in wanted else ()
        names = [name for name in dict.fromkeys(wanted) if name in tables.columns]
        hints = near_misses(wanted, list(tables.columns))
        cost = Layout.of(tables).sizes + _SITUATION_COST

        # A unit is a cluster, a person, a row of `choices`, or else a situation.
        unit = None
        if choices is not None:
            counts = choices.weighted_count > 0
            own = any(tables.columns[name][0] == Table.CHOICES for name in names)
            if needs.persons and (choices.group is not None or (own and not needs.situations)):
                unit = np.arange(len(counts)) if choices.group is None else choices.group
                cost = np.bincount(unit, cost[choices.situation] * counts)
            elif needs.persons or own:
                cost = cost * (np.bincount(choices.situation, counts, len(cost)) > 0)
            if not needs.persons:  # a forecast may be labelled by these rows
                tables = replace(tables, choices=replace(choices, index=row_labels(choices.index)))
        if tables.markets is None:
            member = _cut(cost, team.threads)
        else:  # each stays whole
            member = _cut(np.bincount(tables.menu, cost), team.threads)[tables.menu]

        def work(i: int) -> partial[ChoiceData]:
            rows = np.zeros(0, np.intp)
            if choices is not None:
                rows = np.flatnonzero(member[choices.situation if unit is None else unit] == i)
            situations = np.flatnonzero(member == i)
            if choices is not None and unit is not None:
                situations = np.unique(choices.situation[rows])
            part = _take(tables, situations, rows, names, hints)
            if needs.persons and choices is not None and choices.group is None:
                part.columns.put(Table.CHOICES, _ROW, rows)
            return partial(ChoiceData, part)

        return Stage(team, np.unique(member).tolist(), work)

    def in_order(self, by_case: pd.Series, by_choice: bool) -> pd.Series:
        choices = tables_of(self.data).choices
        if choices is None or not by_choice:
            return by_case
        return by_case.reindex(row_labels(choices.index).rename(by_case.index.name))

    def unchosen(self, team: Team) -> list[pd.Index]:
        return []

    def keys(self) -> Keys:
        return _keys


def _keys(tables: Tables) -> list[pd.Index]:
    assert tables.choices is not None
    cluster = tables.choices.cluster  # a slice keeps its codes
    return [pd.Index(tables.columns[_ROW][1].numbers if cluster is None else cluster)]


def _cut(cost: Floats, threads: list[int]) -> Ints:
    """Each unit's member: consecutive runs, with costs in proportion to the members' threads.
    A unit that costs nothing goes with a neighbour."""
    ends = np.cumsum(threads[:-1]) * (cost.sum() / sum(threads))
    member = np.searchsorted(ends, np.cumsum(cost) - cost / 2)
    return np.maximum.accumulate(np.where(cost > 0, member, member[np.argmax(cost > 0)]))


def _take(
    tables: Tables, situations: Ints, rows: Ints, names: list[str], hints: list[str]
) -> Tables:
    """Some situations in increasing order, some rows of `choices` in them, and some columns."""
    part, columns = take(tables, situations, rows), Catalogue()
    columns.add_frame(Table.ALTERNATIVES, pd.DataFrame(columns=hints))
    for name in names:
        table, column = part.columns[name]
        columns.put(table, name, column.series)
    return replace(part, columns=columns)
