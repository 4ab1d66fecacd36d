import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import netmev as nm
from tests.cluster.trips import KEYS, MODES, long_frame, nested, write

FRAME = long_frame(40)
PARAMS = {"b_cost": -1.0, "b_time": -0.7, "mu_transit": 1.6}
PLAIN = nm.Model("b_cost * cost + b_time * time", ["b_cost", "b_time"], network=nested()).at(
    PARAMS, constants=pd.Series({"ferry": 0.5})
)


def assert_equal(found, wanted):
    check = assert_frame_equal if wanted.ndim == 2 else assert_series_equal
    check(found, wanted, rtol=1e-10, atol=1e-13)


@pytest.fixture(params=["files", "memory"])
def pair(request, tmp_path):
    data = nm.ChoiceData.from_long(FRAME, **KEYS, weight="w")
    if request.param == "memory":
        return data, nm.PartitionedData.from_data(data)
    return data, nm.PartitionedData.from_long(
        write(FRAME, tmp_path / "in", files=2), **KEYS, weight="w"
    )


def test_aggregates_are_one_machines(client, pair):
    data, remote = pair[0], pair[1].forecaster(PLAIN, client=client)
    for by in None, "transit", {x: len(x) for x in MODES}:
        assert_equal(remote.shares(by=by), PLAIN.shares(data, by=by))
    assert_equal(remote.logsums(), PLAIN.logsums(data))
    assert_equal(remote.own_elasticities("cost"), PLAIN.own_elasticities(data, "cost"))
    for options in [
        {},
        {"of": "ferry"},
        {"demand": "ferry"},
        {"of": "bus", "demand": "ferry"},
        {"of": ["bus", "car"], "demand": "ferry"},
        {"demand": ["rail", "ferry"]},
        {"of": ["bus", "car"], "by": "transit"},
    ]:
        assert_equal(
            remote.elasticities("cost", **options), PLAIN.elasticities(data, "cost", **options)
        )
    with pytest.raises(nm.InputError, match="'region' varies between situations"):
        remote.shares(by="region")


def test_predictions_stay_on_the_workers_or_go_to_files(client, pair, tmp_path):
    data, remote = pair[0], pair[1].forecaster(PLAIN, client=client)
    tables = client.gather(pair[1].forecaster(PLAIN, client=client).predict(top=2))
    assert len(tables) == 2
    assert_equal(pd.concat(tables, ignore_index=True), PLAIN.predict(data, top=2))
    files = remote.predict(tmp_path / "out")
    assert files == sorted(map(str, (tmp_path / "out").iterdir()))
    assert_equal(pd.read_parquet(tmp_path / "out"), PLAIN.predict(data))
    with pytest.raises(nm.InputError, match="no empty folder"):
        remote.predict(tmp_path / "out")


def test_a_scenario(client, pair):
    data, remote = (x.assign(cost="cost * (1 + income)").without("ferry") for x in pair)
    assert_equal(remote.forecaster(PLAIN, client=client).shares(), PLAIN.shares(data))


@pytest.mark.parametrize("rows", [None, 40, 7])
def test_a_mixed_model_without_choices(client, tmp_path, rows):
    own = rows and nm.Draws.from_array(np.random.default_rng(0).uniform(size=(rows, 8, 1)))
    forecaster = nm.Model(
        "b_time * time", ["b_time"], random={"b_time": nm.Normal()}, draws=own or nm.Draws(count=8)
    ).at({"b_time": -1, "b_time_sd": 1})
    options = {"situation": "trip", "alternative": "mode", "person": "person"}
    files = nm.PartitionedData.from_long(write(FRAME, tmp_path, files=3), **options)
    wanted = forecaster.logsums(nm.ChoiceData.from_long(FRAME, **options))
    assert_equal(files.forecaster(forecaster, client=client).logsums(), wanted)


def test_tables_that_are_divided_by_their_situations(client, tmp_path):
    trips = FRAME[["trip", "w"]].drop_duplicates()
    options = {"alternatives": pd.DataFrame({"mode": MODES}), "alternative": "mode"}
    options |= {"situation": "trip", "offers": FRAME[["trip", "mode", "cost", "time"]]}
    files = nm.PartitionedData.from_tables(
        None, situations=write(trips, tmp_path), weight="w", **options
    )
    wanted = PLAIN.shares(nm.ChoiceData.from_tables(None, situations=trips, weight="w", **options))
    assert_equal(files.forecaster(PLAIN, client=client).shares(), wanted)


def test_a_column_of_the_choices_labels_the_forecast_by_their_rows(client):
    made = pd.DataFrame({"shop": [0, 0, 1, 1], "good": 0, "age": [1, 2, 3, 4]}, index=[7] * 4)
    data = nm.ChoiceData.from_tables(
        made,
        alternatives=pd.DataFrame({"good": [0, 1]}),
        situations=pd.DataFrame({"shop": range(9)}),
        choice="good",
        alternative="good",
        situation="shop",
    )
    forecaster = nm.Model("b * age * good", ["b"]).at({"b": 1})
    found = nm.PartitionedData.from_data(data).forecaster(forecaster, client=client).logsums()
    assert found.to_dict() == pytest.approx(dict(enumerate(np.log1p(np.exp(made.age)))))
