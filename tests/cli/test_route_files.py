"""Route choice from a model file."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netmev as nm

MODEL = '[model]\nutility = "b * time"\nparameters = ["b"]\n'
DEMAND = pd.DataFrame({"origin": [0, 2], "destination": [8, 6], "count": [40, 30]})


@pytest.fixture
def city(netmev):
    """A grid in GraphML as OSMnx writes it, with every value as text, and trips by their nodes."""
    graph = nx.MultiDiGraph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)))
    written, rng = graph.copy(), np.random.default_rng(0)
    for u, v, edge in graph.edges(data=True):
        edge.update(length=1.0, time=rng.uniform(1, 2))
        written.edges[u, v, 0].update({key: str(x) for key, x in edge.items()})
    nx.write_graphml(written, "city.graphml")
    steps = nm.RecursiveLogit(graph, "b * time", ["b"]).at({"b": -2}).simulate(DEMAND)
    rows = [
        (trip, node)
        for trip, links in steps.groupby("trip").link
        for node in [links.iloc[0][0], *(link[1] for link in links)]
    ]
    trips = pd.DataFrame(rows, columns=["trip", "node"])
    trips.to_csv("trips.csv", index=False)
    DEMAND.rename(columns=str.title).to_csv("demand.csv", index=False)
    return graph, trips


def test_recursive_logit_on_a_graph(netmev, city):
    data = 'layout = "routes"\ngraph = "city.graphml"\ntrips = "trips.csv"\nnode = "node"'
    Path("m.toml").write_text(f"[data]\n{data}\n{MODEL}")
    fit = nm.RecursiveLogit(city[0], "b * time", ["b"]).fit(city[1], node="node")
    assert "1 free parameter" in netmev("check m.toml").out
    assert netmev("fit m.toml").out == f"{fit.summary()}\n"
    netmev("fit m.toml -o fit.json")
    found = netmev("predict fit.json").table()
    assert_allclose(found.probability, fit.path_probabilities(city[1], node="node"))
    found = netmev("predict fit.json demand.csv --without 0,1,0").table()
    assert_allclose(found.flow, fit.without((0, 1, 0)).flows(DEMAND), atol=1e-9)
    assert "--assign" in netmev("elasticities fit.json time", code=2).err


def test_nested_recursive_logit_on_turns(netmev):
    turns = pd.DataFrame({"a": [1, 1, 2, 2, 3], "b": [2, 3, 3, 4, 4], "time": [1, 2, 2, 3, 1]})
    demand = pd.DataFrame({"origin": [1], "destination": 4, "count": 50})
    model = nm.RecursiveLogit(
        turns, "beta * time", ["beta"], from_link="a", to_link="b", scale="1 + exits / 4"
    )
    trips = model.at({"beta": -1}).simulate(demand)
    for name, frame in {"turns": turns, "trips": trips, "demand": demand}.items():
        frame.rename(columns=str.upper).to_csv(f"{name}.csv", index=False)
    Path("m.toml").write_text(
        '[data]\nlayout = "routes"\nturns = "turns.csv"\nfile = "trips.csv"\nfrom_link = "a"\n'
        'to_link = "b"\n[model]\nutility = "beta * time"\nparameters = ["beta"]\n'
        'scale = "1 + exits / 4"'
    )
    fit = model.fit(trips)
    assert netmev("fit m.toml").out == f"{fit.summary()}\n"
    netmev("fit m.toml -o fit.json")
    found = netmev("predict fit.json demand.csv --assign time=2*time").table()
    assert_allclose(found.flow, fit.assign(time="2 * time").flows(demand))
    found = netmev("predict fit.json demand.csv --logsums").table()
    assert_allclose(found.logsum, fit.logsums(demand))


@pytest.mark.parametrize(
    ("text", "mu"),
    [
        ('graph = "city.graphml"\ntrips = "trips.csv"\ngenerate = { count = 3, node = "node" }', 2),
        ('table = "paths.csv"\nchoices = "choices.csv"', None),
    ],
    ids=["generated", "listed"],
)
def test_paths(netmev, city, text, mu):
    paths = nm.Paths.generate(city[0], trips=city[1], count=3, node="node")
    paths.table.rename(columns=str.upper).to_csv("paths.csv", index=False)
    paths.choices.to_csv("choices.csv", index=False)
    Path("m.toml").write_text(f'[data]\nlayout = "paths"\n{text}\n{MODEL}mu = {mu or "false"}')
    fit = paths.model("b * time", ["b"], mu=mu).fit(paths.data())
    netmev("fit m.toml -o fit.json")
    assert nm.load("fit.json").loglikelihood == pytest.approx(fit.loglikelihood, rel=1e-10)
    found = netmev("predict fit.json").table()
    assert_allclose(found.probability, fit.predict(paths.data()).probability)
    found = netmev("predict fit.json demand.csv").table()
    assert_allclose(np.sort(found.flow), np.sort(paths.flows(fit, DEMAND)))
