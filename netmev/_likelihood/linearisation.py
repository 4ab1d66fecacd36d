"""A likelihood around one point, whose second derivatives are known by their products."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._engine.engine import Engine
from .._engine.variables import Point
from .._ground.arrays import Floats, run_sums
from .._ground.memory import available_bytes
from .._kernels import _core
from .._kernels.runner import situation_costs
from .._kernels.tables import Linear, Mode, Of, Request
from .scores import score_products

_ALWAYS_KEPT = 64 << 20  # bytes


@dataclass(frozen=True)
class Totals:
    """Sums over the situations. Given constants for the alternatives, `diagonal` is empty; without
    them, all that follows it is."""

    value: float
    gradient: Floats
    diagonal: Floats  # a guess at that of minus the Hessian
    by_alternative: Floats  # the gradient in the constants
    demand: Floats  # the expected number of choices, by alternative
    flows: Floats  # the same by arc, if they were asked for
    logsum: float  # of each situation, times its number of choices
    scales: Floats  # by nest, on average


class Linearisation(ABC):
    """Directions are columns: `moves` has a row for each free parameter, and `shifts` one for each
    alternative's constant. None stands for zeros."""

    totals: Totals

    @abstractmethod
    def gradient_change(self, moves: Floats, shifts: Floats | None = None) -> tuple[Floats, Floats]:
        """The Hessian times the directions: its rows for the parameters, and for the constants."""

    @abstractmethod
    def demand_change(self, moves: Floats | None, shifts: Floats | None) -> Floats:
        """(alternatives, directions)"""

    @abstractmethod
    def score_products(
        self, moves: Floats | None, shifts: Floats | None, robust: bool, extra: Floats | None = None
    ) -> Floats:
        """As `Objective.score_products`, for the slopes along the directions. Each choice's also
        gains its alternative's row of `extra`, less that row's expectation in its situation."""


_HELD: ContextVar[dict[int, object] | None] = ContextVar("held", default=None)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """For a search, which would otherwise ask the system for fresh pages at every point."""
    token = _HELD.set({})
    try:
        yield
    finally:
        _HELD.reset(token)


class Memory:
    """Lends the kernels room for an engine's solutions, if the machine has it to spare. What comes
    back is lent again while any is still out, or within `reusing_memory`, and then freed."""

    def __init__(self, engine: Engine) -> None:
        assert engine.cells is not None
        self._situations = len(engine.layout)
        cost = situation_costs(engine.graphs).sum() + engine.layout.row_count
        size = 16 * int(cost) + 32 * int(engine.cells.arc_start[-1]) + 3000 * self._situations
        self._fits = size < _ALWAYS_KEPT or 6 * size < available_bytes()  # a search holds three
        self._spare: weakref.WeakValueDictionary[int, _Spare] = weakref.WeakValueDictionary()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spare": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _spare=weakref.WeakValueDictionary())

    def lend(self, borrower: object) -> _core.Kept | None:
        if not self._fits:
            return None
        spare = self._spare.setdefault(0, _Spare())
        if (held := _HELD.get()) is not None:
            held[id(spare)] = spare
        try:
            kept = spare.pop()
        except IndexError:
            kept = _core.Kept(self._situations)
        weakref.finalize(borrower, spare.append, kept)
        return kept


class _Spare(list[_core.Kept]):
    """A list that can be held weakly."""


