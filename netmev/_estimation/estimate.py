"""A whole fit: a warm start, the chosen method, the Newton finish and the diagnosis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._kernels import one_blas_thread
from .._likelihood.objective import Objective
from .._memory import require_memory
from .diagnosis import Diagnosis, diagnose
from .newton import Outcome, newton
from .search import Iterate, Search
from .secant import SecantSearch
from .trust_constr import trust_constr
from .warm_start import warm_start
from .watcher import Watcher

METHODS = ("trust-constr", "newton", "adaptive", "em")
_SMALL_MODEL = 50  # parameters
Ending = Literal["converged", "diverged", "interrupted", "iteration limit", "draw limit", "stalled"]

Driver = Callable[[Search], tuple[Iterate, Ending, Diagnosis]]


@dataclass(frozen=True)
class Estimate:
    x: Floats
    loglikelihood: float
    constants: pd.Series | None
    ending: Ending
    diagnosis: Diagnosis | None  # None if it was interrupted
    method: str
    iterations: int
    history: pd.DataFrame


def estimate(
    likelihood: Objective,
    method: str,
    max_iterations: int,
    watcher: Watcher | None,
    driver: Driver | None = None,
) -> Estimate:
    """A `driver` takes the place of the usual search."""
    count = len(likelihood._start)
    require_memory(
        100 * count**2,
        f"A fit of {count:,} parameters",
        "Merge levels of b[column], or get a constant for each alternative from `constants=True`.",
    )
    search = (Search if likelihood._exact_hessian else SecantSearch)(
        likelihood, max_iterations, watcher
    )
    with one_blas_thread():
        resumed = search.resume()
    if resumed and driver:  # which begins at the likelihood's start
        likelihood._start, likelihood._start_value = search.best_x.copy(), search.best_value
    diagnosis = None
    try:
        with one_blas_thread():
            found = driver(search) if driver else _maximise(search, method, resumed)
        point, ending, diagnosis = found
        x, value = point.x, point.value
    except KeyboardInterrupt:
        x, value, ending = search.best_x, search.best_value, "interrupted"
    search.keep(x, last=True)
    history = pd.DataFrame(
        search.history, pd.RangeIndex(1, len(search.history) + 1, name="iteration")
    )
    return Estimate(
        x, value, likelihood._constants_at(x), ending, diagnosis, method, search.iterations, history
    )


def _maximise(search: Search, method: str, resumed: bool) -> tuple[Iterate, Ending, Diagnosis]:
    likelihood = search.likelihood
    climb = trust_constr if method == "trust-constr" else None
    point = search.at(search.best_x) if resumed else warm_start(search, climb)
    if isinstance(search, SecantSearch):
        enough = 0.3 if likelihood._quick_hessian else 1e-9
        point = newton(search, point, enough=enough * search.mean_weight).point
        search.exact = True
        return _finish(search, search.at(point.x))
    best = _finish(search, point)

    # A share of 0 or a huge scale cuts the slopes that could lead back, and so traps a search.
    constraints, x = search.constraints, best[0].x
    bound = np.isin(np.arange(len(x)), constraints.jacobian(x)[best[2].active].indices)
    trapped = (likelihood._arc_parameters & bound) | (constraints.capped & (x == constraints.upper))
    if not trapped.any() or len(x) > _SMALL_MODEL or best[1] != "converged":
        return best
    released = np.where(trapped | likelihood._arc_parameters, likelihood.start, x)
    near_logit = np.where(constraints.is_scale, 1 + (likelihood.start - 1) / 10, released)
    for restart in released, near_logit:
        inside = constraints.project(restart, search.unit)
        if inside is not None and (point := search.at(inside)).finite:
            other = _finish(search, point, caution=30)
            if (
                other[1] == "converged"
                and other[0].value > best[0].value + 1e-6 * search.mean_weight
            ):
                best = other
    return best


def _finish(
    search: Search, point: Iterate, caution: float = 1
) -> tuple[Iterate, Ending, Diagnosis]:
    likelihood = search.likelihood
    while True:
        outcome = newton(search, point, caution=caution)
        diagnosis = diagnose(search, outcome, likelihood.start)
        if (ending := ending_of(search, outcome, diagnosis)) != "converged":
            return outcome.point, ending, diagnosis
        tries = (_leave_saddle(search, outcome.point, way) for way in diagnosis.uphill)
        better = next(filter(None, tries), None)
        if better is None:
            return outcome.point, "converged", diagnosis
        point = better
        search.count("newton")


def ending_of(search: Search, outcome: Outcome, diagnosis: Diagnosis) -> Ending:
    # An infinite scale is the edge 1/mu = 0 of the model, and the others converge on it.
    if not search.constraints.is_scale[list(diagnosis.diverging)].all():
        return "diverged"
    if not outcome.stationary:
        return "iteration limit" if search.exhausted else "stalled"
    return "converged"


def _leave_saddle(search: Search, point: Iterate, direction: Floats) -> Iterate | None:
    direction = direction / np.abs(direction / search.size(point.x)).max()
    for length in np.outer(8.0 ** -np.arange(4), [1, -1]).ravel():
        x = search.constraints.project(point.x + length * direction, search.unit)
        if x is not None and search.value(
            x
        ) > point.value + 1e-5 * search.mean_weight + search.noise(point.value):
            better = search.at(x)
            if better.finite:
                return better
    return None
