"""Finds where each person's draws should go: around the tastes that explain their choices.

With z the standard normals behind the tastes, the posterior is proportional to f(z) phi(z).
Newton's method finds its mode, and the axes of its curvature there. Someone who always chooses the
car has a posterior with a cliff on one side, so each axis is then measured in both directions.

Where tastes are curved in z, as lognormal and censored ones are, the posterior bends away from any
axis, and may have a plateau beside its peak. Pilot draws then correct it by their weighted moments.

All of it needs only log f at some points, which the lanes give 64 at a time. So it serves every
network, distribution and indicator. No person's result depends on another's.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._ground.arrays import Bools, Floats
from .._kernels import _core
from .._specification.draws import Draws, Sampler
from .unit_draws import Centres

# From centres and standard normals e as (dimensions, points), to log f, weighted, as (units,
# classes, points). If it is told which units are wanted, the others' may be anything.
Probe = Callable[[Centres, Floats, Bools | None], Floats]

MOST_DIMENSIONS = _core.MOST_CENTRED  # Newton's method probes their number squared
_MOST_STEPS = 30
# Lengths are in the posterior's standard deviations, except the longest step, which is in z.
_PROBE, _SETTLED, _LONGEST = 0.05, 0.3, 2.0
_LEAST_PRECISION = 0.6  # the population's is 1
_REACH, _GRID, _MOST_STRETCHES = 2.3, np.array([0, 1.0, 2.2, 3.8, 7.0, 14.0]), 5
# The draws are this much wider, and heavier in the tails, so that no weight is huge.
_WIDER, _TAIL, _INFORMED = 0.12, 0.025, 10
_PILOTS, _PILOT_DRAWS, _PRIOR_DRAWS = 2, 256, 8  # the last: how many the old centres count for


def find_centres(probe: Probe, start: Centres, curved: bool) -> Centres:
    """`curved`: whether the utility is other than linear in the normals."""
    with np.errstate(all="ignore"):
        straight = replace(start, skew=0 * start.skew, tail=0 * start.tail)
        centres = _shaped(probe, _modes(probe, straight))
        for seed in range(_PILOTS * curved):
            centres = _matched(probe, centres, seed)
    return centres


def _log_posterior(
    probe: Probe, centres: Centres, e: Floats, wanted: Bools | None = None
) -> Floats:
    """(units * classes, points), up to a constant that does not depend on the centres."""
    volume = 0.5 * np.log(np.square(centres.axes, dtype=float).sum(axis=2)).sum(axis=2)
    found = probe(centres, e, wanted) - 0.5 * np.square(e).sum(axis=0) - volume[..., None]
    return found.reshape(-1, e.shape[1])


def _modes(probe: Probe, centres: Centres) -> Centres:
    """Derivatives are differences along the present axes. A step that loses is cut to a third."""
    units, classes, size = centres.mean.shape
    centres = replace(centres, mean=centres.mean.copy(), axes=centres.axes.copy())
    mean, axes = centres.mean.reshape(-1, size), centres.axes.reshape(-1, size, size)
    (i, j), unit = np.triu_indices(size, 1), np.eye(size)
    ways = np.vstack([unit, (unit[i] + unit[j]) / np.sqrt(2)])
    points = _PROBE * np.vstack([np.zeros(size), ways, -ways]).T
    best, base, going = np.full(len(mean), -np.inf), mean.copy(), np.arange(len(mean))
    for _ in range(_MOST_STEPS):
        wanted = np.bincount(going // classes, minlength=units) > 0
        y = _log_posterior(probe, centres, points, wanted)[going]
        gained = np.isfinite(y).all(axis=1) & (y[:, 0] > best[going] - 0.02)
        back, on, y = going[~gained], going[gained], y[gained]
        mean[back] = base[back] + (mean[back] - base[back]) / 3
        gap = np.einsum("nd,nda->na", mean[back] - base[back], _inverse(axes[back]))

        up, down = np.split(y[:, 1:], 2, axis=1)
        slope, bend = (up - down)[:, :size] / (2 * _PROBE), (2 * y[:, :1] - up - down) / _PROBE**2
        curvature = bend[:, :size, None] * unit
        curvature[:, i, j] = curvature[:, j, i] = bend[:, size:] - (bend[:, i] + bend[:, j]) / 2
        inverse = _inverse(axes[on])
        axes[on] = new = _principal_axes(inverse @ curvature @ inverse.mT)
        length = new.mT @ (inverse @ slope[..., None])
        step = (new @ length)[..., 0]
        best[on], base[on] = y[:, 0], mean[on]
        mean[on] += step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST, 1)
        # Axes that are far from those along which they were measured are measured again.
        changed = np.abs(np.log(np.linalg.norm(inverse.mT @ new, axis=1))).max(axis=1) > 1
        on = on[changed | (np.linalg.norm(length, axis=(1, 2)) > _SETTLED)]
        going = np.append(back[np.linalg.norm(gap, axis=1) > _SETTLED / 3], on)
        if not len(going):
            break
    return centres


def _inverse(axes: Floats) -> Floats:
    """Transposed. The axes are orthogonal."""
    return axes / np.square(axes, dtype=float).sum(axis=1, keepdims=True)


def _principal_axes(precision: Floats) -> Floats:
    """Each one standard deviation long. Rounding must not decide their order or their signs."""
    uneven = np.sqrt(np.arange(2, 2 + precision.shape[-1]))
    values, vectors = np.linalg.eigh(precision + np.diag(0.05 * (uneven - uneven.mean())))
    signs = np.where(uneven @ vectors < 0, -1, 1)
    return (vectors * (signs / np.sqrt(np.maximum(values, _LEAST_PRECISION)))[:, None])[..., ::-1]


def _shaped(probe: Probe, centres: Centres) -> Centres:
    """Stretches and skews each axis, so that a draw at +-_REACH lands where the log-posterior has
    fallen by _REACH^2 / 2, as a normal's would have."""
    for _ in range(_MOST_STRETCHES):  # at a kink, the curvature says little of the width
        near = _reaches(probe, centres)
        if not (short := near.max(axis=-1) > 0.7 * _GRID[-1]).any():
            break
        centres = replace(centres, axes=np.where(short[:, :, None], 3 * centres.axes, centres.axes))
    stretch = np.maximum(near.mean(axis=-1) / _REACH, 0.1)
    skew = np.clip(
        (near[..., 0] - near[..., 1]) / (2 * stretch * (np.hypot(1, _REACH) - 1)), -0.8, 0.8
    )
    # Along an axis of which the choices say nothing, the population's own draws are best.
    width = stretch * np.linalg.norm(centres.axes, axis=2)
    informed = np.clip(_INFORMED * (np.abs(1 - width) + np.abs(skew)), 0, 1)
    axes = centres.axes * (stretch * (1 + _WIDER * informed))[:, :, None]
    tail = _TAIL * informed
    return Centres(centres.mean, *(x.astype(np.float32) for x in (axes, skew, tail)))


