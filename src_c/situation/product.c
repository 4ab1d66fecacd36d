/* The Hessian times some directions, one in each vector lane, without forming the Hessian. Or the
 * change along them in the shares, or in each cell's log F.
 *
 * It differentiates the gradient's passes on the P that they kept, so it takes no exponential.
 * Between its two passes over the alternatives come the sweeps of hessian_nests.c, with a column
 * for each direction. With dy = mu dU + u dmu + slope d(arc) and O = domega - omega dW:
 *
 *     G_k  = sum_j P_kj dy_kj
 *     dw_kj = w_kj (dc_k + dy_kj - dlog F_j),     dlog F_j = sum_k r_kj (dc_k + dy_kj)
 *     dz_j = sum_k mu_k (dw_kj + P_kj (O_k + omega_k dy_kj)) + dmu_k (w_kj + omega_k P_kj)
 *     dF_j = sum_k F_k P_kj (dc_k + dy_kj)
 */

INLINE vec change_of(const situation *s, int32_t v)
{
    return s->job->linear.direction && is_live(s, v) ? load(direction_of(s, v)) : splat(0);
}

static int any_closed(const double *U, int rows)
{
    int64_t found = 0;
    for (int i = 0; i < rows; i++) found |= is_closed(U[i]);
    return found != 0;
}

/* dU += (x - center) d, for `count` dense slopes from f on. */
INLINE void move_densely(const situation *s, const double *const *slope, int f, int count,
                         vec *restrict dU, int rows)
{
    const double *x[3];
    vec d[3];
    double center[3];
    for (int h = 0; h < count; h++)
        x[h] = slope[f + h], center[h] = s->center[f + h], d[h] = load(direction_of(s, f + h));
    for (int i = 0; i < rows; i++) {
        vec sum = dU[i];
        for (int h = 0; h < count; h++) sum += (x[h][i] - center[h]) * d[h];
        dU[i] = sum;
    }
}

/* dU of a tile's rows. */
static void move_rows(const situation *s, nm_workspace *ws, const tile *t, vec *dU)
{
    const nm_job *job = s->job;
    const loose_vec *by_variable = (const loose_vec *)job->linear.direction;
    const int rows = t->rows, dense = job->program.dense, lookups = job->program.lookups;
    const loose_vec *by_alternative = (const loose_vec *)job->direction;
    const int32_t *alternative = t->alternative;
    if (by_alternative)
        for (int i = 0; i < rows; i++) dU[i] = by_alternative[alternative[i]];
    else memset(dU, 0, (size_t)rows * sizeof *dU);
    if (!by_variable) return;
    const double *const *slope = load_slopes(s, ws, t), live = job->variables.live;
    for (int f = 0; f < dense; f += 3)
        if (dense - f == 1) move_densely(s, slope, f, 1, dU, rows);
        else if (dense - f == 2) move_densely(s, slope, f, 2, dU, rows);
        else move_densely(s, slope, f, 3, dU, rows);
    for (int f = dense; f < dense + lookups; f++) {
        const double *x = slope[f], *variable = slope[f + lookups];
        for (int i = 0; i < rows; i++) {
            const int32_t v = live_variable(variable[i], live);
            if (v >= 0) dU[i] += x[i] * by_variable[v];
        }
    }
    if (!any_closed(s->U + t->first, rows)) return;
    for (int i = 0; i < rows; i++)
        if (is_closed(s->U[t->first + i])) dU[i] = splat(0);
}

/* An arc's variable as a change in the dU of that arc alone. */
INLINE vec arc_change(const situation *s, int32_t v, double mu)
{
    return change_of(s, v) * (arc_slope(s, v, mu) / mu);
}

/* G gets sum P dU, and B sum P u dU, which only a scale's row of the Hessian needs. */
INLINE void sum_by_nest(const situation *s, const span *part, const tile *t, int with_B, int has_b)
{
    const double *P = kept_P(s, t), *U = s->U + t->first;
    const vec *dU = s->dU + t->first;
    vec *G = (vec *)part->G, *B = (vec *)part->B;
#pragma GCC unroll 4
    for (int64_t i = 0; i < t->arcs; i++) {
        const int64_t k = t->parent[i], row = t->row[i];
        const vec x = P[i] * dU[row];
        const double u = has_b ? U[row] + t->b[i] : U[row];
        G[k] += x;
        if (with_B) B[k] += x * u;
    }
}

