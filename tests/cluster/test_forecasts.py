import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import netmev as nm
from netmev._choice.forecaster import setting_of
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
    for options in {"of": "ferry", "by": "transit"}, {"demand": "ferry"}:
        wanted = PLAIN.marginal_effects(data, "cost", **options)
        assert_equal(remote.marginal_effects("cost", **options), wanted)
    assert_equal(remote.own_marginal_effects("cost"), PLAIN.own_marginal_effects(data, "cost"))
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
    made = pd.DataFrame({"shop": [1, 0, 1, 0], "good": 0, "age": [1, 2, 3, 4]}, index=[7] * 4)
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
    assert list(found.index) == [0, 1, 2, 3]
    assert found.to_dict() == pytest.approx(dict(enumerate(np.log1p(np.exp(made.age)))))


MIXED = nm.Model(
    "b_cost * cost + b_time * time", ["b_cost", "b_time"], random={"b_time": nm.Normal()}
)
TASTES = {"b_cost": -1.0, "b_time": -1.0, "b_time_sd": 0.7}
TARGETS = pd.Series([0.1, 0.3, 0.25, 0.05, 0.3], MODES)
slow = pytest.mark.slow


@pytest.fixture
def panel(tmp_path):
    """Its persons' labels interleave the files."""
    frame, options = FRAME.assign(person=FRAME.person.str[::-1]), KEYS | {"person": "person"}
    files = nm.PartitionedData.from_long(write(frame, tmp_path / "in"), **options, weight="w")
    return nm.ChoiceData.from_long(frame, **options, weight="w"), files


def test_calibration(client, panel):
    data, remote = panel[0], panel[1].forecaster(PLAIN, client=client)
    found = remote.calibrate(TARGETS, tolerance=1e-6)
    assert_series_equal(found.constants, PLAIN.calibrate(data, TARGETS).constants, atol=1e-4)
    assert np.allclose(found.shares(data), TARGETS, 1e-6, 0)
    assert_equal(remote.at(found).shares(), found.shares(data))


@slow
@pytest.mark.parametrize(
    "model, shares, by",
    [
        (MIXED.at(TASTES), pd.Series([0, 0.3, 0.3, 0.1, 0.3], MODES), None),
        (PLAIN, pd.Series({False: 0.7, True: 0.3}), "transit"),
        (
            PLAIN,
            [pd.Series({False: 0.7, True: 0.3}), pd.Series({0: 0.9, 1: 0.1})],
            ["transit", {x: int(x in ("bike", "ferry")) for x in MODES}],
        ),
    ],
    ids=["mixed", "groups", "margins"],
)
def test_calibration_of_other_kinds(client, panel, model, shares, by):
    found = panel[1].forecaster(model, client=client).calibrate(shares, by=by, tolerance=1e-3)
    wanted = model.calibrate(panel[0], shares, by=by, tolerance=1e-3)
    assert_series_equal(found.constants, wanted.constants, atol=1e-7)


@slow
def test_calibration_and_profits_with_an_outside_good(client, tmp_path):
    frame, options = FRAME[FRAME["mode"] != "bike"], KEYS | {"outside": "none", "weight": "w"}
    data = nm.ChoiceData.from_long(frame, **options)
    files = nm.PartitionedData.from_long(write(frame, tmp_path, files=2), **options)
    remote, shares = files.forecaster(PLAIN, client=client), {False: 0.2, True: 0.3, "none": 0.5}
    wanted = PLAIN.calibrate(data, shares, by="transit").constants
    assert_series_equal(remote.calibrate(shares, by="transit").constants, wanted, atol=1e-9)
    for margin in "cost - income", pd.Series([1.0, 2, 3, 4], MODES[1:]):
        assert remote.profit(margin) == pytest.approx(PLAIN.profit(data, margin), rel=1e-12)
        assert_equal(remote.incremental_profits(margin), PLAIN.incremental_profits(data, margin))


