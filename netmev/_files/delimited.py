"""Delimited text, cut into columns of cells: a look at the first lines, then one fast read."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa

from .._errors import InputError, counted
from . import fast
from .grid import SAMPLE_ROWS, SPACES, Row, filled, header_row, is_words

# In order of preference: the later ones are more often part of a value. " " is any run of blanks.
_DELIMITERS = ("\t", ";", "|", ",", " ")


@dataclass(frozen=True)
class Cut:
    names: Row
    columns: list[pa.ChunkedArray]  # of text, or of numbers where that is certain
    delimiter: str
    proven: set[str]  # the decimal mark of those numbers


def cut(
    data: bytes, delimiter: str | None, header: int | None, skip: Collection[int], marks: str
) -> Cut:
    """`data` is UTF-8 with \\n for line ends. Without `marks`, the decimal marks that it may have,
    every column stays text."""
    if hint := re.match(rb'"?sep=([^\n"])"?[,;\t]*\n', data):  # Excel's
        delimiter, data = delimiter or hint[1].decode(), data[hint.end() - 1 :]
    if skip:
        numbered = enumerate(data.split(b"\n"), 1)
        data = b"\n".join(b"" if number in skip else line for number, line in numbered)
    head = [x.decode() for x in islice(io.BytesIO(data), (header or 0) + SAMPLE_ROWS)]
    delimiter = delimiter or _sniff(head[(header or 1) - 1 :])
    sample = list(_records(head, delimiter, strict=False))
    lines, rows = [line for line, _, _ in sample], [row for _, _, row in sample]
    first = header_row(rows, lines, header)
    _, end, names = sample[first]
    start = sum(len(line.encode()) for line in head[:end])
    quoted = data.find(b'"', start) >= 0

    marks = marks.replace(delimiter, "")
    types, mark = fast.guess_types(rows[first + 1 :] if marks else [], len(names), marks)
    columns = None
    if delimiter == " ":
        if not quoted:
            columns = fast.read(*fast.single_spaced(data, start), " ", types, mark)
    elif not quoted or f'{delimiter} "'.encode() not in data:
        columns = fast.read(data, start, delimiter, types, mark)
    if columns is None:
        columns = _careful(data[start:].decode(), delimiter, names, end)
    proven = {mark for column in columns if column.type == pa.float64()}
    return Cut(names, columns, delimiter, proven)


def _records(
    lines: Iterable[str], delimiter: str, strict: bool, before: int = 0
) -> Iterator[tuple[int, int, list[str]]]:
    """Each row, after its first and its last line."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = (after_quote.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    last = before
    try:
        for row in reader:
            first, last = last + 1, before + reader.line_num
            yield first, last, row
    except csv.Error as error:
        raise InputError(
            f"The row that starts on line {last + 1:,} cannot be read ({error}). Look there for a"
            " quotation mark that is not closed."
        ) from None


def _sniff(head: list[str]) -> str:
    """The delimiter under which the most lines have one number of fields, the header among them."""
    best, most = ",", 0.0
    for delimiter in _DELIMITERS:
        rows = []
        with suppress(InputError):
            rows = [row for _, _, row in _records(head, delimiter, strict=False) if any(row)]
        # Some programs end the data's lines with a delimiter, but not the header.
        widths = Counter(n for row in rows for n in {len(row), len(row) - (not row[-1])} if n > 1)
        score: float = max(widths.values(), default=0)
        if delimiter == " " and rows and len(rows[0]) == 1 and is_words(rows[-1]):
            break  # one column, of values with spaces
        if delimiter == " " and most:  # spaces are also in "a, b, c" and in titles
            score = score / 2 if best != "\t" or _tabs_are_regular(head) else score - 0.5
        if score > most and (score > 1 or delimiter != " "):
            best, most = delimiter, score
    return best


def _tabs_are_regular(head: list[str]) -> bool:
    """Whether the data's lines have equally many tabs, as they would not if aligned by eye."""
    return len({line.count("\t") for line in head[len(head) // 2 :] if line.strip()}) == 1


def _careful(body: str, delimiter: str, names: Row, before: int) -> list[pa.ChunkedArray]:
    """For line breaks in values, stray delimiters at the ends of lines, and notes."""
    width, needed = len(names), max(filled(names)) + 1
    rows: list[list[str]] = []
    note = None  # the fault in a line that is harmless if no data follow it
    for line, _, row in _records(io.StringIO(body), delimiter, strict=True, before=before):
        if needed <= len(row) and not "".join(row[width:]).strip(SPACES):
            if note is not None and filled(row):
                raise note
            rows.append(row[:width] + [""] * (width - len(row)))
        elif not filled(row):
            rows.append([""] * width)
        elif note is None:
            note = InputError(
                f"Line {line:,} has {counted(len(row), 'field')}, but the header on line {before:,}"
                f" has {needed:,}. Mend it, or give `skip` to leave it out. If the table is"
                " misread, give `delimiter` or `header`."
            )
            is_apart = rows and not filled(rows[-1]) and len(row) < needed and " " in row[0]
            if not is_apart and not row[0].startswith("#"):
                raise note
    columns = zip(*rows, strict=True) if rows else [()] * width
    return [pa.chunked_array([pa.array([x or None for x in c], pa.string())]) for c in columns]
