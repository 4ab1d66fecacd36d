"""Small fits of every kind on simulated trips, for the tests of files, reports and plots."""

import warnings
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd

import netmev as nm

MODES = ["bus", "car", "rail", "walk"]
UTILITY = "b_cost * cost + b_time * hours"
TRUTH = {"b_cost": -0.6, "b_time": -1.5}


def scatter(count, stream):
    """Numbers in (0, 1) that no change in NumPy's generators can alter."""
    k = np.arange(1, count + 1) + 7919 * stream
    return ((k * k % 100_003 * 48_271 + k * 16_807) % 100_003 + 0.5) / 100_003


def trips(persons=120, stream=0):
    """Four trips each, chosen by a logit whose taste for time varies by person."""
    size = persons * 16
    frame = pd.DataFrame({"trip": np.arange(size) // 4, "mode": MODES * (size // 4)})
    person = frame["person"] = np.arange(size) // 16
    frame["cost"], frame["minutes"] = 5 * scatter(size, stream), 120 * scatter(size, stream + 1)
    taste, noise = (4 * scatter(persons, stream + k)[person] - 2 for k in (2, 3))
    frame["age"] = scatter(persons, stream + 4)[person]
    frame["score"] = taste + 0.5 * noise
    frame["agree"] = np.array(["no", "unsure", "yes"])[np.digitize(taste - noise, [-1, 1])]
    public = frame["mode"].isin(["bus", "rail"]) * (6 * scatter(size, stream + 5)[frame.trip] - 3)
    utility = -0.6 * frame.cost + (taste - 1.5) * frame.minutes / 60 + public
    utility -= np.log(-np.log(scatter(size, stream + 6)))
    frame["chosen"] = utility == utility.groupby(frame.trip).transform("max")
    return frame


def choices(frame=None, **options):
    return nm.ChoiceData.from_long(
        trips() if frame is None else frame,
        **{"situation": "trip", "alternative": "mode", "chosen": "chosen"} | options,
    )


@cache
def panel():
    return choices(person="person")


def model(extra="", parameters=(), **options):
    declared = dict.fromkeys(TRUTH) | (
        parameters if isinstance(parameters, dict) else dict.fromkeys(parameters)
    )
    return nm.Model(UTILITY + extra, declared, definitions={"hours": "minutes / 60"}, **options)


def nests(mu="mu_public"):
    return nm.Network.nested({"public": ["bus", "rail"]}, mu)


def mixed(draws=None, **options):
    return model(random={"b_time": nm.Normal()}, draws=draws or nm.Draws("mlhs", 32), **options)


def _deep():
    arcs = [
        ("top", "z", "1"),
        ("top", "a", 1),
        ("top", "walk", 1),
        ("a", "inner", 1),
        ("a", "car", 1),
        ("z", "rail", "1 - s"),
        ("z", "walk", 0.5),
        ("inner", "bus", 1),
        ("inner", "rail", "s"),
    ]
    network = nm.Network.from_arcs(
        pd.DataFrame(arcs, columns=["parent", "child", "share"]),
        {"inner": "mu_inner", "z": "1 + exp(g * age)", "a": 1},
    )
    declared = {"s": nm.Parameter(0.8, upper=np.inf), "g": nm.Parameter(0.5, fixed=True)}
    return model(
        " + asc[mode]", declared | {"asc": nm.Parameter(reference="car")}, network=network
    ).fit(panel())


def _distributions():
    kinds = {
        "b_cost": nm.LogNormal(-1, shift="g * age"),
        "b_time": nm.Normal(),
        "c": nm.CensoredNormal(upper=0),
        "j": nm.JohnsonSB(-1, 2),
        "u": nm.Uniform(),
        "t": nm.Triangular(),
        "xi": nm.Latent(draw="uniform"),
    }
    extra = " + (c + j + 0.3 * xi) * (mode == 'bus') + (u + t) * (mode == 'car')"
    values = dict.fromkeys(["g", "c", "j", "u", "t", "c_sd", "j_sd", "u_sd", "t_sd"], 0.4)
    values |= {"chol[b_cost,b_cost]": 0.3, "chol[b_time,b_cost]": 0.2, "chol[b_time,b_time]": 1}
    return model(
        extra,
        ["g", "c", "j", "u", "t"],
        random=kinds,
        correlated=["b_cost", "b_time"],
        draws=nm.Draws("halton", 8, scramble=False),
    ).at(TRUTH | values)


def _hybrid():
    indicators = {
        "score": nm.NormalIndicator("l1 * calm", sd=0.8),
        "agree": nm.OrderedIndicator("l2 * calm", [-1, "t"], ["no", "unsure", "yes"]),
    }
    return model(
        " + b_calm * calm * hours",
        ["b_calm", "g", "l1", "l2", "t"],
        random={"calm": nm.Latent("g * age")},
        indicators=indicators,
        draws=nm.Draws("pseudo", 32, seed=5),
    ).fit(panel())


def _by_mode():
    utility = {"walk": 0, "car": "a + b * cost", "bus": "b * cost", "rail": "b * cost"}
    return nm.Model(utility, {"a": 0.1, "b": nm.Parameter(upper=-1), "idle": None}).fit(
        choices(weight="1 + age")
    )


def _cyclic():
    """A ring of nests with chords, whose order changes if it is sorted again."""
    arcs = [("top", f"n{i}", 0.0) for i in (0, 5)]
    arcs += [
        (f"n{i}", f"n{(i + k) % 11}", "u" if k == 1 else -2.5) for i in range(11) for k in (1, 4)
    ]
    arcs += [(f"n{i}", MODES[i % 4], 0.1 * i) for i in range(11)]
    network = nm.Network.from_arcs(pd.DataFrame(arcs, columns=["parent", "child", "utility"]))
    scale = network._structure.scale.nodes[0].value
    return model("", ["u"], network=network).at(TRUTH | {"u": -1.2, scale: 1.3})


def roads():
    """A grid of two-way streets, as a graph and as tables."""
    graph = nx.MultiDiGraph(nx.grid_2d_graph(3, 4))
    nx.set_node_attributes(graph, {node: node for node in graph}, "pos")
    edges = list(graph.edges)
    links = pd.DataFrame({"id": [f"{i:03}" for i in range(len(edges))]})
    links["time"] = 1 + scatter(len(edges), 1)
    links["kind"] = pd.Categorical(["lane", "main"] * 17, ["main", "lane"], ordered=True)
    links["lanes"] = pd.array([None, *[1, 2, 3] * 11], "Int64")
    links["shape"] = [[i] for i in range(len(edges))]
    for edge, time in zip(edges, links["time"], strict=True):
        graph.edges[edge].update(time=time, name=None if time < 1.5 else ["A", "B"])
    pairs = [(i, j) for i, a in enumerate(edges) for j, b in enumerate(edges) if a[1] == b[0]]
    turns = pd.DataFrame(links["id"].to_numpy()[np.array(pairs)], columns=["from", "to"])
    turns["back"] = [edges[i][0] == edges[j][1] for i, j in pairs]
    return graph, turns, links


DEMAND = {
    "turns": pd.DataFrame({"origin": ["000", "020"], "destination": ["033", "004"], "count": 80}),
    "streets": pd.DataFrame({"origin": [(0, 0), (2, 0)], "destination": [(2, 3)] * 2, "count": 80}),
}


@cache
def route_model(name):
    graph, turns, links = roads()
    if name == "streets":
        utility = "b_time * time + b * left_turn + 0.1 * link_size"
        return nm.RecursiveLogit(graph, utility, ["b_time", "b"], link_size="-2 * time")
    return nm.RecursiveLogit(
        turns,
        "b_time * time + b * slow - 2 * back",
        {"b_time": nm.Parameter(-2, upper=0), "b": None},
        from_link="from",
        to_link="to",
        links=links,
        link="id",
        definitions={"slow": "kind > 'main'"},
        scale="exp(0.1 * time)",
    )


def routes(name, seed=0):
    return route_model(name).at({"b_time": -2, "b": -0.5}).simulate(DEMAND[name], seed=seed)


@cache
def route_fit(name):
    return route_model(name).fit(routes(name))


TARGETS = pd.Series({"bus": 0.5, "car": 0.3, "rail": 0.2, "walk": 0.0})
RESULTS = {
    "logit": lambda: model().fit(panel()),
    "nested": lambda: model(network=nests()).fit(panel()),
    "deep": _deep,
    "by_mode": _by_mode,
    "unfinished": lambda: model(network=nests(None)).fit(panel(), max_iterations=1),
    "constants": lambda: model(network=nests()).fit(panel(), constants=True),
    "mixed": lambda: mixed(nm.Draws("sobol", 32, seed=3), network=nests()).fit(panel()),
    "own_draws": lambda: mixed(nm.Draws.from_array(scatter(480, 9).reshape(120, 4, 1))).fit(
        panel()
    ),
    "adaptive": lambda: mixed().fit(panel(), "adaptive", accuracy=5),
    "recursion": lambda: mixed(nm.Draws("mlhs", 16)).fit(
        panel(), "em", constants=True, max_iterations=3
    ),
    "correlated": lambda: model(
        random=dict.fromkeys(TRUTH, nm.Normal()), correlated=True, draws=nm.Draws("mlhs", 32)
    ).fit(panel()),
    "hybrid": _hybrid,
    "classes": lambda: model(
        "", ["a", "g"], classes=nm.LatentClasses(["calm", 2], ["b_time"], {2: "a + g * age"})
    ).fit(panel()),
    "cyclic": _cyclic,
    "distributions": _distributions,
    "calibrated": lambda: result("nested").calibrate(panel(), TARGETS),
    "given": lambda: mixed(nm.Draws("mlhs", 4)).at(TRUTH | {"b_time_sd": 1}).given(panel()),
}


@cache
def result(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.EstimationWarning)
        return RESULTS[name]()
