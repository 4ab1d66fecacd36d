"""Models over listed paths, and the paths' generation."""

from itertools import islice

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm
from tests.roads import city, path_logit

# One path stands alone, and two share the link "s". The second pair reuses their names.
TABLE = pd.DataFrame(
    [
        (1, 2, "alone", "a", 10.0),
        (1, 2, "up", "s", 6.0),
        (1, 2, "up", "u", 4.0),
        (1, 2, "down", "s", 6.0),
        (1, 2, "down", "d", 6.0),
        (1, 3, "up", "s", 6.0),
        (1, 3, "alone", "b", 7.0),
    ],
    columns=["origin", "destination", "path", "link", "length"],
)


def test_the_link_nested_model_equals_its_formula():
    paths = nm.Paths(TABLE)
    found = paths.model("b * length", ["b"]).at({"b": -0.2, "mu": 3}).predict(paths.data())
    share = np.array([[1, 0, 0, 0], [0, 0.6, 0.4, 0], [0, 0.5, 0, 0.5]])
    terms = (share * np.exp(-0.2 * np.array([[10], [10], [12]]))) ** 3
    nests = terms.sum(axis=0) ** (1 / 3)
    assert found.alternative.tolist()[:3] == ["1 -> 2: alone", "1 -> 2: up", "1 -> 2: down"]
    assert_allclose(found.probability[:3], terms / terms.sum(axis=0) @ nests / nests.sum())
    assert_allclose(found.probability[3:], path_logit(-0.2 * np.array([6, 7])))


def test_path_size_and_link_flows():
    lengths = TABLE[["link", "length"]].drop_duplicates()
    paths = nm.Paths(TABLE.drop(columns="length"), links=lengths)
    assert_allclose(paths.attributes.path_size, [1, 0.7, 0.75, 1, 1])
    forecaster = paths.model("log(path_size)", [], mu=None).at({})
    demand = pd.DataFrame({"origin": 1, "destination": [2, 3], "count": [245, 10]})
    expected = {"a": 100, "b": 5, "d": 75, "s": 150, "u": 70}
    assert paths.flows(forecaster, demand).to_dict() == pytest.approx(expected)


def test_the_shortest_paths_are_those_of_networkx():
    graph = city(5)
    pairs = pd.DataFrame({"origin": [0], "destination": [18]})
    paths = nm.Paths.generate(graph, pairs, method="shortest", count=15, cost="time")
    best = islice(nx.shortest_simple_paths(nx.DiGraph(graph), 0, 18, "time"), 15)
    assert_allclose(paths.attributes.time, [nx.path_weight(graph, p, "time") for p in best])


def test_penalties_give_distinct_connected_paths_and_use_parallel_links():
    graph = city(5)
    graph.add_edge(0, 1, length=0.9, time=1, kind="side")
    pairs = pd.DataFrame({"origin": [0, 22], "destination": [4, 3]})
    paths = nm.Paths.generate(graph, pairs, count=6)
    routes = paths.table.groupby("path").link.agg(tuple)
    assert routes.nunique() == 12
    for route, (_, own) in zip(routes, paths.attributes.iterrows(), strict=True):
        assert [u for u, _, _ in route] + [own.destination] == [own.origin] + [x[1] for x in route]
    assert paths.attributes.length[0] == pytest.approx(
        nx.shortest_path_length(graph, 0, 4, "length")
    )
    assert {(0, 1, 0), (0, 1, 1)} <= set(paths.table.link)


def test_with_every_path_and_observed_trips_it_equals_recursive_logit():
    graph = city(4, one_way=True)
    model = nm.RecursiveLogit(graph, "b * time", ["b"])
    demand = pd.DataFrame({"origin": [0, 1], "destination": [15, 14], "count": 60})
    trips = model.at({"b": -1}).simulate(demand)
    paths = nm.Paths.generate(graph, trips=trips, method="shortest", count=50)
    fit = paths.model("b * time", ["b"], mu=None).fit(paths.data())
    assert len(paths.attributes) == 20 + 4
    assert fit.loglikelihood == pytest.approx(model.fit(trips).loglikelihood, abs=1e-8)
    assert len(nm.Paths.generate(graph, trips=trips, count=1).choices) == 120


def test_the_scale_of_the_links_is_recovered():
    pairs = pd.DataFrame({"origin": [0, 4, 20, 2], "destination": [24, 20, 9, 22]})
    paths = nm.Paths.generate(city(5), pairs)
    model = paths.model("b * time", ["b"])
    made = model.at({"b": -0.8, "mu": 2.5}).simulate(paths.data(), repeat=5000)
    fit = model.fit(paths.data(made.rename(columns={"alternative": "path"})))
    assert (np.abs(fit.params - [-0.8, 2.5]) < 3.5 * fit.std_errors()).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nm.Paths(TABLE.assign(length=0)), "needs a length"),
        (lambda: nm.Paths(TABLE.assign(length=-1)), "negative"),
        (lambda: nm.Paths(TABLE, length="lenght"), "Did you mean 'length'"),
        (lambda: nm.Paths(TABLE).data(TABLE[:1].assign(path="over")), "'1 -> 2: over'"),
        (lambda: nm.Paths(TABLE[:5]).data(TABLE[5:]), "another pair's"),
        (lambda: nm.Paths.generate(city(3)), "Give `pairs`"),
        (
            lambda: nm.Paths.generate(city(3, one_way=True), TABLE[:1].assign(origin=8)),
            "no path .8 to 2",
        ),
        (
            lambda: nm.Paths.generate(
                city(3), trips=pd.DataFrame({"trip": 1, "link": [(0, 1, 0), (3, 4, 0)]})
            ),
            "trip 1, step 2",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(nm.InputError, match=message):
        call()
