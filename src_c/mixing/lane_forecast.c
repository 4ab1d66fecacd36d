/* Forecasts in one situation, summed over a block of draws with the weights f.
 *
 * A tangent is along one variable, through the entries that name it. Here the flows F are in w, and
 * the tangents of V, mu V, t and F in R, omega, Q and v. A *response* is the flows' change with a
 * column, from which come the elasticities.
 */

/* Adds a result for row j: by row, or by alternative with the situation's weight. */
INLINE void emit_row(const person *p, int64_t result, int64_t j, double x)
{
    const nm_job *job = p->job;
    const nm_panel *panel = p->panel;
    const int64_t row = p->first_row + j, from = panel->row_start[panel->low];
    if (job->out) job->out[result * (panel->row_start[panel->high] - from) + row - from] += x;
    else
        p->totals[result * job->alternatives + panel->alternative[row]] +=
            job->weight[p->situation] * x;
}

INLINE void emit_by_draw(const person *p, int64_t result, const vec *x, int64_t first, int count)
{
    const nm_panel *panel = p->panel;
    const int64_t row = result * (panel->high - panel->low) + p->situation - panel->low;
    if (panel->by_draw)
        memcpy(panel->by_draw + row * panel->draws + first, x, (size_t)count * sizeof(double));
}

/* The change in row j's utility along dz. */
INLINE void row_tangent(SIZED, int64_t j, vec *dU)
{
    const nm_panel *panel = p->panel;
    set_lanes(dU, 0);
    for (int64_t m = 0; m < panel->columns; m++) {
        const double x = p->gap[j * panel->columns + m];
        const vec *dz = p->dz[m];
        if (dz && m < panel->rest.dense)
            EACH_VECTOR dU[v] += dz[v] * (x + p->rest[j * rest_outputs(panel) + m][v]);
        else if (dz && x != 0) EACH_VECTOR dU[v] += dz[v] * x;
    }
}

/* Whether the term moves along dz; and if so, by how much. */
INLINE int term_tangent(SIZED, int32_t term, vec *out)
{
    int moves = 0;
    FOR_PARTS(p, term, i)
    {
        const vec *dz = p->dz[p->panel->term_coefficient[i]];
        if (!dz || p->y[i] == 0) continue;
        if (!moves++) set_lanes(out, 0);
        EACH_VECTOR out[v] += p->y[i] * dz[v];
    }
    return moves;
}

/* Along dz, from the rows up to the root. */
INLINE void lane_tangents(SIZED)
{
    lanes change;
    for (int64_t j = 0; j < p->rows; j++)
        if (p->open[p->nests + j]) row_tangent(p, vectors, j, p->R[p->nests + j]);
    for (int64_t k = p->nests - 1; k >= 0; k--) {
        if (!p->open[k]) continue;
        vec *const dW = p->omega[k], *const mu = p->mu[k], *const dmu = p->dmu[k];
        const int scaled = term_tangent(p, vectors, p->scale[k], dmu);
        if (!scaled) set_lanes(dmu, 0);
        set_lanes(dW, 0);
        FOR_EDGES(p, k, e) { /* dt is less V dmu */
            const edge arc = p->edge[e];
            vec *const dt = p->Q[e];
            EACH_VECTOR dt[v] = mu[v] * p->R[arc.child][v];
            if (scaled) EACH_VECTOR dt[v] += dmu[v] * (p->u[e][v] - p->V[k][v]);
            if (arc.term >= 0 && term_tangent(p, vectors, arc.term, change))
                EACH_VECTOR dt[v] +=
                    p->panel->term_scaled[arc.term] ? mu[v] * change[v] : change[v];
            EACH_VECTOR dW[v] += p->P[e][v] * dt[v];
        }
        EACH_VECTOR p->R[k][v] = dW[v] * p->per_mu[k][v];
    }
}

/* After lane_tangents: that of log P, on the edge e from the nest k. */
#define LOG_P_TANGENT (p->Q[e][v] - p->omega[k][v])

