"""A whole fit: a warm start, the chosen method, the Newton finish and the diagnosis."""

import time
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from threadpoolctl import ThreadpoolController

from .._arrays import Floats
from .._errors import InputError
from .._likelihood.likelihood import Likelihood
from .diagnosis import Diagnosis, diagnose
from .newton import newton
from .search import Iterate, Search
from .trust_constr import trust_constr

METHODS = ("trust-constr", "newton")
Ending = Literal["converged", "diverged", "interrupted", "iteration limit", "stalled"]


@dataclass(frozen=True)
class Estimate:
    x: Floats
    loglikelihood: float
    ending: Ending
    diagnosis: Diagnosis | None  # None if it was interrupted
    method: str
    iterations: int
    seconds: float


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def estimate(
    likelihood: Likelihood, method: str, max_iterations: int, progress: bool | None
) -> Estimate:
    began = time.perf_counter()
    search = Search(likelihood, max_iterations, progress)
    diagnosis = None
    try:
        # BLAS threads that spin between calls would take the cores from the kernels.
        with _thread_pools().limit(limits=1, user_api="blas"):
            point, ending, diagnosis = _maximise(search, method)
        x, value = point.x, point.value
    except KeyboardInterrupt:
        x, value, ending = search.best_x, search.best_value, "interrupted"
    return Estimate(
        x, value, ending, diagnosis, method, search.iterations, time.perf_counter() - began
    )


def _maximise(search: Search, method: str) -> tuple[Iterate, Ending, Diagnosis]:
    likelihood = search.likelihood
    point = search.at(likelihood.start)
    if not point.finite:
        likelihood._require_finite_slopes(point.x)
        raise InputError(
            "The log-likelihood's derivatives are not finite at the start. Give other start values."
        )

    # Scales and shapes say nothing until the utilities do.
    linear = likelihood._linear_parameters
    if linear.any() and not linear.all():
        point = newton(search, point, linear, enough=0.01 * search.total_weight).point
    if method == "trust-constr" and len(point.x) and not search.exhausted:
        point = trust_constr(search, point)
    while True:
        outcome = newton(search, point)
        diagnosis = diagnose(search, outcome, likelihood.start)
        if diagnosis.diverging:
            return outcome.point, "diverged", diagnosis
        if not outcome.stationary:
            return outcome.point, "iteration limit" if search.exhausted else "stalled", diagnosis
        better = (
            None
            if diagnosis.uphill is None
            else _leave_saddle(search, outcome.point, diagnosis.uphill)
        )
        if better is None:
            return outcome.point, "converged", diagnosis
        point = better
        search.count("newton")


def _leave_saddle(search: Search, point: Iterate, direction: Floats) -> Iterate | None:
    direction = direction / np.abs(direction / search.size(point.x)).max()
    for length in np.outer(4.0 ** -np.arange(8), [1, -1]).ravel():
        x = search.constraints.project(point.x + length * direction, search.unit)
        if x is not None and search.value(
            x
        ) > point.value + 1e-7 * search.mean_weight + search.noise(point.value):
            better = search.at(x)
            if better.finite:
                return better
    return None
