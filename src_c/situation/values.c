/* Value iteration, in one sweep from the alternatives up:
 *
 *     W_k = log sum_a exp(y_ka),   V_k = W_k / mu_k,   P_ka = exp(y_ka - W_k)
 *
 * The pass over the alternatives also sums their records by nest, and sets the chosen ones
 * aside. That is all the gradient needs, so it reads the data once.
 */

#define PLAIN_RANGE 200.0 /* exponents this near 0 need no shift */
#define FEW_ROWS 64
#define FEW_LINES (FEW_ROWS / 8)
#define HEADROOM 32.0 /* how far above its nest's shift an exponent may be */

/* Makes an exponent its nest's shift, wherever it has no headroom. A shift is always an exponent
 * that occurred, so no sum underflows. */
static void raise_shifts(const situation *s, span *part, const tile *t)
{
    for (int64_t i = 0; i < t->arcs; i++) {
        const int32_t k = t->parent[i];
        nest_scale *scale = part->scale + k;
        const double y = arc_exponent(t, i, scale->mu, t->a != NULL, t->b != NULL);
        if (!(y - scale->shift > HEADROOM)) continue;
        if (scale->shift > -DBL_MAX) {
            const double factor = exp(scale->shift - y);
            for (int f = 0; f < s->moments; f++) part->moment[k * s->moments + f] *= factor;
            part->moment_b[k] *= factor;
        }
        scale->shift = y;
    }
}

/* sum[parent] += p record, on every arc. Records are built a few at a time, so that they and the
 * sums stay in the first cache. Memory is idle meanwhile, so it fetches the next tile's columns. */
INLINE void sum_records(const situation *s, nm_workspace *ws, double *sum, int64_t width)
{
    const tile *t = &ws->tile;
    const int32_t *parent = t->parent;
    const uint8_t *row = t->row;
    const double *p = t->p, *record = t->record;
    int64_t i = 0;
    for (int64_t first = 0; first < t->rows; first += FEW_ROWS) {
        const int rows = (int)MIN(FEW_ROWS, t->rows - first);
        const int64_t end = t->arc_start[first + rows] - t->arc_start[0];
        build_records(s, ws, (int)first, rows);
        const double *from = record - first * width;
        const int64_t pace = (end - i) / FEW_LINES & ~3;
        for (int line = 0; line < FEW_LINES; line++) {
            prefetch_columns(t, first / 8 + line);
            for (const int64_t stop = i + pace; i < stop; i += 4)
                FOUR axpy(sum + parent[i + h] * width, p[i + h], from + row[i + h] * width, width);
        }
        for (; i < end; i++) axpy(sum + parent[i] * width, p[i], from + row[i] * width, width);
    }
}

INLINE double leaf_sum(const situation *s, const span *part, int64_t k)
{
    return part->moment[k * s->moments + (s->moments > 2 ? s->job->program.dense + 1 : 0)];
}

static void set_cells_aside(const situation *s, const span *part, const nm_workspace *ws,
                            int64_t *cell)
{
    const tile *t = &ws->tile;
    int64_t i =
        0; /* searching the tile's arcs is quicker than fetching arc_start for a rare cell */
    for (; *cell < part->cell_last && s->cell_row[*cell] < t->first + t->rows; ++*cell) {
        const int row = (int)(s->cell_row[*cell] - t->first);
        int64_t to = s->cell_start[*cell];
        if (s->order && !s->P) copy_record(s, ws, row, s->cell_record + *cell * s->record);
        if (t->row[i] != row)
            i = (const uint8_t *)memchr(t->row + i, row, (size_t)(t->arcs - i)) - t->row;
        for (; to < s->cell_start[*cell + 1]; i++, to++) {
            const double u = t->U[row] + (t->b ? t->b[i] : 0);
            s->cell_parent[to] = t->parent[i];
            s->cell_variable[to] = t->variable ? t->variable[i] : -1;
            s->cell_u[to] = u;
            s->cell_y[to] = (t->a ? t->a[i] : 0) + part->scale[t->parent[i]].mu * u;
        }
    }
}

/* Keeps U and the exponentials for the second pass, and sums p and p u by nest. */
static void keep_tile(const situation *s, const span *part, const tile *from)
{
    const tile t = *from;
    double *restrict U = s->U + t.first, *restrict P = s->P + (t.arc_start[0] - s->arc_start[0]);
    couple *sum = (couple *)part->moment;
    for (int i = 0; i < t.rows; i++) U[i] = t.U[i] > -INFINITY ? t.U[i] + 0.0 : -0.0;
#pragma GCC unroll 2
    for (int64_t i = 0; i < t.arcs; i++) {
        const double p = P[i] = t.p[i];
        sum[t.parent[i]] += (couple){p, p * (t.b ? U[t.row[i]] + t.b[i] : U[t.row[i]])};
    }
}

/* Unless `shifting`, every shift is 0, and it returns 0 as soon as an exponent is too far from
 * that. */
