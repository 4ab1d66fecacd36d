"""Partitions that the workers read for themselves. Each joins its files into one ChoiceData."""

import posixpath
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
import pandas as pd

from .._data.choice_data import ChoiceData, tables_of
from .._data.control import FirstStage, Regression, Rows, regress
from .._data.outside import appended, put_labels
from .._data.tables import Table, Tables
from .._ground.arrays import starts
from .._ground.errors import InputError, counted, listing, show
from .._ground.labels import column_of, has_column, key_columns, key_of
from .._likelihood.sample import Keys
from .parquet import Listing, Location, balance, list_files, with_index
from .source import Needs, names_used, near_misses, union
from .team import Stage, Team

_KEYS = (
    "situation",
    "alternative",
    "person",
    "choice",
    "chosen",
    "count",
    "cluster",
    "rank",
    "worst",
)


@dataclass(frozen=True)
class Files:
    """The arguments of ChoiceData.from_<layout>, with locations in place of some frames."""

    layout: str
    lead: str  # the argument that is partitioned
    locations: dict[str, Location]  # the lead's among them
    options: dict[str, Any]
    changes: tuple[tuple[str, Any], ...] = ()  # methods of ChoiceData, each with its argument
    sorted_output = True

    def load(self, team: Team, needs: Needs) -> Stage:
        listings = team.run(_list, self.locations, self.lead)
        whole = listings[self.lead]
        changes, names = self._needed_changes(needs.names)
        names += self._key_names()
        own = balance([file.rows for file in whole.files], team.threads)
        frames = Stage(
            team,
            [i for i, files in enumerate(own) if files],
            lambda i: partial(_read, self, listings | {self.lead: whole.only(own[i])}, names),
        )
        if self.options["outside"] is not None and self.unchosen(team):
            raise InputError(
                "Workers see only the situations that have choices, so they cannot tell where"
                " nothing was chosen. Use a long or wide table, or `PartitionedData.from_data`."
            )
        person, situation = self.options["person"], self.options.get("situation")
        panel = needs.persons and person is not None
        if self.layout != "wide" and (self.lead != "choices" or (needs.situations and not panel)):
            if situation is not None:
                frames.combine(partial(_labels_by_file, situation), partial(_apart, "situation"))
            elif len(whole.files) > 1:
                raise InputError(
                    "Without `situation`, all files hold the same situation, and this needs each"
                    " situation within one file. Give `situation` or `person`, or use one machine."
                )
        if panel:
            frames.combine(partial(_labels_by_file, person), partial(_apart, "person"))
        if needs.persons and (cluster := self.options["cluster"]) is not None:
            frames.combine(partial(_labels_by_file, cluster), partial(_apart, "cluster"))
        everything = frames.combine(_alternatives, union) if self.layout == "long" else None
        data = frames.then(_build, everything)
        for method, argument in changes:
            if method == "control":
                data = _controlled(data, argument, needs.persons)
            else:
                data = data.then(_changed, method, argument)
        return data

    def in_order(self, by_case: pd.Series, by_choice: bool) -> pd.Series:
        return by_case.sort_index()

    def unchosen(self, team: Team) -> list[pd.Index]:
        key = self.options.get("situation")
        for name in ("situations", "offers") if key is not None and self.lead == "choices" else ():
            if name in self.locations:
                return [team.run(_all_situations, self.locations[name], key, name)]
            if self.options[name] is not None:
                return [key_of(self.options[name], key, name).unique()]
        return []

    def keys(self) -> Keys:
        return partial(_keys, self.layout, key_columns(self.options["cluster"]))

    def _needed_changes(self, names: list[Any]) -> tuple[list[tuple[str, Any]], list[Any]]:
        """Without the first stages whose residuals nothing uses; and the names with theirs."""
        changes, names = list[tuple[str, Any]](), list(names)
        for method, argument in reversed(self.changes):
            if method == "control" and argument.name not in names:
                continue
            texts = [*argument, *argument.values()] if method == "assign" else []
            names += chain(*map(names_used, argument.texts if method == "control" else texts))
            changes.insert(0, (method, argument))
        return changes, names

    def _key_names(self) -> list[Any]:
        """What the keys, the availability and the weight use."""
        names = key_columns(*map(self.options.get, _KEYS))
        available = self.options["available"]
        texts = [*(available.values() if isinstance(available, Mapping) else [available])]
        return [*names, *chain(*map(names_used, [*texts, self.options["weight"]]))]


@dataclass(frozen=True)
class Frames:
    """One worker's rows."""

    source: Files
    frames: dict[str, pd.DataFrame]
    listing: Listing  # of the lead


def _list(locations: dict[str, Location], lead: str) -> dict[str, Listing]:
    listings = {name: list_files(location) for name, location in locations.items()}
    return listings | {lead: with_index(listings[lead])}


