"""Every forecast and decision on a population in parts equals that on the whole.

The parts are in this process, where many models are quick to try, or else on the workers.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import netmev as nm
from netmev._choice.forecaster import setting_of
from netmev._cluster import divided
from netmev._decisions import assortment, bound, local_search
from netmev._forecast.demand import Demand
from netmev._forecast.divided import Divided
from tests.cluster.trips import KEYS, MODES, long_frame, write

# Only trips below 40 have the ferry and the north. Those from 60 on have no weight.
FRAME = long_frame(16).assign(w=lambda x: x.w * (x.trip < 60))
FRAME["fare"] = FRAME["mode"].map(dict(zip(MODES, [2.0, 2.5, 3, 3.5, 4], strict=True)))
FRAME["firm"] = FRAME["mode"].map(dict(zip(MODES, "bcbac", strict=True)))
OPTIONS = KEYS | {"weight": "w", "outside": "none", "person": "person"}
DATA = nm.ChoiceData.from_long(FRAME, **OPTIONS)
UTILITY, NAMES = "2 + b * fare / (1 + income) - 0.7 * time", ["b"]
CROSSED = nm.Network.cross_nested(
    {"road": {"bus": 0.5, "car": 1, "bike": 1}, "transit": {"bus": 0.5, "ferry": 1, "rail": 1}},
    mu={"road": 1.4, "transit": 2.0},
)
MODELS = {
    "logit": nm.Model(UTILITY, NAMES).at({"b": -1.5}),
    "crossed": nm.Model(UTILITY, NAMES, network=CROSSED).at({"b": -1.5}),
    "mixed": nm.Model(
        UTILITY, NAMES, random={"b": nm.LogNormal(sign=-1)}, draws=nm.Draws(count=8)
    ).at({"b": 0.4, "b_sd": 0.3}),
    "classes": nm.Model(UTILITY, NAMES, classes=nm.LatentClasses(2, ["b"])).at(
        {"b[1]": -2, "b[2]": -1, "class[2]": 0.3}
    ),
}
CHANGE = {"fare": "fare * (1 + 0.2 * transit)"}
MARGIN = "fare - 1 - cost / 2"
slow = pytest.mark.slow


def assert_equal(found, wanted, rtol=1e-9):
    check = assert_frame_equal if wanted.ndim == 2 else assert_series_equal
    check(found, wanted, rtol=rtol, atol=1e-12)


class On:
    """A forecaster's methods without `data`, as a cluster has them."""

    def __init__(self, model, data):
        self.model, self.data = model, data

    def __getattr__(self, name):
        return partial(getattr(self.model, name), self.data)

    def distribution(self, expressions):
        return self.model.distribution(expressions, self.data)

    def compare(self, scenario, **options):
        return self.model.compare(self.data, scenario.data, **options)


def in_parts(model, data, *ends):
    spans = zip([0, *ends], [*ends, 1000], strict=True)
    parts = [data.where(f"(trip >= {a}) * (trip < {b})") for a, b in spans]
    markets = [setting_of(model).market(x) for x in parts]
    totals = np.array([x.population.total for x in markets])
    return On(model, Demand(Divided(markets, totals / totals.sum()), data))


@pytest.fixture(scope="module")
def sides(client, tmp_path_factory):
    """For a model and a place: one machine, the base in parts, and a scenario in other parts."""

    def files(*ends):
        frame = FRAME.assign(file=np.digitize(FRAME.trip, ends))
        folder = write(frame, tmp_path_factory.mktemp("trips"), "file", len(ends) + 1)
        return nm.PartitionedData.from_long(folder, **OPTIONS)

    @cache
    def make(name, where):
        model, memory = MODELS[name], nm.PartitionedData.from_data(DATA)
        if where == "here":
            own = in_parts(model, DATA, 15, 45, 60), in_parts(model, DATA.assign(**CHANGE), 50)
        else:
            base = {"files": files(45), "weightless": files(60), "memory": memory}[where]
            other = files(10, 30, 70).assign(**CHANGE)
            own = base.forecaster(model, client=client), other.forecaster(model, client=client)
        return On(model, DATA), *own

    return make


@pytest.fixture(
    params=[
        *((name, "here") for name in MODELS),
        ("crossed", "files"),
        pytest.param(("mixed", "memory"), marks=slow),
        pytest.param(("logit", "weightless"), marks=slow),
    ],
    ids="-".join,
)
def case(request, sides):
    return sides(*request.param)


def test_substitution(case):
    whole, parts, _ = case
    for arguments in ["ferry"], [["bus", "car"], "fare"]:
        assert_equal(parts.diversion(*arguments), whole.diversion(*arguments))
    found, wanted = (x.jacobian("time", elasticity=True) for x in (parts, whole))
    x = np.arange(6.0)
    assert_allclose([found @ x, x @ found], [wanted @ x, x @ wanted], rtol=1e-10)


def test_a_comparison_of_data_that_are_divided_differently(case):
    whole, parts, scenario = case
    options = {"money": "-b / (1 + income)", "by": {x: len(x) for x in MODES}}
    found = parts.compare(scenario, **options)
    wanted = whole.model.compare(DATA, DATA.assign(**CHANGE), **options)
    assert_equal(found.shares, wanted.shares)
    assert_equal(found.surplus_by_situation, wanted.surplus_by_situation)
    assert_allclose([found.surplus, found.total_surplus], [wanted.surplus, wanted.total_surplus])


def test_distributions(case):
    whole, parts, _ = case
    texts = ["b", "b * income + (region == 'north') + b * (region == 'coast')"]
    assert_equal(parts.distribution(texts), whole.distribution(texts))


