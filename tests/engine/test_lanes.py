"""The kernels with draws in the vector lanes, against those that run once for each draw, against
differences, and against the definition in plain NumPy."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, ndtri

import netmev as nm
from netmev._engine import integrals
from netmev._engine.compiler import Compiler
from netmev._engine.simulator import Simulator
from netmev._forecast.mixed import MixedMarket
from tests.likelihood.test_simulated import U, by_draw, check_gradient, kind_of, mixed, panel
from tests.plain import CYCLIC, random_case, vector

SEEDS = [*range(12), *range(CYCLIC, CYCLIC + 6)]
CROSSED = {"a": {0: "p", 1: 1, 2: 1}, "b": {0: "1 - p", 3: 1, 4: 1}}
VALUES = {"b1": 0.4, "b2": -1, "p": 0.3, "m": 1.6, "mu[b]": 2.5}


def crossed(utility="b1 * x + b2 * price", extra=(), **options):
    network = nm.Network.cross_nested(CROSSED, {"a": "m"})
    return nm.Model(utility, ["b1", "b2", "p", "m", *extra], network=network, **options)


def two_tastes(case, count):
    def build():
        draws = nm.Draws(count=count)
        return mixed(case, random={"b1": nm.Normal(), "b2": nm.Uniform()}, draws=draws)

    return build, case.params | {"b1_sd": 0.3, "b2_sd": 0.2}


def check_hessian(model, data, params):
    assert kind_of(model, data) == "Lanes" and model.bind(data)._objective.traits.quick_hessian
    return check_gradient(model, data, params)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_network_has_an_exact_hessian(seed, monkeypatch):
    case = random_case(seed, nests=min(seed % 7, 3) if seed < CYCLIC else 3)
    (build, params), data = two_tastes(case, [3, 70][seed % 2]), panel(case, weight="w")
    model = build()
    assert kind_of(model, data) == "Lanes"
    assert model.bind(data)._objective._hessian_cost != "differences"
    value = check_gradient(model, data, params)
    monkeypatch.setattr(Simulator, "_lanes", lambda *_: None)
    assert value == pytest.approx(build().loglikelihood(data, params), rel=1e-12)


@pytest.mark.parametrize(
    "utility",
    [
        "b1 * boxcox(price, l) + b2 * x",  # a column that moves with l
        "b1 * price ** l * (1 + l * size) + exp(b2 * x) / (2 + l * price)",
        "b2 * boxcox(price, b1) + l * x",  # a rest
        "log(1 + exp(b1 * x + l * size)) + b2 * price",
        "where(b1 > 0.4, b1 * x, l * size) + b2 * price",
        "exp(b1 + l * age) * x + b2 * price",  # a person's own column
    ],
)
@pytest.mark.parametrize("count", [5, 67])
def test_nonlinear_utilities(utility, count, instruction_set, monkeypatch):
    def build():
        return crossed(utility, ["l"], random={"b1": nm.Normal()}, draws=nm.Draws(count=count))

    data, params = panel(random_case(0)), VALUES | {"l": 0.6, "b1_sd": 0.2}
    value = check_hessian(build(), data, params)
    monkeypatch.setattr(Simulator, "_lanes", lambda *_: None)
    assert value == pytest.approx(build().loglikelihood(data, params), rel=1e-12)


def test_a_share_of_zero_has_slopes_and_an_impossible_choice_none(monkeypatch):
    def at_zero():
        model = crossed(random={"b1": nm.Normal()}, draws=nm.Draws(count=20))
        likelihood = model.bind(panel(random_case(0)))
        return likelihood.value_and_gradient(
            vector(likelihood, VALUES | {"p": 0, "m": 1, "b1_sd": 0.5})
        )

    arcs = pd.DataFrame({"parent": "r", "child": range(9), "alpha": ["p", *[1] * 8]})
    model = nm.Model(
        "b1 * x",
        ["b1", "p"],
        network=nm.Network.from_arcs(arcs),
        random={"b1": nm.Normal()},
        draws=nm.Draws(count=20),
    )
    assert model.loglikelihood(panel(random_case(0)), {"b1": 1, "b1_sd": 1, "p": 0}) == -np.inf
    value, gradient = at_zero()
    monkeypatch.setattr(Simulator, "_lanes", lambda *_: None)
    assert_allclose([value, *gradient], np.append(*at_zero()), rtol=1e-9, atol=1e-9)


def as_case(params):
    """The cross-nested model above, for the plain evaluation."""
    case = random_case(0)
    case.graph = nm.Network.cross_nested(
        CROSSED | {"c": dict.fromkeys(range(5, 9), 1)}, {"a": "m", "b": 2.5, "c": 1}
    ).to_networkx()
    case.graph = nx.relabel_nodes(case.graph, {"root": "top"})
    case.utility, case.params = "b1 * x + b2 * price", params
    return case


@pytest.mark.parametrize("path", ["Lanes", "Replay"])
def test_a_random_scale_and_share(path, monkeypatch):
    if path == "Replay":
        monkeypatch.setattr(Simulator, "_lanes", lambda *_: None)
    random = {"m": nm.JohnsonSB(1, 4), "p": nm.Uniform()}
    model = crossed(random=random, draws=nm.Draws.from_array(U))
    case = as_case({"b1": 0.4, "b2": -1})
    log_f, tables = by_draw(
        case,
        lambda i, r: {
            "m": 1 + 3 / (1 + np.exp(-(0.2 + 0.8 * ndtri(U[i, r, 0])))),
            "p": 0.3 + 0.25 * (2 * U[i, r, 1] - 1),
        },
    )
    data, params = panel(case), VALUES | {"m": 0.2, "m_sd": 0.8, "p_sd": 0.25}
    assert check_gradient(model, data, params) == pytest.approx(
        (logsumexp(log_f, axis=1) - np.log(5)).sum(), rel=1e-11
    )
    assert kind_of(model, data) == path
    if path == "Replay":
        monkeypatch.setattr(Compiler, "lane_forecasts", lambda *_: None)
    found = model.at(params).predict(data).sort_values(["situation", "alternative"])
    expected = pd.concat(tables).assign(p=lambda f: np.exp(f.log_p)).groupby(["s", "id"]).p.mean()
    assert_allclose(found.probability, expected, rtol=1e-10)


def test_a_random_value_must_keep_the_rules_for_everyone():
    data = panel(random_case(0))
    with pytest.raises(nm.InputError, match=r"p >= 0 fails by 0\.1"):
        crossed(random={"p": nm.Uniform()}).loglikelihood(data, VALUES | {"p_sd": 0.4})
    with pytest.raises(nm.InputError, match=r"m >= 1.* fails by 0\.3"):
        crossed(random={"m": nm.Normal()}).loglikelihood(data, VALUES | {"m_sd": 0.2})
    model = crossed(classes=nm.LatentClasses(2, ["m"]))
    others = {name: x for name, x in VALUES.items() if name != "m"}
    with pytest.raises(nm.InputError, match=r"m\[2\] >= 1"):
        model.loglikelihood(data, others | {"m[1]": 2, "m[2]": 0.9, "class[2]": 0})


def test_scales_shares_and_spreads_by_class(instruction_set):
    classes = nm.LatentClasses(2, ["mu[b]", "p", "b1_sd"])
    options = {"random": {"b1": nm.Normal()}, "draws": nm.Draws(count=40)}
    own = [{"mu[b]": 1.2, "p": 0.2, "b1_sd": 0.1}, {"mu[b]": 3, "p": 0.7, "b1_sd": 0.9}]
    params = {f"{name}[{k}]": x for k in (1, 2) for name, x in own[k - 1].items()}
    params |= {"b1": 0.4, "b2": -1, "m": 1.6, "class[2]": np.log(3)}
    frame = random_case(0).long.query("s == 0").assign(who=1)
    keys = {"situation": "s", "alternative": "id", "chosen": "n", "person": "who"}
    data = nm.ChoiceData.from_long(frame, **keys)
    parts = [np.exp(crossed(**options).loglikelihood(data, VALUES | x)) for x in own]
    value = check_hessian(crossed(classes=classes, **options), data, params)
    assert value == pytest.approx(np.log(0.25 * parts[0] + 0.75 * parts[1]), rel=1e-12)


def test_a_random_spread():
    random = {"b1": nm.Normal(), "b1_sd": nm.LogNormal()}
    model, case = crossed(random=random, draws=nm.Draws.from_array(U)), as_case(VALUES)
    z = ndtri(U)
    log_f, _ = by_draw(case, lambda i, r: {"b1": 0.4 + np.exp(0.3 * z[i, r, 1] - 1) * z[i, r, 0]})
    value = check_hessian(model, panel(case), VALUES | {"b1_sd": -1, "b1_sd_sd": 0.3})
    assert value == pytest.approx((logsumexp(log_f, axis=1) - np.log(5)).sum(), rel=1e-11)


def forecasts(forecaster, data):
    scenario = data.assign(price="1.1 * price").without(8)
    shares = forecaster.shares(data)
    yield shares
    yield forecaster.logsums(data)
    yield pd.concat(forecaster.predict_chunks(data, rows=12)).probability
    yield forecaster.elasticities(data, "price")
    yield forecaster.elasticities(data, "price", of=[1, 2])
    yield forecaster.marginal_effects(data, "price", demand=3)
    yield forecaster.own_elasticities(data, "price")
    yield forecaster.own_elasticities(data, "price", by_situation=True).elasticity
    yield forecaster.jacobian(data) @ np.arange(9.0)
    yield forecaster.diversion(data, 1)
    yield forecaster.compare(data, scenario, money="-b2").surplus_by_situation
    yield forecaster.calibrate(data, 0.9 * shares + 0.1 * shares**2 / (shares @ shares)).constants


@pytest.mark.parametrize("seed", SEEDS)
def test_every_forecast_is_the_mean_over_the_draws(seed, monkeypatch):
    case = random_case(seed)
    (build, params), data = two_tastes(case, [4, 66][seed % 2]), panel(case)

    def results():
        forecaster = build().at(params)
        forecaster = forecaster.given(data) if seed % 3 == 1 else forecaster
        return forecaster._market(data).lanes, list(forecasts(forecaster, data))

    lanes, found = results()
    monkeypatch.setattr(Compiler, "lane_forecasts", lambda *_: None)
    assert lanes is not None
    for own, expected in zip(found, results()[1], strict=True):
        assert_allclose(own, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("utility", ["(b1 + s[id]) * price", "-exp(b1 + s[id]) * price"])
@pytest.mark.parametrize("size", [9, 1500])
def test_forecasts_with_a_parameter_for_each_of_many_alternatives(utility, size, monkeypatch):
    rng, ids = np.random.default_rng(0), np.arange(size)
    frame = pd.DataFrame({"s": np.arange(3).repeat(size), "id": np.tile(ids, 3)})
    frame["price"] = rng.uniform(1, 2, len(frame))
    data = nm.ChoiceData.from_long(frame, situation="s", alternative="id")
    params = {"b1": -1, "b1_sd": 0.4, "b2": -1, "m": 1.5}
    params |= {f"{name}[{j}]": rng.normal() / 3 for name in "cs" for j in ids}
    network = nm.Network.nested({"a": ids[::2].tolist(), "b": ids[1::2].tolist()}, "m")

    def results():
        options = {"network": network, "random": {"b1": nm.Normal()}, "draws": nm.Draws(count=5)}
        model = nm.Model(utility + " + c[id] + b2", ["b1", "b2", "m", "c", "s"], **options)
        f = model.at(params)
        return f.shares(data), f.own_elasticities(data, "price"), f.elasticities(data, "price", 2)

    with monkeypatch.context() as patch:
        if size < 256 or "exp" not in utility:
            patch.delattr(MixedMarket, "_draws")
        found = results()
    monkeypatch.setattr(Compiler, "lane_forecasts", lambda *_: None)
    assert_allclose(found, results(), rtol=1e-9)


@pytest.mark.parametrize(
    "utility",
    [
        "b1 * x + b2 * price + c[id] + a[brand] * size",
        "-exp(b1) * (price + c[id] * b2) + boxcox(size, 1 + a[brand] / 4)",
        "(b1 + c[id]) * x + b2 * boxcox(price, b1) + a[brand]",  # with a rest
    ],
)
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("count", [0, 5, 67])
def test_many_levels_have_the_scores_of_dummies(utility, nested, count, monkeypatch):
    def build():
        parameters = {"b1": 0, "b2": 0, "c": 0, "a": nm.Parameter(reference="a")}
        options = {"classes": nm.LatentClasses(2, ["b1"])}
        if count:
            options = {"random": {"b1": nm.Normal()}, "draws": nm.Draws(count=count)}
        network = nm.Network.nested({"n": [0, 1, 2], "o": [3, 5]}) if nested else None
        return nm.Model(utility, parameters, network=network, **options).bind(data)

    data = panel(random_case(0), weight="w")
    dense = build()
    rng = np.random.default_rng(count)
    x = np.array([rng.uniform(0, 0.7) + name.startswith("mu") for name in dense.names])
    expected = *dense.value_and_gradient(x), dense.hessian(x)
    monkeypatch.setattr(integrals, "_FEW_LEVELS", 0)
    sparse = build()
    assert sparse._objective._hessian_cost == "differences" != dense._objective._hessian_cost
    assert isinstance(sparse._objective.simulator.integral, integrals.Lanes)
    found = *sparse.value_and_gradient(x), sparse.hessian(x)
    for own, other, tolerance in zip(found, expected, [1e-12, 1e-10, 1e-4], strict=True):
        assert_allclose(own, other, rtol=tolerance, atol=tolerance * np.abs(other).max())


@pytest.mark.parametrize("utility", ["b1 * x + b2 * price", "b1 * x + b2 * price * log(age)"])
@pytest.mark.parametrize("cyclic", [False, True])
def test_elasticities_to_a_column_of_the_network(utility, cyclic, monkeypatch):
    graph = nx.DiGraph([("root", "a"), ("root", "b"), ("a", 1), ("a", 2), ("b", 3), ("b", 4)])
    graph.add_edges_from(("root", j) for j in range(5, 9))
    graph.add_edge("a", 0, alpha="age / (age + 9)")
    graph.add_edge("b", 0, alpha=0.5)
    if cyclic:
        graph.add_edges_from([("a", "b"), ("b", "a")], alpha="1 / (2 + age)")
    nx.set_node_attributes(graph, dict.fromkeys("ab", "1 + m * age / 50"), "mu")
    options = {"random": {"b1": nm.Normal()}, "draws": nm.Draws(count=70)}
    model = nm.Model(utility, ["b1", "b2", "m"], network=nm.Network.from_networkx(graph), **options)
    f = model.at({"b1": 0.4, "b2": -1, "m": 0.6, "b1_sd": 0.5})
    data = panel(random_case(0)).assign(age="1 + abs(age)")
    above, below = (f.shares(data.assign(age=f"age * {1 + h}")) for h in (1e-6, -1e-6))
    monkeypatch.delattr(MixedMarket, "_draws")
    assert_allclose(f.elasticities(data, "age"), (above - below) / 2e-6 / above, 1e-5, 1e-8)
    rows = f.marginal_effects(data, "age", by_situation=True)
    assert rows.marginal_effect.abs().max() > 1e-4
    assert_allclose(rows.groupby("situation").marginal_effect.sum(), 0, atol=1e-12)