static void sum_changes(void *context, int index, int thread)
{
    const situation *s = context;
    const span *part = s->span + index;
    const nm_linear *linear = &s->job->linear;
    vec *G = (vec *)part->G, *B = (vec *)part->B;
    clear(part->G, s->nests * LANES);
    clear(part->B, s->nests * LANES);
    for (int64_t first = part->first; first < part->last; first += NM_TILE) {
        const tile *loaded = load_outline(s, s->workspace[thread], first), t = *loaded;
        const double *P = kept_P(s, loaded), *U = s->U + first;
        vec *dU = s->dU + first;
        move_rows(s, s->workspace[thread], loaded, dU);
        if (linear->result != NM_OF_GRADIENT) sum_by_nest(s, part, &t, 0, 0);
        else if (t.b) sum_by_nest(s, part, &t, 1, 1);
        else sum_by_nest(s, part, &t, 1, 0);
        for (int64_t i = 0; t.variable && i < t.arcs; i++) {
            const int32_t k = t.parent[i], v = t.variable[i];
            if (!is_live(s, v)) continue;
            const double mu = s->scale[k].mu;
            const vec x = P[i] * arc_change(s, v, mu);
            G[k] += x;
            B[k] += x * (U[t.row[i]] + t.b[i] - (1 - arc_twist(s, v)) / mu);
        }
    }
}

/* From those sums to G; and to the terms of the scales' rows that need no O. */
static void collect_changes(situation *s)
{
    const span *all = s->span;
    vec *G = (vec *)all->G, *B = (vec *)all->B;
    loose_vec *H = (loose_vec *)all->H;
    for (const span *part = all + 1; part < all + s->spans; part++) {
        axpy(all->G, 1, part->G, s->nests * LANES);
        axpy(all->B, 1, part->B, s->nests * LANES);
    }
    for (int64_t k = 0; k < s->nests; k++) {
        const int32_t scale = s->scale_variable[k];
        const double mu = s->scale[k].mu;
        s->dmu[k] = change_of(s, scale);
        if (s->job->linear.result == NM_OF_GRADIENT && is_live(s, scale))
            H[scale] += s->omega[k] * (mu * B[k] + G[k] + s->mean_uu[k] * s->dmu[k]);
        G[k] = mu * G[k] + s->mean_u[k] * s->dmu[k];
    }
}

/* dc_k + dy of the arc i into a cell. */
INLINE vec cell_arc_change(const situation *s, int64_t i, vec dU)
{
    const int32_t k = s->cell_parent[i], v = s->cell_variable[i];
    const double mu = s->scale[k].mu;
    if (RARELY(is_live(s, v))) dU += arc_change(s, v, mu);
    return ((const vec *)s->span->sweep.dc)[k] + mu * dU + s->cell_u[i] * s->dmu[k];
}

/* Sums dw by nest in B, and leaves each cell's part of dz in `cell_dz`. */
static void change_cells(void *context, int index, int thread)
{
    (void)thread;
    const situation *s = context;
    const span *part = s->span + index;
    const nm_job *job = s->job;
    vec *dw = (vec *)part->B, *by_scale = (vec *)part->G;
    loose_vec *H = (loose_vec *)part->H;
    clear(part->B, s->nests * LANES);
    clear(part->G, s->nests * LANES);
    if (index && job->linear.result == NM_OF_GRADIENT) clear(part->H, job->variables.live * LANES);
    for (int64_t cell = part->cell_first; cell < part->cell_last; cell++) {
        const vec dU = s->dU[s->cell_row[cell]];
        vec score = {0}, dz = {0};
        FOR_CELL_ARCS(s, cell, i) score += s->cell_y[i] * cell_arc_change(s, i, dU);
        if (job->linear.result == NM_OF_CELLS) {
            store(job->out + (job->cells.start[s->index] + cell) * LANES, score);
            continue;
        }
        FOR_CELL_ARCS(s, cell, i) {
            const int32_t k = s->cell_parent[i], v = s->cell_variable[i];
            const double w = s->cell_weight[cell] * s->cell_y[i], mu = s->scale[k].mu;
            const vec change = w * (cell_arc_change(s, i, dU) - score);
            dw[k] += change;
            dz += mu * change + w * s->dmu[k];
            by_scale[k] += s->cell_u[i] * change + w * dU;
            if (!RARELY(is_live(s, v))) continue;
            by_scale[k] += w * arc_twist(s, v) * change_of(s, v);
            H[v] += arc_slope(s, v, mu) * change + w * arc_twist(s, v) * s->dmu[k];
        }
        s->cell_dz[cell] = dz;
    }
}

/* The adjoint's sweeps, which end with O in dv. */
static void change_adjoint(situation *s)
{
    loose_vec *H = (loose_vec *)s->span->H;
    const vec *O = (const vec *)s->span->sweep.dv;
    clear(s->span->sweep.dw, s->nests * LANES);
    for (const span *part = s->span; part < s->span + s->spans; part++) {
        axpy(s->span->sweep.dw, 1, part->B, s->nests * LANES);
        if (part != s->span) axpy(s->span->G, 1, part->G, s->nests * LANES);
    }
    sweep_second_adjoint(s, &s->span->sweep, LANES);
    for (int64_t k = 0; k < s->nests; k++)
        if (is_live(s, s->scale_variable[k]))
            H[s->scale_variable[k]] += ((const vec *)s->span->G)[k] + s->mean_u[k] * O[k];
}