def _reaches(probe: Probe, centres: Centres) -> Floats:
    """(units, classes, axes, 2): how far out, each way, it has fallen by _REACH^2 / 2."""
    shape, size = centres.mean.shape, centres.mean.shape[-1]
    points = np.kron(np.eye(size), np.append(_GRID[1:], -_GRID[1:]))
    y = _log_posterior(probe, centres, np.hstack([np.zeros((size, 1)), points]))
    fall = np.nan_to_num(y[:, :1] - y[:, 1:], nan=1e6, posinf=1e6)
    fall[~np.isfinite(y[:, 0])] = np.square(points).sum(axis=0) / 2
    root = np.maximum.accumulate(np.sqrt(2 * np.maximum(fall, 0)).reshape(*shape, 2, -1), axis=-1)
    rise = np.maximum(np.diff(root, axis=-1, prepend=0), 1e-9)
    return np.clip((_REACH - root + rise) / rise, 0, 1) @ np.diff(_GRID)


def _matched(probe: Probe, centres: Centres, seed: int) -> Centres:
    """With the mean, covariance and skewness that wider draws show the posterior to have."""
    size, pilot = centres.mean.shape[-1], Draws(count=_PILOT_DRAWS, seed=seed)
    one = np.zeros(1, np.intp)
    e = Sampler(pilot, [True] * size, 1, one.astype(np.uint64), one).normals(
        one, np.arange(pilot.count)
    )
    wide = replace(centres, axes=1.3 * centres.axes, tail=centres.tail + 0.05)
    log_f, parts = probe(wide, e[0], None), []
    for units in np.array_split(np.arange(len(log_f)), 1 + log_f.size * size // (1 << 18)):
        old, z = centres.take(units), np.moveaxis(wide.take(units).move(e)[:-1], 0, 2)
        weight = np.exp(log_f[units] - log_f[units].max(axis=-1, keepdims=True))[..., None]
        weight = np.nan_to_num(weight / weight.sum(axis=2, keepdims=True))
        trust = np.nan_to_num(
            weight.sum(axis=2) / (1 + _PRIOR_DRAWS * np.square(weight).sum(axis=2))
        )[..., None]
        mean = trust * (z @ weight) + (1 - trust) * old.mean[..., None]
        z = z - mean
        covariance = trust * ((z * weight.mT) @ z.mT) + (1 - trust) * (old.axes @ old.axes.mT)
        axes = _principal_axes(np.linalg.inv(covariance).reshape(-1, size, size))
        t = _inverse(axes).reshape(old.axes.shape).mT @ z
        # A skew of s gives t a third moment of about 2 s, and a mean of 0.35 s.
        axes, skew = (
            axes.reshape(old.axes.shape),
            np.clip(trust * ((t * t * t) @ weight) / 2, -0.7, 0.7),
        )
        parts.append(((mean - 0.35 * axes @ skew)[..., 0], 1.1 * axes, skew[..., 0]))
    mean, axes, skew = (np.concatenate(x, dtype=np.float32) for x in zip(*parts, strict=True))
    return Centres(mean, axes, skew, np.full_like(skew, _TAIL))
