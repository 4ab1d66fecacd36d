/* One choice on any acyclic network, for a block of draws: log F and its derivatives in z. */

INLINE void add_by_term(SIZED, int32_t term, const vec *x)
{
    FOR_PARTS(p, term, i) EACH_VECTOR p->by_z[p->panel->term_coefficient[i]][v] += p->y[i] * x[v];
}

/* dlog f / dt_e */
INLINE void edge_adjoint(SIZED, int64_t k, int64_t e, vec *out)
{
    if (p->leads[p->edge[e].child])
        EACH_VECTOR out[v] = p->omega[k][v] * p->P[e][v] + p->w[k][v] * p->Q[e][v];
    else EACH_VECTOR out[v] = p->omega[k][v] * p->P[e][v];
}

/* The adjoint of gradient.c, from the root down. */
INLINE void network_gradient(SIZED, double n)
{
    const int64_t K = p->nests, M = p->panel->columns;
    for (int64_t a = 0; a < K + p->rows; a++) set_lanes(p->v[a], 0);
    for (int64_t k = 0; k < K; k++) set_lanes(p->w[k], k ? 0 : n);
    for (int64_t k = 0; k < K; k++) {
        if (!p->open[k]) continue;
        const int scaled = !is_constant(p, p->scale[k]);
        lanes by_scale, by_t, by_u;
        EACH_VECTOR p->omega[k][v] = p->v[k][v] * p->per_mu[k][v] - p->w[k][v];
        set_lanes(by_scale, 0);
        FOR_EDGES(p, k, e) {
            const edge arc = p->edge[e];
            edge_adjoint(p, vectors, k, e, by_t);
            if (p->leads[arc.child] && arc.child < K)
                EACH_VECTOR p->w[arc.child][v] += p->w[k][v] * p->Q[e][v];
            EACH_VECTOR p->v[arc.child][v] += by_u[v] = p->mu[k][v] * by_t[v];
            if (scaled) EACH_VECTOR by_scale[v] += by_t[v] * (p->u[e][v] - p->V[k][v]);
            if (arc.term >= 0)
                add_by_term(p, vectors, arc.term, p->panel->term_scaled[arc.term] ? by_u : by_t);
        }
        add_by_term(p, vectors, p->scale[k], by_scale);
    }
    for (int64_t m = 0; m < M; m++) EACH_STRIP
        {
            vec part[8];
            combine_strip(vectors, part, p->gap + m, M, p->v + K, p->rows, strip);
            IN_STRIP p->by_z[m][v] += part[i];
        }
    for (int64_t j = 0; j < p->rows; j++)
        for (int64_t m = 0; p->open[K + j] && m < p->panel->rest.dense; m++)
            EACH_VECTOR p->by_z[m][v] +=
                p->v[K + j][v] * p->rest[j * rest_outputs(p->panel) + m][v];
    for (int64_t j = 0; p->panel->slots && j < p->rows; j++)
        if (p->open[K + j]) add_by_level(p, vectors, j, 1, p->v[K + j]);
}

/* curvature += c x x' */
INLINE void add_square(SIZED, const vec *c, lanes *x)
{
    lanes *to = p->curvature;
    for (int64_t m = 0; m < p->panel->coefficients; to += ++m) EACH_STRIP
        {
            vec part[8];
            IN_STRIP part[i] = c[v] * x[m][v];
            for (int64_t k = 0; k <= m; k++) IN_STRIP to[k][v] += part[i] * x[k][v];
        }
}

/* The tangent `mean` of log sum exp(t), from the edges' in dt; and its curvature, which is their
 * covariance under `part`, times its adjoint c. */
INLINE void add_covariance(SIZED, int64_t k, const int leading, lanes *part, const vec *c,
                           lanes *mean)
{
    const int64_t M = p->panel->coefficients, base = p->edge_start[k];
    lanes *const gap = p->work + 2 * M, weight, sum, step;
    lanes *before = NULL;
    FOR_EDGES(p, k, e) { /* Welford's update: one square fewer than there are edges */
        if (leading && !p->leads[p->edge[e].child]) continue;
        lanes *dt = p->dt + (e - base) * M;
        if (!before) {
            EACH_VECTOR sum[v] = part[e][v];
            before = dt;
            continue;
        }
        EACH_VECTOR step[v] = part[e][v] / vmax(sum[v] + part[e][v], splat(1e-300));
        EACH_VECTOR weight[v] = c[v] * sum[v] * step[v], sum[v] += part[e][v];
        for (int64_t m = 0; m < M; m++) EACH_VECTOR
            {
                const vec old = before[m][v], d = dt[m][v] - old;
                gap[m][v] = d, mean[m][v] = old + step[v] * d;
            }
        add_square(p, vectors, weight, gap);
        before = mean;
    }
    for (int64_t m = 0; before != mean && m < M; m++) EACH_VECTOR mean[m][v] = before[m][v] + 0.0;
}

