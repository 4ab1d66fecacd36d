/* Loads a tile: its utilities, its records and its arcs. */

/* Points each field of the record at the register that holds it. */
static void point_fields(const situation *s, nm_workspace *ws, int offset)
{
    const nm_program *program = &s->job->program;
    const int dense = program->dense;
    const int extra = 2 * program->lookups + (s->order == 2 ? program->seconds : 0);
    for (int f = 0; f < s->record; f++) ws->field[f] = ws->zeros;
    for (int f = 0; f < dense; f++) ws->field[f] = ws->reg[program->output[f]] + offset;
    ws->field[dense] = ws->reg[program->utility] + offset;
    ws->field[dense + 1] = ws->ones;
    for (int f = 0; f < extra; f++)
        ws->field[s->width + f] = ws->reg[program->output[dense + f]] + offset;
}

INLINE int32_t alternative_of(const situation *s, int64_t row)
{
    return s->job->rows.offer_alternative[s->job->rows.offer_start[s->index] + row];
}

/* Takes the first chosen row as the origin of U and of the dense derivatives. */
static void find_center(situation *s, nm_workspace *ws)
{
    const nm_program *program = &s->job->program;
    clear(s->center, s->record);
    if (!s->cells) return;
    int row = s->cell_row[0];
    int offset = s->rows <= NM_TILE
                     ? fetch_rows(s->job, ws, s->program_order, s->index, 0, (int)s->rows) + row
                     : fetch_rows(s->job, ws, s->program_order, s->index, row, 1);
    s->center[program->dense] = ws->reg[program->utility][offset];
    if (s->job->offset) s->center[program->dense] += s->job->offset[alternative_of(s, row)];
    for (int f = 0; s->order && f < program->dense; f++)
        s->center[f] = ws->reg[program->output[f]][offset];
}

/* The records of the loaded tile's rows [first, first + rows), from the start of its buffer. */
static void build_records(const situation *s, nm_workspace *ws, int first, int rows)
{
    const tile *t = &ws->tile;
    const int whole = rows - rows % LANES, size = s->record;
    double *record = t->record;
    for (int f = 0; f < size; f += LANES) {
        const double *field[LANES];
        const vec center = load(s->center + f);
        for (int k = 0; k < LANES; k++) field[k] = ws->field[f + k] + first;
        for (int i = 0; i < whole; i += LANES) {
            vec block[LANES];
            load_transposed(block, field, i);
#pragma GCC unroll 8
            for (int k = 0; k < LANES; k++) store(record + (i + k) * size + f, block[k] - center);
        }
        for (int i = whole; i < rows; i++) {
            vec x = center;
#pragma GCC unroll 8
            for (int k = 0; k < LANES; k++) x[k] = field[k][i];
            store(record + i * size + f, x - center);
        }
    }
    for (int i = 0; s->job->offset && i < rows; i++)
        record[i * size + s->job->program.dense] = t->U[first + i];
    for (int i = 0; t->offered < t->rows && i < rows; i++)
        if (t->U[first + i] == -INFINITY) clear(record + i * size, size);
}

static void load_utilities(const situation *s, nm_workspace *ws, int offset)
{
    const nm_program *program = &s->job->program;
    tile *t = &ws->tile;
    const double *utility = ws->reg[program->utility] + offset, *added = s->job->offset;
    const double *available =
        program->available < 0 ? ws->ones : ws->reg[program->available] + offset;
    const double center = s->center[program->dense];
    const int rows = t->rows;
    double *U = t->U;
    for (int i = 0; added && i < rows; i++) U[i] = utility[i] + added[t->alternative[i]];
    if (added) utility = U;
    bits usual = ~(bits){0};
    int unusual = 0, row = 0;
    for (; row + LANES <= rows; row += LANES) {
        const vec x = load(utility + row) - center;
        usual &= (bits)(vabs(x) <= 1e150) & (bits)(vabs(load(available + row)) > 0.0);
        store(U + row, x);
    }
    for (; row < rows; row++) {
        U[row] = utility[row] - center;
        unusual |= !(fabs(U[row]) <= 1e150) | !(fabs(available[row]) > 0);
    }
    for (int lane = 0; lane < LANES; lane++) unusual |= !usual[lane];
    t->offered = rows;
    for (int i = 0; unusual && i < rows; i++) {
        if (fabs(U[i]) <= 1e150 && fabs(available[i]) > 0) continue;
        if (available[i] != 0 && !(added && added[t->alternative[i]] == -INFINITY))
            ws->flags |= isnan(available[i]) ? NM_BAD_AVAILABILITY : NM_BAD_UTILITY;
        U[i] = -INFINITY;
        t->offered--;
    }
}

