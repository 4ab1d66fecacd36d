/* Flows, (I - P') F = e_root, by a sweep down the nests. They are kept in logs, so a chosen
 * alternative has a finite log-probability however unlikely it is:
 *
 *     log F_a = log sum_k exp(c_k + y_ka),   c_k = log F_k - W_k
 */

#define FOR_LINKS(s, k, l)                                                                         \
    for (int64_t l = (s)->link_start[k] - (s)->link_start[0];                                      \
         l < (s)->link_start[(k) + 1] - (s)->link_start[0]; l++)
#define FOR_CELL_ARCS(s, cell, i)                                                                  \
    for (int64_t i = (s)->cell_start[cell]; i < (s)->cell_start[(cell) + 1]; i++)

/* From the flows into a cycle to those that count every visit. */
static void solve_cycle_flows(situation *s, cycle c)
{
    FOR_CYCLE(c, k) s->c[k] = s->W[k] > -INFINITY ? s->L[k] - s->W[k] : -INFINITY;
    solve_cycle_vector(s, c, IN_LOGS, 1, s->c);
    FOR_CYCLE(c, k) s->L[k] = s->c[k] + s->W[k];
}

static void sweep_flows(situation *s)
{
    fill(s->L, s->nests, -INFINITY);
    s->L[0] = 0;
    for (int64_t k = 0; k < s->nests; k++) {
        const cycle c = cycle_of(s, k);
        if (k == c.first) solve_cycle_flows(s, c);
        s->c[k] = s->W[k] > -INFINITY ? s->L[k] - s->W[k] : -INFINITY;
        FOR_LINKS(s, k, l) {
            s->link_r[l] = s->c[k] + s->link_y[l];
            if (stays_in(s, c, l)) continue;
            s->L[s->link_child[l]] = log_add(s->L[s->link_child[l]], s->link_r[l]);
        }
    }
    for (int64_t l = 0; l < s->links; l++) {
        const double inflow = s->link_r[l], flow = s->L[s->link_child[l]];
        s->link_r[l] = inflow == -INFINITY ? 0 : inflow == flow ? 1 : exp(inflow - flow);
    }
}

/* By arc into the cells [first, last): its cell, less `first`. With these, one loop serves all the
 * cells, where a loop for each would mispredict its end. */
static void find_owners(const situation *s, int64_t first, int64_t last, uint8_t *owner)
{
    const int64_t base = s->cell_start[first], arcs = s->cell_start[last] - base;
    memset(owner, 0, (size_t)arcs);
    for (int64_t cell = first + 1; cell < last; cell++) owner[s->cell_start[cell] - base] = 1;
    for (int64_t i = 0, cell = 0; i < arcs; i++) owner[i] = (uint8_t)(cell += owner[i]);
}

/* The log-likelihood of cells [first, last), at most a tile of them. Each cell_y becomes r, the
 * arc's part of the cell's flow. */
static void weigh_cells(const situation *s, span *part, int64_t first, int64_t last, const tile *t)
{
    double top[NM_TILE], sum[NM_TILE + LANES], inverse[NM_TILE];
    const int64_t base = s->cell_start[first], arcs = s->cell_start[last] - base;
    const int32_t *parent = s->cell_parent + base;
    const uint8_t *owner = t->owner;
    double *restrict e = t->p, *restrict y = s->cell_y + base;
    find_owners(s, first, last, t->owner);
    for (int64_t c = 0; c < last - first; c++) top[c] = -DBL_MAX, sum[c] = 0;
    for (int64_t i = 0; i < arcs; i++) {
        e[i] = y[i] + s->c[parent[i]];
        top[owner[i]] = MAX(top[owner[i]], e[i]);
    }
    for (int64_t i = 0; i < arcs; i++) e[i] -= top[owner[i]];
    exp_in_place(e, arcs);
    for (int64_t i = 0; i < arcs; i++) sum[owner[i]] += e[i];
    for (int64_t c = 0; c < last - first; c++) inverse[c] = sum[c] > 0 ? 1 / sum[c] : 0;
    for (int64_t i = 0; i < arcs; i++) y[i] = e[i] * inverse[owner[i]];
    log_in_place(sum, last - first);
    for (int64_t cell = first; s->job->by_cell && cell < last; cell++)
        s->job->by_cell[s->job->cells.start[s->index] + cell] =
            top[cell - first] + sum[cell - first];
    double total = part->loglikelihood, lost = part->lost;
    for (int64_t cell = first; cell < last; cell++)
        add_exactly(&total, &lost, s->cell_weight[cell] * (top[cell - first] + sum[cell - first]));
    part->loglikelihood = total, part->lost = lost;
}
