/* The state of a situation being solved, and the memory that a thread reuses for it. */
#ifndef NETMEV_WORKSPACE_H
#define NETMEV_WORKSPACE_H

#include <stdlib.h>

#include "netmev.h"
#include "simd.h"
#include "system.h"

#ifdef __SANITIZE_ADDRESS__ /* which would otherwise see an arena as one array */
#include <sanitizer/asan_interface.h>
#define FENCE 64
#else
#define FENCE 0
#endif

#define MAX_SPANS 32
#define MAX_STREAMS 12

/* Memory handed out in order and taken back all at once. Lay it out twice: if the first time
 * overruns, `arena_fits` grows the block and asks for another. */
typedef nm_arena arena;

INLINE void *take_bytes(arena *memory, size_t bytes)
{
    const size_t at = memory->used, size = (bytes + 127) & ~(size_t)63; /* a vector to spare */
    memory->used += size + FENCE;
    if (memory->used > memory->size) return NULL;
#if FENCE
    ASAN_UNPOISON_MEMORY_REGION(memory->block + at, size);
    ASAN_POISON_MEMORY_REGION(memory->block + at + size, FENCE);
#endif
    return memory->block + at;
}
#define take(memory, type, n) ((type *)take_bytes(memory, (size_t)(n) * sizeof(type)))

static int arena_fits(arena *memory)
{
    size_t wanted = memory->used;
    memory->used = memory->failed = 0;
    if (wanted <= memory->size) return 1;
    nm_release(memory->block);
    memory->size = (wanted + wanted / 4 + 63) & ~(size_t)63;
    memory->block = nm_allocate(memory->size);
    if (!memory->block) memory->size = 0, memory->failed = 1;
    return memory->failed;
}

/* Up to NM_TILE rows of one situation, with the arcs into them.
 *
 * A row's *record* holds what the derivatives need, side by side:
 *     dense dU | U | 1 | padding to `width` | lookup dU | lookup variables | second derivatives
 * U and the dense dU are measured from those of one chosen row. That changes no probability,
 * and keeps second moments from cancelling. An unavailable row's record is zero. */
typedef struct {
    int64_t situation, first; /* what is loaded */
    int rows, offered;
    double *U, *record;
    double *dU;                 /* a tangent's direction */
    const double *slope;        /* the program's first derivative, or ones */
    const int32_t *alternative; /* (rows) */
    int64_t arcs;
    const int64_t *arc_start; /* (rows + 1), counted from the start of all graphs */
    const int32_t *parent, *variable;
    const uint8_t *row;
    const double *a, *b;
    double *own_a, *own_b, *p;
    uint8_t *owner; /* by arc into some cells: which of them */
    int summed;     /* its records will be summed, which leaves more time to fetch the streams */
    int streams; /* the columns that the program read in place, and whose next tile it will want */
    const double *stream[MAX_STREAMS];
} tile;

struct nm_workspace {
    arena for_job, for_situation, for_reach;
    int flags;
    /* The program's registers, which hold rows [batch_from, batch_to) of all situations. */
    const double **reg, **field;
    double *storage, *zeros, *ones;
    int64_t batch_from, batch_to, batch_limit;
    int batch_order, slopes_only; /* the derivatives that they have; whether they lack U */
    uint8_t *for_slopes;          /* (instructions): whether the derivatives need it */
    const double **slope;         /* the program's outputs on a tile */
    tile tile;
    int32_t *local; /* (live): a variable's place in the situation's Hessian, or -1 */
    int32_t *touched;
};

typedef struct {
    double mu, shift; /* exponents under the nest are measured from `shift` */
} nest_scale;

/* The probability of getting from an ancestor to a nest. */
typedef struct {
    int64_t nest;
    double probability;
} reach;

/* An arc as a walker sees it. `to` is a nest, or -1 - alternative. */
typedef struct {
    uint64_t key;
    double P;
    int64_t to;
} branch;

/* The tangents of the sweeps over the nests, in some columns: see hessian_nests.c. */
typedef struct {
    int64_t first;                  /* the place of the first column's variable */
    const double *G;                /* (nests, stride) */
    double *dW, *dV, *dc, *dw, *dv; /* (nests, columns); dv follows dc */
    double *H, *work;               /* (places, columns), and one more row */
} sweep;

/* A nest's B or G in one variable, and where its row of dc or of dv is, from the start of dc. */
typedef struct {
    int64_t row;
    double factor;
} entry;

/* What one thread sums over a run of tiles. Matrices over variables have `stride` columns. */
typedef struct {
    int64_t first, last, cell_first, cell_last, offered;
    nest_scale *scale;
    int plain;        /* no exponent needed a shift */
    double *moment;   /* (nests, moments): sum_j exp(y - shift) record_j */
    double *moment_b; /* (nests): the same sum of b */
    double loglikelihood, lost;
    double *w, *by_scale;  /* (nests): choices through the nest; dLL/dmu */
    double *gradient;      /* (live) */
    double *second_moment; /* (nests, 2, width): sum_j P record_j, and with P u */
    double *ub_moment;     /* (nests): sum_j P u b */
    double *square;        /* (dense, width) */
    double *G, *B, *H; /* (nests, stride) twice; (stride, stride), or a product's (live, stride) */
    couple *factor;    /* (nests): see find_factors */
    double *mean_uu, *diagonal, *spread; /* (nests), (live) or NULL, (slots, 4) */
    sweep sweep;
} span;

/* How the rows under a nest respond to a product's directions. */
typedef struct {
    vec level, tilt, gain;
} response;

typedef struct abreast abreast;

