"""Small convex quadratic programs, by way of SciPy's non-negative least squares."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.optimize import nnls

from .._ground.arrays import Floats, dense_rows


def solve_quadratic(
    factor: Floats, gradient: Floats, rows: sparse.csr_array | Floats, floor: Floats
) -> Floats | None:
    """The d that maximises g'd - d'LL'd / 2 subject to rows d >= floor, or None if there is none.

    With y = L'(d - free optimum) this is the shortest y in a polyhedron, which Lawson and Hanson
    reduce to NNLS. Constraints join the problem only once they are violated.
    """
    # LAPACK itself, since for a small model SciPy's checks cost more than the solves.
    free = step = lapack.dpotrs(factor, gradient, lower=True)[0] if len(gradient) else gradient
    working = np.zeros(0, np.intp)
    normals, needs = np.zeros((len(free), 0)), np.zeros(0)
    size = abs(rows)
    while len(floor):
        shortfall = floor - rows @ step - 1e-13 * (np.abs(floor) + size @ np.abs(step))
        shortfall[working] = 0
        violated = np.flatnonzero(shortfall > 0)
        if not len(violated):
            break
        violated = violated[np.argsort(-shortfall[violated])[: len(free) + 16]]
        dense = dense_rows(rows, violated)
        normal = lapack.dtrtrs(factor, dense.T, lower=True)[0]
        length = np.linalg.norm(normal, axis=0)
        if not length.all():
            return None
        working = np.append(working, violated)
        normals = np.hstack([normals, normal / length])
        needs = np.append(needs, (floor[violated] - dense @ free) / length)
        if len(working) == 1:  # the nearest point of one half-space
            step = free + lapack.dtrtrs(factor, normals @ needs, lower=True, trans=1)[0]
            continue

        unit = max(needs.max(), 1e-300)
        system = np.vstack([normals, needs / unit])
        target = np.append(np.zeros(len(free)), 1.0)
        try:
            residual = system @ nnls(system, target, maxiter=30 * len(working) + 100)[0] - target
        except RuntimeError:
            return None
        if residual[-1] > -1e-14:
            return None
        y = residual[:-1] * (-unit / residual[-1])
        step = free + lapack.dtrtrs(factor, y, lower=True, trans=1)[0]
    return step
