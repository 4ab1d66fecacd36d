/* The nests' part of the Hessian. Each sweep of the gradient is differentiated in n columns at
 * once: dW, dV, dc, dw and dv have a row for each nest. A column is a variable, or in product.c a
 * direction. Callers pass a constant n where they can, so that the loops over it unroll.
 */

#define AT(matrix, k) ((matrix) + (int64_t)(k) * n)

INLINE void scaled_copy(double *y, double c, const double *x, int64_t n)
{
    for (int64_t i = 0; i < n; i += LANES) store(y + i, c * load(x + i));
}

/* to = a x + b y + c z */
INLINE void combine(double *to, double a, const double *x, double b, const double *y, double c,
                    const double *z, int64_t n)
{
    for (int64_t i = 0; i < n; i += LANES)
        store(to + i, a * load(x + i) + b * load(y + i) + c * load(z + i));
}

/* row[i] += c, by a whole vector: a load of one would wait for the store of a part of it. */
INLINE void add_to_lane(double *row, int64_t i, double c)
{
    static const double lane[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    double *to = row + (i & -LANES);
    store(to, load(to) + pick(load(lane) == (double)(i & (LANES - 1)), splat(c), splat(0)));
}

/* row += c times the tangent of the variable in place `at`. In the Hessian that is a unit vector.
 */
INLINE void add_tangent(const situation *s, const sweep *q, double *row, double c, int32_t at,
                        int64_t n)
{
    if (at < 0) return;
    if (s->job->mode != NM_PRODUCT) {
        if (at >= q->first && at < q->first + n) add_to_lane(row, at - q->first, c);
    } else if (s->job->linear.direction) {
        axpy(row, c, direction_of(s, at), LANES);
    }
}

/* row += c (dy - mu dV), for the link l out of nest k. */
INLINE void add_link_variables(situation *s, const sweep *q, double *row, double c, int64_t k,
                               int64_t l, int64_t n)
{
    const int32_t v = s->link_variable[l], arc = place(s, v);
    add_tangent(s, q, row, c * s->link_u[l], place(s, s->scale_variable[k]), n);
    if (RARELY(arc >= 0)) add_tangent(s, q, row, c * arc_slope(s, v, s->scale[k].mu), arc, n);
}

/* row += c dy */
INLINE void add_link_tangent(situation *s, const sweep *q, double *row, double c, int64_t k,
                             int64_t l, int64_t n)
{
    axpy(row, c * s->scale[k].mu, AT(q->dV, s->link_child[l]), n);
    add_link_variables(s, q, row, c, k, l, n);
}

static void solve_cycle_rows(const situation *s, cycle c, cycle_matrix matrix, int transposed,
                             double *x, int64_t n)
{
    solve_cycle(s, c, matrix, transposed, AT(x, c.first), n, n);
}

/* dW and dV of nest k, from its children's. */
INLINE void sum_tangents(situation *s, const sweep *q, int64_t k, double *dV, int64_t n)
{
    const double inverse = 1 / s->scale[k].mu;
    scaled_copy(AT(q->dW, k), 1, q->G + k * s->stride, n);
    FOR_LINKS(s, k, l) add_link_tangent(s, q, AT(q->dW, k), s->link_P[l], k, l, n);
    scaled_copy(dV, inverse, AT(q->dW, k), n);
    if (s->W[k] > -INFINITY)
        add_tangent(s, q, dV, -s->V[k] * inverse, place(s, s->scale_variable[k]), n);
}

static void solve_cycle_tangent_values(situation *s, const sweep *q, cycle c, int64_t n)
{
    const int64_t size = (c.last - c.first) * n;
    clear(AT(q->dV, c.first), size);
    FOR_CYCLE(c, k) sum_tangents(s, q, k, AT(q->dc, k), n); /* dc is not yet in use */
    scaled_copy(AT(q->dV, c.first), 1, AT(q->dc, c.first), size);
    solve_cycle_rows(s, c, WITH_P, 0, q->dV, n);
}

INLINE void tangent_values(situation *s, const sweep *q, int64_t n)
{
    for (int64_t k = s->nests - 1; k >= 0; k--) {
        const cycle c = cycle_of(s, k);
        if (k == c.last - 1) solve_cycle_tangent_values(s, q, c, n);
        sum_tangents(s, q, k, AT(q->dV, k), n);
    }
}

/* A row of dc holds dlog F until its nest's turn. */
static void solve_cycle_tangent_flows(situation *s, const sweep *q, cycle c, int64_t n)
{
    FOR_CYCLE(c, k)
    FOR_LINKS(s, k, l) {
        if (!stays_in(s, c, l)) continue;
        axpy(AT(q->dc, s->link_child[l]), -s->link_r[l], AT(q->dW, k), n);
        add_link_tangent(s, q, AT(q->dc, s->link_child[l]), s->link_r[l], k, l, n);
    }
    solve_cycle_rows(s, c, WITH_R, 1, q->dc, n);
}

INLINE void tangent_flows(situation *s, const sweep *q, int64_t n)
{
    clear(q->dc, s->nests * n);
    for (int64_t k = 0; k < s->nests; k++) {
        const cycle c = cycle_of(s, k);
        if (k == c.first) solve_cycle_tangent_flows(s, q, c, n);
        axpy(AT(q->dc, k), -1, AT(q->dW, k), n);
        FOR_LINKS(s, k, l) {
            if (stays_in(s, c, l)) continue;
            const double r = s->link_r[l];
            double *dc = AT(q->dc, s->link_child[l]);
            combine(dc, 1, dc, r, AT(q->dc, k), r * s->scale[k].mu, AT(q->dV, s->link_child[l]), n);
            add_link_variables(s, q, dc, r, k, l, n);
        }
    }
}

/* row += w (dc_k + dy - dlog F_a), the part of a link's dw that is not r dw_a. */
INLINE void add_link_choices(situation *s, const sweep *q, double *row, int64_t k, int64_t l,
                             int64_t n)
{
    const int32_t a = s->link_child[l];
    const double w = s->link_w[l];
    if (w == 0 || s->link_r[l] == 1) return;
    combine(row, 1, row, w, AT(q->dc, k), w * s->scale[k].mu, AT(q->dV, a), n);
    combine(row, 1, row, -w, AT(q->dc, a), -w, AT(q->dW, a), n);
    add_link_variables(s, q, row, w, k, l, n);
}

/* work = P (O + omega dy) + dw, the tangent of a link's dLL/dy. */
INLINE void link_adjoint_tangent(situation *s, const sweep *q, const double *O, int64_t k,
                                 int64_t l, int64_t n)
{
    const int32_t a = s->link_child[l];
    const double P = s->link_P[l], pull = P * s->omega[k];
    combine(q->work, P, O, pull * s->scale[k].mu, AT(q->dV, a), s->link_r[l], AT(q->dw, a), n);
    add_link_variables(s, q, q->work, pull, k, l, n);
    add_link_choices(s, q, q->work, k, l, n);
}

/* The terms of tangent_adjoint that stay in a cycle, where dv_a gains P_ka dv_k and more. */
static void solve_cycle_tangent_adjoint(situation *s, const sweep *q, cycle c, int64_t n)
{
    FOR_CYCLE(c, k)
    FOR_LINKS(s, k, l) {
        if (!stays_in(s, c, l) || s->W[k] == -INFINITY) continue;
        const double mu = s->scale[k].mu;
        double *dv = AT(q->dv, s->link_child[l]);
        scaled_copy(q->work, -1, AT(q->dw, k), n);
        axpy(q->work, -s->omega[k], AT(q->dW, k), n);
        link_adjoint_tangent(s, q, q->work, k, l, n);
        axpy(dv, mu, q->work, n);
        add_tangent(s, q, dv, s->link_adjoint[l] - s->link_P[l] * s->v[k] / mu,
                    place(s, s->scale_variable[k]), n);
    }
    solve_cycle_rows(s, c, WITH_P, 1, q->dv, n);
}

/* Differentiates sweep_adjoint at nest k. Leaves O = domega - omega dW in its row of dv. A block
 * of the Hessian has no use for the rows before its first column. */
INLINE void tangent_adjoint(situation *s, const sweep *q, int64_t k, cycle c, int64_t n)
{
    const double mu = s->scale[k].mu, inverse = 1 / mu, v = s->v[k] * inverse;
    const int32_t scale = place(s, s->scale_variable[k]);
    double *by_scale = scale >= q->first ? AT(q->H, scale) : NULL, *dv = AT(q->dv, k);
    add_tangent(s, q, dv, -v, scale, n);
    if (by_scale) combine(by_scale, 1, by_scale, -s->V[k] * inverse, dv, -v, AT(q->dV, k), n);
    combine(dv, inverse, dv, -1, AT(q->dw, k), -s->omega[k], AT(q->dW, k), n);

    FOR_LINKS(s, k, l) {
        const int32_t a = s->link_child[l], variable = s->link_variable[l],
                      arc = place(s, variable);
        const double adjoint = s->link_adjoint[l];
        link_adjoint_tangent(s, q, dv, k, l, n);
        if (!stays_in(s, c, l)) {
            axpy(AT(q->dv, a), mu, q->work, n);
            add_tangent(s, q, AT(q->dv, a), adjoint, scale, n);
        }
        if (by_scale)
            combine(by_scale, 1, by_scale, s->link_u[l], q->work, adjoint, AT(q->dV, a), n);
        if (!RARELY(arc >= 0)) continue;
        if (by_scale) add_tangent(s, q, by_scale, adjoint * arc_twist(s, variable), arc, n);
        if (arc < q->first) continue;
        axpy(AT(q->H, arc), arc_slope(s, variable, mu), q->work, n);
        add_tangent(s, q, AT(q->H, arc), adjoint * arc_twist(s, variable), scale, n);
    }
}

/* dw starts with the terms of the arcs into alternatives. */
INLINE void sweep_second_adjoint(situation *s, const sweep *q, int64_t n)
{
    for (int64_t k = s->nests - 1; k >= 0; k--) {
        const cycle c = cycle_of(s, k);
        FOR_LINKS(s, k, l) {
            if (!stays_in(s, c, l))
                axpy(AT(q->dw, k), s->link_r[l], AT(q->dw, s->link_child[l]), n);
            add_link_choices(s, q, AT(q->dw, k), k, l, n);
        }
        if (k == c.first) solve_cycle_rows(s, c, WITH_R, 0, q->dw, n);
    }
    clear(q->dv, s->nests * n);
    for (int64_t k = 0; k < s->nests; k++) {
        const cycle c = cycle_of(s, k);
        if (k == c.first) solve_cycle_tangent_adjoint(s, q, c, n);
        if (s->W[k] > -INFINITY) tangent_adjoint(s, q, k, c, n);
    }
}
