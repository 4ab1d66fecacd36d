"""Results by row, as labelled tables over the user's situations."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from .._ground.arrays import Floats, Ints, ranges, starts
from .._ground.memory import require_memory
from .._kernels.tables import Mode, Request
from .market import Change, Market

BLOCK_ROWS = 1 << 21
# From the kernels' results on some rows, the table's columns.
Columns = Callable[[Floats], Mapping[str, Floats]]


def tables_by_row(
    market: Market,
    request: Request,
    columns: Columns,
    change: Change | None = None,
    rows: int = BLOCK_ROWS,
    top: int | None = None,
    only: Ints | None = None,
) -> Iterator[pd.DataFrame]:
    """Whole situations in their order, about `rows` rows at a time, for available alternatives:
    the `top` most likely of each situation, or `only` some."""
    layout, solved_as = market.engine.layout, market.engine.arrangement.solved_as
    before = starts(layout.sizes[solved_as])
    first = 0
    while first < len(solved_as):
        last = max(first + 1, int(np.searchsorted(before, before[first] + rows, side="right")) - 1)
        needed, place = np.unique(solved_as[first:last], return_inverse=True)
        results = np.hstack([market.rows(request, run, change) for run in _runs(needed)])
        sizes = layout.sizes[needed]
        alternative = layout.offer_alternative[ranges(layout.rows.offer_start[needed], sizes)]

        begin, keep = starts(sizes), results[0] >= 0
        if only is not None:
            keep &= np.isin(alternative, only)
        kept = np.flatnonzero(keep) if top is None else _most_likely(results[0], begin, top)
        situation = np.searchsorted(begin, kept, side="right") - 1 if top else None
        kept_start = (
            np.searchsorted(kept, begin)
            if situation is None
            else starts(np.bincount(situation, minlength=len(needed)))
        )
        counts = np.diff(kept_start)[place]
        kept = kept[ranges(kept_start[place], counts)]
        yield pd.DataFrame(
            {
                "situation": market.population.labels[first:last].repeat(counts),
                "alternative": market.engine.tables.alternatives[alternative[kept]],
                **columns(results[:, kept]),
            },
            copy=False,
        )
        first = last


def predictions(
    market: Market, whole: bool, top: int | None, rows: int = BLOCK_ROWS
) -> Iterator[pd.DataFrame]:
    """`whole`: whether the pieces are to be joined."""
    if whole:
        require_room(market, top)
    request = Request(Mode.PROBABILITY)
    return tables_by_row(market, request, lambda x: {"probability": x[0]}, rows=rows, top=top)


def require_room(market: Market, most: int | None = None) -> None:
    """For one table, with up to `most` rows for each situation."""
    sizes = market.engine.layout.sizes[market.engine.arrangement.solved_as]
    rows = int((sizes if most is None else np.minimum(sizes, most)).sum())
    remedy = "Ask for fewer alternatives or for aggregates, or use `predict_chunks`."
    require_memory(60 * rows, f"A table of {rows:,} rows", remedy)


def joined(tables: Iterator[pd.DataFrame]) -> pd.DataFrame:
    parts = list(tables)
    return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)


def _runs(increasing: Ints) -> Iterator[range]:
    for run in np.split(increasing, np.flatnonzero(np.diff(increasing) > 1) + 1):
        yield range(int(run[0]), int(run[-1]) + 1)


def _most_likely(probability: Floats, begin: Ints, top: int) -> Ints:
    """Each situation's `top` available rows, the most likely first; ties go to the earlier."""
    sizes = np.diff(begin)
    keep = probability >= 0
    for i in np.flatnonzero(sizes > max(top, 200)):  # selecting is far cheaper than sorting
        own = probability[begin[i] : begin[i + 1]]
        keep[begin[i] : begin[i + 1]] &= own >= np.partition(own, -top)[-top]
    rows = np.flatnonzero(keep)
    kept_start = np.searchsorted(rows, begin)
    situation = np.repeat(np.arange(len(sizes)), np.diff(kept_start))
    rows = rows[np.lexsort((-probability[rows], situation))]
    return rows[np.arange(len(rows)) - kept_start[situation] < top]