static int sum_span(const situation *s, span *part, int thread, int shifting)
{
    int64_t cell = part->cell_first, offered = 0;
    memcpy(part->scale, s->scale, (size_t)s->nests * sizeof *s->scale);
    for (int64_t k = 0; !shifting && k < s->nests; k++) part->scale[k].shift = 0;
    clear(part->moment, s->nests * s->moments);
    clear(part->moment_b, s->nests);

    for (int64_t first = part->first; first < part->last; first += NM_TILE) {
        const tile *t = load_tile(s, s->workspace[thread], first);
        for (int row = FEW_ROWS; row <= NM_TILE; row += FEW_ROWS)
            prefetch(t->arc_start, (size_t)(NM_TILE + row) * sizeof *t->arc_start);
        if (!shifting) {
            if (weigh_arcs_within(t, part->scale, -PLAIN_RANGE, PLAIN_RANGE)) return 0;
        } else if (first == part->first || weigh_arcs_within(t, part->scale, -INFINITY, HEADROOM)) {
            raise_shifts(s, part, t);
            weigh_arcs(t, part->scale);
        }
        if (s->P) keep_tile(s, part, t);
        else if (s->moments == 1)
            for (int64_t i = 0; i < t->arcs; i++) part->moment[t->parent[i]] += t->p[i];
        else if (s->moments == 2)
            for (int64_t i = 0; i < t->arcs; i++)
                ((couple *)part->moment)[t->parent[i]] +=
                    t->p[i] * (couple){1, leaf_tangent(s, t, i)};
        else if (s->width == 8) sum_records(s, s->workspace[thread], part->moment, 8);
        else sum_records(s, s->workspace[thread], part->moment, 16);
        if (s->moments > 2 && t->b)
            for (int64_t i = 0; i < t->arcs; i++) part->moment_b[t->parent[i]] += t->p[i] * t->b[i];
        set_cells_aside(s, part, s->workspace[thread], &cell);
        offered += t->offered;
    }
    part->offered = offered;
    for (int64_t k = 0; k < s->nests; k++)
        if (leaf_sum(s, part, k) == 0) part->scale[k].shift = -DBL_MAX;
    return 1;
}

static void sum_leaves(void *context, int index, int thread)
{
    situation *s = context;
    span *part = s->span + index;
    if (!(part->plain = sum_span(s, part, thread, 0))) sum_span(s, part, thread, 1);
}

/* Adds every span's sums to the first's, at a common shift. */
static void merge_leaf_sums(situation *s)
{
    span *all = s->span;
    for (const span *part = all + 1; part < all + s->spans; part++) {
        all->offered += part->offered;
        for (int64_t k = 0; k < s->nests; k++) {
            const double gap = part->scale[k].shift - all->scale[k].shift;
            const double old = gap > 0 ? exp(-gap) : 1, new = gap > 0 ? 1 : exp(gap);
            for (int64_t f = k * s->moments; f < (k + 1) * s->moments; f++)
                all->moment[f] = old * all->moment[f] + new * part->moment[f];
            all->moment_b[k] = old * all->moment_b[k] + new * part->moment_b[k];
            if (gap > 0) all->scale[k].shift = part->scale[k].shift;
        }
    }
}

/* W of a nest that has links, from its children's V and from `leaves`, the log of its leaf sum. */
static double sum_links(situation *s, int64_t k, double leaves)
{
    const nm_graphs *graphs = &s->job->graphs;
    const int64_t base = s->link_start[0];
    const int64_t from = s->link_start[k] - base, n = s->link_start[k + 1] - base - from;
    double top = leaves, *e = s->spare;
    for (int64_t l = from; l < from + n; l++) {
        double a = graphs->link_a[base + l], b = graphs->link_b[base + l];
        if (s->link_variable[l] >= 0) add_arc_variable(s, s->link_variable[l], &a, &b);
        const double u = s->V[s->link_child[l]] + b;
        s->link_y[l] = a + s->scale[k].mu * u;
        s->link_u[l] = u > -INFINITY ? u : 0;
        s->link_P[l] = 0;
        top = MAX(top, s->link_y[l]);
    }
    if (top == -INFINITY) return top;
    for (int64_t i = 0; i < n; i++) e[i] = s->link_y[from + i] - top;
    e[n] = leaves - top;
    exp_in_place(e, n + 1);
    double sum = 0;
    for (int64_t i = 0; i <= n; i++) sum += e[i];
    for (int64_t i = 0; i < n; i++) s->link_P[from + i] = e[i] * (1 / sum);
    return top + log(sum);
}

/* V in a cycle, from what leaves it. Each W still holds the log of its leaf sum. */
static void solve_cycle_values(situation *s, cycle c)
{
    FOR_CYCLE(c, k) s->V[k] = -INFINITY;
    FOR_CYCLE(c, k) s->L[k] = sum_links(s, k, s->W[k] + s->span->scale[k].shift);
    solve_cycle_vector(s, c, IN_LOGS, 0, s->L);
    FOR_CYCLE(c, k) s->V[k] = s->L[k] / s->scale[k].mu;
}

/* Afterwards each shift is W, so that weigh_arcs gives P. An empty nest has V = -inf. */
static void sweep_values(situation *s)
{
    merge_leaf_sums(s);
    for (int64_t k = 0; k < s->nests; k++) s->W[k] = leaf_sum(s, s->span, k);
    log_in_place(s->W, s->nests);
    for (int64_t k = s->nests - 1; k >= 0; k--) {
        const cycle c = cycle_of(s, k);
        if (k == c.last - 1) solve_cycle_values(s, c);
        s->W[k] += s->span->scale[k].shift;
        if (s->link_start[k + 1] > s->link_start[k]) s->W[k] = sum_links(s, k, s->W[k]);
        s->V[k] = s->W[k] / s->scale[k].mu;
        s->scale[k].shift = s->W[k] > -INFINITY ? s->W[k] : 0;
    }
}
