MOST_CENTRED = NM_MOST_CENTRED


def sobol_normals(const uint32_t[::1] point, const uint32_t[::1] shift, float[:, ::1] out):
    """See `nm_sobol`."""
    if not (point.shape[0] and shift.shape[0]):
        return
    cdef nm_sobol job = nm_sobol(shift.shape[0], point.shape[0], &point[0], &shift[0], &out[0, 0])
    cdef int threads = thread_count()
    with nogil:
        active.sobol_normals(&job, threads, parallel)


def move_draws(
    const float[:, :, ::1] e, const float[:, :, ::1] mean, const float[:, :, :, ::1] axes,
    const float[:, :, ::1] skew, const float[:, :, ::1] tail, float[:, :] out,
):
    """See `nm_move`. The last three axes of `out` are given as one, which is contiguous."""
    if not out.shape[1]:
        return
    if mean.shape[2] > NM_MOST_CENTRED:
        raise ValueError(f"Draws can be centred in up to {NM_MOST_CENTRED} dimensions.")
    cdef nm_move job = nm_move(
        mean.shape[0], mean.shape[1], mean.shape[2], e.shape[2], e.shape[1], &e[0, 0, 0],
        &mean[0, 0, 0], &skew[0, 0, 0], &tail[0, 0, 0], &axes[0, 0, 0, 0], &out[0, 0],
        out.strides[0] // sizeof(float),
    )
    cdef int threads = thread_count()
    with nogil:
        active.move_draws(&job, threads, parallel)
