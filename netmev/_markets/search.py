"""The least GMM objective: damped Gauss-Newton steps over the searched parameters.

The objective is |r|^2, where r holds the weighted moments once the linear parameters have done
what they can. Its curvature is J'J, plus a secant estimate of what that leaves out (Dennis, Gay and
Welsch, 1981). Steps are taken in 1 / mu for a scale, in which nested logit is linear.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from .._ground.arrays import Floats
from .._ground.errors import InputError
from .._solvers.quadratic import solve_quadratic
from .demand import Demand, Means
from .design import Design

_GAIN = 1e-11  # of the objective, in units of chi-squared: within 1e-5 standard errors
_STALLED_GAIN = 1e-6
_ROUGH_GAIN = 2e-4
_MOST_REJECTIONS = 25
_DOUBT = 0.15  # the error in the predicted r, over the change that is predicted


class Moments:
    """Z' quality, times the `root` of the weighting, so the objective is their squared length."""

    def __init__(self, design: Design, inside: np.ndarray, root: Floats | None = None) -> None:
        self._design, self._inside, self._is_efficient = design, inside, root is not None
        self.root = np.eye(design.basis.shape[1]) if root is None else root
        explained = self.weighted(design.regressors)
        self._length = np.linalg.norm(design.regressors, axis=0)
        self._explained = explained / self._length
        self._inverse = np.linalg.pinv(self._explained, 1e-11)

    def weighted(self, columns: Floats) -> Floats:
        return self.root @ (self._design.basis.T @ columns)

    def residual(self, by_item: Floats) -> Floats:
        """r for delta, or its slopes for delta's."""
        moments = self.weighted(by_item[self._inside])
        return moments - self._explained @ (self._inverse @ moments)

    def coefficients(self, delta: Floats) -> Floats:
        return self._inverse @ self.weighted(delta[self._inside]) / self._length

    def unit(self, delta: Floats) -> float:
        """About the objective's change for a step of one standard error."""
        if self._is_efficient:
            return 1.0
        design = self._design
        quality = design.effects.fit(
            (delta[self._inside] - design.raw @ self.coefficients(delta))[:, None]
        )[0]
        return float(quality.var()) + 1e-10


@dataclass(frozen=True)
class _Iterate:
    means: Means
    residual: Floats
    jacobian: Floats  # in the coordinates of the steps
    stretch: Floats  # d parameter / d coordinate

    @property
    def value(self) -> float:
        return float(self.residual @ self.residual)


