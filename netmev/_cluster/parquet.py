"""A table in Parquet files. Everything here but `locate` runs on the workers."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import dataset, fs, parquet

from .._ground.arrays import ranges, starts
from .._ground.errors import InputError, labels, show
from .._ground.spelling import are_plain_integers

Location = str | list[str]  # a folder or a file, or a list of files


def locate(path: Any, name: str) -> Location:
    """The workers may have another working folder."""
    if isinstance(path, list | tuple) and path:
        return [
            str(locate(os.fspath(x) if isinstance(x, os.PathLike) else str(x), name)) for x in path
        ]
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"`{name}` must be the path of a folder of Parquet files, or a list of files, not"
            f" {type(path).__name__}."
        )
    path = os.fsdecode(path)
    return path if "://" in path else os.path.abspath(os.path.expanduser(path))


@contextmanager
def _reading(what: Any) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            f"A worker cannot find {show(what)}. Every worker must see the files at that path."
        ) from None
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{show(what)} cannot be read as one Parquet table: {error}") from None


@dataclass(frozen=True)
class File:
    path: str
    first: int  # its first row's place in the whole table
    rows: int
    stamp: tuple[int, int | None]
    partition: Any  # what the folders' names say, as in year=2024


@dataclass(frozen=True)
class Listing:
    """What the files' footers say."""

    filesystem: fs.FileSystem
    schema: pa.Schema
    index: list[str]  # the columns of a pandas index that tells all rows apart
    files: list[File]

    def only(self, files: Iterable[int]) -> "Listing":
        return replace(self, files=[self.files[i] for i in files])

    def read(
        self, names: Collection[Any], key: Any = None, among: pd.Index | None = None
    ) -> pd.DataFrame:
        """Those of the columns that exist, perhaps only where `key` is `among` some labels."""
        paths = [file.path for file in self.files]
        columns = [name for name in self.schema.names if name in names or name in self.index]
        with _reading(os.path.commonpath(paths)):
            now = map(_stamp, self.filesystem.get_file_info(paths))
            changed = [x.path for x, stamp in zip(self.files, now, strict=True) if x.stamp != stamp]
            if changed:
                raise InputError(f"{labels(changed)} changed while in use. Start again.")
            table = dataset.FileSystemDataset.from_paths(
                paths,
                self.schema,
                dataset.ParquetFileFormat(),
                self.filesystem,
                [file.partition for file in self.files],
            ).to_table(
                columns, None if among is None else dataset.field(key).isin(among.to_numpy())
            )
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
        if self.index:
            return frame.set_index(self.index, drop=False).rename_axis([None] * len(self.index))
        if among is None:
            frame.index = ranges(*np.array([(x.first, x.rows) for x in self.files]).T)
        return frame


def _stamp(info: fs.FileInfo) -> tuple[int, int | None]:
    return info.size, info.mtime_ns


def list_files(location: Location) -> Listing:
    with _reading(location):
        filesystem, where = None, location
        if isinstance(location, list) and "://" in location[0]:
            filesystem = fs.FileSystem.from_uri(location[0])[0]
            where = [fs.FileSystem.from_uri(path)[1] for path in location]
        whole = dataset.dataset(where, format="parquet", partitioning="hive", filesystem=filesystem)
        if (folders := _with_codes_as_text(whole)) is not None:
            whole = dataset.dataset(
                where, format="parquet", partitioning=folders, filesystem=filesystem
            )
        fragments = [x for x in whole.get_fragments() if x.metadata.num_rows]
        if not fragments:
            raise InputError(f"{show(location)} has no Parquet file with any rows.")
        paths = pd.Index([x.path for x in fragments])
        if paths.has_duplicates:
            raise InputError(f"{labels(paths[paths.duplicated()])} is listed twice.")
        schemas = [x.physical_schema for x in fragments]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        for field in whole.schema:  # which adds the folders' columns
            if field.name not in schema.names:
                schema = schema.append(field)
        stamps = map(_stamp, whole.filesystem.get_file_info(paths.tolist()))
    first = starts(np.array([x.metadata.num_rows for x in fragments])).tolist()
    files = [
        File(x.path, before, x.metadata.num_rows, stamp, x.partition_expression)
        for x, before, stamp in zip(fragments, first, stamps, strict=False)
    ]
    return Listing(whole.filesystem, schema, [], files)


def _with_codes_as_text(whole: dataset.FileSystemDataset) -> dataset.Partitioning | None:
    """Arrow takes the folder zone=01 for the number 1. None if no folder is misread so."""
    fields = list(whole.partitioning.schema) if whole.files else []
    codes = set()
    for field in fields:
        pattern = re.compile(rf"(?:^|/){re.escape(field.name)}=(?!__HIVE_DEFAULT)([^/]*)(?=/)")
        written = {x for path in whole.files for x in pattern.findall(unquote(path))}
        if written and pa.types.is_integer(field.type):
            codes |= set() if are_plain_integers(pd.Index(written)) else {field.name}
    if not codes:
        return None
    schema = pa.schema(x.with_type(pa.string()) if x.name in codes else x for x in fields)
    return dataset.partitioning(schema, flavor="hive")


def with_index(listing: Listing) -> Listing:
    """As in `ChoiceData`, rows keep their labels if those differ, and are otherwise numbered."""
    stored = (listing.schema.pandas_metadata or {}).get("index_columns", [])
    indexed = replace(listing, index=[name for name in stored if isinstance(name, str)])
    return indexed if indexed.index and indexed.read([]).index.is_unique else listing


def balance(sizes: Sequence[int], threads: Sequence[int]) -> list[list[int]]:
    """Each member's files: the largest first, to whoever would finish it soonest."""
    load = np.zeros(len(threads))
    own: list[list[int]] = [[] for _ in threads]
    for file in np.argsort(np.negative(sizes), kind="stable").tolist():
        member = int(np.argmin((load + sizes[file]) / threads))
        load[member] += sizes[file]
        own[member].append(file)
    return [sorted(files) for files in own]


def require_empty(folder: str) -> None:
    filesystem, path = _resolve(folder)
    kind = filesystem.get_file_info(path).type
    if kind == fs.FileType.File or (
        kind == fs.FileType.Directory and filesystem.get_file_info(fs.FileSelector(path))
    ):
        raise InputError(
            f"{show(folder)} exists and is no empty folder. Remove it, or name another."
        )


def write(folder: str, name: str, frames: Iterator[pd.DataFrame]) -> bool:
    """Readers skip a name that begins with an underscore, so they never see a part of a file.
    Without rows the columns' types are unknown, so it writes none and returns False."""
    (filesystem, path), frames = _resolve(folder), (x for x in frames if len(x))
    if (frame := next(frames, None)) is None:
        return False
    first = pa.Table.from_pandas(frame, preserve_index=False)
    filesystem.create_dir(path)
    with parquet.ParquetWriter(f"{path}/_{name}", first.schema, filesystem) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(pa.Table.from_pandas(frame, first.schema, preserve_index=False))
    filesystem.move(f"{path}/_{name}", f"{path}/{name}")
    return True


def _resolve(folder: str) -> tuple[fs.FileSystem, str]:
    return fs.FileSystem.from_uri(folder) if "://" in folder else (fs.LocalFileSystem(), folder)
