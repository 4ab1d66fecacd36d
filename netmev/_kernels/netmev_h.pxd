# Declarations of src_c/netmev.h, which documents them.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t

cdef extern from "netmev.h" nogil:
    enum: NM_TILE
    enum: NM_GROUP
    enum: NM_PAIRS_NO_MEMORY
    ctypedef enum nm_route_mode: pass
    ctypedef enum nm_mode: pass
    ctypedef enum nm_slope: pass
    ctypedef struct nm_workspace: pass

    ctypedef struct nm_rows:
        int64_t situations
        const int64_t *row_start
        const int64_t *offer_start
        const int32_t *offer_alternative

    ctypedef struct nm_program:
        const int32_t *code
        int32_t stop[3]
        int32_t once, registers, utility, available, dense, lookups, seconds
        const double *constant
        const double *const *column
        const int32_t *column_level
        const int32_t *output
        const int32_t *second_pair

    ctypedef struct nm_pattern:
        int64_t size
        const int64_t *start
        const int64_t *diagonal
        const int32_t *index

    ctypedef struct nm_survey:
        int64_t nests, alternatives
        const int64_t *edge_start
        const int32_t *child
        const int32_t *variable
        const double *a
        const double *b
        const int32_t *scale
        const int32_t *parents

    ctypedef struct nm_abreast:
        const int64_t *start
        const int32_t *row
        const double *a
        const double *b

    ctypedef struct nm_graphs:
        const int32_t *of_situation
        const int64_t *nest_start
        const int64_t *leaf_start
        const int32_t *nest_scale
        const int64_t *link_start
        const int32_t *link_child
        const int32_t *link_variable
        const double *link_a
        const double *link_b
        const int64_t *arc_start
        const int32_t *arc_parent
        const uint8_t *arc_row
        const int32_t *arc_variable
        const double *arc_a
        const double *arc_b
        int64_t tile_arcs
        const int32_t *nest_id
        const int32_t *link_id
        const int32_t *arc_id
        const int32_t *cycle_ends
        nm_pattern cycle_pattern
        nm_survey survey
        nm_abreast abreast

    ctypedef struct nm_cells:
        const int64_t *start
        const int32_t *row
        const double *weight
        const int64_t *arc_start

    ctypedef struct nm_variables:
        int32_t steady, live
        const double *value
        const double *varying
        const uint8_t *scaled
        const int32_t *chain_start
        const int32_t *chain_variable
        const double *chain_slope
        const double *cycle_factor
        int64_t cycle_stride

    ctypedef struct nm_walkers:
        const int64_t *start
        const uint64_t *key
        const uint64_t *nest_key
        const uint64_t *alternative_key
        int32_t by_halves
        int32_t *choice

    ctypedef struct nm_panel:
        const int64_t *start
        const int32_t *situation
        const int32_t *row
        const double *times
        int64_t rows, most_nests, most_nodes, most_arcs
        const int64_t *row_start
        const uint8_t *open
        int32_t alike, personal, is_logit, columns, coefficients
        const int32_t *cell
        int64_t cells, early_draws
        double *early
        const double *x
        nm_program rest
        const double *rest_x
        const int32_t *term_start
        const int32_t *term_coefficient
        const double *term_base
        const double *y
        int64_t y_stride
        const uint8_t *term_scaled
        int32_t slots
        const int32_t *slot_coefficient
        const int32_t *slot_variable
        const double *slot_x
        int32_t entries, seconds
        const int32_t *entry
        const int32_t *second
        int64_t draws
        double *loglikelihood
        double *score
        double *dispersion
        const double *frozen
        const double *weight
        int32_t forecast, tangents
        int64_t low, high
        const int32_t *alternative
        double *by_draw

    ctypedef struct nm_arena:
        char *block

    ctypedef enum nm_result:
        pass

    ctypedef struct nm_linear:
        nm_arena *kept
        int32_t flows
        nm_result result
        const double *direction

    ctypedef struct nm_job:
        nm_mode mode
        nm_rows rows
        nm_program program
        nm_graphs graphs
        nm_cells cells
        nm_variables variables
        int32_t renumber
        int64_t from_ "from"
        int64_t to
        double *out
        double *logsum
        double *offered
        double *by_varying
        int64_t alternatives
        const double *offset
        const double *weight
        const double *direction
        const double *d_varying
        const double *d_steady
        const int64_t *before
        double *d_logsum
        nm_slope slope
        nm_walkers walkers
        nm_panel panel
        double *by_cell
        nm_linear linear

    ctypedef struct nm_sums:
        double *loglikelihood
        double *gradient
        double *hessian
        double *by_alternative

    ctypedef struct nm_routes:
        nm_route_mode mode
        nm_pattern pattern
        const int64_t *move_start
        const int32_t *move_from
        const int32_t *move_to
        const double *utility
        const double *scale
        const double *size
        const double *size_slope
        const double *guide
        const double *log_factor
        const double *factor
        const double *weight
        int64_t lanes
        const int64_t *stop_start
        const int64_t *trip_start
        const int32_t *stop
        const int32_t *origin
        const double *count
        const int64_t *step_start
        const int32_t *step
        const int64_t *halt_start
        const int32_t *halt
        const int64_t *route_count
        const int32_t *route
        double gaps
        double *kept
        int64_t parameters
        const double *d_utility
        const double *d_size_slope
        const double *d_scale
        double *by_trip
        double *score
        double *by_lane

    ctypedef struct nm_route_sums:
        double *by_move
        double *by_size_slope
        double *by_link
        double *hessian

    ctypedef struct nm_routes_toward:
        int64_t links
        const int64_t *move_start
        const int64_t *entry_start
        const int32_t *move_to
        const int32_t *entry_from
        const double *move_cost
        const double *entry_cost
        const int64_t *place_start
        const int32_t *place_link
        const int32_t *goal
        const int64_t *stop_start
        const int64_t *trip_start
        const int32_t *stop
        const int32_t *origin
        int64_t *route_count
        int32_t *route

    ctypedef struct nm_fronts:
        int64_t fronts
        const int64_t *pivot_start
        const int64_t *border_start
        const int64_t *child_start
        const int64_t *edge_start
        const int32_t *border
        const int32_t *child
        const int32_t *subtree
        const int32_t *edge_row
        const int32_t *edge_column
        int64_t stages
        const int64_t *stage_start
        const int64_t *task

    ctypedef struct nm_pairs:
        nm_fronts tree
        const double *utility
        const int64_t *origin_start
        const int64_t *destination_start
        const int32_t *origin
        const int32_t *destination
        const int64_t *pair_start
        const int32_t *pair_destination
        double *by_pair
        const double *weight
        double *by_edge

    ctypedef void (*nm_body)(void *, int, int) noexcept nogil
    ctypedef void (*nm_parallel)(nm_body, void *, int, int) noexcept nogil

    ctypedef struct nm_sobol:
        int64_t units, count
        const uint32_t *point
        const uint32_t *shift
        float *out

    enum: NM_MOST_CENTRED

    ctypedef struct nm_move:
        int64_t units, classes, dimensions, count, owners
        const float *e
        const float *mean
        const float *skew
        const float *tail
        const float *axes
        float *out
        int64_t stride

    ctypedef struct nm_kernels:
        const char *name
        int lanes
        nm_workspace *(*workspace_new)() noexcept nogil
        void (*workspace_free)(nm_workspace *) noexcept nogil
        void (*apply)(int, int64_t, double *, const double **, int) noexcept nogil
        void (*normal_quantiles)(int64_t, const double *, float *) noexcept nogil
        void (*sobol_normals)(const nm_sobol *, int, nm_parallel) noexcept nogil
        void (*move_draws)(const nm_move *, int, nm_parallel) noexcept nogil
        int (*run)(const nm_job *, int64_t, int64_t, nm_sums *, nm_workspace *) noexcept nogil
        int (*run_split)(
            const nm_job *, int64_t, nm_sums *, nm_workspace **, int, nm_parallel
        ) noexcept nogil
        int (*run_routes)(const nm_routes *, int64_t, nm_route_sums *, nm_workspace *) noexcept nogil
        int64_t (*run_pairs)(const nm_pairs *, int, nm_parallel) noexcept nogil

    ctypedef struct nm_network:
        int64_t nests
        const int64_t *start
        const int32_t *parent

    ctypedef struct nm_pruned:
        int64_t nests, links, arcs
        int64_t *nest_start
        int64_t *link_start
        int64_t *arc_start
        int32_t *nest_id
        int32_t *link_child
        int32_t *link_id
        int32_t *arc_parent
        int32_t *arc_id
        uint8_t *arc_row

    ctypedef struct nm_polyhedron:
        int64_t rows
        const int64_t *start
        const int32_t *index
        const double *value
        const double *floor

    int nm_project(const nm_polyhedron *, double, int64_t, double *, double *)
    ctypedef struct nm_owners:
        int64_t rows
        const int32_t *start
        const int32_t *item
        const int32_t *pair
        const double *p
        const double *margin
        const double *cost

    void nm_sum_margins(const nm_owners *, double *)
    int64_t nm_profit_slopes(const nm_owners *, const double *, const double *, double *)
    int64_t nm_padded(int64_t)
    const nm_kernels *nm_supported_kernels(int)
    int nm_prune(const nm_network *, int64_t, const int64_t *, const int32_t *, int, nm_pruned *)
    int nm_has_leading_zero(int64_t, const uint8_t *, uint8_t)
    void nm_hash_runs(int64_t, const int64_t *, const char *, int64_t, uint64_t *)
    void nm_check_runs(int64_t, const int64_t *, const char *, int64_t, int64_t *)
    int32_t *nm_fill(const nm_pattern *, int64_t *, int64_t *)
    int64_t nm_factorise(const nm_pattern *, int64_t, double *)
    int nm_toward(const nm_routes_toward *, int64_t, int64_t)
    int64_t nm_find_fronts(const nm_pattern *, int32_t *, int32_t *, int32_t *)
    void nm_list_borders(
        const nm_pattern *, const int32_t *, const int32_t *, const int64_t *, int64_t *, int32_t *
    )
    void nm_substitute(const nm_pattern *, const double *, double *)
    void nm_sweep(int64_t, const int64_t *, const int32_t *, const double *, int, int64_t, double *)
