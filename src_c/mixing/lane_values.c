/* The values of any acyclic network, for a block of draws:
 *
 *     t_e = a + mu_k u_e,   u_e = V_child + b,   mu_k V_k = log sum_e exp(t_e),   P_e = exp(t_e -
 * mu_k V_k)
 *
 * A *term* is a scale, or an arc's addition to a or b. Each is base + sum y z, so it may vary by
 * draw.
 */

static void add_edge(person *p, int64_t k, edge arc)
{
    if (!p->open[arc.child] || arc.a == -INFINITY) return;
    p->edge[p->edge_end[k]++] = arc;
    p->open[k] = 1;
    p->leads[k] += p->leads[arc.child] && p->leads[k] < 2;
}

INLINE double offset_of(const person *p, int64_t j)
{
    return p->job->offset ? p->job->offset[p->panel->alternative[p->first_row + j]] : 0;
}

/* Lists the open arcs by parent, those to rows first. `leads` counts a nest's ways to the chosen
 * row, up to 2. */
static void list_edges(person *p, int64_t chosen)
{
    const nm_graphs *g = &p->job->graphs;
    const int64_t K = p->nests, *arcs = g->arc_start + g->leaf_start[p->graph];
    const int64_t *links = g->link_start + g->nest_start[p->graph];
    for (int64_t k = 0; k < K; k++) {
        p->edge_end[k] = links[k + 1] - links[k];
        p->open[k] = p->leads[k] = 0;
    }
    for (int64_t i = arcs[0]; i < arcs[p->rows]; i++) p->edge_end[g->arc_parent[i]]++;
    for (int64_t k = 0, used = 0; k < K; k++) {
        p->edge_start[k] = used;
        used += p->edge_end[k];
        p->edge_end[k] = p->edge_start[k];
    }
    for (int64_t j = 0; j < p->rows; j++) {
        p->open[K + j] = p->panel->open[p->first_row + j] && offset_of(p, j) > -INFINITY;
        p->leads[K + j] = j == chosen;
        for (int64_t i = arcs[j]; i < arcs[j + 1]; i++) {
            const int64_t k = g->arc_parent[i], next = p->edge_end[k];
            add_edge(p, k,
                     (edge){K + j, g->arc_variable ? g->arc_variable[i] : -1, g->arc_id[i],
                            g->arc_a ? g->arc_a[i] : 0, g->arc_b ? g->arc_b[i] : 0});
            p->edge_of_arc[i - arcs[0]] = p->edge_end[k] > next ? next : -1;
        }
    }
    for (int64_t k = K - 1; k >= 0; k--) {
        p->link_start[k] = p->edge_end[k];
        for (int64_t l = links[k]; l < links[k + 1]; l++)
            add_edge(p, k,
                     (edge){g->link_child[l], g->link_variable[l], g->link_id[l], g->link_a[l],
                            g->link_b[l]});
    }
}

INLINE int64_t rest_outputs(const nm_panel *panel)
{
    return panel->rest.dense + panel->rest.seconds;
}

/* U += the part of row j's utility that is no sum of x z; and keeps its derivatives in z. */
INLINE void add_rest(SIZED, int64_t j, vec *U)
{
    const nm_panel *panel = p->panel;
    const nm_program *rest = &panel->rest;
    const double **held = p->held;
    for (int step = 0; step < rest->stop[p->order]; step++) {
        const int32_t *code = rest->code + 5 * step;
        vec *out = p->registers[code[1]];
        switch (code[0]) {
        case NM_COLUMN:
            set_lanes(out, panel->rest_x[code[2] * panel->rows + p->first_row + j]);
            break;
        case NM_CONSTANT: set_lanes(out, rest->constant[code[2]]); break;
        case NM_VARIABLE: out = p->z[code[2]]; break;
        default:
            elementwise(code[0], vectors * LANES, (double *)out, held[code[2]], held[code[3]],
                        held[code[4]]);
        }
        held[code[1]] = (const double *)out;
    }
    EACH_VECTOR U[v] += load(held[rest->utility] + v * LANES);
    const int64_t wanted = p->order > 1 ? rest_outputs(panel) : p->order ? rest->dense : 0;
    lanes *to = p->rest + j * rest_outputs(panel);
    for (int64_t i = 0; i < wanted; i++)
        EACH_VECTOR to[i][v] = load(held[rest->output[i]] + v * LANES);
}

