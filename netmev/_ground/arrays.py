"""Index arithmetic on ragged arrays, and the names of array types."""

from typing import Any

import numpy as np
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


def runs_of(values: NDArray[Any], first: Ints, sizes: Ints) -> NDArray[Any]:
    """values[first[i]:first[i] + sizes[i]] for each i, joined."""
    if len(first) and (first == first[0]).all() and (sizes == sizes[0]).all():
        return np.tile(values[first[0] : first[0] + sizes[0]], len(first))
    return values[ranges(first, sizes)]


def run_sums(values: NDArray[Any], begin: Ints) -> NDArray[Any]:
    """The sum of each run values[begin[i]:begin[i + 1]], empty ones included."""
    result = np.zeros(len(begin) - 1, np.int64 if values.dtype == bool else values.dtype)
    filled = begin[1:] > begin[:-1]
    result[filled] = np.add.reduceat(values, begin[:-1][filled], dtype=result.dtype)
    return result


def dense_if_small(matrix: Any) -> Any:
    """A small sparse matrix costs far more in overhead than in arithmetic."""
    size = matrix.shape[0] * matrix.shape[1]
    return matrix if size > 20_000 else matrix.toarray() if size else np.zeros(matrix.shape)


def scaled(matrix: Any, factor: Floats) -> Any:
    """A dense or CSR matrix times a row or a column of factors. SciPy would convert it twice."""
    if isinstance(matrix, np.ndarray):
        return matrix * factor
    each = factor[matrix.indices] if factor.ndim == 1 else factor.repeat(np.diff(matrix.indptr))
    result = matrix.copy()
    result.data = matrix.data * each
    return result


def dense_rows(matrix: Any, rows: Ints) -> Floats:
    """Some rows of a dense or sparse matrix, as an array."""
    if isinstance(matrix, np.ndarray):
        return matrix[rows]
    return matrix[rows].toarray() if len(rows) else np.zeros((0, matrix.shape[1]))


def mix(x: Hashes) -> Hashes:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def first_of_each(codes: Ints) -> Ints:
    """The first position of each code 0, 1, ... in `codes`."""
    first = np.full(codes.max(initial=-1) + 1, len(codes), np.int64)
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first


def occurs(keys: Ints, limit: int) -> Bools:
    """Whether each of 0 to limit - 1 is among the keys. Often the first few already show all."""
    seen = np.zeros(limit, bool)
    seen[keys[: 4 * limit]] = True
    if len(keys) > 4 * limit and not seen.all():
        seen[keys] = True
    return seen


def distinct(keys: Ints, limit: int) -> tuple[Ints, Ints]:
    """The sorted distinct keys, which lie in [0, limit), and each key's place among them."""
    if limit > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    seen = occurs(keys, limit)
    places = keys.astype(np.int64, copy=False) if seen.all() else (np.cumsum(seen) - 1)[keys]
    return np.flatnonzero(seen), places