def _read(source: Files, listings: dict[str, Listing], names: list[Any]) -> Frames:
    """The other tables by situation give only the rows of the lead's situations."""
    texts = [name for name in names if isinstance(name, str)]
    stored = [name for x in listings.values() for name in x.schema.names]
    wanted = [*texts, *near_misses(texts, stored)]
    lead, key = listings[source.lead], source.options.get("situation")
    roles = "situation", "choice", "chosen", "count", "rank", "worst"
    for name in key_columns(*map(source.options.get, roles)):
        column_of(pd.DataFrame(columns=lead.schema.names), name, source.lead)
    frames = {source.lead: lead.read(wanted)}
    if "alternatives" in listings:
        frames["alternatives"] = listings["alternatives"].read(wanted)
    for name in ("situations", "offers") if source.layout == "tables" else ():
        if name != source.lead and (name in listings or source.options[name] is not None):
            here = None if key is None else key_of(frames[source.lead], key, source.lead).unique()
            frame = source.options[name]
            if name in listings:
                frame = listings[name].read(wanted, key, here)
            elif here is not None:
                frame = frame[key_of(frame, key, name).isin(here)]
            frames[name] = frame
    return Frames(source, frames, lead)


def _keys(layout: str, cluster: list[Any], tables: Tables) -> list[pd.Index]:
    choices = tables.choices
    assert choices is not None
    if cluster:
        rows: dict[Table, Any] = {Table.CHOICES: slice(None), Table.SITUATIONS: choices.situation}
        rows[Table.OFFERS] = tables.menu_start[tables.menu[choices.situation]]
        return [
            pd.Index(x.series)[rows[table]] for table, x in (tables.columns[x] for x in cluster)
        ]
    if layout != "long":
        return [choices.index]
    # One machine sorts the situations, and puts those in which nothing was chosen last.
    return [pd.Index(~tables.inside[choices.alternative]), tables.situations[choices.situation]]


def _all_situations(location: Location, key: Any, name: str) -> pd.Index:
    return key_of(list_files(location).read([key]), key, name).unique()


def _labels_by_file(key: Any, own: Frames) -> list[tuple[str, pd.Index]]:
    lead, situations = own.source.lead, own.frames.get("situations")
    frame = own.frames[lead]
    if not has_column(frame, key) and situations is not None and has_column(situations, key):
        by = own.source.options["situation"]  # the person is a column of the situations
        person = pd.Series(
            key_of(situations, key, "situations"), key_of(situations, by, "situations")
        )
        found = pd.Index(person[~person.index.duplicated()].reindex(key_of(frame, by, lead)))
    else:
        found = key_of(frame, key, lead)
    files = own.listing.files
    first = starts(np.array([file.rows for file in files]))
    return [(x.path, found[first[i] : first[i + 1]].unique().dropna()) for i, x in enumerate(files)]


def _apart(kind: str, *parts: list[tuple[str, pd.Index]]) -> None:
    paths, found = zip(*sorted(chain(*parts), key=itemgetter(0)), strict=True)
    every = found[0].append(list(found[1:]))
    split = every[every.duplicated()].unique()
    if not len(split):
        return
    folder = posixpath.commonpath(paths)
    names = [show(posixpath.relpath(path, folder)) for path in paths]
    file = np.repeat(np.arange(len(paths)), [len(x) for x in found])
    shown = (
        f"{show(x)} in {' and '.join(names[i] for i in file[every.isin([x])][:2])}" for x in split
    )
    raise InputError(
        f"Each {kind} must lie within one file, but"
        f" {counted(len(split), f'{kind} is', f'{kind}s are')} in several"
        f" ({listing(shown, len(split), '; ')}). Write the files again, divided by {kind}."
    )


def _alternatives(own: Frames) -> pd.Index:
    return key_of(own.frames["frame"], own.source.options["alternative"], "frame").unique()


def _build(alternatives: pd.Index | None, own: Frames) -> ChoiceData:
    source = own.source
    data = getattr(ChoiceData, f"from_{source.layout}")(**source.options | own.frames)
    return data if alternatives is None else ChoiceData(_widened(tables_of(data), alternatives))


def _changed(method: str, argument: Any, data: ChoiceData) -> ChoiceData:
    return data.assign(**argument) if method == "assign" else data.without(argument)


def _controlled(data: Stage, stage: FirstStage, estimating: bool) -> Stage:
    """One worker regresses on the distinct rows of all."""
    rows = data.then(_first_stage_rows, stage)
    regression = rows.combine(attrgetter("distinct"), partial(regress, stage))
    if estimating:
        regression.warn_if_weak(stage.column)
    return rows.then(_with_residual, regression)


def _first_stage_rows(stage: FirstStage, data: ChoiceData) -> Rows:
    if (rows := Rows(stage, tables_of(data))).table == Table.ALTERNATIVES:
        raise InputError(
            "This first stage has only columns of the alternatives, which every worker would count."
            " Use `PartitionedData.from_data`."
        )
    return rows


def _with_residual(regression: Regression, rows: Rows) -> ChoiceData:
    return ChoiceData(rows.with_residual(regression))


def _widened(tables: Tables, alternatives: pd.Index) -> Tables:
    """A long table that also lists the alternatives that only other partitions offer."""
    outside, choices = tables.outside_label, tables.choices
    if outside is not None:
        if outside in alternatives:
            raise InputError(
                f"In partitioned data the outside good {show(outside)} may have no rows. Drop them,"
                " or use `PartitionedData.from_data`."
            )
        alternatives = appended(alternatives, outside, "`outside`")
    place = alternatives.get_indexer(tables.alternatives)
    tables = replace(
        tables,
        alternatives=alternatives,
        offer_alternative=place[tables.offer_alternative].astype(np.int32),
        columns=tables.columns.copy(),
        outside=None if outside is None else np.arange(len(alternatives)) == len(alternatives) - 1,
        choices=choices and replace(choices, alternative=place[choices.alternative]),
    )
    put_labels(tables)
    return tables