/* dt = mu du for an edge, in each coefficient; and if the scale varies, pull += by_t du. */
INLINE void edge_tangent(SIZED, edge arc, const vec *mu, const vec *by_t, lanes *dt, lanes *pull)
{
    const nm_panel *panel = p->panel;
    const int64_t M = panel->coefficients, j = arc.child - p->nests;
#define SET_TANGENT(du)                                                                            \
    do {                                                                                           \
        if (by_t) EACH_VECTOR pull[m][v] += by_t[v] * (du), dt[m][v] = mu[v] * (du);               \
        else EACH_VECTOR dt[m][v] = mu[v] * (du);                                                  \
    } while (0)
    for (int64_t m = 0; m < M; m++) {
        const double x = j >= 0 && m < panel->columns ? p->gap[j * panel->columns + m] : 0;
        if (j < 0) SET_TANGENT(p->dV[arc.child * M + m][v]);
        else if (m < panel->rest.dense) SET_TANGENT(x + p->rest[j * rest_outputs(panel) + m][v]);
        else if (x != 0) SET_TANGENT(x);
        else EACH_VECTOR dt[m][v] = mu[v] * x;
    }
#undef SET_TANGENT
    if (arc.term < 0) return;
    FOR_PARTS(p, arc.term, i)
    {
        const int32_t m = panel->term_coefficient[i], scaled = panel->term_scaled[arc.term];
        EACH_VECTOR dt[m][v] += scaled ? mu[v] * p->y[i] : splat(p->y[i]);
        if (scaled && by_t) EACH_VECTOR pull[m][v] += by_t[v] * p->y[i];
    }
}

/* The Hessian is a sum over the nonlinear steps: each one's adjoint, times its own second
 * derivative along the tangents of its arguments. Those steps are the two log-sums of each nest,
 * its products with mu, and the utility's rest. */
INLINE void network_curvature(SIZED)
{
    const nm_panel *panel = p->panel;
    const int64_t M = panel->coefficients;
    const int32_t *coefficient = panel->term_coefficient;
    lanes *const pull = p->work, *const dW = p->work + M, by_t;
    for (int64_t k = p->nests - 1; k >= 0; k--) {
        if (!p->open[k]) continue;
        const int32_t scale = p->scale[k];
        const int scaled = !is_constant(p, scale);
        lanes *const dV = p->dV + k * M;
        for (int64_t m = 0; scaled && m < M; m++) set_lanes(pull[m], 0);
        FOR_EDGES(p, k, e) { /* dt is less V dmu, which is the same on all of them */
            lanes *const dt = p->dt + (e - p->edge_start[k]) * M;
            if (scaled) edge_adjoint(p, vectors, k, e, by_t);
            edge_tangent(p, vectors, p->edge[e], p->mu[k], scaled ? by_t : NULL, dt, pull);
            FOR_PARTS(p, scale, i)
            EACH_VECTOR dt[coefficient[i]][v] += p->y[i] * (p->u[e][v] - p->V[k][v]);
        }
        add_covariance(p, vectors, k, 0, p->P, p->omega[k], dW);
        for (int64_t m = 0; k && m < M; m++) EACH_VECTOR dV[m][v] = dW[m][v] * p->per_mu[k][v];
        FOR_PARTS(p, scale, i)
        for (int64_t m = 0, c = coefficient[i]; m < M; m++) {
            vec *to = p->curvature[pairs_of(MAX(m, c)) + MIN(m, c)];
            const double y = p->y[i] * (m == c ? 2 : 1);
            EACH_VECTOR to[v] += y * (pull[m][v] - p->v[k][v] * p->per_mu[k][v] * dV[m][v]);
        }
        if (p->leads[k] < 1 + !k) continue; /* nothing reads the root's dR */
        FOR_EDGES(p, k, e) {
            const int64_t child = p->edge[e].child;
            lanes *const dt = p->dt + (e - p->edge_start[k]) * M;
            for (int64_t m = 0; p->leads[child] && m < M; m++)
                if (child < p->nests) EACH_VECTOR dt[m][v] += p->dR[child * M + m][v] - dW[m][v];
                else EACH_VECTOR dt[m][v] -= dW[m][v];
        }
        add_covariance(p, vectors, k, 1, p->Q, p->w[k], p->dR + k * M);
    }
    for (int64_t j = 0; j < p->rows; j++)
        for (int64_t i = 0; p->open[p->nests + j] && i < panel->rest.seconds; i++) {
            const int32_t *pair = panel->rest.second_pair + 2 * i;
            const vec *second = p->rest[j * rest_outputs(panel) + panel->rest.dense + i];
            EACH_VECTOR p->curvature[pairs_of(pair[0]) + pair[1]][v] +=
                p->v[p->nests + j][v] * second[v];
        }
}

static void lane_curvature(person *p) { BY_WIDTH(network_curvature, p); }

INLINE void network_choice(SIZED, int64_t chosen, double n)
{
    list_edges(p, chosen);
    if (!p->leads[0] || !lane_values(p, chosen)) {
        EACH_VECTOR p->log_f[0][v] += p->leads[0] ? NAN : -INFINITY;
        return;
    }
    EACH_VECTOR p->log_f[0][v] += pick(p->R[0][v] < CLOSED / 1e5, splat(-INFINITY), n * p->R[0][v]);
    if (p->order) network_gradient(p, vectors, n);
    if (p->order > 1) lane_curvature(p);
}

static void lane_network(person *p, int64_t chosen, double n)
{
    BY_WIDTH(network_choice, p, chosen, n);
}
