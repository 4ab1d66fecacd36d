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

/* A record names its lookups' variables by doubles. Once they have gone into the gradient, this
 * overwrites them with their places in the Hessian, as integers: -1 for a term of zero. */
INLINE int32_t *places_in(const situation *s, const double *record)
{
    return (int32_t *)(record + s->width + s->job->program.lookups);
}

INLINE void place_lookups(situation *s, double *record, int bends)
{
    for (int slot = 0; slot < s->job->program.lookups; slot++) {
        const int used = bends || record[s->width + slot] != 0;
        const int32_t at = used ? place(s, lookup_variable(s, record, slot)) : -1;
        memcpy(places_in(s, record) + slot, &at, sizeof at);
    }
}

INLINE int32_t place_of(const situation *s, const double *record, int slot)
{
    int32_t at;
    memcpy(&at, places_in(s, record) + slot, sizeof at);
    return at;
}

INLINE void add_lookups(const situation *s, double *row, double c, const double *record)
{
    const int lookups = s->job->program.lookups;
    const double *x = record + s->width;
    for (int slot = 0; slot < lookups; slot++) {
        const int32_t at = place_of(s, record, slot);
        if (at >= 0) row[at] += c * x[slot];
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
    return slot < dense ? slot : place_of(s, record, slot - dense);
}

/* H += q x x' + z d2U, but for the dense variables' x x'. */
INLINE void add_row_curvature(situation *s, span *part, double q, double z, const double *record)
{
    const nm_program *program = &s->job->program;
    for (int slot = 0; slot < program->lookups; slot++) {
        const double x = record[s->width + slot];
        const int32_t at = place_of(s, record, slot);
        if (at < 0) continue;
        double *row = part->H + at * s->stride;
        add_dense(s, row, 2 * q * x, record);
        row[at] += q * x * x;
        for (int other = 0; other < slot; other++)
            if (place_of(s, record, other) >= 0)
                row[place_of(s, record, other)] += 2 * q * x * record[s->width + other];
    }
    for (int n = 0; n < program->seconds; n++) {
        const double second = record[s->width + 2 * program->lookups + n];
        const int32_t *pair = program->second_pair + 2 * n;
        if (second == 0) continue;
        const int32_t i = slot_place(s, record, pair[0]), j = slot_place(s, record, pair[1]);
        if (i >= 0 && j >= 0)
            part->H[i * s->stride + j] += (pair[0] == pair[1] ? 1 : 2) * z * second;
    }
}

/* square += sum over rows of q x x', for the dense variables. */
static void add_squares(const situation *s, double *square, const double *record, const couple *zq,
                        int rows)
{
    const int width = s->width, size = s->record, dense = s->job->program.dense;
    if (width > 16) { /* dummies leave most of a wide record zero */
        for (int row = 0; row < rows; row++, record += size)
            for (int f = 0; f < dense; f++)
                if (record[f] != 0) axpy(square + f * width, zq[row][1] * record[f], record, width);
        return;
    }
    for (int f = 0; f < dense; f += 6) /* six sums stay in registers */
        for (int g = 0; g < dense; g += LANES) {
            const int top = MIN(f, width - 6);
            vec sum[6] = {0};
            for (int row = 0; row < rows; row++) {
                const vec x = zq[row][1] * load(record + row * size + g);
#pragma GCC unroll 6
                for (int i = 0; i < 6; i++) sum[i] += record[row * size + top + i] * x;
            }
#pragma GCC unroll 6
            for (int i = 0; i < 6; i++) {
                double *to = square + (top + i) * width + g;
                if (top + i >= f && top + i < dense) store(to, load(to) + sum[i]);
            }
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
        double *G = part->G + k * s->stride, *by_scale = part->H + MAX(scale, 0) * s->stride;
        const double to_G = P * mu, to_H = 2 * adjoint * (mu * u + 1), *x = record + s->width;
        for (int slot = 0; slot < s->job->program.lookups; slot++) {
            const int32_t at = place_of(s, record, slot);
            if (at < 0) continue;
            const double slope = x[slot];
            G[at] += to_G * slope;
            if (scale >= 0) by_scale[at] += to_H * slope;
        }
        if (arc < 0) continue;
        const double slope = arc_slope(s, v, mu);
        double *row = part->H + arc * s->stride;
        part->gradient[v] += adjoint * slope;
        part->G[k * s->stride + arc] += P * slope;
        add_record(s, row, 2 * adjoint * slope * mu, record);
        row[arc] += adjoint * slope * slope;
        if (scale >= 0) row[scale] += 2 * adjoint * (slope * u + arc_twist(s, v));
    }
}

/* The moments by nest, and for each row z = sum_k omega P mu and q = sum_k omega P mu^2. */
INLINE void sum_second_moments(const situation *s, const span *part, const tile *from, couple *zq,
                               int64_t width, int64_t size, int has_b)
{
    const tile t = *from;
    const int utility = s->job->program.dense;
    const couple *pull = s->pull;
    double *moments = part->second_moment, *ub = part->ub_moment;
    for (int64_t i = 0; i < t.arcs; i++) {
        const int64_t k = t.parent[i], row = t.row[i];
        const double *record = t.record + row * size, P = t.p[i];
        const double Pu = P * (has_b ? record[utility] + t.b[i] : record[utility]);
        zq[row] += P * pull[k];
        if (has_b) ub[k] += Pu * t.b[i];
        for (int64_t f = 0; f < width; f += LANES) {
            const vec x = load(record + f);
            double *to = moments + 2 * k * width + f;
            store(to, load(to) + P * x);
            store(to + width, load(to + width) + Pu * x);
        }
    }
}

static void tile_curvature(situation *s, span *part, const tile *t)
{
    const nm_program *program = &s->job->program;
    couple zq[NM_TILE];
    memset(zq, 0, (size_t)t->rows * sizeof *zq);
    if (s->record > 8) sum_second_moments(s, part, t, zq, s->width, s->record, t->b != NULL);
    else if (t->b) sum_second_moments(s, part, t, zq, 8, 8, 1);
    else sum_second_moments(s, part, t, zq, 8, 8, 0);
    if (s->order == 2) add_squares(s, part->square, t->record, zq, t->rows);
    for (int row = 0; s->record > s->width && row < t->rows; row++) {
        double *record = t->record + row * s->record;
        add_lookup_gradient(s, part->gradient, zq[row][0], record);
        place_lookups(s, record, t->U[row] > -INFINITY && program->seconds);
        if (s->order == 2) add_row_curvature(s, part, zq[row][1], zq[row][0], record);
    }
    if (t->variable || program->lookups) sparse_curvature(s, part, t);
}

/* row += c (e - mu x) for the arc i into a cell. */
INLINE void add_sparse_part(situation *s, double *row, double c, int64_t i)
{
    const int32_t k = s->cell_parent[i], v = s->cell_variable[i];
    const int32_t scale = place(s, s->scale_variable[k]), arc = place(s, v);
    if (scale >= 0) row[scale] += c * s->cell_u[i];
    if (arc >= 0) row[arc] += c * arc_slope(s, v, s->scale[k].mu);
}

/* For the arc i into a cell, and d = e - m_j without its multiple of x: B += w d, and likewise the
 * rows of H for the arc's scale and variable, where it has them. */
INLINE void add_deviations(const situation *s, const span *part, int64_t cell, int64_t i, double w)
{
    const int32_t k = s->cell_parent[i], v = s->cell_variable[i];
    const int32_t scale = s->cell_places[i][0], arc = s->cell_places[i][1];
    double *B = part->B + k * s->stride, *H = part->H;
    const double by_scale = s->cell_u[i], by_arc = arc < 0 ? 0 : arc_slope(s, v, s->scale[k].mu);
    FOR_CELL_ARCS(s, cell, other)
        for (int kind = 0; kind < 2; kind++) {
            const int32_t at = s->cell_places[other][kind];
            if (at < 0) continue;
            const double slope =
                kind ? arc_slope(s, s->cell_variable[other], s->scale[s->cell_parent[other]].mu)
                     : s->cell_u[other];
            const double d = w * ((other == i) - s->cell_y[other]) * slope;
            B[at] += d;
            if (scale >= 0) H[scale * s->stride + at] += by_scale * d;
            if (arc >= 0) H[arc * s->stride + at] += by_arc * d;
        }
}

static void cell_curvature(situation *s, span *part, int64_t cell)
{
    double *record = s->cell_record + cell * s->record;
    const double n = s->cell_weight[cell];
    const int crossed = s->cell_start[cell + 1] - s->cell_start[cell] > 1;
    double mean = 0, q = 0;
    place_lookups(s, record, s->job->program.seconds);
    if (s->order < 2) return; /* scores need no more */
    FOR_CELL_ARCS(s, cell, i) {
        mean += s->cell_y[i] * s->scale[s->cell_parent[i]].mu;
        s->cell_places[i][0] = place(s, s->scale_variable[s->cell_parent[i]]);
        s->cell_places[i][1] = place(s, s->cell_variable[i]);
    }
    FOR_CELL_ARCS(s, cell, i) {
        const int32_t k = s->cell_parent[i], v = s->cell_variable[i];
        const int32_t scale = s->cell_places[i][0], arc = s->cell_places[i][1];
        const double w = n * s->cell_y[i], gap = s->scale[k].mu - mean, u = s->cell_u[i];
        if (w == 0) continue;
        if (scale >= 0) {
            double *row = part->H + scale * s->stride;
            add_record(s, row, 2 * w * (gap * u + 1), record);
            if (arc >= 0) row[arc] += 2 * w * arc_twist(s, v);
        }
        if (!crossed) continue;
        if (arc >= 0) {
            const double slope = arc_slope(s, v, s->scale[k].mu);
            add_record(s, part->H + arc * s->stride, 2 * w * gap * slope, record);
        }
        add_record(s, part->B + k * s->stride, w * gap, record);
        add_deviations(s, part, cell, i, w);
        q += w * gap * gap;
    }
    if (q != 0) add_squares(s, part->square, record, &(couple){0, q}, 1);
    if (s->record > s->width) add_row_curvature(s, part, q, n * mean, record);
}

/* Turns a span's moments into entries of G and H, and of the gradient. */
static void collect_moments(situation *s, span *part, double *sum)
{
    const int dense = s->job->program.dense, width = s->width;
    clear(sum, width);
    for (int f = 0; f < dense; f++)
        add_dense(s, part->H + f * s->stride, 1, part->square + f * width);
    for (int64_t k = 0; k < s->nests; k++) {
        const double *first = part->second_moment + 2 * k * width, *second = first + width;
        const double mu = s->scale[k].mu, omega = s->omega[k];
        const int32_t scale = place(s, s->scale_variable[k]);
        add_dense(s, part->G + k * s->stride, mu, first);
        axpy(sum, omega * mu, first, width);
        part->by_scale[k] += omega * second[dense + 1];
        if (scale < 0) continue;
        double *row = part->H + scale * s->stride;
        part->G[k * s->stride + scale] += second[dense + 1];
        add_dense(s, row, 2 * omega, first);
        add_dense(s, row, 2 * omega * mu, second);
        row[scale] += omega * (second[dense] + part->ub_moment[k]);
    }
    collect_dense(s, part, sum);
}
