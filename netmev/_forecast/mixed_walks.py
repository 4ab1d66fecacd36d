"""Simulated choices in a mixed model. Each walker takes one draw, by its person's number.

Walkers with the same situation and tastes are a *party*. A run of the kernels serves one party in
every situation, so there are as many runs as the busiest situation has parties.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._engine.engine import Engine
from .._ground.arrays import Floats, Hashes, Ints, mix, starts
from .._kernels.tables import Walkers

# Some situations; their draws (dimensions, situations or 1, draws); and those draws' probabilities.
Block = tuple[range, Floats, Floats]


def rounds(
    engine: Engine, walkers: Walkers, blocks: Iterable[Block]
) -> Iterator[tuple[Ints, Walkers, Floats]]:
    """For each run: the places of its walkers, those walkers, and the draws by situation."""
    size = len(engine.layout)
    situation = np.repeat(np.arange(size), np.diff(walkers.start))
    values, party = np.zeros((len(engine.draws), size)), np.zeros(len(situation), np.intp)
    homes: list[Ints] = []
    tastes: list[Floats] = []
    for block, draws, probability in blocks:
        own = slice(*walkers.start[[block.start, block.stop]])
        row = situation[own] - block.start
        draw = _choose(probability, row, _uniform(walkers.taste_key[own]))
        last, found = _parties(engine, row * probability.shape[1] + draw, walkers.taste_key[own])
        party[own] = found + sum(len(x) for x in homes)
        draws = np.broadcast_to(draws, (len(draws), len(block), draws.shape[2]))
        values[:, block.start : block.stop] = draws[..., 0]
        homes.append(situation[own][last])
        tastes.append(_within(engine, draws[:, row[last], draw[last]], walkers.key[own][last]))

    home, taste = np.concatenate(homes), np.hstack(tastes)
    turn = (np.arange(len(home)) - np.searchsorted(home, home))[party]
    for part in np.split(np.argsort(turn, kind="stable"), np.cumsum(np.bincount(turn))[:-1]):
        values[:, situation[part]] = taste[:, party[part]]
        start = starts(np.bincount(situation[part], minlength=size))
        choice = np.full(len(part), -1, np.int32)
        yield part, replace(walkers, start=start, key=walkers.key[part], choice=choice), values


def _choose(probability: Floats, row: Ints, uniform: Floats) -> Ints:
    """The first draw at which a row's running sum passes the number. One row may stand for all."""
    running, count = np.cumsum(probability, axis=1), probability.shape[1]
    if len(running) == 1:
        return np.searchsorted(running[0, :-1], uniform, side="right")
    draw = np.zeros(len(row), np.intp)
    for bit in reversed(range(count.bit_length())):
        further = np.minimum(draw + (1 << bit), count - 1)
        draw = np.where(running[row, further - 1] <= uniform, further, draw)
    return draw


def _parties(engine: Engine, code: Ints, person: Hashes) -> tuple[Ints, Ints]:
    """Each party's last walker, in the order of the codes; and each walker's party. Where tastes
    vary within a person, someone who faces a situation again does so in another party."""
    if engine.spec.mixing.within_dimensions and len(code):
        again = pd.Series(code).groupby([code, person]).cumcount().to_numpy()
        code = code * (again.max() + 1) + again
    party = np.unique(code, return_inverse=True)[1]
    last = np.zeros(party.max(initial=-1) + 1, np.intp)
    np.maximum.at(last, party, np.arange(len(party)))
    return last, party


def _within(engine: Engine, values: Floats, key: Hashes) -> Floats:
    """With new draws for the tastes that vary within a person."""
    values = values.astype(float)
    for d, normal in engine.spec.mixing.within_dimensions.items():
        u = _uniform(mix(key + np.uint64(d + 2))).clip(2.0**-53)
        values[d] = ndtri(u) if normal else u
    return values


def _uniform(key: Hashes) -> Floats:
    return (mix(key + np.uint64(1)) >> np.uint64(11)) * 2.0**-53
