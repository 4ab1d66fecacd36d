"""Gradients and whole fits on the paper's designs: python -m benchmarks.estimation"""

import warnings

import numpy as np

import netmev as nm

from .designs import CHOICES, SHAPES, simulate
from .measure import in_new_process, machine, passes, peak_megabytes, print_row


def measure(name: str, size: int, estimate_alphas: bool) -> list[object]:
    warnings.simplefilter("ignore", nm.EstimationWarning)
    design = simulate(name, size, estimate_alphas=estimate_alphas)
    arcs, fits = len(design.arcs), []

    def whole_fit() -> None:
        """From the user's frames, with nothing compiled."""
        fits.clear()
        fits.append(design.model().fit(design.data(), progress=False))
        fits[0].std_errors()

    fit_seconds, fit_passes = passes(whole_fit, arcs, runs=3)
    memory, fit = peak_megabytes(), fits[0]
    likelihood = design.model().bind(design.data())
    truth = np.array([design.truth[parameter] for parameter in likelihood.names])
    gradient_seconds, gradient_passes = passes(
        lambda: likelihood.value_and_gradient(truth), arcs, 21
    )
    return [
        name + ", alphas" * estimate_alphas,
        f"{size:,}",
        f"{arcs:,}",
        len(truth),
        f"{1e3 * gradient_seconds:.1f} ms, {gradient_passes:.1f} passes",
        f"{fit_seconds:.2f} s, {fit_passes:,.0f} passes",
        f"{memory:.0f}",
        f"{fit.iterations}" if fit.converged else "not converged",
        f"{fit.loglikelihood - likelihood.value(truth):+.1f}",
    ]


def main() -> None:
    print(machine())
    columns = "Design", "Alternatives", "Arcs", "Parameters", "Value and gradient", "Whole fit"
    print_row(*columns, "Peak MB", "Iterations", "Over the truth", heading=True)
    for name, alphas in [*((name, False) for name in SHAPES), ("5 + 50 nests", True)]:
        for size in CHOICES:
            print_row(*in_new_process(measure, name, size, alphas))


if __name__ == "__main__":
    main()
