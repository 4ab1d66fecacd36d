"""Labels meet across files, formats and libraries."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import netmev as nm


@pytest.fixture
def saved(tmp_path):
    def saved(kind="csv", **columns):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.{kind}"
        getattr(pd.DataFrame(columns), "to_" + kind.replace("xlsx", "excel"))(path, index=False)
        return nm.read_table(path)

    return saved


@pytest.mark.parametrize(
    ("places", "kind", "origins", "destinations"),
    [
        (["01001", "10001", "20001"], "csv", ["10001", "20001"], ["01001", "10001"]),
        (["01001", "10001", "20001"], "xlsx", [10001, 20001], [1001, 10001]),
        ([1001, 10001, 20001], "csv", ["10001", "20001"], ["01001", "10001"]),
        ([30001, 10001, 20001], "parquet", ["10001", "20001"], ["30001", "10001"]),
        (["01001", "10001", "NA"], "csv", ["10001", "NA"], ["01001", "10001"]),
        (["NA", "10001", "B2"], "xlsx", [10001, "B2"], ["NA", 10001]),
        (["01001", "02001", "NA"], "xlsx", [2001, "NA"], [1001, 2001]),
        (["01", "1", "2"], "csv", ["1", "2"], ["01", "1"]),
    ],
)
def test_identifiers_match_across_tables(saved, places, kind, origins, destinations):
    data = nm.ChoiceData.from_tables(
        saved(kind, Origin=origins, DESTINATION=destinations),
        alternatives=saved(FIPS=places, Size=[1, 2, 4]),
        choice="destination",
        alternative="fips",
        situation="origin",
        available="fips != origin",
    )
    # The first place from the second, and the second from the third.
    found = nm.Model("b * log(size)", ["b"]).loglikelihood(data, {"b": 1})
    assert found == pytest.approx(np.log(1 / 5 * 2 / 3))


def utilities(frame, text):
    data = nm.ChoiceData.from_tables(None, alternatives=frame.assign(k=[0, 1, 2]), alternative="k")
    forecaster = nm.Model(text, []).at({})
    return np.log(forecaster.shares(data).to_numpy()) + forecaster.logsums(data).iloc[0]


@pytest.mark.parametrize(
    ("x", "text", "expected"),
    [
        (["01001", "10001", "NA"], "x == 1001", [1, 0, 0]),
        (["01001", "10001", "NA"], "x == 'NA'", [0, 0, 1]),
        (["20001", "10001", "30001"], "(x == '10001') + (x == '01001')", [0, 1, 0]),
        (["08", "09", "10"], "x / 2 + (x > 9)", [4, 4.5, 6]),
        (["yes", "No", "YES"], "x + (x == 1)", [2, 0, 2]),
        (["yes", "no", "yes"], "x == 'no'", [0, 1, 0]),
        (["true", "false", "true"], "x == 'true'", [1, 0, 1]),
    ],
)
def test_text_in_expressions(saved, x, text, expected):
    assert_allclose(utilities(saved(X=x), text), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("x", "text", "message"),
    [
        (["1", "NA", "2"], "x", "'x' is missing"),
        (["yes", "NA", "no"], "x == 1", "is missing"),
        (["NA", "1", "about 2"], "x", "row 2: 'about 2'"),
        (["0", "1", "O"], "x == 0", "holds text .such as 'O'"),
        (["31/01/2024"] * 3, "x > '2024-06-01'", "Write dates as"),
    ],
)
def test_what_is_no_number_is_not_taken_for_one(saved, x, text, message):
    with pytest.raises(nm.InputError, match=message):
        utilities(saved(X=x), text)


def test_na_among_whole_numbers_is_missing_unless_it_is_read_as_text(saved):
    frame = saved(trip=1, zone=["1", "NA"])
    with pytest.raises(nm.InputError, match=r"missing label.*`text`"):
        nm.ChoiceData.from_long(frame, situation="trip", alternative="zone")


def test_a_slip_in_a_label_is_pointed_out(saved):
    frame = saved(trip=[1, 1, 2, 2], mode=["car", "bus", "Car", "bus"])
    with pytest.warns(UserWarning, match="'Car', 'car', which count as different"):
        nm.ChoiceData.from_long(frame, situation="trip", alternative="mode")


@pytest.mark.parametrize(
    ("choices", "labels"),
    [(["no", "yes", "yes"], [0, 1]), ([False, True, True], [0, 1]), ([1, 2, 2], ["1", "2"])],
)
def test_wide_choices_in_another_type(saved, choices, labels):
    data = nm.ChoiceData.from_wide(saved(y=choices, x=1), alternatives=labels, choice="y")
    fit = nm.Model(dict(zip(labels, ["0", "b"], strict=True)), ["b"]).fit(data, "newton")
    assert fit.params["b"] == pytest.approx(np.log(2), abs=1e-4)


def test_an_exact_header_wins_and_a_scenario_reaches_either_spelling(saved):
    assert_allclose(utilities(saved(x=[1, 2, 3], X=0), "x"), [1, 2, 3])
    data = nm.ChoiceData.from_tables(None, alternatives=saved(k=[1, 2], P=[0, 1]), alternative="k")
    assert_allclose(nm.Model("P", []).at({}).shares(data.assign(p="0 * p")), 0.5)


@pytest.mark.parametrize(
    "table",
    [pl.DataFrame, pa.table, lambda x: pl.DataFrame(x, schema_overrides={"id": pl.Categorical})],
)
def test_polars_frames_and_arrow_tables(table):
    def loglikelihood(table):
        goods = table({"id": ["a", "b", "c"], "kind": ["x", "x", None], "price": [1.0, 2.0, 4.0]})
        sales = table({"id": ["a", "c", "b"], "n": [3, 1, 2]})
        data = nm.ChoiceData.from_tables(
            sales, alternatives=goods, choice="id", alternative="id", count="n"
        )
        arcs = table(
            {"parent": ["r", "r", "x", "x"], "child": ["x", "c", "a", "b"], "id": ["a"] * 4}
        )
        networks = (
            nm.Network.from_categories(goods, alternative="id", by="kind", mu=2),
            nm.Network.from_arcs(arcs, mu=2),
        )
        return [nm.Model("-price", [], network=x).loglikelihood(data, {}) for x in networks]

    assert_allclose(loglikelihood(table), loglikelihood(pd.DataFrame), rtol=1e-14)


def test_polars_is_not_imported():
    code = (
        "import sys, pyarrow as pa, netmev as nm;"
        "nm.ChoiceData.from_wide(pa.table({'y': [1]}), alternatives=[1, 2], choice='y');"
        "sys.exit('polars' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
