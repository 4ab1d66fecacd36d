"""Recursive logit: python -m benchmarks.routes

Reads ../shared/data/borlange.
"""

import time
from functools import partial
from statistics import median

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import netmev as nm
from tests.published import reference, shared

from .measure import in_new_process, machine, peak_megabytes, print_row, seconds

COLUMNS = ["travel_time", "left_turn", "crossing", "u_turn"]


class WithSciPy:
    """One `splu`, and every destination as a dense right side: once for the values, and once more,
    transposed, for an adjoint gradient."""

    def __init__(self, turns: pd.DataFrame, trips: pd.DataFrame) -> None:
        self.source, self.target = turns.from_link.to_numpy(), turns.to_link.to_numpy()
        self.x, self.size = turns[COLUMNS].to_numpy(float), self.target.max() + 1
        links = trips.groupby("trip").link
        self.origin = links.first().to_numpy()
        self.destinations, self.column = np.unique(links.last(), return_inverse=True)
        moves = pd.DataFrame({"from_link": trips.link, "to_link": links.shift(-1)}).dropna()
        self.observed = moves.astype(int).merge(turns)[COLUMNS].sum().to_numpy()

    def values(self, beta: np.ndarray) -> tuple:
        weight = np.exp(self.x @ beta)
        moves = sparse.csc_array((weight, (self.source, self.target)), (self.size, self.size))
        factors = splu(sparse.eye_array(self.size, format="csc") - moves)
        right = np.zeros((self.size, len(self.destinations)), order="F")
        right[self.destinations, np.arange(len(self.destinations))] = 1
        return weight, factors, factors.solve(right)

    def value_and_gradient(self, beta: np.ndarray) -> tuple[float, np.ndarray]:
        weight, factors, z = self.values(beta)
        at_origin, right = z[self.origin, self.column], np.zeros_like(z)
        np.add.at(right, (self.origin, self.column), 1 / at_origin)
        y, z = (np.ascontiguousarray(x) for x in (factors.solve(right, "T"), z))
        flow = weight * np.einsum("td,td->t", y[self.source], z[self.target])
        return self.observed @ beta - np.log(at_origin).sum(), self.observed - flow @ self.x


def borlange() -> None:
    known = reference("borlange_recursive_logit")
    turns, trips = (pd.read_csv(shared(f"data/borlange/{x}.csv")) for x in ("turns", "trips"))
    names, beta = list(known["estimates"]), np.full(4, -1.5)
    ours, theirs = (
        nm.RecursiveLogit(turns, known["utility"], names).bind(trips),
        WithSciPy(turns, trips),
    )
    np.testing.assert_allclose(
        np.hstack(ours.value_and_gradient(beta)), np.hstack(theirs.value_and_gradient(beta)), 1e-9
    )
    calls = {
        "netmev, value and gradient": ours.value_and_gradient,
        "SciPy, value and gradient": theirs.value_and_gradient,
        "SciPy, the factorisation and one solve alone": theirs.values,
    }
    times = np.array([[seconds(partial(f, beta)) for f in calls.values()] for _ in range(9)])
    print_row("Borlänge, 466 destinations", "Milliseconds", "Over netmev's", heading=True)
    for name, own in zip(calls, times.T, strict=True):
        print_row(name, f"{1e3 * median(own):.0f}", f"{median(own / times[:, 0]):.1f}")

    forms = {
        "Plain": ("", [], {}),
        "Link size": (
            " + b_size * link_size",
            ["b_size"],
            {"link_size": "-2.5 * travel_time - left_turn - 0.4 * crossing - 20 * u_turn"},
        ),
        "Nested": ("", ["g", "h"], {"scale": "exp(g * travel_time + h * exits)"}),
    }
    print_row("Whole fit on Borlänge", "Seconds", "Log-likelihood", heading=True)
    for name, (term, more, options) in forms.items():
        began = time.perf_counter()
        model = nm.RecursiveLogit(turns, known["utility"] + term, names + more, **options)
        fit = model.fit(trips, progress=False)
        fit.std_errors()
        print_row(name, f"{time.perf_counter() - began:.1f}", f"{fit.loglikelihood:,.3f}")


def grid(side: int, destinations: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two-way streets with every turn allowed. A trip goes along a row, then along a column."""
    random, node = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    low = np.append(node[:, :-1], node[:-1])
    high = np.append(node[:, 1:], node[1:])
    links = pd.DataFrame({"tail": np.append(low, high), "head": np.append(high, low)})
    links = links.assign(link=links.index, time=random.uniform(0.5, 1.5, len(links)))
    turns = links.merge(links, left_on="head", right_on="tail", suffixes=("_before", ""))
    turns = turns.assign(u_turn=turns["head"] == turns["tail_before"])
    steps = []
    for trip, end in enumerate(random.choice(side * side, destinations, replace=False)):
        (y0, x0), (y1, x1) = (
            divmod((end + random.integers(1, side * side)) % side**2, side),
            divmod(end, side),
        )
        way = np.append(
            node[y0, np.arange(x0, x1, np.sign(x1 - x0) or 1)],
            node[np.arange(y0, y1, np.sign(y1 - y0) or 1), x1],
        )
        steps.append(pd.DataFrame({"trip": trip, "tail": way, "head": np.append(way[1:], end)}))
    turns = turns[["link_before", "link", "time", "u_turn"]]
    return turns.set_axis(["from_link", "to_link", "time", "u_turn"], axis=1), pd.concat(
        steps
    ).merge(links)


def large_grid(side: int) -> list[str]:
    turns, trips = grid(side, 2000)
    began = time.perf_counter()
    model = nm.RecursiveLogit(turns, "b * time + c * u_turn", {"b": -1.5, "c": -2})
    likelihood = model.bind(trips)
    cells = [f"{turns.to_link.nunique():,}", f"{trips.groupby('trip').link.last().nunique():,}"]
    cells.append(f"{time.perf_counter() - began:.0f} s")
    for b in -1.5, -6.0:  # at the second, long trips' values are far below -700
        began = time.perf_counter()
        if not np.isfinite(np.hstack(likelihood.value_and_gradient([b, -2]))).all():
            raise RuntimeError("The value or the gradient is not finite.")
        cells.append(f"{time.perf_counter() - began:.0f} s")
    return [*cells, f"{peak_megabytes():,.0f}"]


if __name__ == "__main__":
    print(machine())
    borlange()
    headings = "Destinations", "Set-up", "Value and gradient", "The same, in logs", "Peak MB"
    print_row("Links of a grid", *headings, heading=True)
    print_row(*in_new_process(large_grid, 225))
