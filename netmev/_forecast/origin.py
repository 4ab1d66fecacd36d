"""Forecasts a small step away from the estimates, from their exact derivatives there.

The delta method calls a user's function at the estimates, and then on both sides in each direction.
What the first call asked of the kernels is answered in the others as value + slopes @ step, so one
run serves all directions, and only the user's own arithmetic is differenced. Any other question,
such as a later iteration of a search, is solved at the moved values.
"""

import hashlib
import uuid
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from .._engine.engine import Engine
from .._ground.arrays import Floats

_MOST_SLOPES = 1 << 24  # for one engine

# From the parameters and the places of some: (1 + those, results), values and then derivatives.
Expand = Callable[[Floats, tuple[int, ...]], Floats | None]


class _Answers:
    """For one engine."""

    def __init__(self, origin: "Origin", engine: Engine) -> None:
        place = engine.parameters.names.get_indexer(origin.moving)
        self.theta, self.moving = engine.parameters.require(origin.params), place[place >= 0]
        self.room = _MOST_SLOPES
        self.asked: set[Hashable] = set()
        self.found: dict[Hashable, Floats | None] = {}


@dataclass(frozen=True, eq=False)
class Origin:
    """The estimates, for one use of the delta method, and the names of those that move."""

    params: pd.Series
    moving: pd.Index
    token: uuid.UUID = field(default_factory=uuid.uuid4)
    _answers: WeakKeyDictionary[Engine, _Answers] = field(default_factory=WeakKeyDictionary)

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.params, self.moving, self.token)

    def answer(
        self, engine: Engine, theta: Floats, question: tuple[Any, ...], size: int, expand: Expand
    ) -> Floats | None:
        """The `size` results at theta, or None if they are to be solved there.

        question: all else on which they depend.
        """
        if engine not in self._answers:
            self._answers[engine] = _Answers(self, engine)
        own, key = self._answers[engine], tuple(map(_hashable, question))
        step = (theta - own.theta)[own.moving]
        if not step.any():
            own.asked.add(key)
            return None
        if key in own.asked and key not in own.found:
            own.room -= (1 + len(step)) * size
            found = expand(own.theta, tuple(own.moving.tolist())) if own.room >= 0 else None
            own.found[key] = found if found is not None and np.isfinite(found[1:]).all() else None
        found = own.found.get(key)
        return None if found is None else found[0] + step @ found[1:]


def _hashable(part: Any) -> Hashable:
    return hashlib.sha1(part.tobytes()).digest() if isinstance(part, np.ndarray) else part


@lru_cache(maxsize=2)
def _kept(token: uuid.UUID) -> WeakKeyDictionary[Engine, _Answers]:
    return WeakKeyDictionary()


def _received(params: pd.Series, moving: pd.Index, token: uuid.UUID) -> Origin:
    """A worker gets a copy with each step, and all copies share their answers."""
    return Origin(params, moving, token, _kept(token))
