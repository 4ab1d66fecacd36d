/* Sizes a job and a situation, and lays out their memory. */

#define SPAN_ARCS 32768         /* the least work worth a span of its own */
#define SPAN_DOUBLES (16 << 20) /* what all spans' matrices may hold together */

static nm_workspace *workspace_new(void) { return calloc(1, sizeof(nm_workspace)); }

static void workspace_free(nm_workspace *ws)
{
    if (!ws) return;
    nm_release(ws->for_job.block);
    nm_release(ws->for_situation.block);
    nm_release(ws->for_reach.block);
    free(ws);
}

INLINE int needs_tangents(const nm_job *job)
{
    return job->mode == NM_HESSIAN || job->mode == NM_SCORES;
}

INLINE int is_solved(const nm_job *job) { return job->mode == NM_PRODUCT && job->linear.kept; }

/* The fields of `s` that every situation of the job shares. */
static void size_records(situation *s, const nm_job *job)
{
    const nm_program *program = &job->program;
    s->job = job;
    s->order = job->mode == NM_HESSIAN ? 2 : has_cells(job) && job->mode != NM_VALUE;
    s->program_order = job->slope ? 1 : s->order;
    if (job->mode == NM_PRODUCT && job->linear.result == NM_OF_GRADIENT) s->program_order = 2;
    s->width = (int)nm_padded(program->dense + 2);
    s->record =
        s->width + (int)nm_padded(2 * program->lookups + (s->order == 2) * program->seconds);
    /* Moments carry no lookup or arc variable, and wide ones cost more than a second pass. */
    const int one_pass = job->mode == NM_GRADIENT && !program->lookups &&
                         !job->graphs.arc_variable && !job->weight && s->width <= 16;
    s->keeps = s->order && !one_pass && !needs_tangents(job);
    s->moments = one_pass ? s->width : s->keeps || job->mode == NM_TANGENT ? 2 : 1;
}

static int prepare_workspace(const situation *s, nm_workspace *ws, int64_t last)
{
    const nm_job *job = s->job;
    arena *memory = &ws->for_job;
    do {
        ws->reg = take(memory, const double *, job->program.registers);
        ws->field = take(memory, const double *, s->record);
        ws->slope = take(memory, const double *, s->record + job->program.seconds);
        ws->for_slopes = take(memory, uint8_t, job->program.stop[2] + job->program.registers);
        ws->storage = take(memory, double, (int64_t)job->program.registers *NM_TILE);
        ws->zeros = take(memory, double, NM_TILE);
        ws->ones = take(memory, double, NM_TILE);
        ws->local = take(memory, int32_t, job->variables.live);
        ws->touched = take(memory, int32_t, job->variables.live);
        ws->tile.U = take(memory, double, NM_TILE);
        ws->tile.dU = take(memory, double, NM_TILE);
        ws->tile.record = take(memory, double, (int64_t)(NM_TILE + 1) * s->record);
        ws->tile.own_a = take(memory, double, job->graphs.tile_arcs);
        ws->tile.own_b = take(memory, double, job->graphs.tile_arcs);
        ws->tile.owner = take(memory, uint8_t, job->graphs.tile_arcs);
        ws->tile.p = take(memory, double, job->graphs.tile_arcs);
    } while (!arena_fits(memory));
    ws->flags = memory->failed ? NM_NO_MEMORY : 0;
    if (memory->failed) return 0;
    fill(ws->zeros, NM_TILE, 0);
    fill(ws->ones, NM_TILE, 1);
    const int numbers = needs_tangents(job) || job->mode == NM_PANEL;
    for (int32_t v = 0; numbers && v < job->variables.live; v++) ws->local[v] = -1;
    if (s->keeps)
        find_slope_steps(&job->program, s->program_order, ws->for_slopes,
                         ws->for_slopes + job->program.stop[2]);
    ws->batch_from = ws->batch_to = ws->slopes_only = 0;
    ws->batch_limit = last;
    ws->tile.situation = -1;
    return 1;
}

static void locate(situation *s, int64_t index)
{
    const nm_job *job = s->job;
    const nm_graphs *graphs = &job->graphs;
    const int32_t graph = graphs->of_situation[index];
    s->index = index;
    s->rows = graphs->leaf_start[graph + 1] - graphs->leaf_start[graph];
    s->arc_start = graphs->arc_start + graphs->leaf_start[graph];
    s->arcs = s->arc_start[s->rows] - s->arc_start[0];
    s->nests = graphs->nest_start[graph + 1] - graphs->nest_start[graph];
    s->scale_variable = graphs->nest_scale + graphs->nest_start[graph];
    s->link_start = graphs->link_start + graphs->nest_start[graph];
    s->links = s->link_start[s->nests] - s->link_start[0];
    s->link_child = graphs->link_child + s->link_start[0];
    s->link_variable = graphs->link_variable + s->link_start[0];
    s->cells = 0;
    if (!has_cells(job)) return;
    s->cells = job->cells.start[index + 1] - job->cells.start[index];
    s->cell_row = job->cells.row + job->cells.start[index];
    s->cell_weight = job->cells.weight + job->cells.start[index];
}

