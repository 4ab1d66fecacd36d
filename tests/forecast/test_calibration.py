import importlib.util
import os
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from benchmarks.designs import simulate
from netmev._forecast import calibration
from tests.plain import random_case


@pytest.fixture(params=["splu", "cholmod"])
def solver(request):
    if (
        request.param == "cholmod"
        and not os.environ.get("CI")
        and not importlib.util.find_spec("sksparse")
    ):
        pytest.skip("scikit-sparse is not installed")
    return request.param


@pytest.mark.parametrize("situations", [1, 6])
@pytest.mark.parametrize("seed", range(10))
def test_known_constants_are_recovered(seed, situations, solver):
    case = random_case(seed, alternatives=30, situations=situations)
    model, data = case.model(), case.data()
    truth = pd.Series(np.random.default_rng(seed).normal(0, 2, 30))
    targets = model.at(case.params, constants=truth).shares(data)
    calibrated = model.at(case.params).calibrate(data, targets[::-1], solver=solver)
    assert_allclose(calibrated.shares(data), targets, rtol=2e-10)
    assert_allclose(calibrated.constants, truth - targets @ truth, atol=1e-6)


@pytest.mark.parametrize("name", ["200 nests", "5 + 50 nests"])
def test_newton_needs_few_steps_though_shares_span_twenty_orders(name, solver, monkeypatch):
    monkeypatch.setattr(calibration, "_MAX_ITERATIONS", 12)
    design = simulate(name, 20_000)
    forecaster, data = design.model().at(design.truth), design.data()
    targets = forecaster.shares(data) * np.random.default_rng(0).lognormal(size=20_000)
    targets /= targets.sum()
    assert targets.min() < 1e-17
    assert_allclose(
        forecaster.calibrate(data, targets, solver=solver).shares(data), targets, rtol=2e-10
    )


@pytest.mark.parametrize("situations", [1, 6])
def test_groups_zeros_and_calibrating_twice(situations, solver):
    case = random_case(5, situations=situations)
    data, targets = case.data(), pd.Series({"a": 0.7, "b": 0.3, "c": 0.0})
    once = case.model().at(case.params).calibrate(data, targets, by="brand", solver=solver)
    assert_allclose(once.shares(data, by="brand"), targets)
    assert once.constants.groupby(case.alternatives.brand).nunique().eq(1).all()
    assert (
        set(once.predict(data).alternative)
        == set(once.simulate(data, repeat=500).alternative)
        == {0, 1, 3, 4, 6, 7}
    )
    twice = once.calibrate(data, pd.Series({"a": 0.6, "b": 0.4}), by="brand", solver=solver)
    assert_allclose(twice.shares(data, by="brand"), [0.6, 0.4, 0])


def two_markets(**options):
    frame = pd.DataFrame({"s": [0, 0, 1, 1], "id": list("abcd"), "x": [0.0, 1, 2, 0]} | options)
    return nm.Model("x", []).at({}), nm.ChoiceData.from_long(frame, situation="s", alternative="id")


@pytest.mark.parametrize("seed", range(12))
def test_markets_with_no_alternative_in_common(seed):
    forecaster, data = two_markets(x=np.random.default_rng(seed).normal(size=4) * 2)
    targets = pd.Series({"a": 0.49, "b": 0.01, "c": 0.1, "d": 0.4})
    assert_allclose(forecaster.calibrate(data, targets).shares(data), targets)


def test_scipy_serves_without_scikit_sparse(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    (forecaster, data), targets = two_markets(), dict.fromkeys("abcd", 0.25)
    assert_allclose(forecaster.calibrate(data, targets).shares(data), 0.25)
    with pytest.raises(nm.InputError, match="suitesparse"):
        forecaster.calibrate(data, targets, solver="cholmod")


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"a": 0.2, "b": 0.3, "c": 0.4}, "must sum to 1, but sum to 0.9"),
        ({"a": 0.6, "b": 0.2, "c": 0.2}, "No constants can reach.*'a' stays at"),
        ({"a": 0, "b": 0, "c": 1}, "No constants can reach.*No alternative is available"),
        ({"a": 0.5, "b": 0.5}, "no target for 1 alternative .'c'"),
        ({"a": 0.2, "b": 0.4, "cc": 0.4}, "cannot be found.*'cc'"),
        ({"a": -0.2, "b": 0.8, "c": 0.4}, "Check 'a'"),
        ({"a": np.nan, "b": 0.6, "c": 0.4}, "Check 'a'"),
        ([0.2, 0.4, 0.4], "labelled Series"),
    ],
)
def test_bad_targets(targets, message):
    forecaster, data = two_markets(id=list("abbc"))
    with pytest.raises(nm.InputError, match=message):
        forecaster.calibrate(data, targets)


@pytest.mark.parametrize("seed", range(25))
def test_a_step_into_saturation_is_recovered_from(seed):
    """In ragged sets a share levels off at that of its situations, where the slope is tiny."""
    frame = pd.DataFrame(
        {"s": [0, 0, 1, 1, 2, 2], "id": [0, 1, 0, 2, 0, 1], "x": [1.6, 0.5, -2.2, 2.5, 2.5, 0.5]}
    )
    data = nm.ChoiceData.from_long(frame, situation="s", alternative="id")
    model = nm.Model("x", [], network=nm.Network.nested({"n": [0, 1]}, 2 + seed % 4))
    constants = np.random.default_rng(seed).normal(0, 1.5, 3) if seed else [-0.75, 0.9, 0.75]
    targets = model.at({}, constants=pd.Series(constants)).shares(data)
    assert_allclose(model.at({}).calibrate(data, targets).shares(data), targets, rtol=2e-10)


def test_thousands_of_crossed_nests():
    random = np.random.default_rng(0)
    products = pd.DataFrame({"id": range(30_000), "x": random.normal(0, 3, 30_000)})
    products["u"], products["v"] = random.integers(3000, size=(2, 30_000))
    data = nm.ChoiceData.from_tables(None, alternatives=products, alternative="id")
    model = nm.Model(
        "x", [], network=nm.Network.from_categories(products, alternative="id", by=["u", "v"], mu=2)
    )
    targets = model.at({}, constants=pd.Series(random.normal(size=30_000))).shares(data)
    assert_allclose(model.at({}).calibrate(data, targets).shares(data), targets, rtol=2e-10)
