/* Puts the Hessian's two parts together. The nests meet the alternatives only in
 *
 *     H += sum_k  B_k dc_k'  +  G_k (domega_k - omega_k dW_k)'
 *
 * With many variables, the sweeps take a block of columns at a time, which stays in the cache. What
 * they add to H is symmetric, so each block skips the rows above it, and doubles those below.
 *
 * Where every nest hangs from the root alone, as in nested and cross-nested logit, the sweeps have
 * a closed form: see `sweep_one_level`.
 */

#define AHEAD 16 /* rows */

/* y += sum_i c_i x_i, where row i of x is `step` after row i - 1. */
INLINE void add_combination(double *y, const double *c, int64_t c_step, const double *x,
                            int64_t step, int64_t count, int64_t n)
{
    for (int64_t j = 0; j < n; j += 2 * LANES) {
        const int64_t next = j + LANES < n ? j + LANES : j;
        vec sum[2] = {load(y + j), load(y + next)};
        for (int64_t i = 0; i < count; i++) {
            sum[0] += c[i * c_step] * load(x + i * step + j);
            sum[1] += c[i * c_step] * load(x + i * step + next);
        }
        store(y + next, sum[1]);
        store(y + j, sum[0]);
    }
}

/* pairs_kk' = sum_j w_kj ([k = k'] - r_k'j) */
static void sum_pairs(const situation *s)
{
    clear(s->pairs, s->nests * s->nests);
    for (int64_t cell = 0; cell < s->cells; cell++)
        FOR_CELL_ARCS(s, cell, i) {
            double *row = s->pairs + s->cell_parent[i] * s->nests;
            const double w = s->cell_weight[cell] * s->cell_y[i];
            FOR_CELL_ARCS(s, cell, j) row[s->cell_parent[j]] += w * ((i == j) - s->cell_y[j]);
        }
}

/* One cell's part of dw, with its mean of dc in so many `vectors` at a time. */
INLINE void add_cell_choices(const situation *s, const sweep *q, int64_t cell, int64_t n,
                             int vectors)
{
    const int64_t from = s->cell_start[cell], to = s->cell_start[cell + 1];
    const int32_t *parent = s->cell_parent;
    const double *r = s->cell_y, weight = s->cell_weight[cell];
    for (int64_t j = 0; j < n; j += vectors * LANES) {
        const double *dc = q->dc + j;
        double *dw = q->dw + j;
        vec mean[4] = {0};
        for (int64_t i = from; i < to; i++)
            for (int h = 0; h < vectors; h++) mean[h] += r[i] * load(AT(dc, parent[i]) + h * LANES);
        for (int64_t i = from; i < to; i++) {
            const int64_t row = parent[i] * n;
            const double w = weight * r[i];
            for (int64_t h = 0, at = row; h < vectors; h++, at += LANES)
                store(dw + at, load(dw + at) + w * (load(dc + at) - mean[h]));
        }
    }
}

/* dw_k = B_k + sum_j w_kj (dc_k - sum_k' r_k'j dc_k'): cell by cell, or through a matrix over
 * pairs of nests when the cells outnumber those. */
INLINE void tangent_cell_choices(const situation *s, const sweep *q, double times_B, int64_t n)
{
    for (int64_t k = 0; k < s->nests; k++) {
        scaled_copy(AT(q->dw, k), times_B, s->span->B + k * s->stride + q->first, n);
        if (s->pairs)
            add_combination(AT(q->dw, k), s->pairs + k * s->nests, 1, q->dc, n, s->nests, n);
    }
    for (int64_t cell = 0; !s->pairs && cell < s->cells; cell++) {
        if (s->cell_start[cell + 1] - s->cell_start[cell] < 2) continue;
        if (n % (4 * LANES)) add_cell_choices(s, q, cell, n, 1);
        else add_cell_choices(s, q, cell, n, 4);
    }
}

INLINE void run_sweeps(situation *s, const sweep *q, int64_t n)
{
    tangent_values(s, q, n);
    tangent_flows(s, q, n);
    tangent_cell_choices(s, q, 1, n);
    sweep_second_adjoint(s, q, n);
}

/* Then link l leads to nest l + 1. */
INLINE int has_one_level(const situation *s)
{
    return s->links == s->nests - 1 && s->link_start[1] - s->link_start[0] == s->links &&
           !is_live(s, s->scale_variable[0]);
}

/* With dy_k for the root's link to nest k, a_k = dy_k - G_k is dc_k but for a term that all nests
 * share. The nests' part of the Hessian is then the symmetric part of
 *
 *     sum_k  a_k p_k'  +  omega_0 P_k dy_k (dy_k - dW_0)'  -  omega_k G_k G_k'  -  omega_0 G_0
 * dW_0'
 *
 * and of the links' own curvature, where p_k = 2 B_k + sum_k' pairs_kk' a_k'. Each left factor is a
 * multiple of G_k plus a few unit vectors. This adds the rows of those to H, and leaves in dc what
 * G_k multiplies. */
