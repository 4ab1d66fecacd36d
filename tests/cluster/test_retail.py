"""Fits to market shares, their forecasts, and control functions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from tests.cluster.test_parts import assert_equal
from tests.cluster.trips import KEYS, assert_same_fit, long_frame, nested, write

slow = pytest.mark.slow


def sales_and_consumers(markets=30):
    """Markets of several sizes, whose shares come from plain NumPy. Only the first half have the
    product 5 and the east, and only the second the west."""
    random = np.random.default_rng(0)
    sales = pd.DataFrame({"t": np.arange(markets).repeat(6), "id": np.tile(range(6), markets)})
    sales = sales[(sales.id < 5) | (sales.t < markets // 2)].reset_index(drop=True)
    quality, sales["tax"], sales["x"] = random.normal(size=(3, len(sales))) * [[0.1], [0.5], [1]]
    sales["price"] = 6 + sales.tax + quality
    sales["firm"], sales["size"] = sales.id % 2 + 2 * (sales.id == 5), 100.0 + 10 * sales.t
    sales["side"] = np.where(sales.t % 2, "mid", np.where(sales.t < markets // 2, "east", "west"))
    people = pd.DataFrame({"t": np.arange(markets).repeat(4), "w": np.tile([0, 1, 2, 3], markets)})
    people["age"] = random.normal(size=len(people))
    both = sales.assign(quality=quality).merge(people.reset_index())
    taste = 1 + 0.5 * both.age + random.normal(size=len(people))[both["index"]] / 5
    odds = np.exp(3 - both.price + taste * both.x + both.quality)
    part = both.w / 6 * odds / (1 + odds.groupby(both["index"]).transform("sum"))
    return sales.assign(share=part.groupby([both.t, both.id]).sum().to_numpy()), people


SALES, PEOPLE = sales_and_consumers()
DATA = nm.ChoiceData.from_shares(
    SALES,
    market="t",
    alternative="id",
    share="share",
    size="size",
    consumers=PEOPLE,
    consumer_weight="w",
)
UTILITY, NAMES = "b * price + (k + g * age) * x", ["b", "k", "g"]
CROSSED = nm.Network.cross_nested(
    {"low": {0: 1, 1: 1, 2: 0.5}, "high": {2: 0.5, 3: 1, 4: 1}}, mu={"low": "mu", "high": 1.2}
)
MODELS = {
    "levels": nm.Model(UTILITY.replace("g *", "g[side] *"), NAMES),
    "crossed": nm.Model(UTILITY, NAMES, network=CROSSED),
    "mixed": nm.Model(UTILITY, NAMES, random={"k": nm.Normal()}, draws=nm.Draws(count=8)),
}
AGE = SALES.t.map((PEOPLE.age * PEOPLE.w / 6).groupby(PEOPLE.t).sum())
SIDES = pd.get_dummies(SALES.side).mul(AGE * SALES.x, axis=0)
ROLES = {
    "endogenous": "price",
    "instruments": [
        *("tax", "x * x", "tax * x"),
        nm.rival_instruments(DATA, "x", owner="firm").drop(columns="own_count"),
        SIDES.set_index([SALES.t, SALES.id]),
    ],
    "absorb": "id",
}


@pytest.mark.filterwarnings("ignore:Weak instruments")
@pytest.mark.parametrize(
    "name", ["levels", pytest.param("crossed", marks=slow), pytest.param("mixed", marks=slow)]
)
def test_a_fit_to_shares_is_one_machines(client, name):
    wanted, found = (MODELS[name].fit_shares(DATA, **ROLES, client=x) for x in (None, client))
    assert found.converged and found.problems == wanted.problems
    assert found.objective == pytest.approx(wanted.objective, rel=1e-8)
    for part in "params", "qualities", "minima", "first_stage":
        assert_equal(getattr(found, part), getattr(wanted, part), 1e-6)
    assert_equal(found.std_errors(), wanted.std_errors(), 1e-6)


@pytest.fixture(scope="module")
def fit():
    return MODELS["levels"].fit_shares(DATA, **ROLES)


def test_forecasts_and_decisions_by_market(client, fit):
    remote = nm.PartitionedData.from_data(DATA).forecaster(fit, client=client)
    assert repr(remote) == "<ClusterForecaster: 2 partitions>"
    assert_allclose(remote.shares(by_market=True).drop("outside", level=1), SALES.share, 1e-9)
    wanted = fit.own_elasticities(DATA, "price", by_market=True)
    assert_equal(remote.own_elasticities("price", by_market=True), wanted)
    assert_equal(costs := remote.costs("price", "firm"), fit.costs(DATA, "price", "firm"))
    found, wanted = remote.best_prices("price", costs), fit.best_prices(DATA, "price", costs)
    assert_equal(found.prices, wanted.prices)
    assert_equal(found.profits, wanted.profits)


@slow
def test_scenarios_of_a_fit_to_shares(client, fit):
    data = nm.PartitionedData.from_data(DATA)
    remote = data.forecaster(fit, client=client)
    found = remote.compare(data.without(2), money="-b")
    wanted = fit.compare(DATA, DATA.without(2), money="-b")
    assert_equal(found.surplus_by_situation, wanted.surplus_by_situation)
    found = remote.best_assortment("price - 5", limits={"firm": 1})
    wanted = fit.best_assortment(DATA, "price - 5", limits={"firm": 1})
    assert found.alternatives.equals(wanted.alternatives)
    assert found.profit == pytest.approx(wanted.profit, rel=1e-12)
    assert_equal(
        fit.intervals(lambda f: remote.at(f).shares()),
        fit.intervals(lambda f: f.shares(DATA)),
        1e-6,
    )


def test_qualities_reach_files_and_so_do_their_warnings(client, fit, tmp_path):
    frame = SALES.assign(age=0.5, t=SALES.t.replace(29, 31))
    keys = {"situation": "t", "alternative": "id", "outside": "outside"}
    files = nm.PartitionedData.from_long(write(frame, tmp_path, "t"), **keys)
    with pytest.warns(nm.EstimationWarning, match="no unobserved quality for 5 offers"):
        found = files.forecaster(fit, client=client).shares()
    with pytest.warns(nm.EstimationWarning):
        assert_equal(found, fit.shares(nm.ChoiceData.from_long(frame, **keys)))


TRIPS = long_frame(60).assign(cost=lambda x: x.cost.round(), shop=lambda x: x.trip % 40)
TRIPS["tax"] = TRIPS.cost + np.random.default_rng(0).integers(3, size=len(TRIPS))  # rows recur
TRIP_KEYS = KEYS | {"person": "person", "weight": "w"}


def controlled(**options):
    return nm.Model("b * cost + a * time + k * cost_residual", ["a", "b", "k"], **options)


@pytest.mark.parametrize(
    "model, in_memory",
    [
        (controlled(network=nested()), False),
        pytest.param(
            controlled(random={"a": nm.Normal()}, draws=nm.Draws(count=16)), True, marks=slow
        ),
    ],
    ids=["nested", "mixed"],
)
def test_the_errors_of_a_control_function_include_its_first_stage(
    client, tmp_path, model, in_memory
):
    files = nm.PartitionedData.from_long(write(TRIPS, tmp_path, files=3), **TRIP_KEYS)
    data, files = (
        x.control("cost", "tax") for x in (nm.ChoiceData.from_long(TRIPS, **TRIP_KEYS), files)
    )
    found = model.fit(data if in_memory else files, client=client)
    assert "First-stage F for cost_residual" in found.summary()
    assert_same_fit(found, model.fit(data), 1e-5)
    assert_equal(pickle.loads(pickle.dumps(found)).std_errors(), found.std_errors())


@slow
def test_a_scenario_in_files_keeps_the_residual(client, tmp_path):
    files = nm.PartitionedData.from_long(write(TRIPS, tmp_path), **TRIP_KEYS)
    data, dearer = (
        x.control("cost", "tax", exogenous="region").assign(cost="cost * (1 + transit)")
        for x in (nm.ChoiceData.from_long(TRIPS, **TRIP_KEYS), files)
    )
    model = controlled().at({"a": -1, "b": -1, "k": 0.5})
    assert_equal(dearer.forecaster(model, client=client).shares(), model.shares(data))
    weak = {"instruments": "time", "exogenous": "region", "cluster": "shop"}
    with pytest.warns(nm.EstimationWarning, match="Weak instruments") as said:
        nm.ChoiceData.from_long(TRIPS, **TRIP_KEYS).control("cost", **weak)
        controlled().loglikelihood(files.control("cost", **weak), model.params, client=client)
    assert str(said[0].message) == str(said[1].message)  # with the same F statistic
    tables = nm.PartitionedData.from_tables(tmp_path, alternatives=TRIPS, alternative="mode")
    with pytest.raises(nm.InputError, match="counts each situation once"):
        tables.control("cost", "tax")
