# The sparse LU of factor.c.

cdef nm_pattern pattern_of(pattern):
    return nm_pattern(
        len(pattern.start) - 1, longs(pattern.start), longs(pattern.diagonal), ints(pattern.index)
    )


def fill(start, index):
    """The factors' `start`, `diagonal` and `index`, for a matrix with these rows."""
    cdef nm_pattern matrix = nm_pattern(len(start) - 1, longs(start), NULL, ints(index))
    filled, diagonal = np.zeros(matrix.size + 1, np.int64), np.zeros(matrix.size, np.int64)
    cdef int32_t *found = nm_fill(&matrix, longs(filled), longs(diagonal))
    if not found:
        raise MemoryError
    try:
        return filled, diagonal, np.array(<int32_t[:filled[matrix.size]]>found)
    finally:
        free(found)


def factorise(pattern, double[:, ::1] logs):
    """Each row of `logs` is a matrix. Returns the first row of one that has no pivot, or -1."""
    cdef nm_pattern own = pattern_of(pattern)
    cdef int64_t done
    with nogil:
        done = nm_factorise(&own, logs.shape[0], &logs[0, 0])
    if done < 0:
        raise MemoryError
    return done if done < own.size else -1


def substitute(pattern, factor, double[::1] x):
    cdef nm_pattern own = pattern_of(pattern)
    nm_substitute(&own, doubles(factor), &x[0])