/* Down again, to the flows' tangents. The root's flow moves with the draw's weight. */
INLINE void flow_tangents(SIZED, const vec *d_weight)
{
    for (int64_t a = 0; a < p->nests + p->rows; a++) set_lanes(p->v[a], 0);
    if (d_weight) EACH_VECTOR p->v[0][v] = p->w[0][v] * d_weight[v];
    for (int64_t k = 0; k < p->nests; k++)
        FOR_EDGES(p, k, e)
            EACH_VECTOR p->v[p->edge[e].child][v] +=
                p->P[e][v] * (p->v[k][v] + p->w[k][v] * LOG_P_TANGENT);
}

/* After flow_tangents: that of F mu at the nest k. */
INLINE void scaled_flow_tangent(SIZED, int64_t k, vec *out)
{
    EACH_VECTOR out[v] = p->v[k][v] * p->mu[k][v] + p->w[k][v] * p->dmu[k][v];
}

/* The response to a change R in the rows' utilities alone, which goes to the flows in v:
 *
 *     R_k = sum_e P_e R_child,    v_child += P_e (v_k + F_k mu_k (R_child - R_k))
 *
 * If `moved`, that is known, and this is its derivative along flow_tangents' direction. */
INLINE void flow_responses(SIZED, const int moved)
{
    lanes *const R = p->response[0].R, *const F = p->response[0].v, change;
    lanes *const to_R = p->response[moved].R, *const to_F = p->response[moved].v;
    for (int64_t k = p->nests - 1; k >= 0; k--) {
        if (!p->open[k]) continue;
        set_lanes(to_R[k], 0);
        set_lanes(to_F[k], 0);
        FOR_EDGES(p, k, e) {
            const int64_t a = p->edge[e].child;
            EACH_VECTOR to_R[k][v] +=
                p->P[e][v] * (moved ? to_R[a][v] + LOG_P_TANGENT * R[a][v] : R[a][v]);
        }
    }
    for (int64_t j = 0; j < p->rows; j++) set_lanes(to_F[p->nests + j], 0);
    for (int64_t k = 0; k < p->nests; k++) {
        if (!p->open[k]) continue;
        if (moved) scaled_flow_tangent(p, vectors, k, change);
        FOR_EDGES(p, k, e) {
            const int64_t a = p->edge[e].child;
            EACH_VECTOR
            {
                const vec scaled = p->w[k][v] * p->mu[k][v], gap = R[a][v] - R[k][v];
                vec along = F[k][v] + scaled * gap;
                if (moved)
                    along = LOG_P_TANGENT * along + to_F[k][v] + change[v] * gap +
                            scaled * (to_R[a][v] - to_R[k][v]);
                to_F[a][v] += p->P[e][v] * along;
            }
        }
    }
}

/* dF_j/dU_j = d_j + sum_k d_k S_k(j)^2, as in elasticities.c. It ends in v, which holds d at the
 * nests, and R holds S. `moved` is as above. */
