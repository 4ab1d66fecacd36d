"""The main kernel beside what the hardware allows: python -m benchmarks.limit"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

import numpy as np

from netmev._kernels import _core
from netmev._kernels.tables import OPERATIONS

from .designs import SHAPES, simulate
from .measure import THREADS, in_new_process, machine, print_row, seconds

SIZE, ATTRIBUTES = 500_000, 6
ARC_BYTES = 4 + 1 + 8  # its nest, its row in the tile, and its log share


def own_exp(x: np.ndarray, out: np.ndarray) -> None:
    """NumPy's exp of doubles is vectorised only for AVX-512."""
    _core.apply(OPERATIONS["exp"], [x], out)


def measure(name: str) -> list[str]:
    design = simulate(name, SIZE)
    arcs, likelihood = len(design.arcs), design.model().bind(design.data())
    truth = np.array([design.truth[parameter] for parameter in likelihood.names])
    size = 8 * ATTRIBUTES * SIZE + ARC_BYTES * arcs
    memory, exponents = (np.array_split(np.full(n, -0.5), THREADS) for n in (size // 8, arcs))
    results = [np.exp(x) for x in exponents]
    with ThreadPoolExecutor(THREADS) as pool:
        calls = [
            lambda: list(pool.map(np.max, memory)),
            lambda: list(pool.map(np.exp, exponents, results)),
            lambda: list(pool.map(own_exp, exponents, results)),
            partial(likelihood.value_and_gradient, truth),
        ]
        # The best of three, since a call first competes with the last one's spinning threads.
        times = np.array([[min(seconds(f) for _ in range(3)) for f in calls] for _ in range(15)])
    times = np.column_stack([times[:, 0], times[:, 1:3].min(axis=1), times[:, 3]])
    return [
        name,
        f"{size / arcs:.0f}",
        *(f"{1e3 * median(column):.1f} ms" for column in times.T),
        f"{median(times[:, 2] / times[:, :2].max(axis=1)):.1f}",
    ]


if __name__ == "__main__":
    print(machine())
    columns = "Bytes an arc", "Reading them", "One exp an arc", "Value and gradient"
    print_row(f"{SIZE:,} alternatives", *columns, "Over the limit", heading=True)
    for shape in SHAPES:
        print_row(*in_new_process(measure, shape))
