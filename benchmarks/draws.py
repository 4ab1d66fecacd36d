"""Simulation error against the number of draws, for each kind: python -m benchmarks.draws

The error is that of the mixed Electricity log-likelihood (six normal coefficients) at fixed
estimates, against 32,768 Sobol draws: its root mean square over seeds.
Reads ../shared/data, and writes docs/draws.png.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import netmev as nm
from tests.published import electricity_mixed

from .measure import print_row

COUNTS = [32, 128, 512, 2048]
KINDS = {"pseudo": "Pseudo-random", "mlhs": "MLHS", "halton": "Scrambled Halton", "sobol": "Sobol"}
SEEDS = 16


def main() -> None:
    model, data = electricity_mixed(nm.Draws(count=2048))
    params = model.fit(data, progress=False).params
    exact = electricity_mixed(nm.Draws(count=32_768, seed=SEEDS))[0].loglikelihood(data, params)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    print_row("Draws", *(f"{count:,}" for count in COUNTS), heading=True)
    for (kind, label), marker in zip(KINDS.items(), "os^D", strict=True):
        errors = []
        for count in COUNTS:
            models = (electricity_mixed(nm.Draws(kind, count, seed))[0] for seed in range(SEEDS))
            values = np.array([model.loglikelihood(data, params) for model in models])
            errors.append(np.sqrt(np.mean(np.square(values - exact))))
        print_row(label, *(f"{error:.1f}" for error in errors))
        axes.loglog(COUNTS, errors, marker=marker, label=label)
    axes.set_xticks(COUNTS, [f"{count:,}" for count in COUNTS])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Draws for each person", ylabel="RMS error of the log-likelihood")
    axes.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/draws.png", dpi=110)


if __name__ == "__main__":
    main()
