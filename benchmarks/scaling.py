"""Time and memory against a problem's size: python -m benchmarks.scaling [axis ...]

Each point has a process of its own, and its data are simulated in another. With every axis, it
writes docs/scaling.png.
"""

import sys
import tempfile
import warnings
from itertools import count
from math import log10
from pathlib import Path
from statistics import median

import numpy as np

import netmev as nm

from . import designs, mixing
from .measure import digits, in_new_process, machine, peak_megabytes, print_row, repeated
from .peers import with_netmev
from .peers.cases import destinations
from .tables import Tables, read_table, write_tables

AXES = {
    "alternatives": [1000, 5000, 50_000, 500_000, 5_000_000],
    "parameters": [10, 100, 1000],
    "situations": [1000, 10_000, 100_000],
    "draws": [100, 1000, 10_000],
}
FIGURES = "Value and gradient, s", "Whole fit, s", "MB beyond imports"


def simulated(axis: str, size: int) -> Tables:
    if axis == "draws":
        return {"wide": mixing.grapes_frame(400)}
    if axis == "situations":
        tables = destinations(30, size, {"region": (5, 1.5), "kind": (5, 2.0)}, small=False)
        return {name: tables[name] for name in ("long", "zones")}
    if axis == "alternatives":
        design = designs.simulate("200 nests", size, choices=max(100_000, 4 * size))
    else:
        design = designs.simulate((0, size - len(designs.ATTRIBUTES), 2.98), 100_000)
    return {"alternatives": design.alternatives, "choices": design.choices, "arcs": design.arcs}


def built(axis: str, size: int, tables: Tables) -> tuple[nm.Model, nm.ChoiceData]:
    if axis == "draws":
        return mixing.grapes_model(tables["wide"], size)
    if axis == "situations":
        return with_netmev.destinations_model(**tables)
    return with_netmev.paper_model(**tables)


def write(axis: str, size: int, folder: Path) -> None:
    write_tables(folder, simulated(axis, size))


def measure(axis: str, size: int, folder: Path) -> tuple[tuple[float, float, float], bool]:
    """The `FIGURES`, and whether the fit converged."""
    warnings.simplefilter("ignore", nm.EstimationWarning)
    imports, found = peak_megabytes(), []
    tables = {path.stem: read_table(path) for path in folder.iterdir()}

    def whole_fit() -> None:
        model, data = built(axis, size, tables)
        fit = model.fit(data, progress=False)
        fit.std_errors()
        found.append((fit.params, fit.converged, peak_megabytes() - imports))

    fit_times = repeated(whole_fit, enough=2)
    params, converged, memory = found[0]
    model, data = built(axis, size, tables)
    likelihood = model.bind(data)
    optimum = params[list(likelihood.names)].to_numpy()
    # A new point each time, in case the last one's result is kept.
    points = (optimum + 1e-9 * i for i in count())
    times = repeated(lambda: likelihood.value_and_gradient(next(points)), runs=15, enough=1.5)
    return (median(times), median(fit_times), memory), converged


def tenfold(before: float, after: float, step: float) -> float:
    """The growth that ten times the size gives, if `step` times gave this."""
    return (after / before) ** (1 / log10(step))


def plot(results: dict[str, list[tuple[float, float, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5.5), layout="constrained")
    panels = figure.subplots(2, len(results), sharex="col", sharey="row", squeeze=False)
    for (time, memory), (axis, rows) in zip(panels.T, results.items(), strict=True):
        sizes, (gradient, fit, megabytes) = np.array(AXES[axis]), np.transpose(rows)
        time.loglog(sizes, fit, "o-", label="Whole fit")
        time.loglog(sizes, gradient, "s-", label="Value and gradient")
        memory.loglog(sizes, megabytes, "o-")
        for panel, y in (time, fit), (memory, megabytes):
            line = y[-1] * sizes[-2:] / sizes[-1]
            panel.loglog(sizes[-2:], line, ":", color="grey", label="In proportion")
        memory.set_xlabel(axis.capitalize())
        memory.set_xticks([], minor=True)
    panels[0, 0].set_ylabel("Seconds")
    panels[1, 0].set_ylabel("MB beyond imports")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3,
        frameon=False,
    )
    figure.savefig(path, dpi=90)


def main(axes: list[str]) -> None:
    if unknown := set(axes) - set(AXES):
        sys.exit(f"No axis {', '.join(sorted(unknown))}: choose from {', '.join(AXES)}.")
    print(machine())
    print_row("Size", *(cell for name in FIGURES for cell in (name, "Tenfold")), heading=True)
    results = {axis: [] for axis in axes or AXES}
    for axis, rows in results.items():
        for i, size in enumerate(AXES[axis]):
            with tempfile.TemporaryDirectory() as folder:
                in_new_process(write, axis, size, Path(folder))
                figures, converged = in_new_process(measure, axis, size, Path(folder))
            cells = [f"{size:,} {axis}" + ", not converged" * (not converged)]
            for k, figure in enumerate(figures):
                growth = (
                    f"{tenfold(rows[-1][k], figure, size / AXES[axis][i - 1]):.1f}" if i else ""
                )
                cells += [digits(figure), growth]
            print_row(*cells)
            rows.append(figures)
    if not axes:
        plot(results, Path(__file__).parents[1] / "docs/scaling.png")
        print("\n![Time and memory against each size](scaling.png)")


if __name__ == "__main__":
    main(sys.argv[1:])