static void load_direction(const situation *s, nm_workspace *ws, int offset)
{
    const nm_job *job = s->job;
    tile *t = &ws->tile;
    t->slope = job->slope ? ws->reg[job->program.output[0]] + offset : ws->ones;
    if (job->mode != NM_TANGENT) return;
    const double *slope = job->slope == NM_SLOPE_BEFORE ? t->slope : ws->ones;
    for (int i = 0; i < t->rows; i++) {
        const double size = job->direction ? job->direction[t->alternative[i]] : 1;
        t->dU[i] = size != 0 && t->U[i] > -INFINITY ? size * slope[i] : 0;
    }
}

static void load_arcs(const situation *s, tile *t)
{
    const nm_graphs *graphs = &s->job->graphs;
    t->arc_start = s->arc_start + t->first;
    const int64_t at = t->arc_start[0];
    t->arcs = t->arc_start[t->rows] - at;
    t->parent = graphs->arc_parent + at;
    t->row = graphs->arc_row + at;
    t->a = graphs->arc_a ? graphs->arc_a + at : NULL;
    t->b = graphs->arc_b ? graphs->arc_b + at : NULL;
    t->variable = NULL;
    if (!graphs->arc_variable) return;

    const int32_t *variable = graphs->arc_variable + at;
    int32_t highest = -1;
    for (int64_t i = 0; i < t->arcs; i++) highest = MAX(highest, variable[i]);
    if (highest < 0) return;
    for (int64_t i = 0; i < t->arcs; i++) {
        t->own_a[i] = t->a ? t->a[i] : 0;
        t->own_b[i] = t->b ? t->b[i] : 0;
        if (variable[i] >= 0) add_arc_variable(s, variable[i], t->own_a + i, t->own_b + i);
    }
    t->variable = variable;
    t->a = t->own_a;
    t->b = t->own_b;
}

static tile *load_tile(const situation *s, nm_workspace *ws, int64_t first)
{
    tile *t = &ws->tile;
    if (t->situation == s->index && t->first == first) return t;
    t->situation = s->index;
    t->first = first;
    t->summed = s->moments > 2;
    t->rows = (int)MIN(NM_TILE, s->rows - first);
    /* The second pass of a situation that outgrows its tile takes the slopes for itself. */
    const int order = s->P && s->rows > NM_TILE ? 0 : s->program_order;
    int offset = fetch_rows(s->job, ws, order, s->index, first, t->rows);
    t->alternative = s->job->rows.offer_alternative + s->job->rows.offer_start[s->index] + first;
    if (s->order && !s->P) point_fields(s, ws, offset);
    load_utilities(s, ws, offset);
    if (s->job->mode > NM_LOGSUM && !s->P) load_direction(s, ws, offset);
    load_arcs(s, t);
    return t;
}

INLINE void copy_record(const situation *s, const nm_workspace *ws, int row, double *to)
{
    const tile *t = &ws->tile;
    if (t->U[row] > -INFINITY) {
        for (int f = 0; f < s->record; f += LANES) {
            vec x;
#pragma GCC unroll 8
            for (int k = 0; k < LANES; k++) x[k] = ws->field[f + k][row];
            store(to + f, x - load(s->center + f));
        }
        to[s->job->program.dense] = t->U[row];
    } else {
        clear(to, s->record);
    }
}

INLINE double arc_exponent(const tile *t, int64_t i, double mu, int has_a, int has_b)
{
    double u = t->U[t->row[i]];
    if (has_b) u += t->b[i];
    return has_a ? t->a[i] + mu * u : mu * u;
}

INLINE double leaf_tangent(const situation *s, const tile *t, int64_t i)
{
    const int row = t->row[i];
    if (!s->job->d_varying) return s->scale[t->parent[i]].mu * t->dU[row];
    return arc_tangent(s, t->parent[i], t->dU[row], t->U[row] + (t->b ? t->b[i] : 0),
                       t->variable ? t->variable[i] : -1);
}

/* U on a vector of arcs. Every row has an arc, so their rows lie within one vector of U. */
INLINE vec utility_by_arc(const double *U, const uint8_t *row)
{
#if LANES == 8
    const __m128i rows = _mm_loadl_epi64((const __m128i *)row);
    const __m512i place = _mm512_cvtepu8_epi64(_mm_sub_epi8(rows, _mm_broadcastb_epi8(rows)));
    return _mm512_permutexvar_pd(place, load(U + row[0]));
#elif LANES == 4
    uint32_t rows; /* a byte each; then the places of each double's two halves */
    memcpy(&rows, row, sizeof rows);
    const __m128i twice = _mm_cvtsi32_si128((int)(2 * (rows - row[0] * 0x01010101u)));
    const __m256i low = _mm256_cvtepu8_epi32(_mm_unpacklo_epi8(twice, twice));
    const __m256i place = _mm256_or_si256(low, _mm256_set1_epi64x(1ll << 32));
    return (vec)_mm256_permutevar8x32_ps((__m256)load(U + row[0]), place);
#else
    return (vec){U[row[0]], U[row[1]]};
#endif
}