INLINE void sweep_one_level(situation *s, const sweep *q, int64_t n)
{
    const int64_t stride = s->stride;
    const double mu_0 = s->scale[0].mu, omega_0 = s->omega[0];
    double *H = s->span->H + q->first, *dW = q->dW, *y = q->work;
    scaled_copy(dW, 1, q->G, n);
    clear(q->dc, n);
    for (int64_t k = 1, l = 0; k < s->nests; k++, l++) {
        const double ratio = mu_0 / s->scale[k].mu, *G = q->G + k * stride;
        double *a = AT(q->dc, k);
        scaled_copy(a, ratio - 1, G, n);
        if (s->W[k] == -INFINITY) continue;
        add_tangent(s, q, a, -ratio * s->V[k], place(s, s->scale_variable[k]), n);
        add_link_variables(s, q, a, 1, 0, l, n);
        combine(dW, 1, dW, s->link_P[l], a, s->link_P[l], G, n);
    }
    tangent_cell_choices(s, q, 2, n);
    scaled_copy(q->dc, -omega_0, dW, n);
    for (int64_t k = 1, l = 0; k < s->nests; k++, l++) {
        if (s->W[k] == -INFINITY) continue;
        const int32_t v = s->link_variable[l], arc = place(s, v);
        const int32_t scale = place(s, s->scale_variable[k]);
        const double inverse = 1 / s->scale[k].mu, ratio = mu_0 * inverse, V = s->V[k];
        const double pull = omega_0 * s->link_P[l], omega = s->omega[k];
        const double *G = q->G + k * stride, *p = AT(q->dw, k);
        const double bend = 2 * s->link_adjoint[l] * inverse; /* times G_k - V_k 1_scale */
        double *a = AT(q->dc, k);
        for (int64_t j = 0; j < n; j += LANES) {
            const vec right = load(p + j) + pull * (load(a + j) + load(G + j) - load(dW + j));
            store(a + j, ratio * right - load(p + j) - omega * load(G + j));
            store(y + j, right);
        }
        if (scale >= 0) {
            double *row = H + scale * stride;
            combine(row, 1, row, -ratio * V, y, -ratio * bend, G, n);
            add_tangent(s, q, row, ratio * bend * V, scale, n);
        }
        if (RARELY(arc >= 0)) axpy(H + arc * stride, arc_slope(s, v, mu_0), y, n);
    }
}

/* Appends to each place's list the nests whose entry in the matrix is not zero. Nest k's entry
 * multiplies row `base` + k of dc. */
static void list_entries(const situation *s, const double *matrix, int64_t base)
{
    const int64_t used = s->used;
    entry **end = s->entry_end;
    for (int64_t k = 0; k < s->nests; k++) {
        const double *x = matrix + k * s->stride;
        for (int64_t first = 0; first < used; first += 64) {
            uint64_t found = 0;
            for (int j = 0; j < MIN(64, used - first); j += LANES)
                found |= (uint64_t)nonzero_lanes(load(x + first + j)) << j;
            for (; found; found &= found - 1) {
                const int64_t i = first + __builtin_ctzll(found);
                *end[i]++ = (entry){(base + k) * NM_COLUMNS, x[i]};
            }
        }
    }
}

/* Row i of a block of H gains a multiple of its entries' products, and of `own` unless NULL. */
INLINE void meet_leaves(const situation *s, const sweep *q, int64_t i, double times,
                        const double *own)
{
    const entry *list = s->entry + i * (2 * s->nests + 1), *end = s->entry_end[i];
    double *H = s->span->H + i * s->stride + q->first;
    /* A wide Hessian outgrows the caches, and a block's rows lie pages apart. */
    const int64_t later = MIN(i + AHEAD, s->used - 1);
    if (s->stride > 512 && (own || s->entry_end[later] > s->entry + later * (2 * s->nests + 1)))
        for (size_t at = 0; at <= NM_COLUMNS; at += 8)
            prefetch(H, ((size_t)(AHEAD * s->stride) + at) * sizeof *H);
    if (list == end && !own) return;
    for (int64_t j = 0; j < NM_COLUMNS; j += 4 * LANES) {
        const double *dc = q->dc + j;
        vec sum[4], odd[4] = {0}; /* two chains of additions */
        FOUR sum[h] = own ? load(own + j + h * LANES) : splat(0);
        for (const entry *e = list; e < end; e += 2) {
            FOUR sum[h] += e[0].factor * load(dc + e[0].row + h * LANES);
            FOUR odd[h] += e[1].factor * load(dc + e[1].row + h * LANES);
        }
        FOUR store(H + j + h * LANES, load(H + j + h * LANES) + times * (sum[h] + odd[h]));
    }
}