/* dz and dF both have the form sum_k P_kj (level_k + u tilt_k + gain_k dU_j). */
static void find_responses(situation *s)
{
    const vec *O = (const vec *)s->span->sweep.dv, *dc = (const vec *)s->span->sweep.dc;
    for (int64_t k = 0; k < s->nests; k++) {
        const double mu = s->scale[k].mu, omega = s->omega[k];
        const double F = s->job->weight ? s->job->weight[s->index] * s->F[k] : 0;
        s->response[k] = s->job->linear.result == NM_OF_SHARES
                             ? (response){F * dc[k], F * s->dmu[k], splat(F * mu)}
                             : (response){mu * O[k] + omega * s->dmu[k], omega * mu * s->dmu[k],
                                          splat(omega * mu * mu)};
    }
}

/* The terms of arcs that have variables. */
static void respond_to_arcs(const situation *s, const span *part, const tile *t, vec *change)
{
    const double *P = kept_P(s, t);
    for (int64_t i = 0; i < t->arcs; i++) {
        const int32_t k = t->parent[i], v = t->variable[i];
        if (!is_live(s, v)) continue;
        const double mu = s->scale[k].mu, omega = s->omega[k];
        const int64_t row = t->first + t->row[i];
        const vec own = arc_change(s, v, mu);
        change[t->row[i]] += P[i] * s->response[k].gain * own;
        if (s->job->linear.result != NM_OF_GRADIENT) continue;
        const vec dy = mu * (s->dU[row] + own) + (s->U[row] + t->b[i]) * s->dmu[k];
        ((loose_vec *)part->H)[v] +=
            P[i] * (arc_slope(s, v, mu) * (((const vec *)s->span->sweep.dv)[k] + omega * dy) +
                    omega * arc_twist(s, v) * s->dmu[k]);
    }
}

/* H += z d2U times the directions. */
static void add_bending(const situation *s, loose_vec *H, const tile *t, const double *const *slope)
{
    const nm_program *program = &s->job->program;
    const double live = s->job->variables.live, *z = s->z + t->first;
    for (int n = 0; n < program->seconds; n++) {
        const int32_t *pair = program->second_pair + 2 * n;
        const double *second = slope[program->dense + 2 * program->lookups + n];
        for (int i = 0; i < t->rows; i++) {
            int32_t v[2];
            for (int side = 0; side < 2; side++)
                v[side] = pair[side] < program->dense
                              ? pair[side]
                              : live_variable(slope[pair[side] + program->lookups][i], live);
            if (z[i] == 0 || v[0] < 0 || v[1] < 0) continue;
            H[v[0]] += z[i] * second[i] * change_of(s, v[1]);
            if (pair[0] != pair[1]) H[v[1]] += z[i] * second[i] * change_of(s, v[0]);
        }
    }
}

/* H += dz (x - center), for `count` dense slopes from f on. A closed row's x may be anything. */
INLINE void add_densely(const situation *s, loose_vec *H, const double *const *slope, int f,
                        int count, const tile *t, const vec *dz, int closes)
{
    const double *x[3], *U = s->U + t->first;
    double center[3];
    vec sum[3] = {0};
    for (int h = 0; h < count; h++) x[h] = slope[f + h], center[h] = s->center[f + h];
    for (int i = 0; i < t->rows; i++)
        for (int h = 0; h < count && !(closes && is_closed(U[i])); h++)
            sum[h] += (x[h][i] - center[h]) * dz[i];
    for (int h = 0; h < count; h++) H[f + h] += sum[h];
}

/* H += dz dU */
static void add_rows(const situation *s, loose_vec *H, nm_workspace *ws, const tile *t,
                     const vec *dz)
{
    const int rows = t->rows, dense = s->job->program.dense, lookups = s->job->program.lookups;
    const double *const *slope = load_slopes(s, ws, t), *U = s->U + t->first;
    const double live = s->job->variables.live;
    const int closes = any_closed(U, rows);
    for (int f = 0; f < dense; f += closes ? 1 : 3)
        if (closes) add_densely(s, H, slope, f, 1, t, dz, 1);
        else if (dense - f == 1) add_densely(s, H, slope, f, 1, t, dz, 0);
        else if (dense - f == 2) add_densely(s, H, slope, f, 2, t, dz, 0);
        else add_densely(s, H, slope, f, 3, t, dz, 0);
    for (int f = dense; f < dense + lookups; f++) {
        const double *x = slope[f], *variable = slope[f + lookups];
        for (int i = 0; i < rows; i++) {
            const int32_t v = live_variable(variable[i], live);
            if (v >= 0 && !(RARELY(closes) && is_closed(U[i]))) H[v] += x[i] * dz[i];
        }
    }
    if (s->z) add_bending(s, H, t, slope);
}