class SolvedSituations(Linearisation):
    """On this machine. Each product costs less than a gradient, for a vector of directions."""

    def __init__(
        self, engine: Engine, memory: Memory, point: Point, constants: Floats | None, flows: bool
    ) -> None:
        assert engine.cells is not None
        self._engine, self._point, self._cells = engine, point, engine.cells
        variables, situations = engine.variables, len(engine.layout)
        self._size = size = 0 if constants is None else len(constants)
        weight = None if constants is None else run_sums(self._cells.weight, self._cells.start)
        self._linear = Linear(memory.lend(self), flows)
        self._request = Request(Mode.PRODUCT, alternatives=size, offset=constants, weight=weight)
        by_varying = np.zeros((variables.live - variables.steady, situations))
        logsum = np.zeros(situations)
        request = replace(
            self._request,
            mode=Mode.LINEARISE,
            linear=self._linear,
            by_varying=by_varying.ravel(),
            logsum=logsum,
            sums=2 * size + flows * len(engine.structure.parent) if size else variables.live,
        )
        sums = engine.run(request, point)
        assert sums.by_alternative is not None
        rest, none = sums.by_alternative, np.zeros(0)
        with np.errstate(all="ignore"):
            self._bending = variables.bending(point, sums.gradient, by_varying)
            self.totals = Totals(
                -np.inf if sums.flags else sums.loglikelihood,
                variables.gradient(point, sums.gradient, by_varying),
                none if size else variables.diagonal(point, rest),
                rest[:size],
                rest[size : 2 * size],
                rest[2 * size :] if size else none,
                0.0 if weight is None else float(weight @ logsum),
                variables.mean_scales(point) if size else none,
            )

    def __getstate__(self) -> dict[str, Any]:
        """A copy, such as one that Dask spills to disk, solves the situations afresh."""
        return vars(self) | {"_linear": replace(self._linear, kept=None)}

    def _product(
        self, result: Of, moves: Floats | None, shifts: Floats | None, logsums: bool = False
    ) -> Floats:
        """The kernels' result, or the situations' logsums, one vector of directions at a time."""
        engine, widest, variables = self._engine, _core.lanes(), self._engine.variables
        count = next(x for x in (moves, shifts) if x is not None).shape[1]
        moves = None if moves is None else variables.along(self._point, moves)
        summed = 0 if result == Of.CELLS else self._size + (result == Of.GRADIENT) * variables.live
        listed = len(engine.layout) if logsums else len(self._cells.row)
        found = np.empty((summed or listed, count))
        for first in range(0, count, widest):
            own, lanes = slice(first, min(first + widest, count)), widest
            while self._linear.kept is not None and lanes > 2 and 2 * (own.stop - first) <= lanes:
                lanes //= 2  # a processor with one instruction set has the narrower ones too
            out = np.empty(0 if summed else (len(self._cells.row) + listed) * lanes)
            request = replace(
                self._request,
                linear=replace(self._linear, result=result, direction=_in_lanes(moves, own, lanes)),
                direction=_in_lanes(shifts, own, lanes),
                out=out if len(out) else None,
                d_logsum=out[-listed * lanes :] if logsums else None,
                sums=summed * lanes,
                last=lanes,
            )
            sums = engine.run(request, self._point).by_alternative
            if sums is None:
                sums = out[-listed * lanes :] if logsums else out[: listed * lanes]
            found[:, own] = sums.reshape(-1, lanes)[:, : own.stop - first]
        return found

    def gradient_change(self, moves: Floats, shifts: Floats | None = None) -> tuple[Floats, Floats]:
        found, variables = self._product(Of.GRADIENT, moves, shifts), self._engine.variables
        change = variables.chain(self._point, found[self._size :][: variables.steady].T).T
        if self._bending is not None:
            change += self._bending @ moves
        return change, found[: self._size]

    def demand_change(self, moves: Floats | None, shifts: Floats | None) -> Floats:
        return self._product(Of.SHARES, moves, shifts)

    def score_products(
        self, moves: Floats | None, shifts: Floats | None, robust: bool, extra: Floats | None = None
    ) -> Floats:
        parts = [] if moves is None else [self._product(Of.CELLS, moves, shifts)]
        if extra is not None:
            layout, cells = self._engine.layout, self._cells
            situation = np.repeat(np.arange(len(layout)), np.diff(cells.start))
            chosen = layout.offer_alternative[layout.rows.offer_start[situation] + cells.row]
            parts.append(extra[chosen] - self._product(Of.CELLS, None, extra, True)[situation])
        scores = parts[0] + parts[1] if len(parts) > 1 else parts[0]
        blocks = [(slice(None), scores)]
        return score_products(self._engine, blocks, robust, None, size=scores.shape[1])


def _in_lanes(columns: Floats | None, own: slice, lanes: int) -> Floats | None:
    if columns is None:
        return None
    if own.stop - own.start == lanes:
        return columns[:, own].ravel()
    block = np.zeros((len(columns), lanes))
    block[:, : own.stop - own.start] = columns[:, own]
    return block.ravel()
