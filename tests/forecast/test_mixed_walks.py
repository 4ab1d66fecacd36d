"""A mixed model's simulated choices, which take one run for each party of the busiest situation."""

import numpy as np
import pandas as pd
import pytest

import netmev as nm
from netmev._forecast import mixed
from netmev._forecast.market import Market
from netmev._forecast.mixed_walks import _choose
from tests.engine.test_lanes import VALUES, crossed
from tests.likelihood.test_simulated import panel
from tests.plain import random_case


@pytest.mark.parametrize("count", [1, 2, 7, 64])
@pytest.mark.parametrize("rows", [1, 5])
def test_a_draw_is_chosen_by_the_running_sum(rows, count):
    rng = np.random.default_rng(count)
    probability = rng.dirichlet(np.ones(count), rows) * (rng.random((rows, count)) > 0.3)
    row, uniform = rng.integers(rows, size=200), rng.random(200)
    passed = (probability.cumsum(axis=1)[row] <= uniform[:, None]).sum(axis=1)
    assert (_choose(probability, row, uniform) == np.minimum(passed, count - 1)).all()


def test_runs_follow_the_choosers_and_not_the_draws(monkeypatch):
    model = crossed(random={"b1": nm.Normal()}, draws=nm.Draws(count=500))
    forecaster, data = model.at(VALUES | {"b1_sd": 1}), panel(random_case(0, situations=40))
    runs, run = [], Market.run_once
    monkeypatch.setattr(Market, "run_once", lambda *x: runs.append(1) or run(*x))
    choices = forecaster.simulate(data)
    assert 0 < len(runs) <= choices.situation.value_counts().max()
    monkeypatch.setattr(mixed, "_BLOCK", 1500)
    assert forecaster.simulate(data).equals(choices)


def test_an_empty_situation_is_refused_though_others_need_more_runs():
    frame = pd.DataFrame({"s": [0, 0, 1], "id": [0, 1, 2], "x": [0.0, 1, 2], "n": [40, 0, 1]})
    data = nm.ChoiceData.from_long(frame, situation="s", alternative="id", chosen="n")
    model = nm.Model("b * x", ["b"], random={"b": nm.Normal()}, draws=nm.Draws(count=64))
    with pytest.raises(nm.InputError, match="No alternative is available in 1 situation"):
        model.at({"b": 0, "b_sd": 1}).simulate(data.without(2))
