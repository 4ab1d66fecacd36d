"""What the final point can be trusted for: which parameters the data pin down, and how well."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh, lapack, null_space
from scipy.sparse.csgraph import connected_components

from .._ground.arrays import Bools, Floats, Ints
from .inverse import Inverse
from .newton import Quadratic, diagonal_scale, newton
from .search import Outcome, Search

# Curvature is scaled to a unit diagonal, except where it is below _FLOOR for each choice.
_FLOOR = 1e-2
_MANY = 300  # parameters
_LOST = 50  # iterations, after which a search that goes on may be running away
_STEEP = 50  # twice the loss that the Hessian predicts over a doubling
_INVOLVED = 1e-4  # a parameter's part in a flat direction
_NEAR = (
    3e-3  # columns that differ by less of their variation may be copies, such as prices in cents
)


@dataclass(frozen=True)
class Diagnosis:
    # root root' inverts the curvature, along the constraints and off flat directions.
    root: Floats | None  # None if there are too many parameters
    active: Ints  # constraints
    pinned: Bools  # parameters that those hold still
    together: list[Ints] = field(default_factory=list)  # groups along which the likelihood is flat
    diverging: dict[int, float] = field(default_factory=dict)  # parameter -> its direction
    uphill: list[Floats] = field(default_factory=list)  # directions that may lead higher
    copies: list[tuple[Ints, float]] = field(default_factory=list)  # groups, and how they differ

    @property
    def unreliable(self) -> Bools:
        mask = self.pinned.copy()
        mask[np.concatenate([list(self.diverging), *self.together]).astype(np.intp)] = True
        return mask


def _along(normals: Floats, curvature: Floats, within: float = np.inf) -> tuple[Floats, Floats]:
    """The curvature's eigenvalues and vectors in the directions that keep to the constraints; or
    only those `within` so much of 0."""
    options = {"driver": "evd"} if within == np.inf else {"subset_by_value": (-within, within)}
    if np.count_nonzero(normals) != len(normals):
        basis = null_space(normals, rcond=1e-10)
        values, vectors = eigh(basis.T @ curvature @ basis, **options)
        return values, basis @ vectors
    free = ~normals.any(axis=0)
    values, own = eigh(curvature[free][:, free], **options)
    vectors = np.zeros((len(curvature), len(values)))
    vectors[free] = own
    return values, vectors


def _all_curved(model: Quadratic, level: float) -> tuple[Floats, Floats] | None:
    """In place of `_along`, for many parameters: ones, and directions of that curvature. It is ten
    times as quick, but holds only if bounds alone are active and no eigenvalue is below `level`."""
    free = np.flatnonzero(~model.normals.any(axis=0))
    if len(free) < _MANY or np.count_nonzero(model.normals) != len(model.normals):
        return None
    factor, failed = lapack.dpotrf(model.curvature[np.ix_(free, free)], clean=True)
    if failed or np.square(inverse := lapack.dtrtri(factor)[0]).sum() * level >= 1:
        return None
    vectors = np.zeros((len(model.curvature), len(free)))
    vectors[free] = inverse
    return np.ones(len(free)), vectors


def diagnose(search: Search, outcome: Outcome, start: Floats) -> Diagnosis:
    point = outcome.point
    if not search.dense:
        return _diagnose_by_products(search, outcome)
    scale = diagonal_scale(search, point, _FLOOR * search.total_weight)
    model = Quadratic(search, point, scale, np.arange(len(scale)))
    # On a curved ridge, what is left of the gradient shows as curvature.
    left = np.abs(model.unbalanced / (scale * search.size(point.x))).max(initial=0)
    level = search.traits.flat + min(30 * left, 1e-6)
    values, vectors = _all_curved(model, level) or _along(model.normals, model.curvature)
    curved, pinned = values > level, np.linalg.norm(vectors, axis=1) < 1e-8
    root = vectors[:, curved] / np.sqrt(values[curved]) / scale[:, None]
    uphill = list(vectors[:, ~curved][:, :3].T / scale)  # a saddle, or an inflection
    uphill += [
        np.eye(1, len(scale), int(i))[0] for i in np.flatnonzero(search.traits.spreads & pinned)
    ]

    # A ridge that happens to end on a bound is still a ridge.
    flat = vectors[:, ~curved]
    pressed = model.multipliers > 1e-7 * np.sqrt(search.mean_weight)
    if not pressed.all():
        flat = np.hstack([flat, _along(model.normals[pressed], model.curvature, level)[1]])
    groups = _groups(flat) if outcome.stationary else []

    # The likelihood also levels off toward infinity, but then it falls on the way back.
    diverging = _on_their_way(search, outcome)
    travelled = (point.x - start) * scale
    for group in groups:
        direction = np.zeros(len(scale))
        direction[group] = (flat[group] @ (flat[group].T @ travelled[group])) / scale[group]
        if _change(search, outcome, -direction) < -1e-3 * search.mean_weight:
            diverging |= _runaways(search, outcome, direction)
    # Each of these is far out, or would hardly be missed if its curvature told the whole story.
    faint = np.abs(np.diag(point.curvature)) * point.x**2 < 1e-2 * search.mean_weight
    lost = search.iterations >= _LOST and not outcome.stationary
    suspects = (np.abs(point.x) > 100 * search.unit) | ((faint | lost) & ~search.traits.linear)
    suspects[[group[0] for group in groups if len(group) == 1]] = True
    for i in np.flatnonzero(suspects & (point.x != 0) & (outcome.stationary or lost))[:20]:
        if i not in diverging and _levels_off(search, outcome, int(i)):
            diverging[int(i)] = float(np.sign(point.x[i]))
    # Far out and hardly known: it may be on a curved ridge, as c is in exp(b) * (price + c * x).
    vague = np.abs(point.x) > 100 * search.unit
    vague &= np.square(root).sum(axis=1) * search.mean_weight > point.x**2
    if outcome.stationary and not diverging and not search.traits.linear.all():
        for i in np.flatnonzero(vague)[:3]:
            diverging = diverging or _along_ridge(search, outcome, int(i))
    groups = [rest for group in groups if len(rest := np.setdiff1d(group, list(diverging)))]
    found = Diagnosis(root, model.active, pinned, groups, diverging, uphill)
    if outcome.stationary:
        found.copies.extend(_rounded_copies(search, outcome, ~found.unreliable))
    return found


def _on_their_way(search: Search, outcome: Outcome) -> dict[int, float]:
    """The scales at their ceiling, and what the last step shows to be running away."""
    ceiling = search.constraints.capped & (outcome.point.x == search.constraints.upper)
    running = _runaways(search, outcome, outcome.step) if outcome.stationary else {}
    return running | dict.fromkeys(np.flatnonzero(ceiling).tolist(), 1.0)


def _diagnose_by_products(search: Search, outcome: Outcome) -> Diagnosis:
    point, inverse = outcome.point, Inverse(search, outcome.point)
    diverging = _on_their_way(search, outcome)
    # A level that nobody chose ends far out, with no curvature left, and still pulling outward.
    faint = point.curvature.diagonal() * search.unit**2 < 1e-6 * search.mean_weight
    away = search.traits.linear & faint & (point.gradient * point.x > 0)
    if outcome.stationary and away.any():
        diverging |= _runaways(search, outcome, away * point.x)
    groups = inverse.flat(search.traits.flat) if outcome.stationary else []
    gone = np.isin(np.arange(len(point.x)), list(diverging))
    groups = [rest for group in groups if len(rest := group[~gone[group]])]
    return Diagnosis(None, inverse.active, inverse.pinned, groups, diverging)


def is_copy(residual: float, variation: Floats) -> bool:
    """Whether some columns are nearer to dependent than being far from centred could make them.
    `variation` is each one's deviation over its mean. Many, like powers, come nearer than two."""
    most = _NEAR if len(variation) == 2 else 1e-4
    return residual < min(most, 1e-2 * variation.min() ** min(len(variation) - 1, 3))


