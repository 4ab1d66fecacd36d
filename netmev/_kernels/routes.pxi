# Route choice: groups of destinations, side by side.

GROUP = NM_GROUP


cdef struct RouteWork:
    const nm_kernels *kernels
    const nm_routes *job
    nm_workspace **workspace
    double *sums  # (chunks, size)
    int64_t size, chunks
    Watch watch
    int flags[MAX_THREADS]


cdef void run_route_chunk(void *context, int chunk, int thread) noexcept nogil:
    cdef RouteWork *work = <RouteWork *>context
    cdef int64_t links = work.job.pattern.size, moves = work.job.move_start[links]
    cdef int64_t first = chunk * NM_GROUP
    cdef nm_route_sums sums
    sums.hessian = work.sums + chunk * work.size
    sums.by_link = sums.hessian + work.job.parameters * work.job.parameters
    sums.by_move = sums.by_link + (links if work.job.scale else 0)
    sums.by_size_slope = sums.by_move + moves
    while first < work.job.lanes and not work.flags[thread] and goes_on(&work.watch, thread):
        work.flags[thread] = work.kernels.run_routes(work.job, first, &sums, work.workspace[thread])
        first += work.chunks * NM_GROUP


def run_routes(roads, costs, lanes, request, double[:, ::1] sums, Workspaces workspaces):
    """See `_kernels.routes` for the arguments. A row of `sums` is one chunk's: the Hessian, then
    the sums by link if there are scales, by move, and by size slope if there are sizes."""
    cdef nm_routes job = nm_routes(
        request.mode, pattern_of(roads.pattern), longs(roads.move_start), ints(roads.move_to),
        doubles(costs.utility), doubles(costs.scale), doubles(request.size),
        doubles(costs.size_slope), doubles(costs.guide), doubles(costs.log_factor),
        doubles(costs.factor), doubles(costs.weight),
        len(lanes), longs(lanes.stop_start), longs(lanes.trip_start), ints(lanes.stop),
        ints(lanes.origin), doubles(lanes.count), longs(lanes.step_start), ints(lanes.step),
        request.parameters, doubles(request.d_utility), doubles(request.d_size_slope),
        doubles(request.d_scale), doubles(request.by_trip), doubles(request.score),
        doubles(request.by_lane),
    )
    cdef int threads = max(1, min(thread_count(), sums.shape[0])), flags = 0, i
    cdef RouteWork work
    errors = []
    work.kernels, work.job, work.workspace = active, &job, workspaces.reserve(threads)
    work.sums, work.chunks, work.size = &sums[0, 0], sums.shape[0], sums.shape[1]
    work.watch = Watch(now(), 0, <void *>errors)
    for i in range(threads):
        work.flags[i] = 0
    with nogil:
        parallel(run_route_chunk, &work, work.chunks, threads)
    if errors:
        raise errors[0]
    for i in range(threads):
        flags |= work.flags[i]
    return flags