@pytest.mark.parametrize("model", [PLAIN, MIXED.at(TASTES)], ids=["plain", "mixed"])
def test_simulated_choices_are_one_machines(client, panel, tmp_path, model):
    wanted, remote = (
        model.simulate(panel[0], 4, repeat=2),
        panel[1].forecaster(model, client=client),
    )
    remote.simulate(4, repeat=2, path=tmp_path / "out")
    for found in (
        pd.concat(client.gather(remote.simulate(4, repeat=2))),
        pd.read_parquet(tmp_path / "out"),
    ):
        assert_equal(found.sort_values("situation", kind="stable", ignore_index=True), wanted)


def test_conditional_tastes(client, panel):
    model = MIXED.at(TASTES)
    found = panel[1].forecaster(model, client=client).conditionals()
    assert_frame_equal(found, model.conditionals(panel[0]), rtol=1e-6)


@slow
@pytest.mark.parametrize("in_memory", [False, True])
def test_forecasts_given_past_choices(client, panel, in_memory):
    data, files = panel[0], nm.PartitionedData.from_data(panel[0]) if in_memory else panel[1]
    remote = files.forecaster(MIXED.at(TASTES), client=client)
    found, wanted = remote.given(), MIXED.at(TASTES).given(data).logsums(data)
    assert_series_equal(found.logsums(data), wanted, rtol=1e-6)
    assert_series_equal(remote.at(found).logsums(), wanted, rtol=1e-6)
    made = pd.concat(client.gather(remote.at(found).simulate()))
    assert_equal(made.sort_values("situation", ignore_index=True), found.simulate(data))


@slow
def test_class_probabilities_without_persons(client, pair):
    model = nm.Model("b * time", ["b"], classes=nm.LatentClasses(2, ["b"]))
    model = model.at({"b[1]": -2, "b[2]": 0, "class[2]": 0.3})
    assert_equal(
        pair[1].forecaster(model, client=client).conditionals(), model.conditionals(pair[0])
    )


@slow
def test_intervals(client, panel):
    data, files = panel
    fit = nm.Model("b * cost", ["b"], network=nested(1.5)).fit(data, constants=True)
    base = files.forecaster(fit, client=client)
    dearer = files.assign(cost="cost * (1 + transit)").forecaster(fit, client=client)
    other = data.assign(cost="cost * (1 + transit)")
    for found, wanted in [
        (base.share_intervals(level=0.9), fit.share_intervals(data, level=0.9)),
        (base.elasticity_intervals("cost", "car"), fit.elasticity_intervals(data, "cost", "car")),
        (
            fit.intervals(lambda f: dearer.at(f).shares() - base.at(f).shares(), kind="robust"),
            fit.intervals(lambda f: f.shares(other) - f.shares(data), kind="robust"),
        ),
    ]:
        assert_frame_equal(found, wanted, rtol=1e-6, atol=1e-9)


def test_the_workers_take_a_mixed_models_intervals_from_derivatives(client, panel):
    data, files = panel
    parameters = {"b": 0, "b_sd": nm.Parameter(0.3, fixed=True)}
    model = nm.Model("b * cost", parameters, random={"b": nm.Normal()}, draws=nm.Draws(count=8))
    fit, tokens = model.fit(data), set()
    base = files.forecaster(fit, client=client)

    def elasticities(f):
        tokens.add(setting_of(f).origin.token)
        return base.at(f).elasticities("cost", "car")

    def expansions(token):
        from netmev._forecast.origin import _kept

        return sum(x is not None for own in _kept(token).values() for x in own.found.values())

    assert_frame_equal(fit.intervals(elasticities), fit.elasticity_intervals(data, "cost", "car"))
    assert sum(client.run(expansions, *tokens).values()) >= 2


def test_what_is_refused_says_why(client, panel):
    remote = panel[1].forecaster(PLAIN, client=client)
    for call, message in [
        (remote.conditionals, "everyone has the same tastes"),
        (remote.share_intervals, "intervals need a Fit"),
        (lambda: remote.at(PARAMS), "a Fit or a Forecaster"),
        (lambda: remote.calibrate(TARGETS[1:]), "no target for 1 alternative"),
    ]:
        with pytest.raises(nm.InputError, match=message):
            call()