/* The pairs (mu, shift) of every other arc's nest. */
INLINE vec alternate_scales(const nest_scale *scale, const int32_t *parent)
{
#if LANES == 8
    vec x = _mm512_castpd128_pd512(_mm_loadu_pd(&scale[parent[0]].mu));
    x = _mm512_mask_broadcast_f64x2(x, 0x0c, _mm_loadu_pd(&scale[parent[2]].mu));
    x = _mm512_mask_broadcast_f64x2(x, 0x30, _mm_loadu_pd(&scale[parent[4]].mu));
    return _mm512_mask_broadcast_f64x2(x, 0xc0, _mm_loadu_pd(&scale[parent[6]].mu));
#elif LANES == 4
    return load_halves(&scale[parent[0]].mu, &scale[parent[2]].mu);
#else
    return load(&scale[parent[0]].mu);
#endif
}

/* Writes y - shift, and returns whether any is above `high`, or finite and below `low`. */
INLINE int shifted_exponents(const tile *from, const nest_scale *scale, double low, double high,
                             int has_a, int has_b)
{
    const tile t = *from;
    vec highest = {0}, deepest = {0};
    int64_t i = 0;
    for (; i + LANES <= t.arcs; i += LANES) {
        const vec even = alternate_scales(scale, t.parent + i);
        const vec odd = alternate_scales(scale, t.parent + i + 1);
        const vec mu = first_of_pairs(even, odd), shift = second_of_pairs(even, odd);
        vec u = utility_by_arc(t.U, t.row + i);
        if (has_b) u += load(t.b + i);
        const vec x = (has_a ? load(t.a + i) + mu * u : mu * u) - shift;
        highest = vmax(x, highest);
        deepest = vmax(0.0 * x - x, deepest); /* NaN where x is -inf, which does not count */
        store(t.p + i, x);
    }
    int outside = 0;
    for (; i < t.arcs; i++) {
        const nest_scale k = scale[t.parent[i]];
        const double x = t.p[i] = arc_exponent(&t, i, k.mu, has_a, has_b) - k.shift;
        outside |= (x > high) | ((x < low) & (x > -INFINITY));
    }
    for (int lane = 0; lane < LANES; lane++)
        outside |= (highest[lane] > high) | (-deepest[lane] < low);
    return outside;
}

/* One cache line of the next tile, in each column. */
INLINE void prefetch_columns(const tile *t, int64_t line)
{
    for (int c = 0; c < t->streams; c++)
        prefetch(t->stream[c], (size_t)(NM_TILE + 8 * line) * sizeof(double));
}

/* exp in place. Memory is idle meanwhile, so it fetches the next tile's arcs; and its columns,
 * unless sum_records will. */
static void exponentiate(const tile *t)
{
    double *p = t->p;
    const int64_t arcs = t->arcs;
    const double *weights = t->a ? t->a : t->b ? t->b : p;
    const int lines = t->summed ? 0 : NM_TILE / 8, pace = (int)(4 * LANES * lines / (arcs + 1)) + 1;
    int64_t i = 0;
    for (int line = 0; i + 4 * LANES <= arcs; i += 4 * LANES) {
        vec y[4];
        FOUR y[h] = load(p + i + h * LANES);
        vexp_four(y);
        FOUR store(p + i + h * LANES, y[h]);
        prefetch(t->parent + i, (size_t)arcs * sizeof *t->parent);
        prefetch(t->row + i, (size_t)arcs);
        for (int j = 0; j < 4 * LANES; j += 8) {
            prefetch(weights + i + j, (size_t)arcs * sizeof *weights);
            if (LANES == 8) prefetch(t->parent + i + j, (size_t)arcs * sizeof *t->parent);
        }
        for (const int end = MIN(lines, line + pace); line < end; line++) prefetch_columns(t, line);
    }
    exp_in_place(p + i, arcs - i);
}

/* p = exp(y - shift) on every arc. Returns whether some y - shift is above `high`, or finite and
 * below `low`; p is then of no use. */
static int weigh_arcs_within(const tile *t, const nest_scale *scale, double low, double high)
{
    const int outside = t->a && t->b ? shifted_exponents(t, scale, low, high, 1, 1)
                        : t->a       ? shifted_exponents(t, scale, low, high, 1, 0)
                        : t->b       ? shifted_exponents(t, scale, low, high, 0, 1)
                                     : shifted_exponents(t, scale, low, high, 0, 0);
    if (!outside) exponentiate(t);
    return outside;
}

INLINE void weigh_arcs(const tile *t, const nest_scale *scale)
{
    weigh_arcs_within(t, scale, -INFINITY, INFINITY);
}