def _rounded_copies(search: Search, outcome: Outcome, sound: Bools) -> list[tuple[Ints, float]]:
    """Pairs whose columns differ so little that the difference explains nothing. Those too near
    for the Hessian to tell apart are found by `shear`."""
    point = outcome.point
    own = np.flatnonzero(sound & search.traits.linear & (np.diag(point.curvature) > 0))
    scale = np.sqrt(np.diag(point.curvature)[own])
    left = 1 - np.square(point.curvature[np.ix_(own, own)] / np.outer(scale, scale))
    pairs = np.argwhere(np.triu((left > 0) & (left < _NEAR**2), 1))[:10]
    variation = search.likelihood.variation() if len(pairs) else scale
    return [
        (own[pair], residual)
        for pair in pairs
        if is_copy(residual := float(np.sqrt(left[*pair])), variation[own[pair]])
        and residual * np.abs(point.x[own] * scale)[pair].min() < 4 * np.sqrt(search.mean_weight)
    ]


def _groups(flat: Floats) -> list[Ints]:
    involved = np.flatnonzero(np.linalg.norm(flat, axis=1) > _INVOLVED)
    if not len(involved):
        return []
    directions = flat[involved] / np.linalg.norm(flat[involved], axis=1, keepdims=True)
    count, group = connected_components(
        np.abs(directions @ directions.T) > _INVOLVED, directed=False
    )
    return [involved[group == i] for i in range(count)]


