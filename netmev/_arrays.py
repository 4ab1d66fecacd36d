"""Index arithmetic on ragged arrays, and the names of array types."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# NumPy's stubs lose track of dtypes (bincount with weights, for one), so these two only document.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[np.bool_]
Hashes = NDArray[np.uint64]


def starts(sizes: Ints) -> Ints:
    """Where each run begins, followed by the total."""
    result = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=result[1:])
    return result


def ranges(first: Ints, sizes: Ints) -> Ints:
    """arange(first[i], first[i] + sizes[i]) for each i, joined."""
    begin = starts(sizes)
    return np.arange(begin[-1]) + np.repeat(first - begin[:-1], sizes)


def run_sums(values: NDArray[Any], begin: Ints) -> NDArray[Any]:
    """The sum of each run values[begin[i]:begin[i + 1]], empty ones included."""
    result = np.zeros(len(begin) - 1, np.int64 if values.dtype == bool else values.dtype)
    filled = begin[1:] > begin[:-1]
    result[filled] = np.add.reduceat(values, begin[:-1][filled], dtype=result.dtype)
    return result


def mix(x: Hashes) -> Hashes:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def group_runs(columns: Sequence[NDArray[Any]], begin: Ints) -> tuple[Ints, Ints]:
    """Groups the runs that are equal in every column: each run's group, each group's first run.

    Hashes only propose a match. Every match is then compared in full.
    """
    sizes = np.diff(begin)
    if len(sizes) < 2:
        return np.arange(len(sizes)), np.arange(len(sizes))
    words = [
        np.ascontiguousarray(x, np.float64 if x.dtype.kind == "f" else np.int64).view(np.uint64)
        for x in columns
    ]
    hashes = np.full(begin[-1], 0x9E3779B97F4A7C15, np.uint64)
    for word in words:
        hashes = mix(hashes + word)
    proposed = pd.factorize(run_sums(hashes, begin))[0]
    leader = first_of_each(proposed)[proposed]
    own = np.arange(len(sizes))
    leader = np.where(sizes == sizes[leader], leader, own)
    follower = np.flatnonzero(leader != own)
    here, there = (ranges(begin[runs], sizes[follower]) for runs in (follower, leader[follower]))
    differs = np.zeros(len(here), bool)
    for word in words:
        differs |= word[here] != word[there]
    impostor = follower[run_sums(differs, starts(sizes[follower])) > 0]
    leader[impostor] = impostor
    return (np.cumsum(leader == own) - 1)[leader], np.flatnonzero(leader == own)


def group_rows(columns: Sequence[NDArray[Any]], count: int) -> tuple[Ints, Ints]:
    """`group_runs` for runs of one."""
    return group_runs(columns, np.arange(count + 1))


def first_of_each(codes: Ints) -> Ints:
    """The first position of each code 0, 1, ... in `codes`."""
    first = np.full(codes.max(initial=-1) + 1, len(codes), np.int64)
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first


def distinct(keys: Ints, limit: int) -> tuple[Ints, Ints]:
    """The sorted distinct keys, which lie in [0, limit), and each key's place among them."""
    if limit > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    seen = np.zeros(limit, bool)
    seen[keys] = True
    return np.flatnonzero(seen), (np.cumsum(seen) - 1)[keys]
