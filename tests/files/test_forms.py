"""A file as people really save it gives the estimates of the table that it was made from."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm

RNG, TRIPS = np.random.default_rng(0), 40
FRAME = pd.DataFrame(
    {
        "trip": np.repeat(range(TRIPS), 3),
        "mode": ["car", "NA", "téléphérique"] * TRIPS,
        "zone": np.repeat(RNG.choice(["01001", "10003"], TRIPS), 3),
        "cost": RNG.uniform(1, 3000, 3 * TRIPS).round(2),
        "time": RNG.integers(10, 2000, 3 * TRIPS),
        "chosen": np.eye(3, dtype=int)[RNG.integers(3, size=TRIPS)].ravel(),
    }
)
MODEL = nm.Model(
    "asc[mode] + b_cost * cost / 1000 + b_time[zone] * time / 1000",
    {"asc": nm.Parameter(reference="NA"), "b_cost": 0, "b_time": 0},
)


def estimates(frame):
    data = nm.ChoiceData.from_long(frame, situation="trip", alternative="mode", chosen="chosen")
    return MODEL.fit(data, "newton").params


@cache
def expected():
    return estimates(FRAME)


def csv(frame=FRAME, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def with_header(change):
    return csv(FRAME.rename(columns=change))


def grouped(thousands, point, sep):
    marks = {ord(","): thousands, ord("."): point}
    columns = {name: [f"{x:,}".translate(marks) for x in FRAME[name]] for name in ("cost", "time")}
    return csv(FRAME.assign(**columns), sep=sep)


def answers(no, yes):
    return csv(FRAME.assign(chosen=np.where(FRAME.chosen, yes, no)))


def binary(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("trips.csv", csv())


def workbook(above=(), below=(), left=0, notes=False, merge=False, frame=FRAME):
    book = openpyxl.Workbook()
    for row in [*above, list(frame), *frame.to_numpy().tolist(), *below]:
        book.active.append([None] * left + row)
    for top in range(2, len(frame), 3) if merge else ():
        book.active.merge_cells(f"A{top}:A{top + 2}")
    if notes:
        book.create_sheet("About", 0).append(["Collected in May"])
    return binary(book.save)


FORMS = {
    "clean": csv,
    "byte-order mark": lambda: csv().encode("utf-8-sig"),
    "utf-16": lambda: csv(sep="\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda: csv().encode("utf-16-be"),
    "code page": lambda: csv().encode("cp1252"),
    "separate accents": lambda: csv().replace("é", "e\u0301", 4),
    "tabs": lambda: csv(sep="\t"),
    "semicolons": lambda: csv(sep=";"),
    "bars": lambda: csv(sep="|"),
    "aligned by spaces": lambda: FRAME.to_string(index=False),
    "aligned by tabs": lambda: re.sub(r"\t(?=car)", "\t\t", csv(sep="\t")),
    "quoted among spaces": lambda: csv(FRAME.assign(note="a b"), sep=" "),
    "excel's hint": lambda: "sep=;\n" + csv(sep=";"),
    "decimal commas": lambda: csv(sep=";", decimal=","),
    "decimal commas and tabs": lambda: csv(sep="\t", decimal=","),
    "decimal commas in quotes": lambda: csv(decimal=","),
    "1,234.5": lambda: grouped(",", ".", ","),
    "1.234,5": lambda: grouped(".", ",", ";"),
    "1 234,5": lambda: grouped("\xa0", ",", ";"),
    "windows line ends": lambda: csv().replace("\n", "\r\n"),
    "old mac line ends": lambda: csv().replace("\n", "\r"),
    "mixed line ends": lambda: csv().replace("\n", "\r\n", 9).rstrip(),
    "blank rows": lambda: "\n" + csv().replace("\n", "\n\n", 5) + ",,,,,\n\n",
    "a row of spaces": lambda: csv().replace("\n", "\n  \n", 3),
    "title": lambda: "Trips, May 2024\n" + csv(),
    "padded title": lambda: "Trips;;;;;\nExported;2024-05-01;;;;\n;;;;;\n" + csv(sep=";"),
    "title as wide as the table": lambda: "a,b,c,d,e,f\n\n" + csv(),
    "comments": lambda: "# one, two\n# three\n" + csv() + "# end\n",
    "notes below": lambda: csv() + "\nSource: our survey\n",
    "two files joined": lambda: csv(FRAME[:60]) + csv(FRAME[60:]),
    "spaces in headers": lambda: with_header(lambda name: f" {name}\xa0"),
    "capital headers": lambda: with_header(str.upper),
    "spaces around values": lambda: csv(quoting=1).replace(",", " , "),
    "all quoted": lambda: csv(quoting=1),
    "line break in a value": lambda: csv(FRAME.assign(note='said\n"no", twice')),
    "delimiter after the data": lambda: csv().replace("\n", ",\n").replace(",\n", "\n", 1),
    "unnamed index": lambda: FRAME.to_csv(),
    "yes and no": lambda: answers("no", "Yes"),
    "true and false": lambda: answers("FALSE", "TRUE"),
    "gzip": lambda: gzip.compress(csv().encode()),
    "bzip2": lambda: bz2.compress(csv().encode()),
    "xz": lambda: lzma.compress(csv().encode()),
    "zip": lambda: binary(zipped),
    "parquet": lambda: binary(FRAME.rename(columns=str.title).to_parquet),
    "parquet with an index": lambda: binary(FRAME.set_index(["trip", "mode"]).to_parquet),
    "feather": lambda: binary(FRAME.to_feather),
    "excel": workbook,
    "excel with a title and notes": lambda: workbook([["Trips"], []], [[], ["By us"]], 1, True),
    "excel with merged cells": lambda: workbook(merge=True),
    "excel with numbers as text": lambda: workbook(
        frame=FRAME.assign(cost=[x if x > 999 else str(x).replace(".", ",") for x in FRAME.cost])
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_estimates(form, tmp_path):
    contents = FORMS[form]()
    path = tmp_path / "trips"
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    found = estimates(nm.read_table(path))
    assert list(found.index) == list(expected().index)
    assert_allclose(found, expected(), rtol=1e-12)


def test_a_clean_file_comes_back_as_it_was_written(tmp_path):
    frame = FRAME.assign(exact=RNG.normal(size=len(FRAME)), flag=FRAME.time > 500)
    frame.to_csv(tmp_path / "trips.csv", index=False)
    pd.testing.assert_frame_equal(nm.read_table(tmp_path / "trips.csv"), frame, check_exact=True)
