"""Random models, and a plain evaluation of them that shares no code with netmev."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import boxcox

import netmev as nm

FUNCTIONS = {
    name: getattr(np, name)
    for name in ["log", "exp", "sqrt", "abs", "sin", "cos", "arcsin", "where"]
}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum, "boxcox": boxcox}


class Levels(dict):
    def __getitem__(self, column):
        return np.vectorize(self.get, otypes=[float])(column)


def python_value(text, params, columns):
    """Python's own evaluation of an expression."""
    names = {**FUNCTIONS, **columns, **params}
    for name, value in params.items():
        if name.endswith("]"):
            base, level = name[:-1].split("[")
            names.setdefault(base, Levels())[level] = value
    return eval(str(text), {}, names)


def solve(graph, utility, params=None, columns=None):
    """Each node's value and log-flow, by the definitions. `utility` has the available leaves."""

    def number(text):
        return float(python_value(text, params or {}, columns or {}))

    order = list(nx.dfs_postorder_nodes(graph, min(graph, key=graph.in_degree)))[::-1]
    value, exponent = {k: utility.get(k, -np.inf) for k in graph}, {}
    nests = {k: number(graph.nodes[k].get("mu", 1)) for k in reversed(order) if graph[k]}
    for k, a, arc in graph.edges(data=True):
        with np.errstate(divide="ignore"):
            alpha, share = (np.log(number(arc.get(name, 1))) for name in ("alpha", "share"))
        exponent[k, a] = alpha + nests[k] * (share + number(arc.get("utility", 0)))

    def settle(state, nodes, update):
        """One sweep is enough without cycles."""
        for _ in range(1 if nx.is_directed_acyclic_graph(graph) else 2000):
            before = dict(state)
            for k in nodes:
                state[k] = update(k)
            if all(x == before[k] or abs(x - before[k]) < 1e-15 for k, x in state.items()):
                break

    def term(k, a):
        return exponent[k, a] + nests[k] * value[a]

    def inflow(k, a):
        return flow[k] + term(k, a) - nests[k] * value[k] if term(k, a) > -np.inf else -np.inf

    log_sum = np.logaddexp.reduce
    settle(value, nests, lambda k: log_sum([term(k, a) for a in graph[k]]) / nests[k])
    flow = dict.fromkeys(graph, -np.inf) | {order[0]: 0.0}
    settle(flow, order[1:], lambda a: log_sum([inflow(k, a) for k in graph.predecessors(a)]))
    return value, flow


def add_cycles(random, graph, nests, varying):
    """Runs of nests get one scale and a ring, with some chords. The last may be a self-loop."""
    forms = {"alpha": ["0.3 * p", 0.15], "share": ["q / 4", 0.2], "utility": ["-3 * q", -2.0]}
    forms["alpha"] += ["0.3 / (1 + exp(g * z))"] * varying
    cut = int(random.integers(2, nests))
    for run in range(cut), range(cut, nests):
        names = [f"n{k}" for k in run]
        nx.add_cycle(graph, names)
        graph.add_edge(*random.choice(names, 2).tolist())
        for name in names:
            graph.nodes[name]["mu"] = graph.nodes[names[0]]["mu"]
        for arc in (graph.edges[edge] for edge in sorted(graph.subgraph(names).edges)):
            kind = list(forms)[random.integers(3)]
            arc.clear()
            arc[kind] = forms[kind][random.integers(len(forms[kind]))]


def random_graph(random, alternatives, nests, varying=False):
    """Any depth, arcs that skip levels, several parents, and every kind of arc value."""
    graph = nx.DiGraph()
    names = ["top", *(f"n{k}" for k in range(nests))]
    params = {}
    for k, name in enumerate(names[1:], 1):
        for parent in random.choice(k, min(k, random.integers(1, 4)), replace=False):
            graph.add_edge(names[parent], name)
        params[f"m{k}"] = 1 + 0.3 * k + 0.1 * random.random()
        forms = [f"m{k}", f"m{k}", f"sqrt(m{k} * {params[f'm{k}']})", params[f"m{k}"]]
        forms += [f"m{k} + 0.05 * sin(g * z)", f"m{k} + 0.1 * r[region]"] * varying
        graph.add_node(name, mu=forms[random.integers(len(forms))])
    for j in range(alternatives):
        for parent in random.choice(
            len(names), min(len(names), random.integers(1, 4)), replace=False
        ):
            graph.add_edge(names[parent], j)
    for name in names:
        if not graph.out_degree(name):
            graph.add_edge(name, int(random.integers(alternatives)))
    forms = ["p", "1 - p", "p * q", "q"] + ["p / (1 + exp(g * z))"] * varying
    for _, _, arc in graph.edges(data=True):
        kind = ["alpha", "share", "utility", None][random.integers(4)]
        if kind:
            estimated = random.random() < min(0.4, 10 / alternatives)
            arc[kind] = forms[random.integers(len(forms))] if estimated else random.uniform(0.1, 1)
    return graph, params | {"p": 0.35, "q": 0.6, "g": 0.4, "r[north]": 0.3, "r[south]": 0.7}