INLINE void own_responses(SIZED, const int moved)
{
    const int64_t K = p->nests,
                  *arcs = p->job->graphs.arc_start + p->job->graphs.leaf_start[p->graph];
    lanes *const d = p->response[0].v, *const S = p->response[0].R;
    lanes *const to_d = p->response[moved].v, *const dS = p->response[1].R, scaled, change;
    for (int64_t a = 0; a < K + p->rows; a++) set_lanes(to_d[a], 0);
    for (int64_t k = 0; k < K; k++) {
        if (!p->open[k]) continue;
        EACH_VECTOR scaled[v] = p->w[k][v] * p->mu[k][v];
        if (moved) scaled_flow_tangent(p, vectors, k, change);
        EACH_VECTOR to_d[k][v] -= moved ? change[v] : scaled[v];
        FOR_EDGES(p, k, e)
            EACH_VECTOR to_d[p->edge[e].child][v] +=
                p->P[e][v] * (moved ? change[v] + LOG_P_TANGENT * scaled[v] : scaled[v]);
    }
    for (int64_t j = 0; j < p->rows; j++) {
        memset(p->leads, 0, (size_t)K);
        for (int64_t i = arcs[j]; i < arcs[j + 1]; i++) {
            const int64_t e = p->edge_of_arc[i - arcs[0]], k = p->job->graphs.arc_parent[i];
            if (e < 0) continue;
            EACH_VECTOR S[k][v] = p->P[e][v];
            if (moved) EACH_VECTOR dS[k][v] = p->P[e][v] * LOG_P_TANGENT;
            p->leads[k] = 1;
        }
        for (int64_t k = K - 1; k >= 0; k--) {
            for (int64_t e = p->link_start[k]; e < p->edge_end[k]; e++) {
                const int64_t a = p->edge[e].child;
                if (!p->leads[a]) continue;
                if (!p->leads[k]) set_lanes(S[k], 0), set_lanes(dS[k], 0);
                EACH_VECTOR S[k][v] += p->P[e][v] * S[a][v];
                if (moved)
                    EACH_VECTOR dS[k][v] += p->P[e][v] * (dS[a][v] + LOG_P_TANGENT * S[a][v]);
                p->leads[k] = 1;
            }
            if (!p->leads[k]) continue;
            EACH_VECTOR to_d[K + j][v] +=
                S[k][v] * (to_d[k][v] * S[k][v] + (moved ? 2 * d[k][v] * dS[k][v] : splat(0)));
        }
    }
}

/* Makes the next variable the direction dz. Returns the log-weight's slope in it, or NULL. */
INLINE const vec *next_variable(person *p, int32_t *variable, int32_t *entry)
{
    const int32_t *pairs = p->panel->entry;
    const vec *d_weight = NULL;
    for (int32_t i = *entry - 1; i >= 0 && pairs[2 * i + 1] == *variable - 1; i--)
        if (pairs[2 * i] >= 0) p->dz[pairs[2 * i]] = NULL;
    for (; *entry < p->panel->entries && pairs[2 * *entry + 1] == *variable; ++*entry)
        *(pairs[2 * *entry] < 0 ? &d_weight : p->dz + pairs[2 * *entry]) = p->slope[*entry];
    ++*variable;
    return d_weight;
}

/* sum x slope. Where nothing responds, an infinite slope does not count. */
INLINE double times_slope(const int vectors, const vec *x, const vec *slope)
{
    return all_below(vectors, x, DBL_MIN) ? 0 : dot(x, slope);
}

/* The response, whose utilities' slope is the tangent along dz; or if `moved` its derivative, and
 * then dz gives the slope's. */
INLINE void emit_response(SIZED, int64_t result, const int moved)
{
    const nm_job *job = p->job;
    const int32_t *alternative = p->panel->alternative + p->first_row;
    const int64_t K = p->nests;
    lanes one, change;
    for (int64_t j = 0; p->panel->forecast == NM_TANGENT && j < p->rows; j++) {
        if (!p->open[K + j]) continue;
        const double step = job->direction ? job->direction[alternative[j]] : 1;
        vec *dU = p->response[moved].R[K + j];
        if (job->slope != NM_SLOPE_BEFORE || step == 0) set_lanes(dU, moved ? 0 : step);
        else row_tangent(p, vectors, j, dU);
        if (job->slope == NM_SLOPE_BEFORE && step != 1) EACH_VECTOR dU[v] *= step;
    }
    if (p->panel->forecast == NM_TANGENT) flow_responses(p, vectors, moved);
    else own_responses(p, vectors, moved);
    set_lanes(one, 1);
    for (int64_t j = 0; j < p->rows; j++) {
        if (!p->open[K + j]) continue;
        const vec *dF = p->response[moved].v[K + j];
        if (job->slope != NM_SLOPE_AFTER) {
            emit_row(p, result, j, dot(dF, one));
            continue;
        }
        vec *slope = p->kept[p->panel->tangents ? j : 0]; /* for the derivatives */
        row_tangent(p, vectors, j, moved ? change : slope);
        const double rest = moved ? times_slope(vectors, p->response[0].v[K + j], change) : 0;
        emit_row(p, result, j, times_slope(vectors, dF, slope) + rest);
    }
}