/* The spans depend on the situation alone, never on the threads, and so does every sum. */
static void choose_spans(situation *s, int split)
{
    const nm_job *job = s->job;
    const int64_t tiles = (s->rows + NM_TILE - 1) / NM_TILE;
    int64_t touched = job->program.dense + s->rows * job->program.lookups + s->nests + s->links +
                      (job->graphs.arc_variable ? s->arcs : 0);
    if (split || !job->renumber) touched = job->variables.live;
    s->stride = needs_tangents(job) ? nm_hessian_stride(MIN(touched, job->variables.live)) : 0;

    s->spans = 1;
    if (split) {
        const int64_t doubles = s->nests * (s->width + 2 * s->stride) + s->stride * s->stride +
                                (s->order ? 4 * job->variables.live : 0);
        int64_t spans = MIN(s->arcs / MAX(SPAN_ARCS, doubles), SPAN_DOUBLES / doubles);
        spans = MIN(MAX(spans, 2) & ~(int64_t)1, MAX_SPANS);
        s->spans = (int)MAX(1, MIN(spans, tiles));
    }
    if (job->mode == NM_PRODUCT) s->stride = LANES;
    int64_t cell = 0;
    for (int i = 0; i < s->spans; i++) {
        span *part = s->span + i;
        part->first = tiles * i / s->spans * NM_TILE;
        part->last = MIN(s->rows, tiles * (i + 1) / s->spans * NM_TILE);
        part->cell_first = cell;
        for (int64_t high = s->cells; cell < high;) {
            const int64_t middle = (cell + high) / 2;
            if (s->cell_row[middle] < part->last) cell = middle + 1;
            else high = middle;
        }
        part->cell_last = cell;
    }
}

/* Each span sweeps its own blocks of the Hessian. Otherwise the first has the only sweep. */
static void lay_out_sweep(const situation *s, sweep *q, arena *memory, int first)
{
    const int in_blocks = s->job->mode == NM_HESSIAN && s->stride > NM_COLUMNS;
    const int64_t n = in_blocks ? NM_COLUMNS : first ? s->stride : 0;
    const int adjoint = s->job->mode != NM_SCORES;
    q->dW = take(memory, double, s->nests *n);
    q->dV = take(memory, double, s->nests *n);
    q->dc = take(memory, double, (1 + adjoint) * s->nests * n);
    q->dv = q->dc ? q->dc + s->nests * n : NULL;
    q->dw = take(memory, double, adjoint * s->nests * n);
    q->first = 0;
    q->work = take(memory, double, n);
    q->H = in_blocks ? take(memory, double, s->stride *n) : NULL;
}

static void lay_out_span(const situation *s, span *part, arena *memory, const nm_sums *sums)
{
    const nm_job *job = s->job;
    const int64_t K = s->nests;
    const int first = part == s->span;
    part->scale = take(memory, nest_scale, K);
    part->moment = take(memory, double, K * s->moments);
    part->moment_b = take(memory, double, K);
    part->w = take(memory, double, K);
    if (!s->order) return;
    part->by_scale = take(memory, double, K);
    part->gradient = first ? sums->gradient : take(memory, double, job->variables.live);
    if (s->keeps) part->factor = take(memory, couple, K);
    if (job->mode >= NM_LINEARISE) {
        const int64_t live = job->variables.live;
        part->mean_uu = take(memory, double, K);
        part->spread = take(memory, double, 4 * (job->program.dense + job->program.lookups));
        part->diagonal = job->mode == NM_PRODUCT || job->weight ? NULL
                         : first                                ? sums->by_alternative
                                                                : take(memory, double, live);
    }
    if (job->mode == NM_PRODUCT) {
        part->G = take(memory, double, K *LANES);
        part->B = take(memory, double, K *LANES);
        const int64_t rows = job->linear.result == NM_OF_GRADIENT ? job->variables.live : 0;
        part->H = first ? sums->hessian + (job->weight ? job->alternatives * LANES : 0)
                        : take(memory, double, rows *LANES);
    }
    if (job->mode == NM_PRODUCT || needs_tangents(job))
        lay_out_sweep(s, &part->sweep, memory, first);
    if (!needs_tangents(job)) return;
    part->second_moment = take(memory, double, 2 * K * s->width);
    part->ub_moment = take(memory, double, K);
    part->square = take(memory, double, job->program.dense * s->width);
    part->G = take(memory, double, K * s->stride);
    part->B = take(memory, double, K * s->stride);
    part->H = first && !job->renumber ? sums->hessian : take(memory, double, s->stride * s->stride);
}

