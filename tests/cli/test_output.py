"""`--out` writes the format that its suffix names."""

from functools import partial
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import netmev as nm
from netmev._cli.output import table_writer

READERS = {
    "p": pd.read_csv,
    "p.CSV.gz": partial(pd.read_csv, compression="gzip"),
    "p.csv.bz2": pd.read_csv,
    "p.tsv.xz": partial(pd.read_csv, sep="\t"),
    "p.tsv": partial(pd.read_csv, sep="\t"),
    "p.json": pd.read_json,
    "p.parquet": pd.read_parquet,
    "p.feather": pd.read_feather,
    "p.xlsx": partial(pd.read_excel, engine="calamine"),
}


@pytest.mark.parametrize("command", ["predict f.json", "elasticities f.json --column cost"])
def test_each_format_holds_the_printed_table(netmev, survey, command):
    netmev("fit m.toml --out f.json")
    expected = netmev(command).table()
    for name, read in READERS.items():
        netmev(f"{command} --out {name}")
        pd.testing.assert_frame_equal(read(name).rename(columns=str), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "line",
    [
        "predict f.json --out p.docx",
        "predict f.json --out p.parquet.gz",
        "fit m.toml --out p.csv",
        "calibrate f.json --shares s.csv --out p.xlsx",
    ],
)
def test_a_name_that_would_mislead_is_refused(netmev, survey, line):
    netmev("fit m.toml --out f.json")
    assert "--out" in netmev(line, code=2).err
    assert not list(Path().glob("p.*"))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "feather"])
def test_labels_stay_text_across_pieces(tmp_path, suffix):
    labels = pd.Series([7, 2**60, "=1+1", "01", "#N/A"], dtype=object)
    frame, path = pd.DataFrame({"label": labels, "x": 0.5}), tmp_path / f"t.{suffix}"
    table_writer(str(path))([frame[:2], frame[2:]])
    assert nm.read_table(path).label.tolist() == list(map(str, labels))
    if suffix == "xlsx":
        assert openpyxl.load_workbook(path).active["A4"].data_type == "s"


def test_a_large_fit_can_be_saved_with_its_leading_errors_alone(netmev, survey, monkeypatch):
    for module in "_estimation.estimate", "_results.uncertainty":
        monkeypatch.setattr(f"netmev.{module}.MOST_DENSE", 0)
    monkeypatch.setattr("netmev._estimation.estimate._MANY", 0)
    monkeypatch.setattr("netmev._results.uncertainty._MOST_LEADING", 0)
    netmev("fit m.toml -o all.json")
    netmev("fit m.toml -o few.json --leading-errors")
    whole, few = nm.load("all.json").std_errors(), nm.load("few.json").std_errors()
    assert whole.b > 0
    assert few.empty
