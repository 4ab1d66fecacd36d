import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from tests.plain import random_case, solve

CASE = random_case(0)


def arcs(*rows, value=None):
    return pd.DataFrame(rows, columns=["parent", "child", *([value] if value else [])])


def fit(network, parameters=()):
    declared = {"b": 0.0} | dict(parameters)
    return nm.Model("b * x", declared, network=network).fit(CASE.data())


@pytest.mark.parametrize("seed", range(5))
def test_networkx_round_trip(seed):
    graph = random_case(seed).graph
    back = nm.Network.from_networkx(graph).to_networkx()
    assert dict(back.nodes(data="mu")) == dict(graph.nodes(data="mu")) | {"top": 1}
    assert {(k, a): x for k, a, x in back.edges(data=True)} == {
        (k, a): x or {"alpha": 1} for k, a, x in graph.edges(data=True)
    }


def test_categories_give_equal_shares_and_named_scales():
    frame = pd.DataFrame(
        {"id": [0, 1, 2], "state": ["CA", "CA", None], "kind": [1, np.nan, np.nan]}
    )
    graph = nm.Network.from_categories(
        frame, alternative="id", by=["state", "kind"], mu={"state": "m"}
    ).to_networkx()
    assert dict(graph.nodes(data="mu")) == {
        "root": 1,
        "state=CA": "m",
        "kind=1": None,
        0: None,
        1: None,
        2: None,
    }
    shares = {(k, a): share for k, a, share in graph.edges(data="share") if share}
    assert shares == {("state=CA", 0): 0.5, ("kind=1", 0): 0.5, ("state=CA", 1): 1}
    assert graph.has_edge("root", 2)


def test_nests_within_nests_and_default_names():
    network = nm.Network.nested({"root": ["rail", 0], "rail": [1, 2]})
    assert nm.Model("b * x", ["b"], network=network).bind(CASE.data()).names == [
        "b",
        "mu[root]",
        "mu[rail]",
    ]
    graph = nx.DiGraph(
        [
            ("top", "a"),
            ("a", "rail"),
            ("a", 0),
            ("rail", 1),
            ("rail", 2),
            *(("top", j) for j in range(3, 9)),
        ]
    )
    nx.set_node_attributes(graph, {"a": 1.5, "rail": 2}, "mu")
    flow = solve(graph, dict(enumerate(CASE.alternatives.x)))[1]
    solved = (
        nm.Model("x", [], network=network)
        .at({"mu[root]": 1.5, "mu[rail]": 2})
        .solve(CASE.data(), 0)
    )
    assert_allclose(solved.flows[list(range(9))], np.exp([flow[j] for j in range(9)]))


