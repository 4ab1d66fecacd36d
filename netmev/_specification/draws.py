"""Uniform draws for each person, as a function of the seed and the person alone."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._ground.arrays import Floats, Hashes, Ints, mix
from .._ground.errors import InputError, require_count, require_option, require_type
from .._kernels import _core

KINDS = ("sobol", "halton", "mlhs", "pseudo")
MAX_DRAWS = 100_000
_HALTON_SKIP = 100
_PRIMES = [n for n in range(2, 1224) if all(n % k for k in range(2, math.isqrt(n) + 1))]  # 200


@dataclass(frozen=True, eq=False)
class Draws:
    """`count` draws for each person.

    kind: "sobol" (linear scramble, and a digital shift for each person), "halton" (scrambled, with
        a random shift for each person), "mlhs" or "pseudo".
    scramble: False gives plain Halton: one sequence less its first 100 points, cut into blocks
        for the persons in sorted order.
    shared: everyone gets the same draws, so that a situation is solved once for each draw.
    centred: move each person's draws to the tastes that explain their choices, and reweight them.
        In a panel, far fewer are then needed.
    within: for tastes that vary within a person, how many Sobol points each choice has for each of
        the person's draws. By default 8 for one such taste, and 16 for more.
    """

    kind: str = "sobol"
    count: int = 1024
    seed: int = 0
    _: KW_ONLY
    scramble: bool = True
    shared: bool = False
    centred: bool = False
    within: int | None = None
    _array: Floats | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        require_option(self.kind, KINDS, "kind")
        require_count(self.count, "count")
        require_count(self.seed, "seed", 0)
        require_type(self.shared, bool, "shared", "True or False")
        require_type(self.centred, bool, "centred", "True or False")
        if self.within is not None:
            require_count(self.within, "within")
            if self.within > 1024:
                raise InputError("`within` may be at most 1,024. Raise `count` instead.")
        if self.centred and self.shared:
            raise InputError("Centred draws are each person's own, so they cannot be `shared`.")
        if self.count > MAX_DRAWS:
            raise InputError(
                f"{self.count:,} draws are past the limit of {MAX_DRAWS:,} for each person."
            )
        if not self.scramble and self.kind != "halton":
            raise InputError("scramble=False is for Halton draws.")

    @classmethod
    def from_array(cls, u: Any) -> Draws:
        """Uniforms of shape (persons in sorted order, draws, entries of `random` in order)."""
        try:
            u = np.array(u, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"Draws must be an array of numbers ({error}).") from None
        if u.ndim != 3 or not u.size:
            raise InputError(
                f"Draws must have the shape (persons, draws, random parameters), not {u.shape}."
            )
        draws = cls("pseudo", u.shape[1])
        if not (u.min() > 0 and u.max() < 1):
            raise InputError(
                "Draws must be uniforms strictly between 0 and 1. For normals z, pass"
                " scipy.special.ndtr(z)."
            )
        object.__setattr__(draws, "kind", "given")
        object.__setattr__(draws, "_array", u)
        return draws


def own_array(draws: Draws) -> Any:
    """The array of `Draws.from_array`, or None."""
    return draws._array  # noqa: SLF001


def is_randomised(draws: Draws) -> bool:
    """Whether each person has draws of their own, which another seed makes afresh."""
    return own_array(draws) is None and draws.scramble and not draws.shared


class Sampler:
    """The draws of some persons: standard normal or uniform in each dimension, then the class.

    With classes, each draw comes once for every class.
    """

    def __init__(
        self, draws: Draws, normal: list[bool], classes: int, keys: Hashes, ranks: Ints
    ) -> None:
        self._draws, self.normal, self.classes = draws, normal, classes
        self._keys, self._ranks = (0 * keys, 0 * ranks) if draws.shared else (keys, ranks)
        self._count = draws.count if normal else 1
        self.count, self.dimensions = self._count * classes, len(normal) + (classes > 1)
        # Single precision halves what is kept, and our own draws lose nothing by it.
        self.dtype = np.float64 if own_array(draws) is not None else np.float32
        self._base = self._base_points() if normal else None

    def _base_points(self) -> Floats | None:
        draws, size = self._draws, len(self.normal)
        if draws.kind not in ("sobol", "halton") or not draws.scramble:
            return None
        from scipy.stats import qmc  # slow to import

        if draws.kind == "halton":
            return qmc.Halton(size, rng=draws.seed).random(draws.count).T
        points = qmc.Sobol(size, bits=32, rng=draws.seed).random_base2(
            (draws.count - 1).bit_length()
        )
        return (points.T * 2.0**32).astype(np.uint32, order="C")

    @property
    def is_quick(self) -> bool:
        """Whether the kernels make all of them, in a small part of the time that they take to
        use them."""
        return self._is_net and all(self.normal)

    @property
    def _is_net(self) -> bool:
        return self._base is not None and self._draws.kind == "sobol"

    @cached_property
    def _seeded(self) -> Hashes:
        return mix(self._keys + mix(np.full(1, self._draws.seed, np.uint64)))

    def _key(self, d: int, persons: Ints) -> Hashes:
        return mix(self._seeded[persons] + np.uint64(d + 1))

    def _write_normals(self, d: int, persons: Ints, r: Ints, out: Floats) -> None:
        """In single precision. `r` is the same for all persons, or has a row for each."""
        if self._base is not None and self._is_net and r.ndim == 1:
            shift = (self._key(d, persons) >> np.uint64(32)).astype(np.uint32)
            _core.sobol_normals(self._base[d].take(r), shift, out)
        else:
            _core.normal_quantiles(self._uniforms(d, persons, r).ravel(), out.reshape(-1))

    def _uniforms(self, d: int, persons: Ints, r: Ints) -> Floats:
        draws = self._draws
        if (own := own_array(draws)) is not None:
            return own[self._ranks[persons][:, None], r, d]
        if not draws.scramble:
            index = _HALTON_SKIP + self._ranks[persons][:, None] * draws.count + r
            return _radical_inverse(index, _PRIMES[d])
        key = self._key(d, persons)[:, None]
        if draws.kind == "pseudo":
            return _unit(mix(key + mix(r.astype(np.uint64) + np.uint64(1))))
        if draws.kind == "mlhs":
            return (permute(r, draws.count, key) + _unit(key)) / draws.count
        assert self._base is not None
        if draws.kind == "sobol":
            return ((self._base[d, r] ^ (key >> np.uint64(32)).astype(np.uint32)) + 0.5) * 2.0**-32
        return np.clip((self._base[d, r] + _unit(key)) % 1, 2.0**-53, None)

    def values(self, persons: Ints, draws: Ints | None = None) -> Floats:
        """(dimensions, persons, draws), by default for all draws."""
        draws = np.arange(self.count) if draws is None else draws
        result = np.empty((self.dimensions, len(persons), len(draws)), self.dtype)
        self.write(list(result), persons, draws)
        return result

    def normals(self, persons: Ints, r: Ints) -> Floats:
        """(persons, dimensions, draws): the draws as standard normals, whatever their kind."""
        out = np.empty((len(self.normal), len(persons), len(r)), np.float32)
        for d, row in enumerate(out):
            self._write_normals(d, persons, r, row)
        return out.transpose(1, 0, 2)

    def write(self, out: list[Floats], persons: Ints, draws: Ints) -> None:
        """`values`, into a contiguous array for each dimension."""
        r, which = np.divmod(draws, self.classes)
        for d, normal in enumerate(self.normal):
            if self.dtype == np.float64:
                u = self._uniforms(d, persons, r)
                out[d][:] = ndtri(u) if normal else u
            elif normal:
                self._write_normals(d, persons, r, out[d])
            else:
                out[d][:] = np.minimum(self._uniforms(d, persons, r), 1 - 2.0**-24)
        for row in out[len(self.normal) :]:
            row[:] = which


def _unit(words: Hashes) -> Floats:
    return ((words >> np.uint64(12)) + 0.5) * 2.0**-52


def permute(r: Ints, count: int, key: Hashes) -> Ints:
    """A permutation of range(count) for each key, at r. It is a Feistel network, applied again
    until the result is in range, so that no permutation has to be stored."""
    half = np.uint64(max(1, ((count - 1).bit_length() + 1) // 2))
    mask = (np.uint64(1) << half) - np.uint64(1)
    x, keys = (a.ravel().copy() for a in np.broadcast_arrays(r.astype(np.uint64), key))
    pending = np.arange(len(x))
    while len(pending):
        left, right = x[pending] >> half, x[pending] & mask
        for turn in range(4):
            left, right = (
                right,
                left ^ (mix(keys[pending] + (right << np.uint64(2)) + np.uint64(turn)) & mask),
            )
        x[pending] = left << half | right
        pending = pending[x[pending] >= count]
    return x.reshape(len(key), len(r))


@cache
def _mirrored_digits(base: int) -> Floats:
    """The radical inverse of every number with up to a few thousand's digits."""
    table = np.zeros(1)
    while len(table) < 2000:
        table = (table[:, None] / base + np.arange(base) / base).ravel()
    return table


def _radical_inverse(k: Ints, base: int) -> Floats:
    table = _mirrored_digits(base)
    result, place = np.zeros(k.shape), 1.0
    while k.any():
        rest = k // len(table)
        result += place * table[k - rest * len(table)]
        k, place = rest, place / len(table)
    return result
