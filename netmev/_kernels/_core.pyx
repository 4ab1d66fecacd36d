"""Passes buffers to the C kernels and spreads their work over threads. Checks nothing."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free

import numpy as np

from .netmev_h cimport *

cdef extern from "system.h" nogil:
    void nm_release(void *block)
    double nm_seconds()
    unsigned short nm_rounding()
    void nm_set_rounding(unsigned short word)

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define HAS_OPENMP 1
    #else
    #define omp_get_max_threads() 1
    #define HAS_OPENMP 0
    #endif
    """
    int omp_get_max_threads() nogil
    const int HAS_OPENMP

cdef enum:
    MAX_THREADS = 256

cdef const nm_kernels *active = nm_supported_kernels(0)
cdef bint forked = False
cdef int most_threads = MAX_THREADS

TILE = NM_TILE
OPENMP = bool(HAS_OPENMP)


def instruction_sets():
    return [nm_supported_kernels(i).name.decode() for i in range(8) if nm_supported_kernels(i)]


def instruction_set():
    return active.name.decode()


def lanes():
    return active.lanes


def select_instruction_set(name):
    global active
    active = nm_supported_kernels(instruction_sets().index(name))


def thread_count():
    return 1 if forked else min(omp_get_max_threads(), most_threads)


def limit_threads(double cores):
    """To the whole cores in a quota: a thread that is made to wait holds up all the others."""
    global most_threads
    most_threads = <int>max(1, min(cores, MAX_THREADS))


def mark_forked():
    """libgomp's pool does not survive a fork, so a forked child must not enter it."""
    global forked
    forked = True


# The start of a buffer. None gives NULL; the caller keeps the array alive.

cdef double *doubles(const double[::1] x):
    with cython.boundscheck(False):
        return NULL if x is None else <double *>&x[0]


cdef int64_t *longs(const int64_t[::1] x):
    with cython.boundscheck(False):
        return NULL if x is None else <int64_t *>&x[0]


cdef int32_t *ints(const int32_t[::1] x):
    with cython.boundscheck(False):
        return NULL if x is None else <int32_t *>&x[0]


cdef uint8_t *octets(const uint8_t[::1] x):
    with cython.boundscheck(False):
        return NULL if x is None else <uint8_t *>&x[0]


cdef uint64_t *hashes(x):
    return <uint64_t *>longs(x.view(np.int64))


def apply(int op, operands, double[::1] out):
    """out = op(*operands). An operand is as long as `out`, or one number."""
    cdef const double *pointer[3]
    cdef int scalars = 0, k
    for k in range(3):
        operand = operands[min(k, len(operands) - 1)]
        pointer[k] = doubles(operand)
        scalars |= (len(operand) == 1) << k
    if out.shape[0]:
        with nogil:
            active.apply(op, out.shape[0], &out[0], pointer, scalars)


def normal_quantiles(const double[::1] u, float[::1] out):
    if out.shape[0]:
        with nogil:
            active.normal_quantiles(out.shape[0], &u[0], &out[0])


def hash_runs(start, column, out):
    items = column.view(np.uint8)
    nm_hash_runs(len(out), longs(start), <char *>octets(items), column.itemsize, hashes(out))


def check_runs(start, column, leader):
    items = column.view(np.uint8)
    nm_check_runs(len(leader), longs(start), <char *>octets(items), column.itemsize, longs(leader))


def has_leading_zero(text, uint8_t delimiter):
    return bool(nm_has_leading_zero(len(text), octets(text), delimiter))


def sweep(start, child, p, bint transpose, double[:, ::1] x):
    """Solves (I - P) x = x or its transpose in place."""
    if x.shape[0] and x.shape[1]:
        nm_sweep(x.shape[0], longs(start), ints(child), doubles(p), transpose, x.shape[1], &x[0, 0])


def project(start, index, value, floor, double tolerance, int64_t sweeps, x, push):
    cdef nm_polyhedron p = nm_polyhedron(
        len(floor), longs(start), ints(index), doubles(value), doubles(floor)
    )
    return bool(nm_project(&p, tolerance, sweeps, doubles(x), doubles(push)))


def prune(int64_t nests, start, parent, leaf_start, leaf_node, require_bytes):
    """The arrays of `nm_pruned`, by name. `require_bytes` is told their size first."""
    cdef nm_network network = nm_network(nests, longs(start), ints(parent))
    cdef nm_pruned out
    cdef int64_t graphs = len(leaf_start) - 1
    if nm_prune(&network, graphs, longs(leaf_start), ints(leaf_node), 0, &out):
        raise MemoryError
    require_bytes(13 * out.arcs + 28 * out.links + 16 * out.nests)
    arrays = {
        "nest_start": np.empty(graphs + 1, np.int64),
        "link_start": np.empty(out.nests + 1, np.int64),
        "arc_start": np.empty(len(leaf_node) + 1, np.int64),
        "nest_id": np.empty(out.nests, np.int32),
        "link_child": np.empty(out.links, np.int32),
        "link_id": np.empty(out.links, np.int32),
        "arc_parent": np.empty(out.arcs, np.int32),
        "arc_id": np.empty(out.arcs, np.int32),
        "arc_row": np.empty(out.arcs, np.uint8),
    }
    out.nest_start = longs(arrays["nest_start"])
    out.link_start = longs(arrays["link_start"])
    out.arc_start = longs(arrays["arc_start"])
    out.nest_id = ints(arrays["nest_id"])
    out.link_child = ints(arrays["link_child"])
    out.link_id = ints(arrays["link_id"])
    out.arc_parent = ints(arrays["arc_parent"])
    out.arc_id = ints(arrays["arc_id"])
    out.arc_row = octets(arrays["arc_row"])
    if nm_prune(&network, graphs, longs(leaf_start), ints(leaf_node), 1, &out):
        raise MemoryError
    return arrays