/* The results after F: the response, if the mode has one; then in each parameter the derivatives of
 * F and of the response. The variables are in that order, but a response without a slope has none.
 */
INLINE void emit_derivatives(SIZED, int64_t first_draw, int count)
{
    const nm_job *job = p->job;
    const nm_panel *panel = p->panel;
    const int responds = panel->forecast == NM_TANGENT || panel->forecast == NM_OWN;
    const int sloped = responds && job->slope;
    int32_t variable = 0, entry = 0;
    int64_t result = 1;
    lanes one;
    set_lanes(one, 1);
    if (sloped) next_variable(p, &variable, &entry);
    if (responds) emit_response(p, vectors, result++, 0);
    for (int64_t i = 0; i < panel->tangents; i++) {
        const vec *d_weight = next_variable(p, &variable, &entry);
        lane_tangents(p, vectors);
        emit_by_draw(p, 1 + i, p->R[0], first_draw, count);
        if (job->d_logsum) {
            lanes change;
            EACH_VECTOR change[v] = p->R[0][v] + (d_weight ? d_weight[v] * p->V[0][v] : splat(0));
            job->d_logsum[p->situation * panel->tangents + i] += dot(p->w[0], change);
        }
        if (panel->forecast == NM_LOGSUM) continue;
        flow_tangents(p, vectors, d_weight);
        for (int64_t j = 0; j < p->rows; j++)
            if (p->open[p->nests + j]) emit_row(p, result, j, dot(p->v[p->nests + j], one));
        result++;
        if (sloped) next_variable(p, &variable, &entry);
        if (responds) emit_response(p, vectors, result++, 1);
    }
    next_variable(p, &variable, &entry); /* there is none, so dz is cleared */
}

INLINE void forecast_situation(SIZED, const vec *f, int64_t first_draw, int count)
{
    const nm_job *job = p->job;
    const nm_panel *panel = p->panel;
    const int64_t K = p->nests;
    lanes one;
    list_edges(p, -1);
    if (!lane_values(p, -1)) {
        p->ws->flags |= NM_BAD_UTILITY;
        return;
    }
    if (p->open[0] && p->V[0][0][0] < CLOSED / 1e5) p->open[0] = 0;
    if (!p->open[0]) p->ws->flags |= NM_EMPTY_SITUATION, set_lanes(p->V[0], -INFINITY);
    if (job->logsum) job->logsum[p->situation] += p->open[0] ? dot(f, p->V[0]) : -INFINITY;
    emit_by_draw(p, 0, p->V[0], first_draw, count);
    if (panel->forecast == NM_LOGSUM && !panel->tangents) return;
    for (int64_t j = 0; job->out && !first_draw && j < p->rows; j++)
        if (!p->open[K + j]) emit_row(p, 0, j, -1);
    if (!p->open[0]) return;

    /* Everything is linear in the root's flow, which therefore carries the weights. */
    EACH_VECTOR p->w[0][v] = f[v];
    for (int64_t a = 1; a < K + p->rows; a++) set_lanes(p->w[a], 0);
    for (int64_t k = 0; k < K; k++)
        FOR_EDGES(p, k, e) {
            EACH_VECTOR p->w[p->edge[e].child][v] += p->w[k][v] * p->P[e][v];
            if (panel->forecast == NM_ARC_FLOWS && (k || p->edge[e].child < K))
                p->totals[job->alternatives + p->edge[e].id] +=
                    job->weight[p->situation] * dot(p->w[k], p->P[e]);
        }
    set_lanes(one, 1);
    for (int64_t j = 0; panel->forecast != NM_LOGSUM && j < p->rows; j++)
        if (p->open[K + j]) emit_row(p, 0, j, dot(p->w[K + j], one));
    emit_derivatives(p, vectors, first_draw, count);
}

static void lane_forecast(person *p, const vec *f, int64_t first_draw, int count)
{
    BY_WIDTH(forecast_situation, p, f, first_draw, count);
}
