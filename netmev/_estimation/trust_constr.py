"""SciPy's interior-point trust region, with exact derivatives and scaled parameters.

It climbs well far from the optimum and crawls near it, so it stops as soon as it slows.
"""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from .._ground.arrays import Floats
from .newton import Quadratic, diagonal_scale
from .search import Iterate, Search

_SLOW = 0.1  # an iteration's gain as a part of all gains so far
_FLOOR = 0.01  # the least curvature for each choice, so that ill-known parameters move slowly
_MOST_ITERATIONS = 12
_MOST_DENSE = 150  # parameters and constraints


def _is_slow_already(search: Search, start: Iterate, gained: float) -> bool:
    """Whether a Newton step promises so little that it would stop after its first."""
    if not gained > 0:
        return False
    scale = diagonal_scale(search, start, search.mean_weight)
    model = Quadratic(search, start, scale, np.arange(len(scale)))
    gain = model.step(model.factor(1e-3 * search.total_weight))[1]
    return gain <= _SLOW * (gained + gain)


def trust_constr(search: Search, start: Iterate, gained: float) -> Iterate:
    """The best feasible iterate that it reaches. The search has `gained` so much before it."""
    if not len(start.x) or search.exhausted or _is_slow_already(search, start, gained):
        return start
    constraints = search.constraints
    scale = diagonal_scale(search, start, max(search.mean_weight, _FLOOR * search.total_weight))
    best = latest = start

    def at(y: Floats) -> Iterate:
        nonlocal best, latest
        x = start.x + y / scale
        if not np.array_equal(x, latest.x):
            latest = search.at(x)
            if latest.finite and latest.value > best.value and constraints.feasible(x):
                best = latest
        return latest

    def objective(y: Floats) -> tuple[float, Floats]:
        point = at(y)
        return (
            (start.value - point.value, -point.gradient / scale)
            if point.finite
            else (np.inf, 0 * y)
        )

    gains = [gained]

    def stop_when_slow(intermediate_result: Any) -> None:
        if intermediate_result.nit < 2:  # the first call comes before any step
            return
        search.count("trust-constr")
        gains.append(gained + best.value - start.value)
        if (
            gains[-1] - gains[-2] <= _SLOW * gains[-1]
            or len(gains) > _MOST_ITERATIONS
            or search.exhausted
        ):
            raise StopIteration

    def gaps(y: Floats) -> Floats:
        return constraints.gaps(start.x + y / scale) / length

    def jacobian(y: Floats) -> sparse.csr_array | Floats:
        rows = constraints.jacobian(start.x + y / scale)
        if len(scale) + len(length) <= _MOST_DENSE:
            return rows.toarray() / length[:, None] / scale
        return sparse.diags_array(1 / length) @ rows @ sparse.diags_array(1 / scale)

    origin = np.zeros(len(scale))
    length = abs(constraints.jacobian(start.x)) @ (1 / scale)
    length[length == 0] = 1
    region: list[Any] = []
    if len(length) and constraints.is_linear:
        region = [LinearConstraint(jacobian(origin), -gaps(origin), np.inf)]
    elif len(length):
        flat = sparse.csr_array((len(scale), len(scale)))
        region = [NonlinearConstraint(gaps, 0, np.inf, jacobian, lambda y, v: flat)]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        minimize(
            objective,
            origin,
            method="trust-constr",
            jac=True,
            hess=lambda y: np.nan_to_num(at(y).curvature) / np.outer(scale, scale),
            constraints=region,
            callback=stop_when_slow,
            options={
                "initial_tr_radius": max(1e-3, 0.25 * float(np.linalg.norm(start.gradient / scale)))
            },
        )
    x = constraints.snap(best.x, search.unit)
    return best if np.array_equal(x, best.x) else search.at(x)
