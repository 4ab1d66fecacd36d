/* How probabilities change with the utilities. The nests' flows F are in `L`.
 *
 * Along one direction, the sweeps of values and flows are differentiated as they stand:
 *
 *     dW_k = sum_a P_ka dy_ka,     dF_a = sum_k F_k P_ka (dc_k + dy_ka)
 *
 * The diagonal comes from S_a(j), the probability of reaching j from the nest a:
 *
 *     dF_j/dU_j = sum_k F_k P_kj mu_k + sum_a d_a S_a(j)^2,    d_a = sum_k F_k P_ka mu_k - mu_a F_a
 */

/* Each link's dy goes in link_adjoint. */
static void sweep_direction(situation *s)
{
    double *dW = s->tangent_W, *dc = s->tangent_c, *dV = s->d;
    for (int64_t k = 0; k < s->nests; k++) dW[k] = s->span->scale[k].shift - s->scale[k].shift;
    exp_in_place(dW, s->nests);
    for (int64_t k = s->nests - 1; k >= 0; k--) {
        dW[k] *= s->span->moment[2 * k + 1];
        FOR_LINKS(s, k, l) {
            s->link_adjoint[l] =
                arc_tangent(s, k, dV[s->link_child[l]], s->link_u[l], s->link_variable[l]);
            dW[k] += s->link_P[l] * s->link_adjoint[l];
        }
        const double by_scale =
            s->W[k] > -INFINITY ? s->V[k] * variable_tangent(s, s->scale_variable[k]) : 0;
        dV[k] = (dW[k] - by_scale) / s->scale[k].mu;
    }
    if (s->job->d_logsum) s->job->d_logsum[s->index] = dV[0];
    clear(dc, s->nests);
    for (int64_t k = 0; k < s->nests; k++) {
        dc[k] -= dW[k];
        FOR_LINKS(s, k, l) dc[s->link_child[l]] += s->link_r[l] * (dc[k] + s->link_adjoint[l]);
    }
}

static void leaf_changes(const situation *s, const tile *t, double *dF)
{
    clear(dF, t->rows);
    for (int64_t i = 0; i < t->arcs; i++) {
        const int32_t k = t->parent[i];
        dF[t->row[i]] += s->L[k] * t->p[i] * (s->tangent_c[k] + leaf_tangent(s, t, i));
    }
}

/* Lists each nest's ancestors but the root, itself included, with S. Returns whether they
 * fit in `room` entries. The links into nest a are branches
 * [child_start[a], child_start[a + 1]). */
static int list_reach(situation *s, int64_t room)
{
    int64_t used = 0, *slot = s->listed_at;
    s->reach_start[0] = s->reach_end[0] = 0;
    for (int64_t a = 0; a < s->nests; a++) slot[a] = -1;
    for (int64_t a = 1; a < s->nests; a++) {
        if (used + a > room) return 0;
        s->reach_start[a] = used;
        s->reach[used++] = (reach){a, 1};
        for (const branch *in = s->branch + s->child_start[a];
             in < s->branch + s->child_start[a + 1]; in++)
            for (int64_t i = s->reach_start[in->to]; i < s->reach_end[in->to]; i++) {
                const reach above = s->reach[i];
                if (slot[above.nest] < s->reach_start[a])
                    s->reach[slot[above.nest] = used++] = (reach){above.nest, 0};
                s->reach[slot[above.nest]].probability += above.probability * in->P;
            }
        s->reach_end[a] = used;
    }
    return 1;
}

/* d and S among the nests. Returns 0 when memory runs out. */
static int find_reach(situation *s)
{
    int64_t *start = s->child_start;
    memset(start, 0, (size_t)(s->nests + 2) * sizeof *start);
    for (int64_t l = 0; l < s->links; l++) start[s->link_child[l] + 2]++;
    for (int64_t a = 0; a < s->nests; a++) {
        start[a + 2] += start[a + 1];
        s->d[a] = -s->scale[a].mu * s->L[a];
    }
    for (int64_t k = 0; k < s->nests; k++)
        FOR_LINKS(s, k, l) {
            s->branch[start[s->link_child[l] + 1]++] = (branch){0, s->link_P[l], k};
            s->d[s->link_child[l]] += s->L[k] * s->link_P[l] * s->scale[k].mu;
        }
    arena *memory = &s->workspace[0]->for_reach;
    for (int64_t room = 4 * (s->nests + s->links);; room *= 4) {
        do s->reach = take(memory, reach, room);
        while (!arena_fits(memory));
        if (memory->failed) {
            s->workspace[0]->flags |= NM_NO_MEMORY;
            return 0;
        }
        if (list_reach(s, room)) return 1;
    }
}

/* `S` is zero on entry and on return. */
static void own_changes(const situation *s, const tile *t, const double *F, double *S, double *dF)
{
    const reach *list = s->reach;
    const int64_t *from = s->reach_start, *to = s->reach_end;
    for (int row = 0; row < t->rows; row++) {
        const int64_t first = t->arc_start[row] - t->arc_start[0],
                      last = t->arc_start[row + 1] - t->arc_start[0];
        double sum = s->d[0] * F[row] * F[row];
        for (int64_t i = first; i < last; i++) {
            const int32_t k = t->parent[i];
            sum += s->L[k] * t->p[i] * s->scale[k].mu;
            /* (S + x)^2 - S^2, so that one visit is enough */
            for (int64_t e = from[k]; e < to[k]; e++) {
                const double x = list[e].probability * t->p[i];
                sum += s->d[list[e].nest] * x * (x + 2 * S[list[e].nest]);
                S[list[e].nest] += x;
            }
        }
        for (int64_t i = first; i < last; i++)
            for (int64_t e = from[t->parent[i]]; e < to[t->parent[i]]; e++) S[list[e].nest] = 0;
        dF[row] = sum;
    }
}
