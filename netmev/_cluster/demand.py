"""A model's demand on all partitions."""

import copy
import os
from collections.abc import Hashable, Iterable
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from .._data.choice_data import ChoiceData, tables_of
from .._data.tables import Tables
from .._engine.compiler import Compiler
from .._forecast.demand import Chunks, Demand, whole_table
from .._forecast.groups import Groups, groups_of
from .._forecast.market import Market
from .._forecast.setting import Setting
from .._ground.errors import InputError, require_type, show
from .._ground.labels import key_columns
from . import parquet
from .divided import OnWorkers
from .placement import Placed, place
from .source import Needs, Source, names_used
from .team import Stage, Team


class Loaded:
    """One model compiled for the workers' data, whatever its parameters' values."""

    def __init__(self, team: Team, source: Source, setting: Setting) -> None:
        self.team, self.source = team, source
        self._compiler, self._names = setting.compiler, _quality_names(setting)
        self._plain = self._with(())
        self._wider: tuple[tuple[str, ...], Stage] = (), self._plain

    def serves(self, setting: Setting) -> bool:
        return setting.compiler is self._compiler and _quality_names(setting) == self._names

    def _with(self, names: tuple[str, ...]) -> Stage:
        placed = place(self.team, self.source, self._compiler.spec, False, [*self._names, *names])
        return placed.then(_compiled)

    def with_columns(self, names: tuple[str, ...]) -> Stage:
        """The data are read again for further columns. The last such copy is kept."""
        if not set(names) <= set(self._wider[0]):
            self._wider = names, self._with(names)
        return self._wider[1] if names else self._plain


class ClusterDemand(Demand):
    """`data` are the user's, from which scenarios are made."""

    everyone: OnWorkers[Market]
    _path: Any = None

    def __init__(
        self, loaded: Loaded, setting: Setting, data: Any, names: tuple[str, ...] = ()
    ) -> None:
        self.loaded, self.setting = loaded, setting
        # Each worker has a compiler of its own, which keeps its engines.
        values = {x.name: getattr(setting, x.name) for x in fields(setting) if x.init}
        del values["compiler"]
        markets = OnWorkers.of(loaded.with_columns(names), _market, values)
        totals, self._by_choice = zip(*markets.ask(_population), strict=True)
        super().__init__(markets.weighing([x / (sum(totals) or 1) for x in totals]), data)

    def using(self, terms: Iterable[Any]) -> Demand:
        names = tuple(dict.fromkeys(name for term in terms for name in names_used(term)))
        return ClusterDemand(self.loaded, self.setting, self.data, names) if names else self

    def groups(self, by: Any) -> Groups:
        if by is None or not isinstance(by, Hashable):
            return super().groups(by)
        loaded = self.loaded.source.load(self.loaded.team, Needs([str(by)]))
        known = pd.concat(loaded.ask(_column_groups, by)).reset_index().drop_duplicates()
        if known.iloc[:, 0].duplicated().any():
            raise InputError(
                f"`by` must have one value for each alternative, but {show(by)} varies between"
                " situations."
            )
        tables = replace(Tables.complete(self.alternatives, pd.Index([0])), outside=self.outside)
        groups = pd.Series(known.iloc[:, 1].array, known.iloc[:, 0], name=by)
        return groups_of(tables, groups.reindex(tables.alternatives[tables.inside]))

    def in_order(self, by_case: pd.Series) -> pd.Series:
        self._require_one_labelling()
        return self.loaded.source.in_order(by_case, self._by_choice[0])

    def writing_to(self, path: Any) -> "ClusterDemand":
        other = copy.copy(self)
        vars(other).update(_path=path)
        return other

    def table(self, chunks: Chunks) -> list[Any]:
        """A future for each partition, or the files that they wrote."""
        self._require_one_labelling()
        if self._path is None:
            return self.everyone.futures(whole_table, chunks)
        require_type(self._path, str | os.PathLike, "path", "the path of a folder")
        folder = str(parquet.locate(self._path, "path"))
        self.loaded.team.run(parquet.require_empty, folder)
        names = [f"part-{i:05}.parquet" for i in range(len(self.everyone))]
        written = self.everyone.ask_each(_write, [(chunks, folder, name) for name in names])
        return [f"{folder}/{name}" for name, x in zip(names, written, strict=True) if x]

    def _require_one_labelling(self) -> None:
        if len(set(self._by_choice)) > 1:
            raise InputError(
                "The model uses a column of `choices` that varies within situations in only some"
                " partitions, so the results would be by choice in those and by situation in the"
                " rest. Give each choice a situation of its own."
            )


def _quality_names(setting: Setting) -> list[str]:
    """The columns by which a fit to shares finds each offer's quality."""
    if (qualities := setting.qualities) is None:
        return []
    return [
        x for text in [*key_columns(qualities.key), *qualities.effects] for x in names_used(text)
    ]


def _compiled(own: Placed) -> tuple[Compiler, ChoiceData]:
    return Compiler(own.spec), own.data


def _market(own: tuple[Compiler, ChoiceData], values: dict[str, Any]) -> Market:
    return Setting(own[0], **values).market(own[1])


def _population(market: Market) -> tuple[float, bool]:
    return market.population.total, market.engine.arrangement.by_choice


def _write(market: Market, chunks: Chunks, folder: str, name: str) -> bool:
    return parquet.write(folder, name, chunks(market, False))


def _column_groups(by: Hashable, data: ChoiceData) -> pd.Series:
    """Of the products whose group this partition knows."""
    tables = tables_of(data)
    groups = groups_of(tables, by)
    found = pd.Series(groups.spread(groups.labels.to_numpy(object)), data.alternatives)
    return found[tables.inside].dropna().infer_objects()