def test_costs_and_prices(case):
    whole, parts, _ = case
    assert_equal(parts.costs("fare", "firm"), whole.costs("fare", "firm"))
    found, wanted = (
        x.best_prices("fare", "1 + cost / 2", "firm", upper="2.4 * fare - income")
        for x in (parts, whole)
    )
    assert found.converged and found.profit == pytest.approx(wanted.profit, rel=1e-9)
    for name in "prices", "shares", "profits":
        assert_equal(getattr(found, name), getattr(wanted, name), 1e-8)


def test_assortments_by_enumeration(case):
    whole, parts, _ = case
    found, wanted = (
        x.best_assortment(MARGIN, 3, keep="bike", limits={"firm": 1}) for x in (parts, whole)
    )
    assert found.alternatives.equals(wanted.alternatives)
    assert found.profit == found.bound == pytest.approx(wanted.profit, rel=1e-12)


@pytest.fixture
def brief_search(client, monkeypatch):
    """No enumeration, no kicks, and the fewest rounds of the bound, here and on the workers."""

    def set_effort(effort):
        bound._EFFORT = effort

    usual = bound._EFFORT
    for module, name in (
        (assortment, "_MOST_PRODUCTS"),
        (local_search, "_EFFORT"),
        (bound, "_EFFORT"),
    ):
        monkeypatch.setattr(module, name, 1)
    client.run(set_effort, 1)
    yield
    client.run(set_effort, usual)


@pytest.mark.parametrize(
    "name, where",
    [("crossed", "here"), ("mixed", "here"), pytest.param("logit", "memory", marks=slow)],
)
def test_assortments_by_search_with_a_bound(sides, brief_search, name, where):
    whole, parts, _ = sides(name, where)
    found = parts.best_assortment(MARGIN, 2)
    data = DATA.where("w > 0") if where == "here" else DATA  # a weightless part is left out
    wanted = whole.model.best_assortment(data, MARGIN, 2)
    assert found.alternatives.equals(wanted.alternatives) and found.bound > found.profit
    assert_allclose([found.profit, found.bound], [wanted.profit, wanted.bound], rtol=1e-9)


def test_one_situation_in_every_part_is_solved_exactly(monkeypatch):
    monkeypatch.setattr(assortment, "_MOST_PRODUCTS", 0)
    data = DATA.where("trip < 40").assign(time=1, income=1)
    network = nm.Network.nested({"transit": ["bus", "ferry", "rail"]}, mu=2.0)
    model = nm.Model(UTILITY, NAMES, network=network).at({"b": -1.5})
    found = in_parts(model, data, 15).best_assortment("fare - 1", 2)
    assert (
        found.bound
        == found.profit
        == pytest.approx(model.best_assortment(data, "fare - 1", 2).profit, rel=1e-12)
    )


def test_faults_that_no_one_part_can_see():
    for column, call in [
        ("fare", lambda x: x.costs("fare")),
        ("transit", lambda x: x.costs("fare", "transit")),
    ]:
        data = DATA.assign(**{column: f"{column} * (trip < 40)"})
        with pytest.raises(nm.InputError, match="must have one value for each product"):
            call(in_parts(MODELS["logit"], data, 40))


def test_a_solution_comes_from_the_partition_that_has_it(sides):
    whole, parts, _ = sides("crossed", "files")
    for trip in 3, 70:
        assert_equal(parts.solve(trip).flows, whole.solve(trip).flows)
    with pytest.raises(nm.InputError, match="have 80 situations"):
        parts.solve()
    with pytest.raises(nm.InputError, match="cannot be found in the data"):
        parts.solve(80)
    with pytest.raises(nm.InputError, match="solution for each draw"):
        MODELS["mixed"].solve(DATA, 3)


def test_responses_by_situation(client, sides, tmp_path):
    whole, parts, _ = sides("crossed", "files")
    options = {"of": ["bus", "car"], "demand": ["ferry", "rail"], "by_situation": True}
    found = pd.concat(client.gather(parts.elasticities("time", **options)))
    found = found.sort_values("of", kind="stable", ignore_index=True)
    assert_equal(found, whole.elasticities("time", **options))

    options = {"demand": "ferry", "by_situation": True}  # one partition has no such row
    assert len(parts.marginal_effects("time", **options, path=tmp_path / "out")) == 1
    wanted = whole.marginal_effects("time", **options)
    found = pd.read_parquet(tmp_path / "out")
    assert_equal(found.astype(wanted.dtypes), wanted)
    with pytest.raises(nm.InputError, match="`path` is for the tables"):
        parts.own_elasticities("time", path=tmp_path)


def test_scenarios_and_warnings_come_back(client, sides):
    whole, parts, scenario = sides("crossed", "files")
    owner = pd.Series({"bus": "a", "rail": "b"})
    with pytest.warns(nm.EstimationWarning, match="`owner` is missing for 3 products"):
        best = parts.best_prices("fare", 1, owner)
    shares = best.scenario.forecaster(whole.model, client=client).shares()
    assert_allclose(shares[["bus", "rail"]], best.shares, rtol=1e-9)
    with pytest.raises(nm.InputError, match="these have two"):
        parts.compare(scenario.at(MODELS["crossed"].calibrate(DATA, whole.shares())))


def running_total(own):
    total = 0
    for step in range(3):
        total += yield sum, own * step
    return total


def test_a_part_that_is_built_anew_catches_up():
    kept, lost = divided._Run(1, running_total), divided._Run(2, running_total)
    assert [kept.resume(i, x)[1] for i, x in enumerate([None, 0, 3])] == [0, 1, 2]
    assert lost.resume(2, 3) is None
    assert [run.resume(0, None, 0, 3)[1] for run in (kept, lost)] == [2, 4]
    assert [run.resume(3, 6).value for run in (kept, lost)] == [9, 9]