class Search:
    """`best` is always the lowest point so far. `report` is told each iteration's objective.
    A `rough` search only finds about how low its minimum is."""

    def __init__(
        self,
        demand: Demand,
        moments: Moments,
        start: Means,
        report: Callable[[float], None],
        rough: bool = False,
    ) -> None:
        self._rough, self.ending = rough, "interrupted"
        self._demand, self._moments, self._report = demand, moments, report
        self._constraints, self._now = demand.constraints, self._iterate(start)
        self._is_scale = demand.constraints.is_scale
        self._unit = demand.units(demand.point_of(start))

    @property
    def best(self) -> Means:
        return self._now.means

    @property
    def value(self) -> float:
        return self._now.value

    def _iterate(self, means: Means) -> _Iterate:
        stretch = np.where(self._demand.constraints.is_scale, means.x**2, 1)
        of = self._moments.residual
        return _Iterate(means, of(means.delta), of(means.slopes) * stretch, stretch)

    def _flipped(self, x: Floats) -> Floats:
        """From parameters to coordinates, and back."""
        return np.divide(-1, x, out=x.copy(), where=self._is_scale & (x != 0))

    def _step(self, curvature: Floats, damping: float) -> tuple[Floats, float]:
        """The best feasible step of the damped model, and the fall that it predicts."""
        now, constraints, x = self._now, self._constraints, self._now.means.x
        z, gradient = self._flipped(x), now.jacobian.T @ now.residual
        size = np.where(self._is_scale, 1, np.maximum(self._unit, np.abs(x)))
        scaled = curvature * size * size[:, None]
        values, vectors = eigh(scaled)
        values = np.abs(values) + damping + 1e-14 * np.abs(values).max() + 1e-200
        rows = constraints.jacobian(x).toarray()
        rows[constraints.bound_count :] *= now.stretch
        gaps = constraints.gaps(x)
        # A scale whose only floor is its parent's gets a small one, to keep its sign.
        lower = self._flipped(
            np.where(self._is_scale, constraints.lower.clip(1e-6), constraints.lower)
        )
        upper = self._flipped(constraints.upper)
        gaps[: constraints.bound_count] = constraints.by_bound(z - lower, upper - z)
        # In the eigenvectors' basis the curvature is diagonal, however ill-conditioned it is.
        basis = size[:, None] * vectors
        found = solve_quadratic(
            np.diag(np.sqrt(values)), -gradient @ basis, rows @ basis, -np.maximum(gaps, 0)
        )
        if found is None:
            return np.zeros(len(x)), np.inf
        step = np.clip(z + basis @ found, lower, upper) - z
        along = (step / size) @ vectors
        return step, float(-2 * gradient @ step - (values - damping) @ along**2)

    def _try(self, step: Floats) -> _Iterate | None:
        now = self._now
        x = self._constraints.project(self._flipped(self._flipped(now.means.x) + step), self._unit)
        if x is None:
            return None
        moved = self._flipped(x) - self._flipped(now.means.x)
        try:
            means = self._demand.at(
                x, now.means.delta + now.means.slopes @ (moved * now.stretch), self._rough
            )
        except InputError:  # the utility is not finite there
            return None
        return None if means is None else self._iterate(means)

    def run(self, iterations: int, rival: float = np.inf) -> None:
        """It is given up once it is plain that it will end above `rival`."""
        self.ending = self._run(iterations, rival)

    def _run(self, iterations: int, rival: float) -> str:
        count = len(self._unit)
        if not count:
            return "converged"
        unit = self._moments.unit(self.best.delta)
        extra, trusted, damping = np.zeros((count, count)), False, 1e-3 * self._now.value
        for done in range(iterations + 1):
            now = self._now
            plain = now.jacobian.T @ now.jacobian
            curvature = plain + extra if trusted else plain
            if (left := self._step(curvature, 0)[1]) < unit * (
                _ROUGH_GAIN if self._rough else _GAIN
            ):
                return "converged"
            if (
                max(now.value - left, 0) ** 0.5 - _DOUBT * max(left, 0) ** 0.5
                > (rival + 0.1 * unit) ** 0.5
            ):
                return "given up"
            if done == iterations:
                break
            noise = (1e-6 if self._rough else 1e-13) * (now.value + unit)
            for _ in range(_MOST_REJECTIONS):
                step, gain = self._step(curvature, damping)
                trial = self._try(step)
                ratio = -1 if trial is None else (now.value - trial.value + noise) / (gain + noise)
                if ratio < 0.25:
                    damping = max(4 * damping, min(gain, now.value), 1e-12 * unit)
                else:
                    damping /= 10 if ratio > 0.75 else 2
                if ratio > 1e-3 or (left < _STALLED_GAIN * unit and gain < 1e3 * noise):
                    break
            if trial is None or ratio <= 1e-3:
                return "converged" if left < _STALLED_GAIN * unit else "stalled"
            step = self._flipped(trial.means.x) - self._flipped(now.means.x)
            surprise = (
                trial.value - now.value - step @ (2 * now.residual @ now.jacobian + plain @ step)
            )
            trusted = abs(surprise - step @ extra @ step) < abs(surprise)
            extra, self._now = _updated(extra, now, trial, step), trial
            unit = self._moments.unit(trial.means.delta) if gain > unit else unit
            self._report(trial.value)
        return "iteration limit"


def _updated(extra: Floats, before: _Iterate, after: _Iterate, step: Floats) -> Floats:
    """The secant update of sum_i r_i times the Hessian of r_i."""
    wanted = after.residual @ (after.jacobian - before.jacobian)
    change = after.residual @ after.jacobian - before.residual @ before.jacobian
    if (along := change @ step) <= 0:
        return extra
    if (held := abs(step @ extra @ step)) > abs(step @ wanted):
        extra = extra * (abs(step @ wanted) / held)
    miss, change = wanted - extra @ step, change / along
    return (
        extra
        + np.outer(miss, change)
        + np.outer(change, miss)
        - (miss @ step) * np.outer(change, change)
    )
