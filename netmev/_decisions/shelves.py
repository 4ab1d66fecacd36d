"""The shelves of all parts of a population. Profit is the mean of theirs."""

from collections.abc import Callable
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np

from .._forecast.divided import Divided
from .._ground.arrays import Bools, Floats
from .shelf import Shelf

_REMEMBERED = 1 << 22  # numbers


class Shelves:
    """The methods are those of `Shelf`."""

    def __init__(self, parts: Divided[Shelf]) -> None:
        self.parts = parts
        self._known: dict[tuple[object, bytes], Any] = {}

    @classmethod
    def of(cls, parts: Divided[Shelf]) -> "Shelves":
        """If everyone faces one situation, one part stands for all, as the exact methods need."""
        if len(parts) > 1 and len(marks := set(parts.ask(_fingerprint))) == 1 and all(marks):
            parts = parts.only(0)
        return cls(parts)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.array(self.parts.ask(_sizes))

    @property
    def nests(self) -> int:
        return int(self._sizes[:, 0].sum())

    @property
    def largest_margin(self) -> float:
        """In size."""
        return float(self._sizes[:, 1].max())

    @cached_property
    def pairs(self) -> int:
        return sum(self.parts.ask(_pairs))

    def sold(self) -> Bools:
        return np.any(self.parts.ask(_sold), axis=0)

    def totals(self) -> Floats:
        """(2, products): the sums over all arcs of P, and of P m."""
        return np.sum(self.parts.ask(_totals), axis=0)

    def only(self, products: Bools) -> "Shelves":
        return Shelves(self.parts.then(Shelf.only, products))

    def _mean(self, question: Callable[[Shelf, Bools], Any], x: Bools) -> Any:
        """A search often comes back to an assortment, and other machines are slow to ask."""
        if len(self.parts) == 1:
            return self.parts.ask(question, x)[0]
        if (key := (question, np.packbits(x).tobytes())) not in self._known:
            if len(self._known) * len(x) > _REMEMBERED:
                self._known.clear()
            self._known[key] = self.parts.mean(self.parts.ask(question, x))
        return self._known[key]

    def profit(self, x: Bools) -> float:
        return self._mean(Shelf.profit, x)

    def gains(self, x: Bools) -> Floats:
        return self._mean(Shelf.gains, x)

    def profits(self, assortments: Bools) -> Floats:
        return self.parts.mean(self.parts.ask(Shelf.profits, assortments))


def _fingerprint(shelf: Shelf) -> bytes | None:
    """Of a lone agent."""
    if len(shelf.weight) > 1:
        return None
    arrays = shelf.nest, shelf.product, shelf.arc, shelf.margin, shelf.link, shelf.scale
    return sha256(b"".join(x.tobytes() for x in arrays)).digest()


def _sizes(shelf: Shelf) -> tuple[int, float]:
    return len(shelf.scale), np.abs(shelf.margin).max(initial=0)


def _pairs(shelf: Shelf) -> int:
    return len(shelf.pairs)


def _sold(shelf: Shelf) -> Bools:
    return np.bincount(shelf.product, minlength=shelf.products) > 0


def _totals(shelf: Shelf) -> list[Floats]:
    by_arc = shelf.arc, shelf.arc * shelf.margin
    return [np.bincount(shelf.product, x, shelf.products) for x in by_arc]