/* Measured from the row `origin`, unless that is -1. Returns 0 if one is not finite. */
INLINE int row_values(SIZED, int64_t origin)
{
    const int64_t M = p->panel->columns;
    const double *x = p->panel->x + p->first_row * M;
    for (int64_t j = 0; j < p->rows; j++) {
        const int open = p->open[p->nests + j];
        double *gap = p->gap + j * M;
        vec *U = p->V[p->nests + j];
        for (int64_t m = 0; m < M; m++)
            gap[m] = open ? x[j * M + m] - (origin < 0 ? 0 : x[origin * M + m]) : 0;
        if (!open) continue;
        const double offset = offset_of(p, j);
        EACH_STRIP
        {
            vec part[8];
            combine_strip(vectors, part, gap, 1, p->z, j == origin ? 0 : M, strip);
            IN_STRIP U[v] = part[i] + offset;
        }
        if (!p->panel->rest.code) continue;
        add_rest(p, vectors, j, U);
        if (!all_below(vectors, U, 1e100)) return 0;
    }
    return 1;
}

INLINE int is_constant(const person *p, int32_t term)
{
    return p->panel->term_start[term] == p->panel->term_start[term + 1];
}

INLINE void term_value(SIZED, int32_t term, vec *out)
{
    set_lanes(out, p->panel->term_base[term]);
    FOR_PARTS(p, term, i)
    if (p->y[i] != 0) EACH_VECTOR out[v] += p->y[i] * p->z[p->panel->term_coefficient[i]][v];
}

/* log(1 + x) and 1 / (1 + x), for x within 0 and 1. The first is 2 atanh(s) for s = x / (2 + x),
 * by a Chebyshev fit in s^2. Four vectors go in step, as in vexp_four. */
INLINE void log_one_plus(const int vectors, const vec *x, vec *logs, vec *inverse)
{
    static const double series[10] = {
        0x1.5555555555555p-1, 0x1.999999999a3ddp-2, 0x1.24924923d44c6p-2, 0x1.c71c727143318p-3,
        0x1.745cf0b0e03bdp-3, 0x1.3b18b294bebf9p-3, 0x1.10ac75dc602b1p-3, 0x1.eb905e8575054p-4,
        0x1.687a6e7c95176p-4, 0x1.4b0a26c5f2aefp-3};
#define IN_STEP _Pragma("GCC unroll 4") for (int h = 0; h < MIN(vectors, 4); h++)
    for (int v = 0; v < vectors; v += 4) {
        vec s[4], z[4], sum[4];
        IN_STEP s[h] = vinverse((1.0 + x[v + h]) * (2.0 + x[v + h]));
        IN_STEP inverse[v + h] = s[h] * (2.0 + x[v + h]);
        IN_STEP s[h] *= x[v + h] * (1.0 + x[v + h]);
        IN_STEP z[h] = s[h] * s[h], sum[h] = splat(series[9]);
#pragma GCC unroll 9
        for (int k = 8; k >= 0; k--) IN_STEP sum[h] = sum[h] * z[h] + series[k];
        IN_STEP logs[v + h] = s[h] * (sum[h] * z[h] + 2.0);
    }
#undef IN_STEP
}

/* total = log sum exp(t) over a nest's edges, or over those that lead to the chosen row; and each
 * edge's part of that sum. The exponents t are in Q. */