/* What a solved situation consists of. Products read it later, if it is kept. */
static void lay_out_solution(situation *s, arena *memory, int64_t cell_arcs)
{
    const int64_t K = s->nests;
    double **by_nest[] = {&s->W, &s->V, &s->c, &s->omega, &s->v, &s->F, &s->mean_u, &s->mean_uu};
    double **by_link[] = {&s->link_u, &s->link_P, &s->link_r, &s->link_w, &s->link_adjoint};
    for (int i = 0; i < (s->keeps ? 8 : 5); i++) *by_nest[i] = take(memory, double, K);
    for (int i = 0; i < 5; i++) *by_link[i] = take(memory, double, s->links);
    s->center = take(memory, double, s->record);
    s->scale = take(memory, nest_scale, K);
    s->cell_start = take(memory, int64_t, s->cells + 1);
    s->cell_parent = take(memory, int32_t, cell_arcs);
    s->cell_variable = take(memory, int32_t, cell_arcs);
    s->cell_y = take(memory, double, cell_arcs);
    s->cell_u = take(memory, double, cell_arcs);
    s->U = s->keeps ? take(memory, double, s->rows) : NULL;
    s->P = s->keeps ? take(memory, double, s->arcs) : NULL;
    const int bends = s->job->mode >= NM_LINEARISE && s->job->program.seconds;
    s->z = bends ? take(memory, double, s->rows) : NULL;
}

static void lay_out(situation *s, arena *memory, const nm_sums *sums, int64_t cell_arcs)
{
    const int64_t K = s->nests;
    if (!s->job->linear.kept) lay_out_solution(s, memory, cell_arcs);
    s->L = take(memory, double, K);
    s->link_y = take(memory, double, s->links);
    s->pull = take(memory, couple, K);
    s->spare = take(memory, double, K + s->links);
    s->cell_record = s->cell_z = take(memory, double,
                                      s->cells *(s->keeps   ? 1
                                                 : s->order ? s->record
                                                            : 0));
    for (int i = 0; i < s->spans; i++) lay_out_span(s, s->span + i, memory, sums);
    if (s->job->mode > NM_PROBABILITY && !s->order) {
        s->tangent_W = take(memory, double, K);
        s->tangent_c = take(memory, double, K);
        s->d = take(memory, double, K);
        s->reach_start = take(memory, int64_t, K);
        s->reach_end = take(memory, int64_t, K);
        s->listed_at = take(memory, int64_t, K);
        s->child_start = take(memory, int64_t, K + 2);
        s->branch = take(memory, branch, s->links + (s->job->mode == NM_SIMULATE) * s->arcs);
    }
    if (s->job->mode == NM_PRODUCT) {
        const nm_variables *variables = &s->job->variables;
        s->varying_direction = take(memory, double, (variables->live - variables->steady) * LANES);
        s->dU = take(memory, vec, s->rows);
        s->dmu = take(memory, vec, K);
        s->cell_dz = take(memory, vec, s->cells);
        s->response = take(memory, response, K);
    }
    if (s->job->mode != NM_HESSIAN) return;
    s->cell_places = take_bytes(memory, (size_t)cell_arcs * sizeof *s->cell_places);
    s->pairs = K * K < 3 * cell_arcs && s->stride > 8 ? take(memory, double, K *K) : NULL;
    if (s->stride <= NM_COLUMNS) return;
    s->entry = take(memory, entry, (2 * K + 1) * s->stride);
    s->entry_end = take(memory, entry *, s->stride);
}

/* Returns 0 when memory runs out. */
static int prepare_situation(situation *s, int64_t index, int split, const nm_sums *sums)
{
    nm_workspace *ws = s->workspace[0];
    locate(s, index);
    choose_spans(s, split);
    const int64_t *before = s->cells ? s->job->cells.arc_start + s->job->cells.start[index] : NULL;
    const int64_t cell_arcs = before ? before[s->cells] - before[0] : 0;
    do lay_out(s, &ws->for_situation, sums, cell_arcs);
    while (!arena_fits(&ws->for_situation));
    arena *kept = s->job->linear.kept ? s->job->linear.kept + index : NULL;
    if (kept) {
        do lay_out_solution(s, kept, cell_arcs);
        while (!arena_fits(kept));
    }
    if (ws->for_situation.failed || (kept && kept->failed)) {
        ws->flags |= NM_NO_MEMORY;
        return 0;
    }
    if (is_solved(s->job)) return 1;
    s->cell_start[0] = 0;
    for (int64_t cell = 1; cell <= s->cells; cell++) s->cell_start[cell] = before[cell] - before[0];
    for (int64_t k = 0; k < s->nests; k++)
        s->scale[k] = (nest_scale){variable_value(s, s->scale_variable[k]), -DBL_MAX};
    if (!s->abreast) find_center(s, ws);
    return 1;
}

/* Starts the situation's numbering of variables. Threads cannot share a numbering that grows,
 * so a split situation places every variable in advance. */
static void number_variables(situation *s, int split)
{
    const nm_job *job = s->job;
    const int all = split || !job->renumber;
    if (all && s->used) return;
    for (int64_t i = 0; i < s->used; i++) s->local[s->touched[i]] = -1;
    s->used = 0;
    for (int32_t v = 0; v < (all ? job->variables.live : job->program.dense); v++) place(s, v);
    for (int64_t k = 0; k < s->nests; k++) place(s, s->scale_variable[k]);
}
