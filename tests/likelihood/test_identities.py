import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from tests.plain import differences, random_case

PARAMS = {"b1": 0.8, "b2": -0.6}


def probabilities(network, frame=None):
    frame = random_case(0).long if frame is None else frame
    data = nm.ChoiceData.from_long(frame, situation="s", alternative="id", available="open")
    model = nm.Model("b1 * x + b2 * price", list(PARAMS), network=network)
    return model.at(PARAMS).predict(data).probability.to_numpy()


def test_no_network_is_logit():
    frame = random_case(0).long.query("open == 1")
    weight = np.exp(0.8 * frame.x - 0.6 * frame.price)
    assert_allclose(probabilities(None), weight / weight.groupby(frame.s).transform("sum"))


def test_unit_scales_give_logit():
    shares = {"a": {0: 0.3, 1: 1, 2: 0.5}, "b": {0: 0.7, 2: 0.5, "c": 1}, "c": {3: 1, 4: 1}}
    assert_allclose(probabilities(nm.Network.cross_nested(shares, mu=1)), probabilities(None))


def test_shares_of_zero_and_one_give_nested_logit():
    mu = {"a": 2.0, "b": 3.0}
    crossed = nm.Network.cross_nested({"a": {0: 1, 1: 1, 2: 0}, "b": {0: 0, 2: 1, 3: 1}}, mu)
    nested = probabilities(nm.Network.nested({"a": [0, 1], "b": [2, 3]}, mu))
    assert_allclose(probabilities(crossed), nested)
    assert np.abs(nested - probabilities(None)).max() > 0.01


def test_an_unavailable_nest_equals_a_removed_one():
    frame = random_case(0).long
    frame = frame.assign(
        open=frame.open * ~frame.id.isin([5, 6]), n=frame.n * ~frame.id.isin([5, 6])
    )
    results = []
    for nests, available in (
        ({"a": [0, 1]}, "open"),
        ({"a": [0, 1, "gone"], "gone": [5, 6]}, "open * (s >= 0)"),
    ):
        data = nm.ChoiceData.from_long(
            frame, situation="s", alternative="id", chosen="n", available=available
        )
        network = nm.Network.nested(nests, {nest: f"mu_{nest}" for nest in nests})
        likelihood = nm.Model(
            "b1 * x + b2 * price", ["b1", "b2", "mu_a", "mu_gone"], network=network
        ).bind(data)
        x = np.array([0.8, -0.6, 1.5, 2.5])
        results.append(
            np.hstack([*likelihood.value_and_gradient(x), likelihood.hessian(x).ravel()])
        )
    assert_allclose(*results, atol=1e-12, equal_nan=False)


def test_the_three_kinds_of_arc_value_agree():
    def network(**arc):
        graph = nx.DiGraph([("top", "a"), ("top", 0), *(("a", j) for j in range(1, 9))])
        graph.add_node("a", mu=2.5)
        graph.add_edge("a", 0, **arc)
        return nm.Network.from_networkx(graph)

    by_share = probabilities(network(share=0.4))
    assert_allclose(probabilities(network(alpha=0.4**2.5)), by_share)
    assert_allclose(probabilities(network(utility=np.log(0.4))), by_share)


@pytest.mark.parametrize("between_nests", [False, True])
def test_derivatives_at_an_alpha_of_zero_are_the_one_sided_limits(between_nests):
    arcs = [
        ("top", "a", 1),
        ("top", "b", 1),
        *(("a", j, 1) for j in range(5)),
        *(("b", j, 1) for j in range(4, 9)),
    ]
    arcs.append(("a", "b" if between_nests else 7, "w"))
    network = nm.Network.from_arcs(
        pd.DataFrame(arcs, columns=["parent", "child", "alpha"]), {"a": "mu_a", "b": 3}
    )
    likelihood = nm.Model("b1 * x + b2 * price", ["b1", "b2", "w"], network=network).bind(
        random_case(0).data()
    )
    edge, inside = np.array([0.8, -0.6, 0, 1.5]), np.array([0.8, -0.6, 2e-7, 1.5])
    assert_allclose(
        likelihood.value_and_gradient(edge)[1],
        differences(likelihood.value, inside, 1e-7),
        rtol=1e-4,
        atol=1e-5,
    )
    numeric = differences(lambda x: likelihood.value_and_gradient(x)[1], inside, 1e-7)
    assert_allclose(likelihood.hessian(edge), numeric, rtol=1e-4, atol=1e-4)


def test_a_large_common_level_costs_no_precision():
    frame = random_case(0).long
    hessians = []
    for level in (0, 1e8):
        data = nm.ChoiceData.from_long(
            frame.assign(x=frame.x + level), situation="s", alternative="id", chosen="n"
        )
        model = nm.Model("b * x", ["b"], network=nm.Network.nested({"a": [0, 1, 2]}))
        hessians.append(model.bind(data).hessian(np.array([0.5, 2])))
    assert_allclose(*hessians, rtol=1e-6)


def test_outside_the_domain_the_value_is_minus_infinity():
    network = nm.Network.cross_nested({"a": {0: "p", 1: 1}, "b": {0: "1 - p", 2: 1}}, mu="mu")
    likelihood = nm.Model("log(b + size)", ["b", "p"], network=network).bind(random_case(0).data())
    assert np.isfinite(likelihood.value([1, 0.5, 2]))
    for x in [-9, 0.5, 2], [1, -0.1, 2], [1, 0.5, 0], [np.nan, 0.5, 2], [1, 0.5, np.inf]:
        value, gradient = likelihood.value_and_gradient(x)
        assert value == -np.inf
        assert np.isnan(gradient).all()
    with pytest.raises(nm.InputError, match="vector of 3 numbers"):
        likelihood.hessian([1, 2])