UTILITIES = [
    "b1 * x + b2 * price",
    "b1 * x * z + b2 * log(price) - 0.3 * x + c[brand]",
    "b1 * boxcox(price, b2) + log(size + exp(b3) * price) + c[brand] * x",
    "b3 * (b1 * x - price ** b2) + exp(c[brand] * b1) * max(z, x) / (1 + c[brand]**2)",
]
VALUES = {"b1": 0.8, "b2": -0.6, "b3": 0.5, "c[a]": 0.3, "c[b]": -0.4, "c[c]": 0.1}


@dataclass
class Case:
    graph: nx.DiGraph
    utility: str
    params: dict
    alternatives: pd.DataFrame
    situations: pd.DataFrame
    offers: pd.DataFrame  # with `n`, the number of choices, and `open`, the availability

    @property
    def long(self):
        return self.offers.merge(self.alternatives, on="id").merge(self.situations, on="s")

    def model(self):
        names = dict.fromkeys(name.split("[")[0] for name in self.params)
        return nm.Model(self.utility, list(names), network=nm.Network.from_networkx(self.graph))

    def data(self):
        return nm.ChoiceData.from_tables(
            self.offers.loc[self.offers.n > 0, ["s", "id", "n"]].rename(columns={"n": "times"}),
            alternatives=self.alternatives,
            situations=self.situations,
            offers=self.offers,
            choice="id",
            alternative="id",
            situation="s",
            count="times",
            available="open * (z > -9)",
        )

    def table(self, params=None):
        """The available rows, with `log_p` and `logsum`."""
        params = self.params if params is None else params
        parts = []
        for _, rows in self.long.query("open == 1").groupby("s"):
            columns = {name: rows[name].to_numpy() for name in rows}
            utility = dict(zip(rows.id, python_value(self.utility, params, columns), strict=True))
            value, flow = solve(self.graph, utility, params, {k: v[0] for k, v in columns.items()})
            parts.append(rows.assign(log_p=[flow[j] for j in rows.id], logsum=value["top"]))
        return pd.concat(parts, ignore_index=True)

    def loglikelihood(self, params=None):
        table = self.table(params)
        return float(table.n @ table.log_p)


CYCLIC = 1000  # seeds from here on give graphs with cycles


def random_case(seed, alternatives=9, nests=None, situations=5, varying=None):
    random = np.random.default_rng(seed)
    nests = (seed % 7 if seed < CYCLIC else 3 + seed % 5) if nests is None else nests
    varying = seed % 3 == 0 if varying is None else varying
    graph, params = random_graph(random, alternatives, nests, varying)
    if seed >= CYCLIC:
        add_cycles(random, graph, nests, varying)
    products = pd.DataFrame(
        {
            "id": range(alternatives),
            "x": random.normal(size=alternatives),
            "size": random.uniform(1, 3, alternatives),
            "brand": np.resize(["a", "b", "c"], alternatives),
        }
    )
    places = pd.DataFrame(
        {
            "s": range(situations),
            "z": random.normal(size=situations),
            "region": np.resize(["north", "south"], situations),
        }
    )
    offers = places[["s"]].merge(products[["id"]], how="cross")
    sure = (offers.s == 0) | (offers.id == offers.s % alternatives)
    offers["price"] = random.uniform(0.5, 2, len(offers))
    offers["open"] = 1 * (sure | (random.random(len(offers)) < 0.8))
    offers["n"] = offers.open * np.maximum(
        sure & (offers.id < 9), random.poisson(min(0.6, 30 / alternatives), len(offers))
    )
    offers = offers[sure | (random.random(len(offers)) < 0.8)].copy()
    offers.loc[offers.open == 0, "price"] = np.nan

    utility = UTILITIES[seed % len(UTILITIES)]
    texts = [
        utility,
        *(str(x) for _, x in graph.nodes(data="mu")),
        *(str(list(x.values())) for *_, x in graph.edges(data=True)),
    ]
    words = set("".join(c if c.isalnum() else " " for c in " ".join(texts)).split())
    params = {k: v for k, v in (VALUES | params).items() if k.split("[")[0] in words}
    if situations == 1:
        params.pop("r[south]", None)
    return Case(graph, utility, params, products, places, offers)


def differences(function, x, step=1e-5):
    """Central differences, in the last axis."""
    steps = step * np.eye(len(x))
    return np.array([(np.asarray(function(x + h)) - function(x - h)) / (2 * step) for h in steps]).T


def vector(likelihood, params):
    return np.array([params[name] for name in likelihood.names])
