"""Choice data that live on a cluster's workers."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from .._choice.forecaster import Forecaster, setting_of
from .._data.choice_data import ChoiceData, tables_of
from .._data.control import FirstStage
from .._ground.errors import InputError, require_type, show
from .._ground.labels import as_list, snapshot
from .demand import Loaded
from .files import Files
from .forecaster import ClusterForecaster
from .parquet import locate
from .slices import Slices
from .tallied import TalliedFiles
from .team import Team

Path: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class PartitionedData:
    """Choice data in Parquet files, which a Dask cluster's workers read and the client does not.

    The constructors are those of `ChoiceData`, with a folder or a list of files in place of a
    frame. Nothing is read until a model uses the data, and then only the columns that it needs.
    A situation's rows must lie within one file, and so must a person's and a cluster's.
    """

    def __init__(self, source: Files | Slices) -> None:
        if not isinstance(source, Files | Slices):
            raise InputError("Use PartitionedData.from_tables, from_long, from_wide or from_data.")
        self._source = source

    def __repr__(self) -> str:
        source = self._source
        if isinstance(source, Slices):
            return f"<PartitionedData of {source.data!r}>"
        return f"<PartitionedData: {source.layout}, from {show(source.locations[source.lead])}>"

    @classmethod
    def from_long(
        cls,
        path: Path,
        *,
        situation: str | list[str],
        alternative: str,
        chosen: str | None = None,
        available: str | None = None,
        weight: str | None = None,
        person: str | list[str] | None = None,
        outside: Hashable | None = None,
        cluster: str | list[str] | None = None,
        rank: str | None = None,
        worst: str | None = None,
    ) -> PartitionedData:
        """A row for each (situation, alternative); see `ChoiceData.from_long`."""
        options: dict[str, Any] = {"situation": situation, "alternative": alternative}
        options |= {
            "chosen": chosen,
            "available": available,
            "weight": weight,
            "person": person,
            "outside": outside,
        }
        options |= {"cluster": cluster, "rank": rank, "worst": worst}
        return cls(TalliedFiles("long", "frame", {"frame": locate(path, "path")}, options))

    @classmethod
    def from_wide(
        cls,
        path: Path,
        *,
        alternatives: Iterable[Hashable],
        choice: str | None = None,
        available: Mapping[Hashable, str] | None = None,
        weight: str | None = None,
        person: str | list[str] | None = None,
        outside: Hashable | None = None,
        cluster: str | list[str] | None = None,
    ) -> PartitionedData:
        """A row for each choice; see `ChoiceData.from_wide`.

        Situations are labelled by the stored index if that is unique, and otherwise numbered
        through the files in the order of their names.
        """
        if isinstance(alternatives, Iterable) and not isinstance(alternatives, str):
            alternatives = list(alternatives)
        options: dict[str, Any] = {"alternatives": alternatives, "choice": choice}
        options["available"] = dict(available) if isinstance(available, Mapping) else available
        options |= {"weight": weight, "person": person, "outside": outside, "cluster": cluster}
        return cls(TalliedFiles("wide", "frame", {"frame": locate(path, "path")}, options))

    @classmethod
    def from_tables(
        cls,
        choices: Path | None,
        *,
        alternatives: Path | pd.DataFrame,
        choice: str | None = None,
        alternative: str,
        situation: str | None = None,
        situations: Path | pd.DataFrame | None = None,
        offers: Path | pd.DataFrame | None = None,
        available: str | None = None,
        count: str | None = None,
        weight: str | None = None,
        person: str | list[str] | None = None,
        outside: Hashable | None = None,
        cluster: str | list[str] | None = None,
    ) -> PartitionedData:
        """Separate tables; see `ChoiceData.from_tables`.

        The files of `choices` are divided among the workers; without them, those of `situations`,
        or else of `offers`. Each worker takes all `alternatives`, and from the other tables the
        rows of its own situations. Those may be frames too.
        """
        if isinstance(situation, list):
            raise InputError(
                "Workers look up the other tables' rows by one column, so here `situation` cannot"
                " be several. Join them into one, or use `PartitionedData.from_data`."
            )
        tables = {"choices": choices, "situations": situations, "offers": offers}
        lead = next((name for name, table in tables.items() if table is not None), "choices")
        options: dict[str, Any] = {"choice": choice, "alternative": alternative, "count": count}
        options |= {"situation": situation, "available": available}
        options |= {"weight": weight, "person": person, "outside": outside, "cluster": cluster}
        locations = {}
        for name, table in (tables | {"alternatives": alternatives}).items():
            options[name] = None
            if isinstance(table, pd.DataFrame) and name != lead:
                options[name] = snapshot(table, name)
            elif table is not None or name == lead:
                locations[name] = locate(table, name)
        return cls(TalliedFiles("tables", lead, locations, options))

    @classmethod
    def from_data(cls, data: ChoiceData) -> PartitionedData:
        """Data in the client's memory, to be cut up and sent to the workers."""
        tables_of(data)
        return cls(Slices(data))

    def assign(self, **columns: str | float | pd.Series) -> PartitionedData:
        """A scenario; see `ChoiceData.assign`."""
        source = self._source
        if isinstance(source, Slices):
            return self.from_data(source.data.assign(**columns))
        return PartitionedData(replace(source, changes=(*source.changes, ("assign", columns))))

    def without(self, alternatives: Hashable | Iterable[Hashable]) -> PartitionedData:
        """A scenario; see `ChoiceData.without`."""
        source = self._source
        if isinstance(source, Slices):
            return self.from_data(source.data.without(alternatives))
        change = "without", as_list(alternatives, "The alternatives to withdraw")
        return PartitionedData(replace(source, changes=(*source.changes, change)))

    def control(
        self,
        column: str,
        instruments: str | Sequence[str],
        *,
        exogenous: str | Sequence[str] = (),
        cluster: str | None = None,
        name: str | None = None,
    ) -> PartitionedData:
        """Adds a control function; see `ChoiceData.control`. With files, the first stage runs
        whenever they are read for a model that uses its residual."""
        source = self._source
        if isinstance(source, Slices):
            options: dict[str, Any] = {"exogenous": exogenous, "cluster": cluster, "name": name}
            return self.from_data(source.data.control(column, instruments, **options))
        if source.lead == "choices":
            raise InputError(
                "A first stage counts each situation once, but workers that divide `choices` may"
                " share some and miss others. Use a long or wide table, or `from_data`."
            )
        change = "control", FirstStage.read(column, instruments, exogenous, cluster, name)
        return PartitionedData(replace(source, changes=(*source.changes, change)))

    def forecaster(self, fit: Forecaster, *, client: Any) -> ClusterForecaster:
        """Forecasts on these data by a `Fit` or any other `Forecaster`.

        The workers keep the data for as long as you keep the result.
        """
        require_type(fit, Forecaster, "fit", "a Fit or a Forecaster")
        return ClusterForecaster(fit, self, Loaded(Team(client), self._source, setting_of(fit)))


def source_of(data: PartitionedData) -> Files | Slices:
    return data._source  # noqa: SLF001
