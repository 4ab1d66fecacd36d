"""Damped Newton steps, each a small quadratic program over the constraints.

The step maximises g'd - d'Nd / 2 - damping |d / size|^2 / 2 over the linearised feasible region.
N is minus the Hessian, and `size` is what counts as a large change in each parameter, so damping
restrains the weakly identified ones and leaves the rest their Newton step. Every iterate is
feasible, and exactly on the constraints that bind.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from .._engine.constraints import TOLERANCE
from .._ground.arrays import Bools, Floats, Ints, dense_if_small, dense_rows, scaled
from .._solvers.quadratic import solve_quadratic
from .chart import Chart
from .search import GAIN_TOLERANCE, Iterate, Outcome, Search
from .truncated import truncated_newton

_POLISHED = 1e-16  # like GAIN_TOLERANCE, in log-likelihood units for choices of weight 1
_LEAST_DAMPING = 1e-11
_CRAWL, _PATIENCE = 1e-5, 30  # a search that gains less, in so many iterations, is over
_MOST_REJECTIONS = 30
_HOPELESS = -30  # a step that loses so many times its predicted gain is past correcting
_MOST_CORRECTIONS = 4
_MOST_BEND = 0.5  # a correction longer than this part of its step is not tried


class Quadratic:
    """The local model at an iterate, over the `movable` parameters, scaled by `scale`. Its steps
    are in the `chart`, if there is one."""

    def __init__(
        self,
        search: Search,
        point: Iterate,
        scale: Floats,
        movable: Ints,
        chart: Chart | None = None,
    ) -> None:
        constraints = search.constraints
        self.movable, self.scale = movable, scale[movable]
        self.gradient = point.gradient[movable] / self.scale
        self._count = len(point.x)
        self._metric = (search.size(point.x) * scale)[movable] ** -2.0

        rows, gaps = (
            chart.region() if chart else (constraints.jacobian(point.x), constraints.gaps(point.x))
        )
        rows = dense_if_small(rows)
        rows = scaled(rows[:, movable] if len(movable) < self._count else rows, 1 / self.scale)
        length = np.sqrt((rows * rows).sum(axis=1))
        self.active = np.flatnonzero((gaps <= TOLERANCE) & (length > 0))
        length[length == 0] = np.inf
        self.rows = scaled(rows, 1 / length[:, None])
        self.gaps = np.maximum(gaps, 0) / length

        self.normals = dense_rows(self.rows, self.active)
        self.multipliers = _multipliers(self.normals, self.gradient)
        self.unbalanced = self.gradient + self.multipliers @ self.normals  # zero at the optimum
        curvature = point.curvature
        if not constraints.is_linear and len(self.active):
            weight = np.zeros(len(gaps))
            weight[self.active] = self.multipliers / length[self.active]
            curvature = curvature - constraints.curvature(point.x, weight)
        if chart:
            slope = np.zeros(self._count)
            slope[movable] = self.unbalanced * self.scale
            curvature = curvature + chart.curvature(slope)
        self._unscaled = curvature
        own = curvature if len(movable) == self._count else curvature[np.ix_(movable, movable)]
        self.curvature = own / self.scale / self.scale[:, None]

        # Stiffness across the binding constraints changes no step that stays on them, and leaves
        # only the curvature along them to be positive.
        binding = self.normals[self.multipliers > 0]
        self._convex = (
            self.curvature + 1e3 * binding.T @ binding if len(binding) else self.curvature
        )
        self._reflected = False

    def factor(self, damping: float) -> Floats:
        """The Cholesky factor of the damped curvature. Negative curvature counts by its size, so
        that one such direction does not slow all the others."""
        shift = np.diag(damping * self._metric + _LEAST_DAMPING)
        while True:
            factor, failed = lapack.dpotrf(self._convex + shift, lower=True, clean=True)
            if not failed:
                return factor
            if self._reflected:
                shift *= 10
                continue
            values, vectors = np.linalg.eigh(self._convex)
            self._convex, self._reflected = (vectors * np.abs(values)) @ vectors.T, True

    def change_of_gradient(self, step: Floats) -> Floats:
        return -self._unscaled @ step

    def step(self, factor: Floats, surprise: Floats | None = None) -> tuple[Floats, float]:
        """A step in the parameters, and its predicted gain. `surprise` adds to the gradient."""
        gradient = (
            self.gradient
            if surprise is None
            else self.gradient + surprise[self.movable] / self.scale
        )
        d = solve_quadratic(factor, gradient, self.rows, -self.gaps)
        step = np.zeros(self._count)
        if d is None:
            return step, np.inf
        step[self.movable] = d / self.scale
        off = np.maximum(self.normals @ d - 1e-9 * np.abs(d).max(initial=0), 0)
        return step, float(
            self.unbalanced @ d - self.multipliers @ off - d @ self.curvature @ d / 2
        )


def _multipliers(normals: Floats, gradient: Floats) -> Floats:
    """How hard the gradient presses on each active constraint."""
    if np.count_nonzero(normals) == len(normals) == np.count_nonzero(normals.any(axis=0)):
        return np.maximum(-normals @ gradient, 0)  # bounds only
    return nnls(normals.T, -gradient, maxiter=30 * len(normals) + 100)[0]


def diagonal_scale(search: Search, point: Iterate, floor: float) -> Floats:
    """The root of the curvature's diagonal, kept above `floor` for a change of natural size."""
    return np.sqrt(np.maximum(np.abs(np.diag(point.curvature)), floor / search.size(point.x) ** 2))


