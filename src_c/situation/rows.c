/* The gradient's second pass, for slopes that sums by nest cannot carry. The first pass has kept
 * each arc's exponential, so this one takes none:
 *
 *     z_j = dLL/dU_j = sum_k mu_k (w_kj + omega_k P_kj),      gradient = sum_j z_j dU_j
 *
 * It leaves P by arc, on which product.c works.
 */

/* A tile's arcs and alternatives, without its utilities. */
static tile *load_outline(const situation *s, nm_workspace *ws, int64_t first)
{
    tile *t = &ws->tile;
    t->situation = -1;
    t->first = first;
    t->rows = (int)MIN(NM_TILE, s->rows - first);
    t->alternative = s->job->rows.offer_alternative + s->job->rows.offer_start[s->index] + first;
    load_arcs(s, t);
    return t;
}

INLINE double *kept_P(const situation *s, const tile *t)
{
    return s->P + (t->arc_start[0] - s->arc_start[0]);
}

/* Runs i over the arcs into row r of a tile, and leaves it at those of the next row. Sums by row
 * then stay in registers. */
#define FOR_ROW_ARCS(t, r, i)                                                                      \
    for (const int64_t end_ = (t).arc_start[(r) + 1] - (t).arc_start[0]; i < end_; i++)

/* Whether its rows seem to have equally many arcs, give or take an outside good. If not, that loop
 * would mispredict each end. */
INLINE int has_even_rows(const tile *t) { return (t->arcs + 2) % t->rows <= 4; }

/* The program's outputs on a tile: the dense slopes, the lookups', their variables, the seconds. */
static const double *const *load_slopes(const situation *s, nm_workspace *ws, const tile *t)
{
    const nm_program *program = &s->job->program;
    const int offset = fetch_slopes(s->job, ws, s->program_order, s->index, t->first, t->rows);
    const int count =
        program->dense + 2 * program->lookups + (s->program_order == 2) * program->seconds;
    for (int f = 0; f < count; f++) ws->slope[f] = ws->reg[program->output[f]] + offset;
    return ws->slope;
}

/* The live variable that a lookup names, or -1. A missing level is NaN. */
INLINE int32_t live_variable(double v, double live) { return v >= 0 && v < live ? (int32_t)v : -1; }

/* sum z (x - center). Where z is 0 the row may be unavailable, and x anything. */
static double centred_dot(const double *z, const double *x, double center, int n)
{
    vec sum[2] = {0};
    int i = 0;
    for (; i + 2 * LANES <= n; i += 2 * LANES)
        for (int h = 0; h < 2; h++) {
            const vec weight = load(z + i + h * LANES);
            sum[h] += weight * pick(weight != 0.0, load(x + i + h * LANES) - center, splat(0));
        }
    double total = 0;
    for (; i < n; i++) total += z[i] != 0 ? z[i] * (x[i] - center) : 0;
    for (i = 0; i < LANES; i++) total += sum[0][i] + sum[1][i];
    return total;
}

static void add_slopes(const situation *s, double *gradient, const double *const *slope,
                       const double *z, int rows)
{
    const int dense = s->job->program.dense, lookups = s->job->program.lookups;
    const double live = s->job->variables.live;
    for (int f = 0; f < dense; f++) gradient[f] += centred_dot(z, slope[f], s->center[f], rows);
    for (int f = dense; f < dense + lookups; f++) {
        const double *x = slope[f], *variable = slope[f + lookups];
        for (int i = 0; i < rows; i++) {
            const int32_t v = live_variable(variable[i], live);
            if (v >= 0 && z[i] != 0) gradient[v] += z[i] * x[i];
        }
    }
}

/* Turns the kept exponentials into P, and sums omega P mu by row. */
static void pull_rows(const situation *s, const span *part, const tile *from, double *z)
{
    const tile t = *from;
    const couple *factor = part->factor;
    double *P = kept_P(s, from);
    clear(z, t.rows);
#pragma GCC unroll 2
    for (int64_t i = 0; i < t.arcs; i++) {
        const couple both = P[i] * factor[t.parent[i]];
        P[i] = both[0];
        z[t.row[i]] += both[1];
    }
    for (int64_t i = 0; t.variable && i < t.arcs; i++) {
        const int32_t k = t.parent[i], v = t.variable[i];
        if (is_live(s, v))
            part->gradient[v] += s->omega[k] * P[i] * arc_slope(s, v, s->scale[k].mu);
    }
}

/* By nest: what turns a kept exponential into P, and into omega P mu. If the first pass had to
 * move its shifts, it kept nothing of use, and P is taken afresh. */
static void find_factors(const situation *s, span *part)
{
    double *to_P = (double *)part->factor;
    for (int64_t k = 0; k < s->nests; k++) /* a nest beyond the range has nothing in this span */
        to_P[k] = part->plain ? MIN(-s->scale[k].shift, 2 * PLAIN_RANGE) : 0;
    exp_in_place(to_P, s->nests);
    for (int64_t k = s->nests - 1; k >= 0; k--)
        part->factor[k] = to_P[k] * (couple){1, s->pull[k][0]};
}

static void linearise_tile(const situation *, span *, const tile *, const double *const *slope,
                           const double *z);
static void begin_linearising(const situation *, span *);

static void pass_over_rows(void *context, int index, int thread)
{
    situation *s = context;
    span *part = s->span + index;
    nm_workspace *ws = s->workspace[thread];
    const int linearising = s->job->mode != NM_GRADIENT;
    int64_t cell = part->cell_first;
    double z[NM_TILE];
    find_factors(s, part);
    if (linearising) begin_linearising(s, part);
    for (int64_t first = part->first; first < part->last; first += NM_TILE) {
        const tile *t = part->plain ? load_outline(s, ws, first) : load_tile(s, ws, first);
        if (!part->plain) {
            weigh_arcs(t, s->scale);
            memcpy(kept_P(s, t), t->p, (size_t)t->arcs * sizeof *t->p);
        }
        pull_rows(s, part, t, z);
        for (; cell < part->cell_last && s->cell_row[cell] < first + t->rows; cell++)
            z[s->cell_row[cell] - first] += s->cell_z[cell];
        const double *const *slope = load_slopes(s, ws, t);
        add_slopes(s, part->gradient, slope, z, t->rows);
        if (s->job->weight && s->job->mode != NM_PRODUCT)
            for (int i = 0; i < t->rows; i++) s->sums->by_alternative[t->alternative[i]] += z[i];
        if (linearising) linearise_tile(s, part, t, slope, z);
    }
}

/* The scales' terms in omega_k P_kj, from the first pass's sum of u. */
static void gradient_from_mean_u(situation *s)
{
    const double *to_P = normalisers(s);
    for (int64_t k = 0; k < s->nests; k++) {
        s->mean_u[k] = to_P[k] * s->span->moment[2 * k + 1];
        s->span->by_scale[k] += s->omega[k] * s->mean_u[k];
    }
}