INLINE void sum_edges(SIZED, int64_t k, const int leading, lanes *part, vec *total)
{
    lanes *const t = p->Q, top, sum;
    int64_t count = 0, first = 0, last = 0;
#define FOR_TERMS                                                                                  \
    FOR_EDGES(p, k, e)                                                                             \
        if (!leading || p->leads[p->edge[e].child])
    FOR_TERMS last = e, first = count++ ? first : e;
    if (count == 1) {
        EACH_VECTOR total[v] = t[first][v], part[first][v] = splat(1);
        return;
    }
    if (count == 2) { /* the larger needs no exponential */
        lanes small, larger;
        EACH_VECTOR small[v] = -vabs(t[first][v] - t[last][v]);
        exp_lanes(vectors, small);
        log_one_plus(vectors, small, sum, larger);
        EACH_VECTOR total[v] = vmax(t[first][v], t[last][v]) + sum[v];
        EACH_VECTOR
        {
            const bits ahead = (bits)(t[first][v] > t[last][v]);
            const vec more = larger[v], less = small[v] * more;
            part[first][v] = blend(ahead, more, less), part[last][v] = blend(ahead, less, more);
        }
        return;
    }
    set_lanes(top, -INFINITY);
    set_lanes(sum, 0);
    FOR_TERMS EACH_VECTOR top[v] = vmax(t[e][v], top[v]);
    FOR_TERMS
    {
        EACH_VECTOR part[e][v] = t[e][v] - top[v];
        exp_lanes(vectors, part[e]);
        EACH_VECTOR sum[v] += part[e][v];
    }
    EACH_VECTOR total[v] = top[v] + vlog(sum[v]), sum[v] = vinverse(sum[v]);
    FOR_TERMS EACH_VECTOR part[e][v] *= sum[v];
#undef FOR_TERMS
}

/* From the rows up: V and P, and where a row is chosen, R and Q. */
INLINE int network_values(SIZED, int64_t chosen)
{
    if (!row_values(p, vectors, chosen)) return 0;
    if (chosen >= 0) set_lanes(p->R[p->nests + chosen], 0);
    for (int64_t k = p->nests - 1; k >= 0; k--) {
        if (!p->open[k]) continue;
        vec *const mu = p->mu[k], *const per_mu = p->per_mu[k];
        lanes W, value;
        if (k >= HELD || p->held_scale[k] != p->scale[k] || p->panel->y_stride) {
            term_value(p, vectors, p->scale[k], mu);
            if (is_constant(p, p->scale[k])) set_lanes(per_mu, 1 / mu[0][0]);
            else EACH_VECTOR per_mu[v] = vinverse(mu[v]);
            if (k < HELD) p->held_scale[k] = p->scale[k];
        }
        FOR_EDGES(p, k, e) {
            const edge arc = p->edge[e];
            vec *const u = p->u[e], *const t = p->Q[e];
            EACH_VECTOR t[v] = arc.a + mu[v] * (u[v] = p->V[arc.child][v] + arc.b);
            if (arc.term < 0) continue;
            term_value(p, vectors, arc.term, value);
            EACH_VECTOR value[v] = vmax(splat(CLOSED), value[v]);
            if (p->panel->term_scaled[arc.term])
                EACH_VECTOR u[v] += value[v], t[v] += mu[v] * value[v];
            else EACH_VECTOR t[v] += value[v];
        }
        sum_edges(p, vectors, k, 0, p->P, W);
        EACH_VECTOR p->V[k][v] = W[v] * per_mu[v];
        if (!p->leads[k]) continue;
        FOR_EDGES(p, k, e)
            if (p->leads[p->edge[e].child])
                EACH_VECTOR p->Q[e][v] = (p->Q[e][v] - W[v]) + p->R[p->edge[e].child][v];
        sum_edges(p, vectors, k, 1, p->Q, p->R[k]);
    }
    return 1;
}

static int lane_values(person *p, int64_t chosen) { return BY_WIDTH(network_values, p, chosen); }
