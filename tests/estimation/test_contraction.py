import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

import netmev as nm
from tests.plain import differences

NESTS = {"a": {0: 1, 1: 1, 2: 0.5}, "b": {2: 0.5, 3: 1, 4: 1}}


def market(network=None, situations=40, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"s": np.repeat(range(situations), 6), "id": np.tile(range(6), situations)}
    )
    frame["x"] = (
        random.normal(size=len(frame)) + frame.id * np.repeat(random.normal(size=situations), 6) / 2
    )
    data = nm.ChoiceData.from_long(frame, situation="s", alternative="id")
    p = nm.Model("x + sin(id)", [], network=network).at({}).predict(data).probability.to_numpy()
    return frame.assign(p=p, n=random.multinomial(50, p.reshape(-1, 6) * (1 - 1e-12)).ravel())


def long(frame):
    return nm.ChoiceData.from_long(frame, situation="s", alternative="id", chosen="n")


def test_in_logit_it_is_maximum_likelihood():
    data = long(market())
    explicit = nm.Model(
        "b * x + c * x**2 + a[id]", {"b": 0, "c": 0, "a": nm.Parameter(reference=0)}
    ).fit(data)
    fit = nm.Model("b * x + c * x**2", ["b", "c"]).fit(data, constants=True)
    assert fit.converged
    assert fit.loglikelihood == pytest.approx(explicit.loglikelihood, abs=1e-7)
    assert_allclose(fit.params, explicit.params[:2], atol=1e-6)
    assert_allclose(fit.constants - fit.constants[0], explicit.params[2:], atol=1e-6)
    for kind in ("hessian", "robust"):
        assert_allclose(fit.covariance(kind), explicit.covariance(kind).iloc[:2, :2], rtol=1e-3)
    assert "Free parameters 7" in " ".join(fit.summary().split())


def test_in_a_network_shares_match_and_the_gradient_is_total():
    frame = market(nm.Network.cross_nested(NESTS, 2))
    frame.loc[frame.id == 5, "n"] = 0
    model, data = nm.Model("b * x", ["b"], network=nm.Network.cross_nested(NESTS)), long(frame)
    likelihood = model._sample(data, None).with_constants("newton").objective()
    x = np.array([0.6, 1.4, 3])
    assert_allclose(likelihood.derivatives(x)[1], differences(likelihood.value, x, 1e-4), rtol=1e-5)
    fit = model.fit(data, constants=True)
    assert fit.converged
    assert fit.constants[5] == -np.inf
    assert_allclose(fit.shares(data), frame.groupby("id").n.sum() / frame.n.sum())


@pytest.mark.slow
def test_standard_errors_equal_the_estimators_response_to_the_counts():
    """At expected counts, the covariance is sum_i n_i (d estimate / d n_i)(d estimate / d n_i)'."""
    frame = market(nm.Network.cross_nested(NESTS, 3), situations=4).assign(n=lambda f: 500 * f.p)
    model = nm.Model("b * x", ["b"], network=nm.Network.cross_nested(NESTS, "mu"))
    fit = model.fit(long(frame), constants=True)
    assert_allclose(fit.params, [1, 3], rtol=1e-5)

    def estimates(log_n):
        return model.fit(long(frame.assign(n=np.exp(log_n))), "newton", fit, constants=True).params

    fit = model.fit(long(frame), "newton", fit, constants=True)
    response = approx_fprime(np.log(frame.n), estimates, 0.01)
    for kind in ("hessian", "robust", "bhhh"):
        assert_allclose(fit.covariance(kind), response / frame.n.to_numpy() @ response.T, rtol=0.02)


def test_a_column_shifted_by_alternative_changes_only_the_constants():
    frame = market(nm.Network.cross_nested(NESTS, 3))
    model = nm.Model("b * x", ["b"], network=nm.Network.cross_nested(NESTS, "mu"))
    fits = [model.fit(long(frame.assign(x=frame.x + k * frame.id)), constants=True) for k in (0, 3)]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-5)
    assert_allclose(fits[0].covariance(), fits[1].covariance(), rtol=1e-4)


def test_what_the_constants_absorb_is_not_identified():
    with pytest.warns(nm.EstimationWarning, match="does not depend on 'c'"):
        nm.Model("b * x + c * id", ["b", "c"]).fit(long(market()), constants=True)


@pytest.mark.slow
@pytest.mark.parametrize("start", [{"b": 300}, {"b": 0, "c": 0}])
def test_no_curvature_at_the_start_is_not_taken_for_absorption(start):
    data = long(market())
    model = nm.Model("b * c * x + c * x**2" if "c" in start else "b * x + c * x**2", ["b", "c"])
    found, wanted = model.fit(data, start=start, constants=True), model.fit(data, constants=True)
    assert found.loglikelihood == pytest.approx(wanted.loglikelihood, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_constants_have_a_mean_of_zero_wherever_the_search_went(seed):
    frame = market(nm.Network.cross_nested(NESTS, 2), 5, seed)
    data = long(frame.assign(n=400 * frame.n))
    model = nm.Model("b * x", ["b"], network=nm.Network.cross_nested(NESTS))
    fit = model.fit(data, constants=True)
    assert fit.constants @ fit.shares(data) == pytest.approx(0, abs=1e-10)