/* The sums of `find_responses` on a tile's rows. Scales tilt only if parameters move. */
INLINE void respond(const situation *s, const tile *t, vec *restrict change, int tilts, int has_b)
{
    const double *P = kept_P(s, t), *U = s->U + t->first;
    const vec *dU = s->dU + t->first;
    const response *by_nest = s->response;
    int64_t i = 0;
    if (!has_even_rows(t)) {
        for (int row = 0; row < t->rows; row++) change[row] = splat(0);
        for (const tile own = *t; i < own.arcs; i++) {
            const response *k = by_nest + own.parent[i];
            const int row = own.row[i];
            const vec level = k->level + k->gain * dU[row];
            change[row] +=
                P[i] * (tilts ? level + (has_b ? U[row] + own.b[i] : U[row]) * k->tilt : level);
        }
        return;
    }
    for (int row = 0; row < t->rows; row++) {
        vec sum = {0};
        double gain = 0;
        FOR_ROW_ARCS(*t, row, i)
        {
            const response *k = by_nest + t->parent[i];
            const double u = has_b ? U[row] + t->b[i] : U[row];
            sum += P[i] * (tilts ? k->level + u * k->tilt : k->level);
            gain += P[i] * k->gain[0];
        }
        change[row] = sum + gain * dU[row];
    }
}

static void change_rows(void *context, int index, int thread)
{
    const situation *s = context;
    const span *part = s->span + index;
    const nm_job *job = s->job;
    int64_t cell = part->cell_first;
    vec change[NM_TILE];
    for (int64_t first = part->first; first < part->last; first += NM_TILE) {
        const tile *loaded = load_outline(s, s->workspace[thread], first), t = *loaded;
        if (!job->linear.direction) respond(s, &t, change, 0, 0);
        else if (t.b) respond(s, &t, change, 1, 1);
        else respond(s, &t, change, 1, 0);
        if (t.variable) respond_to_arcs(s, part, loaded, change);
        if (job->linear.result == NM_OF_GRADIENT) {
            for (; cell < part->cell_last && s->cell_row[cell] < first + t.rows; cell++)
                change[s->cell_row[cell] - first] += s->cell_dz[cell];
            add_rows(s, (loose_vec *)part->H, s->workspace[thread], loaded, change);
        }
        loose_vec *sum = (loose_vec *)s->sums->by_alternative;
        for (int i = 0; job->weight && i < t.rows; i++) sum[t.alternative[i]] += change[i];
    }
}

/* A variable that differs by situation moves with the steady ones on which it depends. */
static void spread_direction(situation *s)
{
    const nm_variables *variables = &s->job->variables;
    for (int32_t v = variables->steady; v < variables->live; v++) {
        vec sum = {0};
        FOR_CHAIN(s, v, e)
            sum += variables->chain_slope[e] * change_of(s, variables->chain_variable[e]);
        store(s->varying_direction + (v - variables->steady) * LANES, sum);
    }
}

static void finish_product(const situation *s)
{
    const nm_variables *variables = &s->job->variables;
    loose_vec *H = (loose_vec *)s->span->H;
    for (const span *part = s->span + 1; part < s->span + s->spans; part++)
        axpy(s->span->H, 1, part->H, variables->live * LANES);
    for (int32_t v = variables->steady; v < variables->live; v++) {
        FOR_CHAIN(s, v, e) H[variables->chain_variable[e]] += variables->chain_slope[e] * H[v];
        H[v] = splat(0);
    }
}

static void multiply(situation *s)
{
    const nm_result result = s->job->linear.result;
    sweep *q = &s->span->sweep;
    q->G = s->span->G;
    q->H = s->span->H;
    if (s->job->linear.direction) spread_direction(s);
    each_span(s, sum_changes);
    collect_changes(s);
    tangent_values(s, q, LANES);
    tangent_flows(s, q, LANES);
    if (s->job->d_logsum) store(s->job->d_logsum + s->index * LANES, load(q->dV));
    if (result != NM_OF_SHARES) each_span(s, change_cells);
    if (result == NM_OF_CELLS) return;
    if (result == NM_OF_GRADIENT) change_adjoint(s);
    find_responses(s);
    each_span(s, change_rows);
    if (result == NM_OF_GRADIENT) finish_product(s);
}
