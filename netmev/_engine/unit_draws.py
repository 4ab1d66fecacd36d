"""The draws of each unit of a likelihood, and the weights that make up for their centring."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._ground.arrays import Bools, Floats, Ints
from .._kernels import _core
from .._specification.draws import Sampler

_KEPT_BYTES = 256 << 20  # beyond this, draws are made again on each pass
_KEPT_DRAWS = 1024  # or beyond the room for so many each, if they are quick to make
_BATCH_BYTES, _LEAST_UNITS = 4 << 20, 16  # of those made again, at a time
_CACHED = 1 << 15  # numbers that NumPy makes at a time


@dataclass(frozen=True)
class Centres:
    """Where the draws go, by unit and class. Standard normals e become

        z = mean + axes t,    t = e + skew (sqrt(1 + e^2) - 1) + tail e^3

    in each dimension, and the draw's weight is the density of z over that of reaching it so.
    """

    mean: Floats  # (units, classes, dimensions)
    axes: Floats  # (units, classes, dimensions, dimensions): orthogonal columns
    skew: Floats  # as `mean`, and between -1 and 1
    tail: Floats  # as `mean`, and at least 0

    @classmethod
    def none(cls, units: int, classes: int, size: int) -> "Centres":
        zeros = np.zeros((units, classes, size), np.float32)
        return cls(zeros, zeros[..., None] + np.eye(size, dtype=np.float32), zeros, zeros)

    def take(self, units: Ints) -> "Centres":
        """The unit -1 has the population's draws."""
        taken = Centres(self.mean[units], self.axes[units], self.skew[units], self.tail[units])
        if (others := units < 0).any():
            for name, x in vars(Centres.none(1, *self.mean.shape[1:])).items():
                getattr(taken, name)[others] = x
        return taken

    def move(self, e: Floats, out: Floats | None = None) -> Floats:
        """From e, which is (units or 1, dimensions, draws), to z and then its log-weight, as
        (dimensions + 1, units, classes, draws). Each of those rows in `out` must be contiguous."""
        units, classes, size = self.mean.shape
        if out is None:
            out = np.empty((size + 1, units, classes, e.shape[2]), np.float32)
        own = e.transpose(1, 0, 2), self.mean, self.axes, self.skew, self.tail
        e, mean, axes, skew, tail = (np.ascontiguousarray(x, np.float32) for x in own)
        _core.move_draws(e, mean, axes, skew, tail, out.reshape(size + 1, -1))
        return out


@dataclass(frozen=True, eq=False)
class UnitDraws:
    """Each draw comes once for every class. `owner` is each unit's among the sampler's persons.

    points: (dimensions, draws) standard normals for everyone, in place of the sampler's.
    weighted: give log-weights even without centres, so that one program serves both.
    wanted: the units whose integrands will be read, if not all.
    """

    sampler: Sampler
    owner: Ints
    centres: Centres | None = None
    points: Floats | None = None
    weighted: bool = False
    wanted: Bools | None = None

    @property
    def count(self) -> int:
        sampler = self.sampler
        return sampler.count if self.points is None else sampler.classes * self.points.shape[1]

    @property
    def rows(self) -> int:
        """Of `values`: the draw's dimensions, and if it is centred, its log-weight."""
        return self.sampler.dimensions + (self.weighted or self.centres is not None)

    @property
    def dtype(self) -> Any:
        return self.sampler.dtype if self.centres is None else np.float32

    def values(self, units: Ints, draws: Ints | None = None, out: Floats | None = None) -> Floats:
        """(rows, units, draws), by default for all draws."""
        draws = np.arange(self.count) if draws is None else draws
        if out is None:
            out = np.empty((self.rows, len(units), len(draws)), self.dtype)
        step = max(1, _CACHED * (4 if self.sampler.is_quick else 1) // len(draws))
        size = self.sampler.dimensions
        for low in range(0, len(units), step):
            own, part = units[low : low + step], out[:, low : low + step]
            if self.centres is None:
                self.sampler.write(list(part[:size]), self.owner[own], draws)
                part[size:] = 0
            else:
                self._write_centred(part, self.centres.take(own), self.owner[own], draws)
        return out

    def _write_centred(self, out: Floats, centres: Centres, owners: Ints, draws: Ints) -> None:
        sampler = self.sampler
        r, which = np.divmod(draws, sampler.classes)
        r, place = (r, r) if sampler.classes == 1 else np.unique(r, return_inverse=True)
        e = sampler.normals(owners, r) if self.points is None else self.points[None, :, r]
        if sampler.classes == 1:
            centres.move(e, out)
        else:
            z = centres.move(e)[:, :, which, place]
            out[:-2], out[-2], out[-1] = z[:-1], which, z[-1]
        for d, normal in enumerate(sampler.normal):
            if not normal:
                np.clip(ndtr(out[d]), 2.0**-100, 1 - 2.0**-24, out=out[d])

    def batches(self) -> Iterator[tuple[range, Floats]]:
        """Runs of units that fit the memory, with their values. The first run's are kept, and
        each of the others overwrites the last."""
        size, kept = len(self.owner), self._kept.shape[1]
        yield range(kept), self._kept
        room, memory = min(max(_BATCH_BYTES // self._unit_bytes, _LEAST_UNITS), kept), None
        for first in range(kept, size, room):
            batch = range(first, min(first + room, size))
            out = None if memory is None else memory[:, : len(batch)]
            memory = self.values(np.array(batch), out=out)
            yield batch, memory

    @property
    def _unit_bytes(self) -> int:
        return 4 * self.count * self.rows

    @cached_property
    def _kept(self) -> Floats:
        size = len(self.owner)
        room = max(1, _KEPT_BYTES // self._unit_bytes)
        if self.dtype == np.float64:  # they are the user's own, and in memory already
            room = size
        elif self.sampler.is_quick and self.points is None:
            usual = size * _KEPT_DRAWS * self.sampler.classes // self.count
            room = min(room, max(usual, _BATCH_BYTES // self._unit_bytes, _LEAST_UNITS))
        return self.values(np.arange(min(room, size)))