def newton(
    search: Search,
    point: Iterate,
    movable: Bools | None = None,
    enough: float = 0.0,
    caution: float = 1.0,
    arrived: Callable[[Floats], bool] | None = None,
) -> Outcome:
    """Iterates until the predicted gain is negligible, or merely below `enough`; or until a step
    that it trusts would have `arrived`."""
    movable = np.ones(len(point.x), bool) if movable is None else movable
    if not search.dense:
        return truncated_newton(search, point, movable, enough)
    index = np.flatnonzero(movable)
    weight = search.mean_weight
    damping, polishing, trusted = 1e-3 * caution * search.total_weight, 0, True
    negligible = enough or GAIN_TOLERANCE * weight
    step = np.zeros(len(point.x))
    values: list[float] = []
    while len(index):
        chart = Chart(search, point, movable)
        model = Quadratic(search, point, diagonal_scale(search, point, weight), index, chart)
        if search.slack and not enough and (end := _near_a_peak(search, point, chart, model)):
            return end
        values.append(point.value)
        if len(values) > _PATIENCE and point.value - values[-_PATIENCE] < _CRAWL * weight:
            step, gain = model.step(model.factor(0))
            return Outcome(point, gain < search.traits.stalled_gain * weight, step)
        for _ in range(_MOST_REJECTIONS):
            factor = model.factor(damping)
            step, gain = model.step(factor)
            if arrived and trusted and len(values) > 1 and arrived(point.x + step):
                return Outcome(point, True, step)
            if gain < negligible:  # which means little while the step is damped
                plain = model.factor(0)
                last, last_gain = model.step(plain)
                if last_gain < negligible:
                    # Telling a ridge from a peak takes a gradient nearer to zero than a peak needs.
                    peak = (
                        np.diag(plain).min() > 1e-2
                        and (np.abs(last) < 1e-6 * search.size(point.x)).all()
                    )
                    if peak and not enough:
                        return Outcome(
                            _last_step(search, point, chart.at(last), last_gain), True, last
                        )
                    polishing += 1
                    if (
                        enough
                        or last_gain < _POLISHED * weight
                        or polishing > 2
                        or search.exhausted
                    ):
                        return Outcome(point, True, last)
                    step, gain = (last, last_gain) if trusted else (step, gain)
            if search.exhausted:
                return Outcome(point, False, step)
            trial, ratio, trusted = _advance(
                search, point, chart, model, factor, step, gain, trusted
            )
            if ratio > 0.25:
                damping = min(damping / 10, 10 * abs(gain)) if ratio > 0.75 else damping / 2
            else:  # enough to halve this step
                length = np.sum((step / search.size(point.x)) ** 2)
                damping = max(3 * damping, 2 * gain / length if length else 0)
            if trial is not None:
                point = trial
                break
        else:
            step, gain = model.step(model.factor(0))
            return Outcome(point, gain < search.traits.stalled_gain * weight, step)
        search.count("newton")
    return Outcome(point, True, step)


def _near_a_peak(search: Search, point: Iterate, chart: Chart, model: Quadratic) -> Outcome | None:
    """Within the search's slack of one. A ridge or a plateau also has little to gain, and needs
    the full tolerance to be recognised; but there the step is long, or the curvature slight."""
    plain, size, weight = model.factor(0), search.size(point.x), search.mean_weight
    step, gain = model.step(plain)
    firm = np.abs(np.diag(point.curvature)) * size**2 > 10 * weight
    short = np.abs(step) < 1e-2 * size
    if (
        gain < search.slack * weight
        and np.diag(plain).min() > 1e-2
        and (short & (firm | (step == 0))).all()
    ):
        return Outcome(_last_step(search, point, chart.at(step), gain), True, step)
    return None


def _last_step(search: Search, point: Iterate, to: Floats, gain: float) -> Iterate:
    """A step so short that the local model is exact to rounding."""
    x = search.constraints.project(to, search.unit)
    if x is None:
        return point
    gradient = point.gradient - point.curvature @ (to - point.x)
    return Iterate(x, point.value + gain, gradient, point.curvature)


def _advance(
    search: Search,
    point: Iterate,
    chart: Chart,
    model: Quadratic,
    factor: Floats,
    step: Floats,
    gain: float,
    trusted: bool,
) -> tuple[Iterate | None, float, bool]:
    """The next iterate, if there is one; its gain over the predicted; whether the model was right.

    A straight step climbs the wall of a curved valley. The gradient there shows by how much, and
    solving again with that surprise bends the step back, for the price of a gradient.
    """
    noise = search.noise(point.value)
    best, ratio, size = None, -np.inf, search.size(point.x)
    for attempt in range(_MOST_CORRECTIONS + 1):
        x = search.constraints.project(chart.at(step), search.unit)
        if x is None:
            break
        trial = search.at(x, curvature=trusted and not attempt)
        achieved = (trial.value - point.value + noise) / (max(gain, 0) + noise)
        if not (trial.finite and achieved > ratio):
            break
        best, ratio = trial, achieved
        if ratio < _HOPELESS or ratio > 0.75 or (ratio > 0.1 and trial.curvature.size):
            break
        change = chart.gradient(step, trial.gradient) - point.gradient
        before, step = step, model.step(factor, change - model.change_of_gradient(step))[0]
        if np.linalg.norm((step - before) / size) > _MOST_BEND * np.linalg.norm(before / size):
            break
    if best is None or ratio < 1e-4:
        return None, 0.0, False
    if not best.curvature.size:
        best = search.at(best.x)
    return (best, ratio, not attempt and ratio > 0.25) if best.finite else (None, 0.0, False)
