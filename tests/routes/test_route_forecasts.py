"""Flows, logsums, simulated routes and scenarios."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import netmev as nm
from tests.roads import city, move_probabilities, random_turns, visits

OPTIONS = [{}, {"scale": "1 + 0.2 * time"}, {"link_size": "-2 * time"}]
DEMAND = pd.DataFrame({"origin": [0, 3, 24, 0, 7], "destination": [24, 20, 2, 4, 7]}).assign(
    count=[100, 50, 30, 5, 9]
)


def forecaster(graph, **options):
    utility = "b * time - left_turn" + " - 0.5 * link_size" * ("link_size" in options)
    return nm.RecursiveLogit(graph, utility, ["b"], **options).at({"b": -1.5})


@pytest.mark.parametrize("options", OPTIONS)
def test_flows_are_conserved_at_every_node(options):
    flows = forecaster(city(5), **options).flows(DEMAND)
    leaving = flows.groupby("u").sum() - flows.groupby("v").sum()
    starting, ending = (np.bincount(DEMAND[end], DEMAND["count"], 25) for end in DEMAND.columns[:2])
    assert_allclose(leaving, starting - ending, atol=1e-10)
    assert flows.min() > 0


@pytest.mark.parametrize("nested", [False, True])
def test_flows_and_logsums_equal_the_plain_ones(nested):
    turns = random_turns(2)
    demand = pd.DataFrame(
        {"origin": [0, 5, 9, 9], "destination": [25, 26, 4, 25], "n": [3, 2, 1, 4]}
    )
    model = nm.RecursiveLogit(turns, "-1.5 * time", [], scale="1 + 0.2 * time" if nested else None)
    mu = 1 + 0.2 * nested * turns.groupby("to_link").time.first().to_numpy()
    flows, by_turn, logsums = 0, 0, []
    for origin, destination, n in demand.to_numpy():
        value, log_p, _ = move_probabilities(turns, -1.5 * turns.time, destination, mu)
        flows += (own := n * visits(log_p, origin))
        by_turn += (own[:, None] * np.exp(log_p))[turns.from_link, turns.to_link]
        logsums.append(value[origin])
    assert_allclose(model.at({}).flows(demand, count="n"), flows, rtol=1e-10)
    assert_allclose(
        model.at({}).turn_flows(demand, count="n").flow, by_turn, rtol=1e-10, atol=1e-14
    )
    assert_allclose(model.at({}).logsums(demand), logsums, rtol=1e-12)


@pytest.mark.parametrize("options", OPTIONS)
def test_simulated_routes_have_their_probabilities(options):
    own, demand = forecaster(city(3), **options), DEMAND[:1].assign(destination=8, count=20_000)
    trips = own.simulate(demand, seed=1)
    routes = trips.groupby("trip").link.agg(lambda links: str(list(links)))
    common, first = routes.value_counts().head(12), routes.drop_duplicates()
    probability = own.path_probabilities(trips[trips.trip.isin(first.index)]).set_axis(first)
    expected = 20_000 * probability[common.index].to_numpy()
    seen, expected = (np.append(x, 20_000 - x.sum()) for x in (common.to_numpy(), expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-3
    assert own.simulate(demand.assign(count=50)).equals(own.simulate(demand.assign(count=50)))


@pytest.mark.parametrize("options", OPTIONS[::2])
def test_scenarios_equal_the_changed_network(options):
    graph, links = city(5), [(0, 1, 0), (7, 12, 0)]
    base, slower, smaller = forecaster(graph, **options), graph.copy(), graph.copy()
    smaller.remove_edges_from(links)
    for link in links:
        slower.edges[link]["time"] *= 3
    closed = base.compare(DEMAND, base.without(links))
    expected = forecaster(smaller, **options).flows(DEMAND).reindex(closed.index, fill_value=0)
    assert_allclose(closed.scenario, expected, atol=1e-11)
    assert_allclose(closed.change[links], -base.flows(DEMAND)[links])
    slowed = base.assign(links, time="3 * time")
    assert_allclose(slowed.flows(DEMAND), forecaster(slower, **options).flows(DEMAND), rtol=1e-10)
    trip = pd.DataFrame({"trip": 0, "node": [0, 1, 2]})
    assert base.without(links[0]).path_probabilities(trip, node="node").item() == 0


def test_a_loop_that_no_trip_can_leave_is_no_obstacle():
    rows = [(1, 2, 1), (1, 3, 2), (2, 4, 0), (3, 4, 0), (1, 8, 0), (8, 9, 0), (9, 8, 0)]
    turns = pd.DataFrame(rows, columns=["from_link", "to_link", "time"])
    own = nm.RecursiveLogit(turns, "-time", []).at({})
    demand = pd.DataFrame({"origin": [1, 2], "destination": [4, 3]})
    assert_allclose(own.logsums(demand), [np.logaddexp(-1, -2), -np.inf])
    with pytest.raises(nm.InputError, match=r"unreachable in 1 row.*2 to 3"):
        own.flows(demand)
    assert own.without(1).logsums(demand).tolist() == [-np.inf] * 2


def test_turn_angles_follow_the_coordinates_and_the_geometry():
    class Line:
        coords = ((1, 0), (1, 1), (2, 1), (2, 0))

    graph = nx.MultiDiGraph(crs="EPSG:4326")
    for node, (x, y) in {"a": (0, 60), "b": (1, 60), "c": (3, 61), "d": (1, 59)}.items():
        graph.add_node(node, x=x, y=y)
    graph.add_edges_from(["ab", "ba", "bc", "bd"], highway=["primary", "link"])
    turns = nm.RecursiveLogit(graph, "-3", []).turns
    after = turns[turns.from_link == ("a", "b", 0)]
    assert_allclose(
        after.angle, [180, 45, -90]
    )  # at 60 degrees north, a degree east is half as long
    assert after[["u_turn", "left_turn", "right_turn"]].to_numpy().tolist() == np.eye(3).tolist()
    assert set(turns.highway) == {"link;primary"}

    plane = nx.DiGraph([(0, 1), (1, 2, {"geometry": Line()}), (2, 3)])
    nx.set_node_attributes(plane, {node: (node, 0) for node in plane}, "pos")
    assert nm.RecursiveLogit(plane, "-3", []).turns.angle.tolist() == [90, 90]


def test_the_map_draws_each_link_by_its_change():
    base = forecaster(city(5))
    scenario = base.without((0, 1, 0))
    change = base.compare(DEMAND, scenario).change
    [ax] = scenario.plot_flows(change).axes
    streets, more, less, closed = ax.collections
    assert (len(streets.get_segments()), len(closed.get_segments())) == (80, 1)
    ratio = max(more.get_linewidths()) / max(less.get_linewidths())
    assert ratio == pytest.approx(change.max() / -change.min())


TURNS = pd.DataFrame({"from_link": [1, 2, 2, 3], "to_link": [2, 3, 4, 2], "time": [1.0, 2, 3, 4]})


def fit(links, turns=TURNS, utility="b * time", parameters=("b",), **options):
    trips = pd.DataFrame({"trip": "t", "link": links})
    return nm.RecursiveLogit(turns, utility, parameters, **options).fit(trips)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit([1, 2, 1, 2, 4]), "trip 't', step 3: link 2 to 1[)]"),
        (lambda: fit([1, 2, 4, 3]), "trip 't', step 4: .*destination 3 is unreachable"),
        (lambda: fit([1, 9]), "link that the network lacks .trip 't', step 2: 9"),
        (lambda: fit(["1", "2"]), "are text"),
        (lambda: fit([1, 2], pd.concat([TURNS, TURNS[:1]])), "1 duplicate row .1 to 2"),
        (
            lambda: fit([1, 2], TURNS.assign(time=[1, np.nan, 1, 1])),
            "link 2 to 3.*'time' is missing",
        ),
        (lambda: fit([1, 2], utility="b * tim"), "Did you mean 'time'"),
        (
            lambda: fit([1, 2], parameters={"b": nm.Parameter(1, lower=0)}),
            "loops through link [23]",
        ),
        (lambda: fit([1, 2], utility="b * link_size"), "Give `link_size`"),
        (
            lambda: fit([1, 2], utility="b * log(link_size)", link_size="-time"),
            "linear in link_size",
        ),
        (
            lambda: fit([1, 2], utility="b * link_size - time", link_size="time"),
            "utility in `link_size`",
        ),
        (lambda: fit([1, 2], scale="exp(b * time)"), "'time' differs between the turns"),
        (lambda: fit([1, 2], scale="-exits"), "scale must be positive"),
        (
            lambda: forecaster(city(3)).path_probabilities(
                pd.DataFrame({"trip": 5, "n": [0, 1, 8]}), node="n"
            ),
            "trip 5, step 3: 1 to 8",
        ),
        (lambda: forecaster(city(3)).flows(DEMAND), "cannot be found in the network's nodes"),
        (lambda: forecaster(city(5)).simulate(DEMAND.assign(count=0.5)), "whole counts"),
        (lambda: forecaster(city(5)).without((0, 9, 0)), "cannot be found"),
        (
            lambda: (
                nm.RecursiveLogit(city(5), "b * time", ["b"], scale="m")
                .at({"b": -1.5, "m": 0.3})
                .flows(DEMAND)
            ),
            "no solution",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(nm.InputError, match=message):
        call()


def test_a_closure_changes_the_count_of_exits():
    graph, smaller = city(5), city(5)
    smaller.remove_edge(7, 12)
    whole, expected = (
        nm.RecursiveLogit(x, "b * time - 0.3 * exits", ["b"]).at({"b": -1.5})
        for x in (graph, smaller)
    )
    flows = expected.flows(DEMAND)
    assert_allclose(whole.without([(7, 12, 0)]).flows(DEMAND)[flows.index], flows, rtol=1e-10)


def test_a_scenario_is_saved_with_its_changes(tmp_path):
    base = forecaster(city(5))
    scenario = base.assign(time="time + 0.1").without([(7, 12, 0)]).assign([(0, 1, 0)], time=4)
    for one in base, scenario:
        one.save(tmp_path / "routes.json")
        assert nm.load(tmp_path / "routes.json").flows(DEMAND).equals(one.flows(DEMAND))


def test_simulated_trips_come_back_from_a_file_as_links_or_as_nodes(tmp_path):
    model, demand = forecaster(city(5)), DEMAND[:4]
    expected = model.path_probabilities(model.simulate(demand))
    model.simulate(demand).to_csv(tmp_path / "trips.csv", index=False)
    assert_allclose(model.path_probabilities(nm.read_table(tmp_path / "trips.csv")), expected)
    nodes = model.simulate(demand, nodes=True)
    assert_allclose(model.path_probabilities(nodes, node="node"), expected)


def test_counts_under_another_name_are_pointed_out():
    with pytest.warns(UserWarning, match="each row is one trip. If 'Trips' has"):
        forecaster(city(5)).flows(DEMAND.rename(columns={"count": "Trips"}))
