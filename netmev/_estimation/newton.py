"""Damped Newton steps, each a small quadratic program over the constraints.

The step maximises g'd - d'(N + damping D^2)d / 2 over the linearised feasible region, where N is
minus the Hessian and D^2 its diagonal. Every iterate is feasible, and exactly on what binds.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cholesky
from scipy.optimize import nnls

from .._arrays import Bools, Floats, Ints
from .._likelihood.constraints import TOLERANCE
from .._quadratic import solve_quadratic
from .search import Iterate, Search

# The first two are in log-likelihood units, for choices of weight 1.
GAIN_TOLERANCE = 1e-8  # half the squared Newton decrement: within 1e-4 standard errors
_POLISHED = 1e-16
_LEAST_DAMPING = 1e-11


@dataclass(frozen=True)
class Outcome:
    point: Iterate
    stationary: bool  # the Newton decrement on the free directions is small
    step: Floats  # the last step proposed


class Quadratic:
    """The local model at an iterate, over the `movable` parameters, scaled by `scale`."""

    def __init__(self, search: Search, point: Iterate, scale: Floats, movable: Ints) -> None:
        constraints = search.constraints
        self.movable, self.scale = movable, scale[movable]
        self.gradient = point.gradient[movable] / self.scale
        self._count = len(point.x)

        rows = constraints.jacobian(point.x)
        rows = rows[:, movable] if len(movable) < self._count else rows
        data = rows.data / self.scale[rows.indices]
        row_of = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        length = np.sqrt(np.bincount(row_of, data**2, rows.shape[0]))
        gaps = constraints.gaps(point.x)
        self.active = np.flatnonzero((gaps <= TOLERANCE) & (length > 0))
        length[length == 0] = np.inf
        self.rows = sparse.csr_array((data / length[row_of], rows.indices, rows.indptr), rows.shape)
        self.gaps = np.maximum(gaps, 0) / length

        self.normals = (
            self.rows[self.active].toarray() if len(self.active) else np.zeros((0, len(movable)))
        )
        self.multipliers = _multipliers(self.normals, self.gradient)
        curvature = point.curvature
        if not constraints.is_linear and len(self.active):
            weight = np.zeros(len(gaps))
            weight[self.active] = self.multipliers / length[self.active]
            curvature = curvature - constraints.curvature(point.x, weight)
        self.curvature = curvature[np.ix_(movable, movable)] / np.outer(self.scale, self.scale)

        # Stiffness across the binding constraints changes no step that stays on them, and leaves
        # only the curvature along them to be positive.
        binding = self.normals[self.multipliers > 0]
        self._convex = self.curvature + 1e4 * binding.T @ binding

    def step(self, damping: float) -> tuple[Floats, float] | None:
        """A step in the parameters and the gain it predicts; None if it needs more damping."""
        matrix = self._convex + damping * np.eye(len(self.gradient))
        try:
            factor = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:
            return None
        d = solve_quadratic(factor, self.gradient, self.rows, -self.gaps)
        if d is None:
            return None
        step = np.zeros(self._count)
        step[self.movable] = d / self.scale
        pressing = self.gradient + self.multipliers @ self.normals  # keeps rounding out of the gain
        off = np.maximum(self.normals @ d - 1e-9 * np.abs(d).max(initial=0), 0)
        return step, float(pressing @ d - self.multipliers @ off - d @ self.curvature @ d / 2)


def _multipliers(normals: Floats, gradient: Floats) -> Floats:
    """How hard the gradient presses on each active constraint."""
    if np.count_nonzero(normals) == len(normals) == np.count_nonzero(normals.any(axis=0)):
        return np.maximum(-normals @ gradient, 0)  # bounds only
    return nnls(normals.T, -gradient, maxiter=30 * len(normals) + 100)[0]


def diagonal_scale(search: Search, point: Iterate, floor: float) -> Floats:
    """The root of the curvature's diagonal, kept above `floor` for a change of natural size."""
    return np.sqrt(np.maximum(np.abs(np.diag(point.curvature)), floor / search.size(point.x) ** 2))


def newton(
    search: Search, point: Iterate, movable: Bools | None = None, enough: float = 0.0
) -> Outcome:
    """Iterates until the predicted gain is negligible, or merely below `enough`."""
    index = np.arange(len(point.x)) if movable is None else np.flatnonzero(movable)
    weight = search.mean_weight
    damping, polishing = 1e-3, 0
    step = np.zeros(len(point.x))
    while len(index):
        model = Quadratic(search, point, diagonal_scale(search, point, weight), index)
        for _ in range(60):
            proposal = model.step(damping)
            if proposal is None:
                damping = max(4 * damping, 1e-8)
                continue
            step, gain = proposal
            if gain < max(enough, GAIN_TOLERANCE * weight):
                # A small gain means little while the step is damped.
                least = next(
                    filter(None, map(model.step, np.geomspace(_LEAST_DAMPING, 1e-7, 3))), None
                )
                if least is None or least[1] < max(enough, GAIN_TOLERANCE * weight):
                    step, gain = least or proposal
                    polishing += 1
                    if enough or gain < _POLISHED * weight or polishing > 2 or search.exhausted:
                        return Outcome(point, True, step)
            if search.exhausted:
                return Outcome(point, False, step)
            trial, ratio = _try_step(search, point, step, gain, careful=damping > 1e-3)
            damping = max(
                _LEAST_DAMPING, damping * (0.1 if ratio > 0.75 else 1 if ratio > 0.25 else 4)
            )
            if trial is not None:
                point = trial
                break
            damping = max(damping, 1e-4)
        else:
            return Outcome(point, False, step)
        search.count("newton")
    return Outcome(point, True, step)


def _try_step(
    search: Search, point: Iterate, step: Floats, gain: float, careful: bool
) -> tuple[Iterate | None, float]:
    """The next iterate, if the step is good enough, and its actual gain over the predicted."""
    x = search.constraints.project(point.x + step, search.unit)
    if x is None:
        return None, 0.0
    noise = search.noise(point.value)
    needed = point.value + 1e-4 * gain - noise
    if careful and not search.value(x) >= needed:  # far cheaper than the Hessian
        return None, 0.0
    trial = search.at(x)
    if not (trial.finite and trial.value >= needed):
        return None, 0.0
    return trial, (trial.value - point.value + noise) / (max(gain, 0) + noise)