cdef void parallel(nm_body body, void *context, int count, int threads) noexcept nogil:
    cdef int i
    if threads == 1:
        for i in range(count):
            body(context, i, 0)
        return
    cdef unsigned short rounding = nm_rounding()
    for i in prange(count, num_threads=threads, schedule="dynamic"):
        nm_set_rounding(rounding)
        body(context, i, threadid())


cdef struct Watch:  # for Ctrl-C
    double polled
    int stop
    void *errors  # a list


cdef void check_signals(Watch *watch) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<list>watch.errors).append(error)
        watch.stop = 1


cdef bint goes_on(Watch *watch, int thread) noexcept nogil:
    if thread == 0 and nm_seconds() - watch.polled > 0.05:
        check_signals(watch)
        watch.polled = nm_seconds()
    return not watch.stop


cdef struct Work:
    const nm_kernels *kernels
    const nm_job *job
    nm_workspace **workspace
    const int64_t *task         # (tasks, 2): first and last situation
    const int64_t *chunk_start  # (chunks + 1), into the tasks
    double *sums                # (chunks, size)
    int64_t size
    int *flags                  # (threads)
    Watch watch


cdef nm_sums sums_of(const Work *work, int chunk) noexcept nogil:
    cdef double *at = work.sums + chunk * work.size
    cdef double *rest = at + 8 + nm_padded(work.job.variables.live)
    return nm_sums(at, at + 8, rest, rest)


cdef void run_chunk(void *context, int chunk, int thread) noexcept nogil:
    cdef Work *work = <Work *>context
    cdef nm_sums sums = sums_of(work, chunk)
    cdef int64_t task
    for task in range(work.chunk_start[chunk], work.chunk_start[chunk + 1]):
        if not goes_on(&work.watch, thread):
            return
        work.flags[thread] |= work.kernels.run(
            work.job, work.task[2 * task], work.task[2 * task + 1], &sums, work.workspace[thread]
        )


cdef class Workspaces:
    """Memory for each thread, kept between jobs. One job uses it at a time."""

    cdef nm_workspace *space[MAX_THREADS]

    cdef nm_workspace **reserve(self, int threads) except NULL:
        for i in range(threads):
            if not self.space[i]:
                self.space[i] = active.workspace_new()
            if not self.space[i]:
                raise MemoryError
        return self.space

    def __dealloc__(self):
        for i in range(MAX_THREADS):
            active.workspace_free(self.space[i])


cdef class Kept:
    """Memory in which the kernels keep each situation's solution, for products at that point."""

    cdef nm_arena *arena
    cdef int64_t situations

    def __cinit__(self, int64_t situations):
        self.arena = <nm_arena *>calloc(situations, sizeof(nm_arena))
        if not self.arena:
            raise MemoryError
        self.situations = situations

    def __dealloc__(self):
        for i in range(self.situations):
            nm_release(self.arena[i].block)
        free(self.arena)


cdef void fill_program(nm_program *p, program) except *:
    """All but its columns."""
    p.code, p.stop, p.registers = ints(program.code), program.stop, program.registers
    p.constant, p.once = doubles(program.constant), program.once
    p.column_level = ints(program.column_level)
    p.utility, p.available = program.utility, program.available
    p.dense, p.lookups, p.seconds = program.dense, program.lookups, program.seconds
    p.output, p.second_pair = ints(program.output), ints(program.second_pair)


include "panel.pxi"


