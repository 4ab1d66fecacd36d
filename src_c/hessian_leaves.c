/* The alternatives' part of the Hessian: small blocks, and two matrices for the nests.
 *
 * With x = dU, the direct gradient of an arc's exponent is e = mu x + u 1_scale + slope 1_arc.
 *
 *     H   += sum_kj (w_kj + omega_k P_kj) d2y_kj  +  omega_k P_kj e e'  +  w_kj (e - m_j)(e - m_j)'
 *     G_k  = sum_j P_kj e_kj
 *     B_k  = sum_j w_kj (e_kj - m_j),      m_j = sum_k r_kj e_kj
 *
 * Only the symmetric part of H counts, so a cross term goes on one side, doubled.
 */

INLINE void add_lookups(situation *s, double *row, double c, const double *record)
{
    for (int slot = 0; slot < s->job->program.lookups; slot++) {
        const double x = record[s->width + slot];
        const int32_t at = x != 0 ? place(s, lookup_variable(s, record, slot)) : -1;
        if (at >= 0) row[at] += c * x;
    }
}

/* row += c x, for the dense variables only. They have the first places. */
INLINE void add_dense(const situation *s, double *row, double c, const double *record)
{
    static const double lane[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    const int dense = s->job->program.dense;
    for (int f = 0; f < dense; f += LANES) {
        const vec x = pick(load(lane) < (double)(dense - f), load(record + f), splat(0));
        store(row + f, load(row + f) + c * x);
    }
}

INLINE void add_record(situation *s, double *row, double c, const double *record)
{
    add_dense(s, row, c, record);
    add_lookups(s, row, c, record);
}

INLINE int32_t slot_place(situation *s, const double *record, int slot)
{
    const int dense = s->job->program.dense;
    return slot < dense ? slot : place(s, lookup_variable(s, record, slot - dense));
}

/* H += q x x' + z d2U */
INLINE void add_row_curvature(situation *s, span *part, double q, double z, const double *record)
{
    const nm_program *program = &s->job->program;
    const int width = s->width, dense = program->dense;
    double *square = part->square;
    if (width == 8)
        for (int f = 0; f < dense; f++) axpy(square + f * 8, q * record[f], record, 8);
    else
        for (int f = 0; f < dense; f++) /* dummies leave most of a wide record zero */
            if (record[f] != 0) axpy(square + f * width, q * record[f], record, width);

    for (int slot = 0; slot < program->lookups; slot++) {
        const double x = record[width + slot];
        const int32_t at = x != 0 ? place(s, lookup_variable(s, record, slot)) : -1;
        if (at < 0) continue;
        add_dense(s, part->H + at * s->stride, 2 * q * x, record);
        add_lookups(s, part->H + at * s->stride, q * x, record);
    }
    for (int n = 0; s->order == 2 && n < program->seconds; n++) {
        const double second = record[width + 2 * program->lookups + n];
        const int32_t *pair = program->second_pair + 2 * n;
        if (second == 0) continue;
        const int32_t i = slot_place(s, record, pair[0]), j = slot_place(s, record, pair[1]);
        if (i >= 0 && j >= 0) part->H[i * s->stride + j] += (pair[0] == pair[1] ? 1 : 2) * z * second;
    }
}

/* The terms of a tile's arcs that moments by nest cannot carry: lookups and arc variables. */
static void sparse_curvature(situation *s, span *part, const tile *t)
{
    for (int64_t i = 0; i < t->arcs; i++) {
        const double P = t->p[i], *record = t->record + t->row[i] * s->record;
        if (P == 0) continue;
        const int32_t k = t->parent[i], v = t->variable ? t->variable[i] : -1;
        const int32_t scale = place(s, s->scale_variable[k]), arc = place(s, v);
        const double mu = s->scale[k].mu, adjoint = s->omega[k] * P;
        const double u = record[s->job->program.dense] + (t->b ? t->b[i] : 0);
        add_lookups(s, part->G + k * s->stride, P * mu, record);
        if (scale >= 0) add_lookups(s, part->H + scale * s->stride, 2 * adjoint * (mu * u + 1), record);
        if (arc < 0) continue;
        const double slope = arc_slope(s, v, mu);
        double *row = part->H + arc * s->stride;
        part->G[k * s->stride + arc] += P * slope;
        add_record(s, row, 2 * adjoint * slope * mu, record);
        row[arc] += adjoint * slope * slope;
        if (scale >= 0) row[scale] += 2 * adjoint * (slope * u + arc_twist(s, v));
    }
}

INLINE void sum_second_moments(const situation *s, const span *part, const tile *from, double *q,
                               int64_t width, int64_t size)
{
    const tile t = *from;
    const int utility = s->job->program.dense;
    const nest_scale *scale = s->scale;
    const double *omega = s->omega;
    double *first = part->first_moment, *second = part->u_moment, *uu = part->uu_moment;
    for (int64_t i = 0; i < t.arcs; i++) {
        const int32_t k = t.parent[i];
        const double *record = t.record + t.row[i] * size, P = t.p[i];
        const double u = record[utility] + (t.b ? t.b[i] : 0);
        q[t.row[i]] += omega[k] * P * scale[k].mu * scale[k].mu;
        uu[k] += P * u * u;
        axpy(first + k * width, P, record, width);
        axpy(second + k * width, P * u, record, width);
    }
}

static void tile_curvature(situation *s, span *part, const tile *t, const double *z)
{
    double q[NM_TILE];
    clear(q, t->rows);
    if (s->record == 8) sum_second_moments(s, part, t, q, 8, 8);
    else sum_second_moments(s, part, t, q, s->width, s->record);
    for (int row = 0; row < t->rows; row++)
        add_row_curvature(s, part, q[row], z[row], t->record + row * s->record);
    if (t->variable || s->job->program.lookups) sparse_curvature(s, part, t);
}

/* row += c (e - mu x) for the arc i into a cell. */
INLINE void add_sparse_part(situation *s, double *row, double c, int64_t i)
{
    const int32_t k = s->cell_parent[i], v = s->cell_variable[i];
    const int32_t scale = place(s, s->scale_variable[k]), arc = place(s, v);
    if (scale >= 0) row[scale] += c * s->cell_u[i];
    if (arc >= 0) row[arc] += c * arc_slope(s, v, s->scale[k].mu);
}

/* row += c (e - m_j) without its multiple of x. */
INLINE void add_sparse_deviation(situation *s, double *row, double c, int64_t cell, int64_t i)
{
    FOR_CELL_ARCS(s, cell, other) add_sparse_part(s, row, c * ((other == i) - s->cell_y[other]), other);
}

static void cell_curvature(situation *s, span *part, int64_t cell)
{
    const double *record = s->cell_record + cell * s->record, n = s->cell_weight[cell];
    const int crossed = s->cell_start[cell + 1] - s->cell_start[cell] > 1;
    double mean = 0, q = 0;
    FOR_CELL_ARCS(s, cell, i) mean += s->cell_y[i] * s->scale[s->cell_parent[i]].mu;
    FOR_CELL_ARCS(s, cell, i) {
        const int32_t k = s->cell_parent[i], v = s->cell_variable[i];
        const int32_t scale = place(s, s->scale_variable[k]), arc = place(s, v);
        const double w = n * s->cell_y[i], gap = s->scale[k].mu - mean, u = s->cell_u[i];
        if (w == 0) continue;
        if (scale >= 0) {
            double *row = part->H + scale * s->stride;
            add_record(s, row, 2 * w * (gap * u + 1), record);
            if (arc >= 0) row[arc] += 2 * w * arc_twist(s, v);
            if (crossed) add_sparse_deviation(s, row, w * u, cell, i);
        }
        if (!crossed) continue;
        if (arc >= 0) {
            const double slope = arc_slope(s, v, s->scale[k].mu);
            add_record(s, part->H + arc * s->stride, 2 * w * gap * slope, record);
            add_sparse_deviation(s, part->H + arc * s->stride, w * slope, cell, i);
        }
        add_record(s, part->B + k * s->stride, w * gap, record);
        add_sparse_deviation(s, part->B + k * s->stride, w, cell, i);
        q += w * gap * gap;
    }
    if (crossed || s->job->program.seconds) add_row_curvature(s, part, q, n * mean, record);
}

/* Turns a span's moments into entries of G and H. */
static void collect_moments(situation *s, span *part)
{
    const int dense = s->job->program.dense, width = s->width;
    for (int f = 0; f < dense; f++) add_dense(s, part->H + f * s->stride, 1, part->square + f * width);
    for (int64_t k = 0; k < s->nests; k++) {
        const double *first = part->first_moment + k * width, *second = part->u_moment + k * width;
        const double mu = s->scale[k].mu, omega = s->omega[k];
        const int32_t scale = place(s, s->scale_variable[k]);
        add_dense(s, part->G + k * s->stride, mu, first);
        if (scale < 0) continue;
        double *row = part->H + scale * s->stride;
        part->G[k * s->stride + scale] += second[dense + 1];
        add_dense(s, row, 2 * omega, first);
        add_dense(s, row, 2 * omega * mu, second);
        row[scale] += omega * part->uu_moment[k];
    }
}