def test_a_chain_of_thousands_of_nests():
    network = nm.Network.from_arcs(
        arcs(*((f"n{k}", f"n{k + 1}") for k in range(3000)), *(("n3000", j) for j in range(9))),
        mu=2,
    )
    expected = nm.Model("2 * x", []).loglikelihood(CASE.data(), {})
    assert nm.Model("x", [], network=network).loglikelihood(CASE.data(), {}) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nm.Network.from_arcs(arcs(("a", "b"), ("b", "a"), ("b", 1))), "no root.*'a', 'b'"),
        (lambda: nm.Network.nested({"a": ["b", 1], "b": ["a"]}), "no root"),
        (
            lambda: nm.Network.from_arcs(arcs(("a", 1), ("b", 2))),
            "2 nests have no parent .'a', 'b'",
        ),
        (lambda: nm.Network.from_arcs(arcs(("r", "a"), ("a", "a"), ("a", 1))), "diverge.*'a'"),
        (lambda: nm.Network.from_arcs(arcs(("r", 1), ("r", 1))), "duplicate arc .'r' -> 1"),
        (lambda: nm.Network.from_arcs(arcs(("r", 1, 2), value="Alpha")), "Did you mean 'alpha'"),
        (lambda: nm.Network.from_networkx(nx.DiGraph([("r", 1, {"shares": 1})])), "'share'"),
        (lambda: nm.Network.nested({"car": ["car"]}), "member of the same name"),
        (lambda: nm.Network.from_arcs(arcs()), "no rows"),
        (lambda: nm.Network.from_arcs(arcs(("r", None))), "missing label"),
        (lambda: nm.Network.from_arcs(arcs(("r", 1, -1), value="alpha")), "negative.*'r' -> 1"),
        (lambda: nm.Network.from_arcs(arcs(("r", 1, np.nan), value="utility")), "finite.*'r' -> 1"),
        (
            lambda: nm.Network.from_arcs(arcs(("r", 1, 1), value="alpha").assign(share=1)),
            "only one",
        ),
        (lambda: nm.Network.from_arcs(arcs(("r", 1)), {"r": 2}), "root 'r' is 1"),
        (lambda: nm.Network.from_networkx(nx.DiGraph({"r": [1], 2: []})), "unreachable.*2"),
        (lambda: nm.Network.from_networkx(nx.DiGraph()), "no root"),
        (lambda: nm.Network.from_networkx(nx.Graph([(0, 1)])), "DiGraph"),
        (lambda: nm.Network.cross_nested({"a": {1: 1.5}}), "between 0 and 1.*'a' -> 1"),
        (lambda: nm.Network.cross_nested({"a": {1: 0, 2: 1}}), "unreachable from the root .1"),
        (lambda: nm.Network.cross_nested({"a": [1, 2]}), "mapping from member to share"),
        (lambda: nm.Network.nested({"a": []}), "needs members"),
        (lambda: nm.Network.nested({"a": [[1]]}), "strings or integers"),
        (lambda: nm.Network.nested({"road": [1]}, {"raod": 2}), "Did you mean 'road'"),
        (lambda: nm.Network.nested({"a": [1]}, {"a": 0.5}), "'a' has 0.5 under 'root'"),
        (lambda: nm.Network.nested({"a": [1]}, {"a": np.nan}), "'a' is missing"),
        (
            lambda: nm.Network.nested({"a": ["b", 1], "b": [2]}, {"a": 3, "b": 2}),
            "'b' has 2 under 'a'",
        ),
        (
            lambda: fit(
                nm.Network.nested({"a": [1, 2]}, "m"), {"m": nm.Parameter(0.5, fixed=True)}
            ),
            "m >= 1 for the nest 'a'",
        ),
        (
            lambda: fit(nm.Network.nested({"a": ["b"], "b": ["c"], "c": [1, 2]}, {"a": 3, "c": 2})),
            r"mu\[b\] must be at least 3",
        ),
        (
            lambda: fit(
                nm.Network.nested({"a": ["b"], "b": ["c"], "c": ["d"], "d": [1]}, {"a": 3, "d": 2})
            ),
            r"mu\[c\] >= mu\[b\]",
        ),
        (
            lambda: fit(nm.Network.from_arcs(arcs(("r", 0), ("r", 1)))),
            "7 alternatives are unreachable",
        ),
        (lambda: fit(nm.Network.nested({"a": ["1", "2"]})), "are numbers.*are text"),
        (lambda: fit(nm.Network.nested({"a": [1, 22]})), "has 22, which the data do not"),
        (lambda: fit(nm.Network.cross_nested({"a": {1: "p", 2: 1}})), "Unknown name 'p'"),
        (
            lambda: fit(nm.Network.nested({"a": [1, 2]}, "1 + b * price")),
            "'price' varies within situation",
        ),
        (
            lambda: fit(nm.Network.nested({"a": [1, 2]}, "1 + b * size")),
            "'size' varies by alternative",
        ),
        (lambda: fit(nm.Network.nested({"a": [1, 2]}, "z")), "z >= 1 for the nest 'a'"),
        (
            lambda: fit(
                nm.Network.cross_nested({"a": {1: "p", 2: 1}}), {"p": nm.Parameter(0, fixed=True)}
            ),
            "probability zero .situation 0: 1",
        ),
    ],
    ids=range(37),
)
def test_bad_networks(build, message):
    with pytest.raises(nm.InputError, match=message):
        build()


def test_in_a_forecast_a_misspelt_member_is_refused_and_a_withdrawn_one_is_not():
    modes = pd.DataFrame({"id": ["bus", "train", "line 11"]})
    data = nm.ChoiceData.from_tables(None, alternatives=modes, alternative="id")

    def shares(member):
        return (
            nm.Model("0", [], network=nm.Network.nested({"n": ["bus", member]}, 3))
            .at({})
            .shares(data)
        )

    assert_allclose(shares("line 10"), 1 / 3)
    with pytest.raises(nm.InputError, match="Did you mean 'train'"):
        shares("trian")


@pytest.mark.parametrize(
    "share", ["1 - 0.6", "p * (1 - 0.2)", "(1 + 1) * p - (1 - 0.4)", "0.4 * ('a' == 'a')"]
)
def test_arithmetic_on_constants_in_an_arc_value(share):
    def value(share):
        network = nm.Network.cross_nested({"a": {0: share, 1: 1}, "b": {0: 0.6, 2: 1}}, "1 + 1")
        return nm.Model("x", ["p"], network=network).loglikelihood(CASE.data(), {"p": 0.5})

    assert value(share) == pytest.approx(value(0.4))
