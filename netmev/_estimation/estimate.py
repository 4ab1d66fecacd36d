"""A whole fit: a warm start, the chosen method, the Newton finish and the diagnosis."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._errors import InputError
from .._kernels import one_blas_thread
from .._likelihood.likelihood import Likelihood
from .diagnosis import Diagnosis, diagnose
from .newton import newton
from .search import Iterate, Search
from .secant import SecantSearch
from .trust_constr import trust_constr

METHODS = ("trust-constr", "newton")
_SAMPLE = 16  # with many situations, the warm start fits one in this many
Ending = Literal["converged", "diverged", "interrupted", "iteration limit", "stalled"]


@dataclass(frozen=True)
class Estimate:
    x: Floats
    loglikelihood: float
    constants: pd.Series | None
    ending: Ending
    diagnosis: Diagnosis | None  # None if it was interrupted
    method: str
    iterations: int


def estimate(
    likelihood: Likelihood, method: str, max_iterations: int, progress: bool | None
) -> Estimate:
    search = (Search if likelihood._exact_hessian else SecantSearch)(
        likelihood, max_iterations, progress
    )
    diagnosis = None
    try:
        with one_blas_thread():
            point, ending, diagnosis = _maximise(search, method)
        x, value = point.x, point.value
    except KeyboardInterrupt:
        x, value, ending = search.best_x, search.best_value, "interrupted"
    return Estimate(
        x, value, likelihood._constants_at(x), ending, diagnosis, method, search.iterations
    )


def _maximise(search: Search, method: str) -> tuple[Iterate, Ending, Diagnosis]:
    likelihood = search.likelihood
    point = _warm_start(search)
    if method == "trust-constr" and len(point.x) and not search.exhausted:
        point = trust_constr(search, point)
    if isinstance(search, SecantSearch):
        point = newton(search, point, enough=1e-9 * search.mean_weight).point
        search.exact = True
        point = search.at(point.x)
    while True:
        outcome = newton(search, point)
        diagnosis = diagnose(search, outcome, likelihood.start)
        # An infinite scale is the edge 1/mu = 0 of the model, and the others converge on it.
        if not search.constraints.is_scale[list(diagnosis.diverging)].all():
            return outcome.point, "diverged", diagnosis
        if not outcome.stationary:
            return outcome.point, "iteration limit" if search.exhausted else "stalled", diagnosis
        tries = (_leave_saddle(search, outcome.point, way) for way in diagnosis.uphill)
        better = next(filter(None, tries), None)
        if better is None:
            return outcome.point, "converged", diagnosis
        point = better
        search.count("newton")


def _warm_start(search: Search) -> Iterate:
    likelihood = search.likelihood
    sample = likelihood._thinned(_SAMPLE)
    if sample is not None:
        rough = Search(sample, min(30, search.max_iterations), progress=False)
        rough.total_weight /= _SAMPLE
        found = newton(rough, _fit_linear_part(rough), enough=1e-4 * rough.total_weight).point
        point = search.at(found.x)
        if point.finite and point.value >= likelihood._start_value:
            return point
    return _fit_linear_part(search)


def _fit_linear_part(search: Search) -> Iterate:
    """Scales and shapes say nothing until the utilities do."""
    likelihood = search.likelihood
    point = search.at(likelihood.start)
    if not point.finite:
        likelihood._require_finite_slopes(point.x)
        raise InputError(
            "The log-likelihood's derivatives are not finite at the start. Give other start values."
        )
    linear = likelihood._linear_parameters
    if linear.any() and not linear.all() and likelihood._exact_hessian:
        return newton(search, point, linear, enough=0.01 * search.total_weight).point
    return point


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
