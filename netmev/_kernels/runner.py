"""Divides a job among threads in a way that depends on the problem alone, and adds up the parts."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground.arrays import Floats, Ints
from . import _core
from .tables import Cells, Flag, Graphs, Mode, Program, Request, Rows, Schedule, Variables

TASK_COST = 16_384  # in arcs: enough work to be worth handing to a thread
_ALONE_COST = 65_536  # a situation below this is never split among threads
_MAX_CHUNKS = 128
_SUMS_BYTES = 128 << 20
_SITUATION_COST = 48
_COLUMNS = 32
_ABREAST, _SURVEY = 8, 64  # situations that those kernels take at once

_per_thread = threading.local()


@contextmanager
def workspaces() -> Iterator[_core.Workspaces]:
    """A signal handler may run a job inside another, so the memory is taken, not shared."""
    memory = vars(_per_thread).pop("workspaces", None) or _core.Workspaces()
    yield memory
    _per_thread.workspaces = memory


@dataclass(frozen=True)
class Sums:
    """What a run adds up over its situations. `live` counts the variables with derivatives."""

    flags: Flag
    loglikelihood: float
    gradient: Floats  # (live)
    hessian: Floats | None  # (live, live)
    by_alternative: Floats | None = None


def padded(count: int) -> int:
    """Rounded up to a whole vector of 8 doubles."""
    return -(-count // 8) * 8


def hessian_stride(count: int) -> int:
    """The length of a row of the kernels' Hessian: whole vectors, or whole blocks of columns."""
    return padded(count) if count <= _COLUMNS else -(-count // _COLUMNS) * _COLUMNS


def situation_costs(graphs: Graphs) -> Ints:
    """The work in each situation, in units of one arc into an alternative."""
    arcs = np.diff(graphs.arc_start[graphs.leaf_start])
    links = np.diff(graphs.link_start[graphs.nest_start])
    return (arcs + 8 * links + _SITUATION_COST)[graphs.of_situation]


def plan(cost: Ints, first: int, max_chunks: int, every: int = 1, grain: int = 1) -> Schedule:
    """Schedules the situations from `first` on, whose costs are given; or one task in `every`.
    Tasks are cut at multiples of `grain`."""
    alone = cost > max(_ALONE_COST, cost.sum() / 16)
    before = np.cumsum(np.where(alone, 0, cost)) // TASK_COST
    before = before[::grain].repeat(grain)[: len(cost)]
    begins = np.ones(len(cost), bool)
    begins[1:] = (before[1:] != before[:-1]) | alone[1:] | alone[:-1]
    edges = np.append(np.flatnonzero(begins), len(cost))
    tasks = np.column_stack([edges[:-1], edges[1:]])[~alone[edges[:-1]]][::every]
    chunks = min(len(tasks), max_chunks)
    chunk_start = np.arange(chunks + 1) * len(tasks) // max(chunks, 1)
    return Schedule((tasks + first).ravel(), chunk_start, np.flatnonzero(alone) + first)


class Runner:
    """One program on one set of rows, ready to run in any mode. `cost` is each situation's work,
    and a run covers one task in `every`."""

    def __init__(
        self,
        rows: Rows,
        program: Program,
        graphs: Graphs | None = None,
        cells: Cells | None = None,
        cost: Ints | None = None,
        every: int = 1,
    ) -> None:
        self._tables = rows, program, graphs, cells
        self._problem = _core.Problem(rows, program, graphs, cells)
        self._plans: dict[int, Schedule] = {}
        self._every = every
        self._grain = 1
        if graphs is not None:
            self._grain = _SURVEY if graphs.survey else _ABREAST if graphs.abreast else 1
        if cost is None:
            cost = np.diff(rows.row_start) if graphs is None else situation_costs(graphs)
        self._cost, self._total = cost, int(cost.sum())

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (*self._tables, self._cost, self._every)

    def thinned(self, every: int) -> "Runner | None":
        """A runner on a spread-out part of the situations, if there are enough to sample."""
        schedule = plan(self._cost, 0, 1, grain=self._grain)
        if len(schedule.alone) or len(schedule.task) < 2 * 8 * every:
            return None
        return Runner(*self._tables, self._cost, every)

    def run(self, request: Request, variables: Variables, situations: range | None = None) -> Sums:
        """Fills the request's arrays, for all situations or some. Each chunk has its own row of
        sums: the log-likelihood in two parts, padding to 8, the gradient, and then the Hessian or
        the sums by alternative."""
        live, stride = variables.live, padded(variables.live)
        square = live * hessian_stride(live) if request.mode in (Mode.HESSIAN, Mode.SCORES) else 0
        size = 8 + stride + square + request.sums
        # A chunk's sums must be worth their memory, and the time to clear and add them.
        affordable = min(_SUMS_BYTES // (8 * size), self._total // (4 * size))
        max_chunks = max(2, min(_MAX_CHUNKS, affordable) // 2 * 2)
        if situations is not None:
            part = self._cost[situations.start : situations.stop]
            schedule = plan(part, situations.start, max_chunks, self._every, self._grain)
        else:
            if max_chunks not in self._plans:
                self._plans[max_chunks] = plan(self._cost, 0, max_chunks, self._every, self._grain)
            schedule = self._plans[max_chunks]

        sums = np.zeros((max(1, len(schedule.chunk_start) - 1), size))
        with workspaces() as memory:
            flags = Flag(self._problem.run(request, variables, schedule, sums, memory))
        if flags & Flag.NO_MEMORY:
            raise MemoryError("The kernels could not allocate the memory for one situation.")

        parts = sums[:, :2].ravel()
        with np.errstate(invalid="ignore", over="ignore"):
            value = math.fsum(parts) if (np.abs(parts) < 1e300).all() else float(parts.sum())
            total = sums[:, 8:].sum(axis=0) if len(sums) > 1 else sums[0, 8:]
            hessian = None
            if request.mode == Mode.HESSIAN:
                half = total[stride:].reshape(live, hessian_stride(live))[:, :live]
                hessian = (half + half.T) / 2
        return Sums(flags, value, total[:live], hessian, total[stride:] if request.sums else None)
