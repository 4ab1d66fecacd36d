"""Several starts, and the maxima that they find."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netmev as nm
from netmev._likelihood.simulated import SimulatedLikelihood
from tests.estimation.shop import DRAWS, NEST, panel, shop
from tests.published import shared

UTILITY = "b * price + c * q"
CLASSES = nm.Model(UTILITY, ["b", "c"], classes=nm.LatentClasses(2, ["b", "c"]))


@cache
def two_classes():
    data = panel(shop(classes=True))
    return data, CLASSES.fit(data)


@cache
def waves():
    """sin(k * x) has a maximum near the true k = 2, and lower ones at a distance from it."""
    frame, rng = shop(300), np.random.default_rng(1)
    utility = 2 * np.sin(2 * frame.price) + rng.gumbel(size=len(frame))
    frame["bought"] = utility == utility.groupby(frame.visit).transform("max")
    return nm.Model("2 * sin(k * price)", ["k"]), panel(frame)


@pytest.mark.parametrize("network", [None, NEST])
def test_a_model_with_one_maximum_has_one_start(network):
    fit = nm.Model(UTILITY, ["b", "c"], network=network).fit(panel(shop()))
    assert fit.maxima.to_dict("list") == {"loglikelihood": [fit.loglikelihood], "starts": [1]}
    assert "Starts" not in fit.summary()


def test_classes_search_by_default_and_always_alike():
    data, fit = two_classes()
    assert fit.maxima.loglikelihood[0] == fit.loglikelihood
    assert (agreed := fit.maxima.starts[0]) > 1
    assert f"Starts: {agreed} of 24 reached this maximum" in fit.summary()
    assert sorted(fit.params[["c[1]", "c[2]"]]) == pytest.approx([-1.8, 0.7], abs=0.3)
    again = CLASSES.fit(data)
    assert again.params.equals(fit.params) and again.maxima.equals(fit.maxima)


def test_blended_steps_reach_the_maximum_that_newton_steps_do(monkeypatch):
    data, fit = two_classes()
    monkeypatch.setattr(SimulatedLikelihood, "complete_information", lambda *_: None)
    plain = CLASSES.fit(data)
    assert fit.loglikelihood == pytest.approx(plain.loglikelihood, abs=1e-7)
    assert fit.iterations < plain.iterations


def test_a_rough_fit_on_fewer_draws_leads_to_the_maximum_on_all(monkeypatch):
    model = nm.Model(UTILITY, ["b", "c"], random={"c": nm.Normal()}, draws=nm.Draws(count=2048))
    fit = model.fit(data := panel(shop(classes=True)))
    monkeypatch.setattr(SimulatedLikelihood, "rough", lambda _: None)
    plain = model.fit(data)
    assert fit.params.to_numpy() == pytest.approx(plain.params.to_numpy(), rel=1e-5)
    assert fit.iterations < plain.iterations


def test_trust_constr_runs_only_where_much_is_left_to_gain():
    logit, nested = (
        nm.Model(UTILITY, ["b", "c"], network=x).fit(panel(shop())) for x in (None, NEST)
    )
    assert "trust-constr" in set(logit.history.step) - set(nested.history.step)


def test_starts_agree_though_em_with_constants_ends_below_their_maximum():
    fit = CLASSES.fit(two_classes()[0], "em", constants=True, starts=4)
    assert fit.maxima.starts[0] > 1


def test_a_start_is_followed_alone_unless_more_are_asked_for():
    data, fit = two_classes()
    assert CLASSES.fit(data, start=fit).maxima.starts.tolist() == [1]
    assert CLASSES.fit(data, starts=1).maxima.starts.tolist() == [1]
    assert " of 3 reached" in CLASSES.fit(data, start=fit, starts=3).summary()


def test_more_starts_leave_a_lower_maximum():
    model, data = waves()
    grid = np.linspace(1.8, 2.2, 81)
    best = max(map(model.bind(data).value, grid[:, None]))
    trapped, fit = (model.fit(data, start={"k": 3.7}, starts=n) for n in (None, 20))
    assert trapped.converged and trapped.loglikelihood < best - 50
    assert best <= fit.loglikelihood < best + 0.1
    found = fit.maxima.loglikelihood
    assert found[0] == fit.loglikelihood and found.is_monotonic_decreasing
    assert np.isclose(found, trapped.loglikelihood, atol=0.03).sum() == 1
    assert fit.maxima.starts.sum() <= 20


@pytest.mark.parametrize("method", ["trust-constr", "newton", "adaptive", "em"])
def test_every_method_takes_starts(method):
    model = nm.Model(UTILITY, ["b", "c"], random={"c": nm.Normal()}, draws=DRAWS)
    data = panel(shop(classes=True))
    one, three = (model.fit(data, method, starts=n) for n in (1, 3))
    assert three.converged and three.loglikelihood >= one.loglikelihood - 1e-6
    assert " of 3 reached" in three.summary()


@pytest.mark.parametrize("starts", [0, 2.5, "many"])
def test_starts_is_a_count(starts):
    with pytest.raises(nm.InputError, match="`starts` must be a whole number"):
        CLASSES.fit(panel(shop(30)), starts=starts)


def test_maxima_are_saved(tmp_path):
    model, data = waves()
    fit = model.fit(data, start={"k": 3.7}, starts=20)
    fit.save(tmp_path / "fit.json")
    loaded = nm.load(tmp_path / "fit.json")
    assert len(fit.maxima) > 1 and loaded.maxima.equals(fit.maxima)
    assert loaded.summary() == fit.summary()


def test_a_fit_saved_by_the_first_release_has_one_maximum():
    saved = (Path(__file__).parents[1] / "storage/version_1").glob("*.json")
    fits = [x for x in map(nm.load, saved) if hasattr(x, "converged")]
    assert fits
    for fit in fits:
        assert fit.maxima.to_numpy().tolist() == [[fit.loglikelihood, 1]]


# The best of many random starts.
@pytest.mark.parametrize("method", ["trust-constr", "em"])
@pytest.mark.parametrize(("count", "best"), [(2, -4526.83)])
def test_electricity(method, count, best):
    tastes = ["pf", "cl", "loc", "wk", "tod", "seas"]
    frame, names = pd.read_csv(shared("data/electricity_long.csv")), [f"b_{x}" for x in tastes]
    keys = {"situation": "chid", "alternative": "alt", "chosen": "choice", "person": "id"}
    utility = " + ".join(f"b_{x} * {x}" for x in tastes)
    model = nm.Model(utility, names, classes=nm.LatentClasses(count, names))
    fit = model.fit(nm.ChoiceData.from_long(frame, **keys), method)
    assert fit.converged and fit.loglikelihood == pytest.approx(best, abs=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["trust-constr", "em"])
@pytest.mark.parametrize(("count", "best"), [(3, -4298.03), (4, -4138.64)])
def test_electricity_with_more_classes(method, count, best):
    test_electricity(method, count, best)


@pytest.mark.parametrize("method", ["trust-constr", "em"])
def test_swiss_routes(method):
    frame = pd.read_csv(shared("data/surveys/swiss_route_choice.csv"))
    names = ["b_tt", "b_tc", "b_hw", "b_ch"]
    utility = {k: " + ".join(f"{b} * {b[2:]}{k}" for b in names) for k in (1, 2)}
    utility[1] += " + asc"
    model = nm.Model(utility, ["asc", *names], classes=nm.LatentClasses(2, names))
    data = nm.ChoiceData.from_wide(frame, alternatives=[1, 2], choice="choice", person="ID")
    fit = model.fit(data, method)
    assert fit.converged and fit.loglikelihood == pytest.approx(-1551.94, abs=0.006)