cdef class Problem:
    """The parts of a job that never change. See `_kernels.tables` for the arguments."""

    cdef nm_job job
    cdef object held, addresses, inputs

    def __init__(self, rows, program, graphs=None, cells=None):
        cdef nm_graphs *g = &self.job.graphs
        self.addresses = np.array([x.ctypes.data for x in program.column], np.int64)
        self.held, self.inputs = (rows, program, graphs, cells), program.inputs
        self.job.rows = nm_rows(
            len(rows.offer_start), longs(rows.row_start), longs(rows.offer_start),
            ints(rows.offer_alternative),
        )
        fill_program(&self.job.program, program)
        if cells is not None:
            self.job.cells = nm_cells(
                longs(cells.start), ints(cells.row), doubles(cells.weight), longs(cells.arc_start)
            )
        if graphs is None:
            return
        g.of_situation, g.nest_scale = ints(graphs.of_situation), ints(graphs.nest_scale)
        g.nest_start, g.leaf_start = longs(graphs.nest_start), longs(graphs.leaf_start)
        g.link_start, g.link_child = longs(graphs.link_start), ints(graphs.link_child)
        g.link_variable = ints(graphs.link_variable)
        g.link_a, g.link_b = doubles(graphs.link_a), doubles(graphs.link_b)
        g.arc_start, g.arc_parent = longs(graphs.arc_start), ints(graphs.arc_parent)
        g.arc_row, g.arc_variable = octets(graphs.arc_row), ints(graphs.arc_variable)
        g.arc_a, g.arc_b = doubles(graphs.arc_a), doubles(graphs.arc_b)
        g.tile_arcs, g.nest_id = graphs.tile_arcs, ints(graphs.nest_id)
        g.link_id, g.arc_id = ints(graphs.link_id), ints(graphs.arc_id)
        if graphs.cycle_ends is not None:
            g.cycle_ends = ints(graphs.cycle_ends)
            g.cycle_pattern = pattern_of(graphs.cycle_pattern)
        if (survey := graphs.survey) is not None:
            g.survey = nm_survey(
                len(survey.scale), survey.alternatives, longs(survey.edge_start),
                ints(survey.child), ints(survey.variable), doubles(survey.a), doubles(survey.b),
                ints(survey.scale), ints(survey.parents),
            )
        if (arcs := graphs.abreast) is not None:
            g.abreast = nm_abreast(longs(arcs.start), ints(arcs.row), doubles(arcs.a), doubles(arcs.b))

    def run(self, request, variables, schedule, double[:, ::1] sums, Workspaces workspaces):
        """Runs the chunks side by side, then each large situation on every thread.

        A row of `sums` is one chunk's: 8 doubles for the log-likelihood, the gradient padded to
        a multiple of 8, then the Hessian or the sums by alternative. Returns the flags raised.
        """
        cdef nm_job job = self.job
        addresses = self.addresses.copy() if self.inputs else self.addresses
        for key, place in self.inputs.items():
            if key in variables.inputs:
                addresses[place] = variables.inputs[key].ctypes.data
        job.program.column = <const double *const *>longs(addresses)
        job.mode, job.renumber = request.mode, request.renumber
        job.from_, job.to = request.first, request.last
        job.out, job.logsum = doubles(request.out), doubles(request.logsum)
        job.offered, job.by_varying = doubles(request.offered), doubles(request.by_varying)
        job.alternatives, job.slope = request.alternatives, request.slope
        job.offset, job.weight = doubles(request.offset), doubles(request.weight)
        job.direction, job.d_varying = doubles(request.direction), doubles(request.d_varying)
        job.d_steady, job.before = doubles(request.d_steady), longs(request.before)
        job.d_logsum, job.by_cell = doubles(request.d_logsum), doubles(request.by_cell)
        if (linear := request.linear) is not None:
            job.linear = nm_linear(NULL, linear.flows, linear.result, doubles(linear.direction))
            if linear.kept is not None:
                job.linear.kept = (<Kept?>linear.kept).arena
        if request.panel is not None:
            fill_panel(&job.panel, request.panel)
        if (walkers := request.walkers) is not None:
            job.walkers = nm_walkers(
                longs(walkers.start), hashes(walkers.key), hashes(walkers.nest_key),
                hashes(walkers.alternative_key), walkers.by_halves, ints(walkers.choice),
            )
        job.variables = nm_variables(
            variables.steady, variables.live, doubles(variables.value), doubles(variables.varying),
            octets(variables.scaled), ints(variables.chain_start), ints(variables.chain_variable),
            doubles(variables.chain_slope), doubles(variables.cycle_factor), variables.cycle_stride,
        )
        cdef int threads = thread_count(), chunks = len(schedule.chunk_start) - 1, flags = 0, i
        cdef int64_t situation
        cdef nm_sums first
        errors = []
        cdef Work work = Work(
            active, &job, workspaces.reserve(threads), longs(schedule.task),
            longs(schedule.chunk_start), &sums[0, 0], sums.shape[1],
            <int *>calloc(threads, sizeof(int)), Watch(nm_seconds(), 0, <void *>errors),
        )
        if not work.flags:
            raise MemoryError
        with nogil:
            parallel(run_chunk, &work, chunks, max(1, min(threads, chunks)))
            for i in range(threads):
                flags |= work.flags[i]
            free(work.flags)
        if errors:
            raise errors[0]
        first = sums_of(&work, 0)
        for situation in schedule.alone:
            PyErr_CheckSignals()
            with nogil:
                flags |= work.kernels.run_split(
                    &job, situation, &first, work.workspace, threads, parallel
                )
        return flags


include "draws.pxi"
include "factors.pxi"
include "markets.pxi"
include "routes.pxi"
