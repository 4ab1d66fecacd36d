/* A person being solved, with a block of draws in the vector lanes. */

/* A few latent classes fill only one vector. BY_WIDTH calls f for the person's width. */
#define SIZED person *p, const int vectors
#define BY_WIDTH(f, p, ...) ((p)->narrow ? f(p, 1, ##__VA_ARGS__) : f(p, VECTORS, ##__VA_ARGS__))

#define CLOSED -1e30 /* the log of a weight of zero, which has to stay finite in the lanes */

enum { HELD = 16 }; /* nests whose scales are kept from one situation to the next */

/* An arc that can be taken. Nodes are the nests, then the rows. */
typedef struct {
    int64_t child;
    int32_t term, id;
    double a, b;
} edge;

typedef struct {
    const nm_job *job;
    const nm_panel *panel;
    nm_workspace *ws;
    int narrow, order; /* order: of the derivatives that are wanted */
    int64_t loaded;    /* blocks so far */

    /* By block. `curvature` is the lower triangle of d2log f by the coefficients. */
    lanes *z, *by_z, *curvature, *log_f, *slope; /* slope: by entry */
    lanes *by_level; /* the same as by_z, for the `levels` of b[column] that the person has met */
    int32_t levels;
    /* Logit: a product of denominators that log_f has yet to lose, and a bound on its log. */
    lanes *product;
    double product_size;

    /* The situation. `gap` is x less that of one row: a common part changes no probability. */
    int64_t situation, graph, nests, rows, first_row;
    const int32_t *scale;
    const double *y;
    double *gap;
    lanes *rest, *registers; /* (rows, outputs): the derivatives of the utility's rest */
    const double **held;

    int32_t held_scale[HELD]; /* by nest: the term that `mu` holds for this block, or -1 */
    edge *edge;
    int64_t *edge_start, *link_start, *edge_end, *edge_of_arc;
    uint8_t *open, *leads; /* by node: whether anything is available, or chosen, below it */
    /* By node. R is the log-probability of reaching the chosen row; v, w and omega are the
     * derivatives of log f in V, R and mu V. */
    lanes *V, *R, *v, *w, *omega, *mu, *per_mu;
    lanes *u, *P, *Q;    /* by edge: V + b; its probability; its part of R */
    lanes *dV, *dR, *dt; /* (nests or edges, coefficients): tangents */
    lanes *work;         /* (3, coefficients) */
    const vec **dz;      /* (coefficients): a forecast's tangent, or NULL where it is zero */
    lanes *dmu, *kept; /* a forecast's: by nest, the scale's tangent; by row, the utility's slope */
    struct {
        lanes *R, *v;
    } response[2];   /* by node, of V and F; and their derivatives in a parameter */
    double *hessian; /* the person's own, from a running shift */
    double *totals;  /* the job's sums: a Hessian, or forecasts by alternative */

    vec *cell, *moments; /* classes alone: a record for each distinct choice; sums over persons */
    uint8_t *solved;     /* by cell */
} person;

INLINE int64_t pairs_of(int64_t n) { return n * (n + 1) / 2; }

#define FOR_EDGES(p, k, e) for (int64_t e = (p)->edge_start[k]; e < (p)->edge_end[k]; e++)
#define FOR_PARTS(p, term, i)                                                                      \
    for (int32_t i = (p)->panel->term_start[term]; i < (p)->panel->term_start[(term) + 1]; i++)

/* sum = sum_j c[j step] x_j, on one strip. Skipping zeros pays only in a long sum. */
INLINE void combine_strip(const int vectors, vec *sum, const double *c, int64_t step, lanes *x,
                          int64_t count, int strip)
{
    IN_STRIP sum[i] = splat(0);
    for (int64_t j = 0; j < count; j++)
        if (count <= 12 || c[j * step] != 0) IN_STRIP sum[i] += c[j * step] * x[j][v];
}

INLINE void exp_lanes(const int vectors, vec *x)
{
    if (vectors == 1) x[0] = vexp_shifted(x[0]);
    for (int v = 0; v + 4 <= vectors; v += 4) vexp_four(x + v);
}

INLINE int all_below(const int vectors, const vec *x, double limit)
{
    bits below = ~(bits){0};
    EACH_VECTOR below &= (bits)(vabs(x[v]) < limit);
    for (int i = 0; i < LANES; i++)
        if (!below[i]) return 0;
    return 1;
}

INLINE void enter_situation(person *p, int64_t situation)
{
    const nm_graphs *g = &p->job->graphs;
    p->situation = situation;
    p->graph = g->of_situation[situation];
    p->nests = g->nest_start[p->graph + 1] - g->nest_start[p->graph];
    p->scale = g->nest_scale + g->nest_start[p->graph];
    p->first_row = p->panel->row_start[situation];
    p->rows = p->panel->row_start[situation + 1] - p->first_row;
    p->y = p->panel->y + situation * p->panel->y_stride;
}