/* Every `spans`-th block of columns. The caller's own numbering of variables is complete. */
static void add_blocks(void *context, int index, int thread)
{
    (void)thread;
    situation *s = context;
    const int64_t n = NM_COLUMNS, used = s->used;
    sweep own = s->span[index].sweep, *q = &own;
    for (q->first = index * n; q->first < used; q->first += s->spans * n) {
        q->G = s->span->G + q->first;
        if (has_one_level(s)) {
            sweep_one_level(s, q, NM_COLUMNS);
            for (int64_t i = 0; i < used; i++) meet_leaves(s, q, i, 1, NULL);
            continue;
        }
        clear(AT(q->H, q->first), (used - q->first) * n);
        run_sweeps(s, q, NM_COLUMNS);
        for (int64_t i = q->first; i < used; i++)
            meet_leaves(s, q, i, i < q->first + n ? 1 : 2, AT(q->H, i));
    }
}

/* Once every span has passed over its alternatives. Returns a sweep over all the variables. */
static sweep merge_spans(situation *s)
{
    span *all = s->span;
    for (const span *part = all + 1; part < all + s->spans; part++) {
        axpy(all->G, 1, part->G, s->nests * s->stride);
        axpy(all->B, 1, part->B, s->nests * s->stride);
        axpy(all->H, 1, part->H, s->used * s->stride);
    }
    for (int64_t l = 0; l < s->links; l++) place(s, s->link_variable[l]);
    sweep whole = all->sweep;
    whole.G = all->G;
    whole.H = all->H;
    return whole;
}

static void finish_hessian(situation *s)
{
    const sweep whole = merge_spans(s), *q = &whole;
    const int64_t n = s->stride;
    if (s->pairs) sum_pairs(s);
    if (n > NM_COLUMNS) {
        for (int64_t i = 0; i < s->used; i++) s->entry_end[i] = s->entry + i * (2 * s->nests + 1);
        if (!has_one_level(s)) list_entries(s, s->span->B, 0);
        list_entries(s, s->span->G, has_one_level(s) ? 0 : s->nests);
        for (int64_t i = 0; i < s->used; i++)
            *s->entry_end[i] = (entry){0, 0}; /* the odd one out */
        each_span(s, add_blocks);
        return;
    }
    if (n == 8) run_sweeps(s, q, 8);
    else run_sweeps(s, q, n);
    for (int64_t i = 0; i < s->used; i++) {
        add_combination(AT(q->H, i), s->span->B + i, n, q->dc, n, s->nests, n);
        add_combination(AT(q->H, i), s->span->G + i, n, q->dv, n, s->nests, n);
    }
}

#define FOR_CHAIN(s, v, entry)                                                                     \
    for (int64_t n_ = (s)->job->variables.chain_start[(v) - (s)->job->variables.steady],           \
                 entry = n_ * (s)->job->rows.situations + (s)->index;                              \
         n_ < (s)->job->variables.chain_start[(v) - (s)->job->variables.steady + 1];               \
         n_++, entry += (s)->job->rows.situations)

/* out += c row, from the situation's places to the steady variables. */
static void scatter_row(const situation *s, double *out, double c, const double *row)
{
    const nm_variables *variables = &s->job->variables;
    for (int64_t j = 0; j < s->used; j++) {
        const int32_t v = s->touched[j];
        if (v < variables->steady) out[v] += c * row[j];
        else
            FOR_CHAIN(s, v, e)
                out[variables->chain_variable[e]] += c * row[j] * variables->chain_slope[e];
    }
}

static void scatter_hessian(const situation *s, double *hessian)
{
    const nm_variables *variables = &s->job->variables;
    const int64_t stride = nm_hessian_stride(variables->live);
    for (int64_t i = 0; i < s->used; i++) {
        const int32_t v = s->touched[i];
        const double *row = s->span->H + i * s->stride;
        if (v < variables->steady) scatter_row(s, hessian + v * stride, 1, row);
        else
            FOR_CHAIN(s, v, e)
                scatter_row(s, hessian + variables->chain_variable[e] * stride,
                            variables->chain_slope[e], row);
    }
}

/* The score of a cell: dlog F_j = sum_k r_kj (dc_k + e_kj). */
static void write_scores(situation *s)
{
    const nm_job *job = s->job;
    const sweep whole = merge_spans(s), *q = &whole;
    const int64_t base = job->cells.start[s->index], n = s->stride;
    tangent_values(s, q, n);
    tangent_flows(s, q, n);
    for (int64_t cell = MAX(0, job->from - base); cell < MIN(s->cells, job->to - base); cell++) {
        double z = 0;
        clear(q->work, n);
        FOR_CELL_ARCS(s, cell, i) {
            axpy(q->work, s->cell_y[i], AT(q->dc, s->cell_parent[i]), n);
            add_sparse_part(s, q->work, s->cell_y[i], i);
            z += s->cell_y[i] * s->scale[s->cell_parent[i]].mu;
        }
        add_record(s, q->work, z, s->cell_record + cell * s->record);
        scatter_row(s, job->out + (base + cell - job->from) * job->variables.steady, 1, q->work);
    }
}