typedef struct {
    const nm_job *job;
    nm_workspace **workspace;
    nm_parallel parallel;
    int threads;
    const abreast *abreast; /* or NULL; holds the sums over the alternatives, in `lane` */
    int lane;

    int64_t index, rows, cells, nests, links, arcs;
    int order, program_order;   /* of the derivatives in records, and in registers */
    int width, record, moments; /* doubles in a record's dense part, in all of it, and summed */
    int keeps;                  /* whether it takes the gradient without records; see rows.c */
    double *center;             /* (record) */
    const int64_t *arc_start, *link_start;
    const int32_t *scale_variable, *link_child, *link_variable;

    /* By nest. W = mu V, L = log F and c = L - W; omega = dLL/dW and v = dLL/dV. */
    nest_scale *scale;
    double *W, *V, *L, *c, *omega, *v, *spare;
    couple *pull; /* omega mu and omega mu^2 */
    /* By link: y = a + mu u, P, r (its part of the child's flow), w and dLL/dy. */
    double *link_u, *link_y, *link_P, *link_r, *link_w, *link_adjoint;
    /* By cell, and by arc into a cell. */
    const int32_t *cell_row;
    const double *cell_weight;
    int64_t *cell_start;
    int32_t *cell_parent, *cell_variable;
    double *cell_record, *cell_y, *cell_u;

    /* Without records, the first pass keeps U by row and P by arc; or else these are NULL. */
    double *U, *P, *cell_z;
    /* For products: F, sum P u and sum P u^2 by nest; dLL/dU by row, if U has second derivatives.
     */
    double *F, *mean_u, *mean_uu, *z;
    double *varying_direction; /* (live - steady, LANES) */
    vec *dU, *dmu, *cell_dz;
    response *response;

    /* The Hessian's variables; and for hessian_blocks.c, sums over pairs of nests and lists by
     * place. */
    int32_t *local, *touched;
    int64_t used, stride;
    int32_t (*cell_places)[2]; /* by arc into a cell: its scale's and its variable's */
    double *pairs;
    entry *entry, **entry_end;

    /* Forecasts. A tangent keeps dW and dc in these vectors; d is the elasticities' diagonal. */
    nm_sums *sums;
    double *tangent_W, *tangent_c, *d;
    int64_t *reach_start, *reach_end, *listed_at, *child_start;
    reach *reach;
    branch *branch;

    int spans;
    span span[MAX_SPANS];
} situation;

INLINE double variable_value(const situation *s, int32_t v)
{
    const nm_variables *variables = &s->job->variables;
    if (v < variables->steady || v >= variables->live) return variables->value[v];
    return variables->varying[(v - variables->steady) * s->job->rows.situations + s->index];
}

INLINE int is_live(const situation *s, int32_t v) { return v >= 0 && v < s->job->variables.live; }

INLINE int has_cells(const nm_job *job)
{
    return job->mode <= NM_SCORES || job->mode >= NM_LINEARISE;
}

INLINE void each_span(situation *s, nm_body body)
{
    if (s->spans > 1) s->parallel(body, s, s->spans, s->threads);
    else body(s, 0, 0);
}

/* A kept U is -0 where the row is unavailable, and nowhere else, so that P u is 0 there. */
INLINE int is_closed(double U)
{
    uint64_t word;
    memcpy(&word, &U, sizeof word);
    return word == (uint64_t)1 << 63;
}

INLINE const double *direction_of(const situation *s, int32_t v)
{
    const int32_t steady = s->job->variables.steady;
    return v < steady ? s->job->linear.direction + (int64_t)v * LANES
                      : s->varying_direction + (int64_t)(v - steady) * LANES;
}

/* A live variable's row in the situation's Hessian, or in a product; -1 for any other. */
INLINE int32_t place(situation *s, int32_t v)
{
    if (!is_live(s, v)) return -1;
    if (s->job->mode == NM_PRODUCT) return v;
    if (s->local[v] < 0) {
        s->touched[s->used] = v;
        s->local[v] = (int32_t)s->used++;
    }
    return s->local[v];
}

/* A variable's change along the job's direction. */
INLINE double variable_tangent(const situation *s, int32_t v)
{
    const nm_variables *variables = &s->job->variables;
    if (!s->job->d_varying || v >= variables->live) return 0;
    if (v < variables->steady) return s->job->d_steady ? s->job->d_steady[v] : 0;
    return s->job->d_varying[(v - variables->steady) * s->job->rows.situations + s->index];
}

/* Adds an arc's variable to its a or b. A weight of zero goes in a, so that b stays finite. */
INLINE void add_arc_variable(const situation *s, int32_t v, double *a, double *b)
{
    double x = variable_value(s, v);
    *(s->job->variables.scaled[v] && x > -INFINITY ? b : a) += x;
}

/* dy/d(the arc's variable), and the derivative of that in mu. */
INLINE double arc_slope(const situation *s, int32_t v, double mu)
{
    return s->job->variables.scaled[v] ? mu : 1.0;
}
INLINE double arc_twist(const situation *s, int32_t v) { return s->job->variables.scaled[v]; }

/* dy of an arc out of nest k, given its child's dV, its u = V + b and its variable. */
INLINE double arc_tangent(const situation *s, int64_t k, double dV, double u, int32_t v)
{
    const double mu = s->scale[k].mu;
    if (!s->job->d_varying || u == -INFINITY) return mu * dV;
    return mu * dV + u * variable_tangent(s, s->scale_variable[k]) +
           (v < 0 ? 0 : arc_slope(s, v, mu) * variable_tangent(s, v));
}

/* Neumaier's sum: near the optimum, steps change the last digits of the log-likelihood. */
INLINE void add_exactly(double *sum, double *lost, double x)
{
    double next = *sum + x;
    if (isfinite(next)) *lost += fabs(*sum) >= fabs(x) ? (*sum - next) + x : (x - next) + *sum;
    *sum = next;
}

#endif
