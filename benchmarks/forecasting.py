"""Forecasts on the 200-nest design, on data seen before: python -m benchmarks.forecasting"""

import importlib.util

import numpy as np

from .designs import simulate
from .measure import in_new_process, machine, passes, peak_megabytes, print_row

SIZES = (50_000, 500_000, 5_000_000)


def measure(size: int) -> dict[str, str]:
    imports = peak_megabytes()
    design = simulate("200 nests", size)
    forecaster, data = design.model().at(design.truth), design.data()
    targets = forecaster.shares(data) * np.random.default_rng(1).lognormal(size=size)
    targets /= targets.sum()
    calls = {
        "`shares`": lambda: forecaster.shares(data),
        "One column of elasticities": lambda: forecaster.elasticities(data, "x0", of=7),
        "All own elasticities": lambda: forecaster.own_elasticities(data, "x0"),
    }
    results = {}
    for name, call in calls.items():
        call()
        own, ratio = passes(call, len(design.arcs))
        results[name] = f"{1e3 * own:,.1f} ms, {ratio:.1f} passes"

    for solver in ["splu", *["cholmod"] * bool(importlib.util.find_spec("sksparse"))]:
        found = []

        def calibrate(solver: str = solver, found: list = found) -> None:
            found[:] = [forecaster.calibrate(data, targets, tolerance=1e-8, solver=solver)]

        own, ratio = passes(calibrate, len(design.arcs), runs=3 if size < SIZES[-1] else 1)
        error = (found[0].shares(data) / targets - 1).abs().max()
        results[f"`calibrate`, {solver}"] = f"{own:.2f} s, {ratio:,.0f} passes, error {error:.0e}"
    return results | {"Peak MB beyond imports": f"{peak_megabytes() - imports:,.0f}"}


def main() -> None:
    print(machine())
    columns = [in_new_process(measure, size) for size in SIZES]
    print_row("Alternatives", *(f"{size:,}" for size in SIZES), heading=True)
    for name in columns[0]:
        print_row(name, *(column[name] for column in columns))


if __name__ == "__main__":
    main()
