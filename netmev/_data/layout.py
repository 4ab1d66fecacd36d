"""The rows that the kernels see: some situations, each with a menu of offers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._ground.arrays import Bools, Ints, distinct, ranges, run_sums, starts
from .._ground.errors import listing, show
from .._kernels.runs import group_rows, group_runs
from .._kernels.tables import Level, Rows
from .columns import Column
from .tables import Table, Tables

_LEVELS = {
    Table.ALTERNATIVES: Level.ALTERNATIVE,
    Table.SITUATIONS: Level.SITUATION,
    Table.OFFERS: Level.OFFER,
    Table.CHOICES: Level.SITUATION,
}


@dataclass(frozen=True)
class Layout:
    """Situations as the kernels number them: the user's, or a selection with fewer offers."""

    tables: Tables
    situation_row: Ints  # (situations): the row of the user's situations
    choice_row: Ints | None  # (situations): the row of `choices` whose columns apply, or -1
    menu: Ints  # (situations)
    menu_start: Ints  # (menus + 1)
    offer_alternative: Ints  # (offers)
    offer_row: Ints | None = None  # (offers): the row of the user's offers, if it differs

    @classmethod
    def of(cls, tables: Tables) -> Layout:
        """All the user's situations, as they stand."""
        every = np.arange(len(tables.situations))
        return cls(tables, every, None, tables.menu, tables.menu_start, tables.offer_alternative)

    @classmethod
    def by_choice(cls, tables: Tables) -> Layout:
        """A situation for each row of `choices`."""
        assert tables.choices is not None
        situation = tables.choices.situation
        return replace(cls.of(tables).take(situation), choice_row=np.arange(len(situation)))

    def __len__(self) -> int:
        return len(self.menu)

    @cached_property
    def sizes(self) -> Ints:
        """The number of offers in each situation."""
        return np.diff(self.menu_start)[self.menu]

    @cached_property
    def rows(self) -> Rows:
        return Rows(starts(self.sizes), self.menu_start[self.menu], self.offer_alternative)

    @property
    def row_count(self) -> int:
        return int(self.rows.row_start[-1])

    @property
    def offer_of_row(self) -> Ints:
        return ranges(self.rows.offer_start, self.sizes)

    def length(self, level: Level) -> int:
        """The number of entries in an array of that level."""
        if level == Level.ROW:
            return self.row_count
        return len((self.tables.alternatives, self.menu, self.offer_alternative)[level])

    def column(self, name: str) -> tuple[Level, Column]:
        table, column = self.tables.columns[name]
        return _LEVELS[table], column

    def arrange(self, name: str, values: NDArray[Any], missing: Any = np.nan) -> NDArray[Any]:
        """Values that follow the rows of the column's table, in this layout's order."""
        table = self.tables.columns[name][0]
        if table == Table.CHOICES:
            assert self.choice_row is not None
            return np.where(self.choice_row >= 0, values[self.choice_row], missing)
        if table == Table.SITUATIONS:
            return values[self.situation_row]
        return values if table != Table.OFFERS or self.offer_row is None else values[self.offer_row]

    def take(self, situations: Ints) -> Layout:
        """These situations, which may repeat. The menus stay as they are."""
        return replace(
            self,
            situation_row=self.situation_row[situations],
            choice_row=None if self.choice_row is None else self.choice_row[situations],
            menu=self.menu[situations],
        )

    def with_menus(self, menu: Ints, sizes: Ints, offers: Ints) -> Layout:
        """New menus of the given sizes, made of the present offers."""
        return replace(
            self,
            menu=menu,
            menu_start=starts(sizes),
            offer_alternative=self.offer_alternative[offers],
            offer_row=offers if self.offer_row is None else self.offer_row[offers],
        )

    def keep_offers(self, keep: Bools) -> Layout:
        if keep.all():
            return self
        return self.with_menus(self.menu, run_sums(keep, self.menu_start), np.flatnonzero(keep))

    def drop_unused_menus(self) -> Layout:
        used, menu = distinct(self.menu, len(self.menu_start) - 1)
        if len(used) == len(self.menu_start) - 1:
            return self
        sizes = np.diff(self.menu_start)[used]
        return self.with_menus(menu, sizes, ranges(self.menu_start[used], sizes))

    def merge_identical(self, names: Iterable[str]) -> tuple[Layout, Ints]:
        """One situation for each distinct menu and values of the named columns, and for each
        present situation the one that stands for it."""
        keys: dict[Level, list[NDArray[Any]]] = {level: [] for level in Level}
        for name in names if len(self) > 1 else ():
            level, column = self.column(name)
            if level != Level.ALTERNATIVE:
                keys[level].append(self.arrange(name, column.fingerprint, -1))
        menu_group, _ = group_runs([self.offer_alternative, *keys[Level.OFFER]], self.menu_start)
        group, first = group_rows([menu_group[self.menu], *keys[Level.SITUATION]], len(self))
        return self.take(first).drop_unused_menus(), group

    def where(self, rows: Ints) -> dict[Level, Ints]:
        """For some rows, their index at every level."""
        situation = np.searchsorted(self.rows.row_start, rows, side="right") - 1
        offer = self.rows.offer_start[situation] + rows - self.rows.row_start[situation]
        return dict(
            zip(Level, (self.offer_alternative[offer], situation, offer, rows), strict=True)
        )

    def find(self, situation: Ints, alternative: Ints) -> Ints:
        """The row of each alternative in its situation, or -1 if it is not on offer there."""
        count = len(self.tables.alternatives)
        menus = len(self.menu_start) - 1
        if len(self.offer_alternative) == menus * count:
            return situation * count + alternative
        keys = (
            np.repeat(np.arange(menus) * count, np.diff(self.menu_start)) + self.offer_alternative
        )
        wanted = self.menu[situation] * count + alternative
        if menus * count <= 16 * len(wanted):  # a table is quicker than so many searches
            table = np.zeros(menus * count, np.int32 if len(keys) < 2**31 else np.int64)
            table[keys] = np.arange(1, len(keys) + 1, dtype=table.dtype)
            offer = table[wanted] - 1
            found = offer >= 0
        else:
            offer = np.searchsorted(keys, wanted)
            found = np.append(keys, -1)[offer] == wanted
        shift = self.rows.row_start[:-1] - self.rows.offer_start
        return np.where(found, shift[situation] + offer, -1)

    def blocks(self, rows: int = 1 << 21) -> Iterator[range]:
        """Runs of situations with at most `rows` rows, or of one situation."""
        row_start, first = self.rows.row_start, 0
        while first < len(self):
            last = int(np.searchsorted(row_start, row_start[first] + rows, side="right")) - 1
            yield range(first, max(last, first + 1))
            first = max(last, first + 1)

    def name_situations(self, situations: Ints) -> str:
        shown = self.tables.situations[self.situation_row[situations[:5]]]
        return listing(map(show, shown), len(situations))

    def name_rows(self, situation: Ints, alternative: Ints, total: int | None = None) -> str:
        """As in: situation 17: 'car'; 212: 'air'."""
        pairs = zip(
            self.tables.situations[self.situation_row[situation[:5]]],
            self.tables.alternatives[alternative[:5]],
            strict=True,
        )
        shown = (f"{show(s)}: {show(a)}" for s, a in pairs)
        return "situation " + listing(shown, total or len(situation), "; ")
