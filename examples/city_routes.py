"""Route choice on a generated city, or on Borlänge.

    python examples/city_routes.py [--map FILE.png]
    python examples/city_routes.py FOLDER

FOLDER has `turns.csv` and `trips.csv` for Borlänge (Fosgerau, Frejinger and Karlström, 2013).
"""

import argparse
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

import netmev as nm


def city(size: int, random: np.random.Generator) -> nx.MultiDiGraph:
    """Blocks of 200 m. Every fourth street is fast, and a river has a bridge on each of those."""
    graph = nx.MultiDiGraph()
    for x, y in np.ndindex(size, size):
        graph.add_node(
            x + size * y, x=200 * x + random.normal(0, 20), y=200 * y + random.normal(0, 20)
        )
    for (x0, y0), (x1, y1) in nx.grid_2d_graph(size, size).to_directed().edges:
        fast = (x0 if x0 == x1 else y0) % 4 == 2
        if fast or y0 + y1 != size - 1:
            u, v = graph.nodes[x0 + size * y0], graph.nodes[x1 + size * y1]
            length = float(np.hypot(u["x"] - v["x"], u["y"] - v["y"]))
            minutes = length / (800 if fast else 400)
            graph.add_edge(x0 + size * y0, x1 + size * y1, length=length, time=minutes)
    return graph


def on_the_city(picture: Path | None, size: int = 16) -> None:
    random = np.random.default_rng(0)
    graph = city(size, random)
    model = nm.RecursiveLogit(
        graph,
        "b_time * time + b_left * left_turn + b_u_turn * u_turn + b_crossing",
        ["b_time", "b_left", "b_u_turn", "b_crossing"],
    )
    truth = {"b_time": -3.0, "b_left": -1.0, "b_u_turn": -4.0, "b_crossing": -0.4}
    demand = pd.DataFrame(
        random.integers(size * size, size=(400, 2)), columns=["origin", "destination"]
    )
    demand = demand[demand.origin != demand.destination].assign(count=5)
    trips = model.at(truth).simulate(demand)
    fit = model.fit(trips)
    print(f"Simulated with {truth}\n\n{fit.summary()}\n")

    south = 6 + size * (size // 2 - 1)
    closed = fit.without([(south, south + size, 0), (south + size, south, 0)])
    flows = fit.compare(demand, closed)
    loss = np.average(closed.logsums(demand) - fit.logsums(demand), weights=demand["count"])
    print(f"Closing a bridge costs the average trip {loss / fit.params.b_time:.2f} minutes.")
    print(flows.nlargest(4, "change").round(1), end="\n\n")
    if picture:
        closed.plot_flows(flows.change).savefig(picture, dpi=110)

    paths = nm.Paths.generate(graph, trips=trips[trips.trip < 500])
    logit = paths.model("b_time * time + b_size * log(path_size)", ["b_time", "b_size"], mu=None)
    print(f"{paths}\n\n{logit.fit(paths.data()).summary()}")


def on_borlange(folder: Path) -> None:
    turns, trips = (pd.read_csv(folder / f"{name}.csv") for name in ("turns", "trips"))
    utility = (
        "b_time * travel_time + b_left * left_turn + b_crossing * crossing + b_u_turn * u_turn"
    )
    names = ["b_time", "b_left", "b_crossing", "b_u_turn"]
    plain = nm.RecursiveLogit(turns, utility, names).fit(trips)
    print(plain.summary(), end="\n\n")
    nested = nm.RecursiveLogit(
        turns,
        utility,
        [*names, "g_time", "g_exits"],
        scale="exp(g_time * travel_time + g_exits * exits)",
    )
    print(nested.fit(trips, start=plain).summary())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument(
        "--map", type=Path, help="draw the closed bridge's effect (the `plot` extra)"
    )
    arguments = parser.parse_args()
    if arguments.folder:
        on_borlange(arguments.folder)
    else:
        on_the_city(arguments.map)
