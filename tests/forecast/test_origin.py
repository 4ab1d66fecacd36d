"""Exact derivatives of mixed forecasts, against differences of the forecasts themselves."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from netmev._choice.forecaster import setting_of
from netmev._engine.lane_forecasts import LaneForecasts
from netmev._forecast.origin import Origin
from tests.engine.test_lanes import SEEDS, VALUES, crossed, two_tastes
from tests.likelihood.test_simulated import panel
from tests.plain import random_case


@pytest.fixture
def runs(monkeypatch):
    """For each run of the lanes, the number of parameters in which it differentiates."""
    seen, run = [], LaneForecasts.run

    def counted(self, *arguments, wanted=(), **options):
        seen.append(len(wanted))
        return run(self, *arguments, wanted=wanted, **options)

    monkeypatch.setattr(LaneForecasts, "run", counted)
    return seen


def aggregates(f, data, scenario):
    found = [
        f.shares(data),
        f.logsums(data),
        f.elasticities(data, "price"),
        f.elasticities(data, "price", of=[1, 2]),
        f.marginal_effects(data, "price", demand=3),
        f.own_elasticities(data, "price"),
        f.jacobian(data) @ np.arange(9.0),
        f.diversion(data, 1),
        f.diversion(data, 1, "price"),
        f.compare(data, scenario).surplus,
        f.compare(data, scenario, money="exp(b1)").surplus,
    ]
    return np.concatenate([np.ravel(x) for x in found])


def check_slopes(forecaster, data, moving, runs):
    setting, scenario = setting_of(forecaster), data.assign(price="1.1 * price").without(8)
    origin = Origin(setting.params, pd.Index(moving))
    step = pd.Series(np.random.default_rng(0).normal(size=len(moving)) * 1e-6, moving)

    def at(times, origin):
        params = setting.params.add(times * step, fill_value=0)
        moved = replace(setting, params=params, origin=pickle.loads(pickle.dumps(origin)))
        return aggregates(nm.Forecaster(moved), data, scenario)

    expected = (at(1, None) - at(-1, None)) / 2e-6
    at(0, origin)
    runs.clear()
    above = at(1, origin)
    assert runs and set(runs) == {len(moving)}
    runs.clear()
    assert_allclose((above - at(-1, origin)) / 2e-6, expected, rtol=1e-5, atol=1e-7)
    assert not runs


@pytest.mark.parametrize("seed", SEEDS)
def test_any_network(seed, runs):
    case = random_case(seed)
    build, params = two_tastes(case, [4, 66][seed % 2])
    forecaster = build().at(params)
    inside = [x for x, value in params.items() if value not in (0, 1)]
    check_slopes(forecaster, panel(case, weight="w"), inside, runs)


@pytest.mark.parametrize(
    "utility",
    [
        "b1 * boxcox(price, l) + b2 * x",
        "b2 * boxcox(price, b1) + l * x",
        "log(1 + exp(b1 * price + l * size)) + b2 * x",
        "exp(b1 + l * age) * price + b2 * x",
    ],
)
def test_nonlinear_utilities_with_classes_and_a_random_scale(utility, instruction_set, runs):
    model = crossed(
        utility,
        ["l"],
        random={"b1": nm.Normal(), "m": nm.Uniform()},
        classes=nm.LatentClasses(2, ["b2", "p"]),
        draws=nm.Draws(count=9),
    )
    params = {k: x for k, x in VALUES.items() if k not in ("b2", "p")}
    params |= {"l": 0.6, "b1_sd": 0.2, "m_sd": 0.2, "class[2]": 0.4}
    params |= {"b2[1]": -1, "b2[2]": -0.3, "p[1]": 0.3, "p[2]": 0.6}
    check_slopes(model.at(params), panel(random_case(0)), list(params), runs)


@pytest.fixture(scope="module")
def fitted():
    data = panel(random_case(0, situations=300), person="s")
    fixed = {"b1": 0.5, "b1_sd": 0.3, "b2[1]": -3}
    model = nm.Model(
        "b1 * boxcox(size, l) + b2 * price + a[brand]",
        {"l": nm.Parameter(1, 0.5, 2), "b2": 0, "a": nm.Parameter(reference="a")}
        | {name: nm.Parameter(x, fixed=True) for name, x in fixed.items()}
        | {"class[2]": nm.Parameter(2, -4, 4)},
        network=nm.Network.nested({"n": [0, 1, 2]}),
        random={"b1": nm.Normal()},
        classes=nm.LatentClasses(2, ["b2"]),
        draws=nm.Draws(count=8),
    )
    return model.fit(data, starts=1), data


def by_differences(fit, forecast, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Origin, "answer", lambda *_: None)
        return fit.intervals(forecast).std_error


@pytest.mark.parametrize("by", [None, {k: k % 2 for k in range(9)}])
def test_intervals_take_two_runs(by, fitted, runs, monkeypatch):
    fit, data = fitted
    shares = fit.share_intervals(data, by=by).std_error
    elasticities = fit.elasticity_intervals(data, "price", 2, by=by).std_error
    assert [bool(x) for x in runs] == [False, True] * 2
    expected = by_differences(fit, lambda f: f.shares(data, by=by), monkeypatch)
    assert_allclose(shares, expected, rtol=1e-6)
    expected = by_differences(fit, lambda f: f.elasticities(data, "price", 2, by=by), monkeypatch)
    assert_allclose(elasticities, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "forecast",
    [
        lambda f, data: f.calibrate(data, pd.Series(1 / 9, range(9))).constants,
        lambda f, data: f.shares(data.assign(price="2 * price")) - f.shares(data),
        lambda f, data: f.given(data).shares(data) - f.shares(data),
        lambda f, data: f.predict(data).probability,
    ],
)
def test_what_has_no_derivatives_is_solved_at_each_step(forecast, fitted, monkeypatch):
    fit, data = fitted
    expected = by_differences(fit, lambda f: forecast(f, data), monkeypatch)
    found = fit.intervals(lambda f: forecast(f, data)).std_error
    assert_allclose(found, expected, rtol=1e-4, atol=1e-9)