def _change(search: Search, outcome: Outcome, step: Floats) -> float:
    x = search.constraints.project(outcome.point.x + step, search.unit)
    return -np.inf if x is None else search.likelihood.value(x) - outcome.point.value


def _levels_off(search: Search, outcome: Outcome, i: int) -> bool:
    """Whether the likelihood falls as one parameter returns to 0, but never as it moves out."""
    x, weight = outcome.point.x, search.mean_weight
    step = np.eye(1, len(x), i)[0] * x
    if np.isfinite((search.constraints.upper if x[i] > 0 else search.constraints.lower)[i]):
        return False
    outward = (_change(search, outcome, times * step) for times in (1, 7, 63))
    return _change(search, outcome, -0.999 * step) < -1e-3 * weight and all(
        change > -1e-4 * weight for change in outward
    )


def _along_ridge(search: Search, outcome: Outcome, i: int) -> dict[int, float]:
    """The parameters that move outward as one doubles, if the others can then make up the loss."""
    x, held = outcome.point.x, np.arange(len(outcome.point.x)) == i
    run = search.trial(search.likelihood, _LOST)
    run.exact, doubled = True, np.where(held, 2 * x, x)
    if not search.constraints.feasible(doubled) or not (point := run.at(doubled)).finite:
        return {}
    point = newton(run, point, ~held).point
    if point.value < outcome.point.value - 1e-6 * search.mean_weight:
        return {}
    outward = (np.abs(point.x) > 1.01 * np.abs(x)) & (np.abs(x) > 3 * np.minimum(search.unit, 1))
    return {int(k): float(np.sign(x[k])) for k in np.flatnonzero(outward)}


def _runaways(search: Search, outcome: Outcome, direction: Floats) -> dict[int, float]:
    """The parameters that can double in size along a direction, with no loss of likelihood."""
    x = outcome.point.x
    relative = np.abs(direction) / search.size(x)
    if relative.max(initial=0) < 1e-4:
        return {}
    step = direction / relative.max()
    limit = np.where(step > 0, search.constraints.upper, search.constraints.lower)
    outward = (
        (relative > 1e-2 * relative.max())
        & (step * x > 0)
        & np.isinf(limit)
        & (np.abs(x) > 3 * search.unit)
    )
    # A likelihood that levels off has next to no curvature left along the way.
    if not outward.any() or (
        search.dense and step @ outcome.point.curvature @ step > _STEEP * search.mean_weight
    ):
        return {}
    if _change(search, outcome, step) < -1e-4 * search.mean_weight:
        return {}
    return {int(i): float(np.sign(step[i])) for i in np.flatnonzero(outward)}
