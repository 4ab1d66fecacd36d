/* The order of the passes and sweeps that solve one situation. */

/* A record's worth of scratch space, after the tile's own. */
INLINE double *spare_record(const situation *s, int thread)
{
    return s->workspace[thread]->tile.record + (int64_t)NM_TILE * s->record;
}

static void pass_over_cells(void *context, int index, int thread)
{
    situation *s = context;
    span *part = s->span + index;
    part->loglikelihood = part->lost = 0;
    if (s->order) {
        clear(part->w, s->nests);
        clear(part->by_scale, s->nests);
        if (index) clear(part->gradient, s->job->variables.live);
    }
    for (int64_t first = part->cell_first, last; first < part->cell_last; first = last) {
        last = MIN(first + NM_TILE, part->cell_last);
        while (s->cell_start[last] - s->cell_start[first] > s->job->graphs.tile_arcs)
            last = (first + last) / 2;
        const tile *t = &s->workspace[thread]->tile;
        weigh_cells(s, part, first, last, t);
        if (s->order) cell_gradient(s, part, first, last, t->owner, spare_record(s, thread));
    }
}

static void pass_for_curvature(void *context, int index, int thread)
{
    situation *s = context;
    span *part = s->span + index;
    clear(part->second_moment, 2 * s->nests * s->width);
    clear(part->ub_moment, s->nests);
    clear(part->square, s->job->program.dense * s->width);
    clear(part->G, s->nests * s->stride);
    clear(part->B, s->nests * s->stride);
    if (index || s->job->renumber) clear(part->H, s->stride * s->stride);
    if (s->abreast) take_second_moments(s);
    for (int64_t first = part->first; !s->abreast && first < part->last; first += NM_TILE) {
        const tile *t = load_tile(s, s->workspace[thread], first);
        build_records(s, s->workspace[thread], 0, t->rows);
        weigh_arcs(t, s->scale);
        tile_curvature(s, part, t);
    }
    for (int64_t cell = part->cell_first; cell < part->cell_last; cell++)
        cell_curvature(s, part, cell);
    collect_moments(s, part, spare_record(s, thread));
}

static void gradient_from_rows(situation *s)
{
    gradient_from_mean_u(s);
    if (s->job->mode >= NM_LINEARISE) {
        memcpy(s->F, s->L, (size_t)s->nests * sizeof *s->F);
        exp_in_place(s->F, s->nests);
    }
    each_span(s, pass_over_rows);
    if (s->job->mode >= NM_LINEARISE) finish_linearising(s);
}

static void solve_likelihood(situation *s, int split, nm_sums *sums)
{
    const nm_job *job = s->job;
    each_span(s, pass_over_cells);
    for (const span *part = s->span; part < s->span + s->spans; part++) {
        add_exactly(sums->loglikelihood, sums->loglikelihood + 1, part->loglikelihood);
        sums->loglikelihood[1] += part->lost;
    }
    if (!s->order) return;
    sweep_adjoint(s);
    if (needs_tangents(job)) number_variables(s, split);
    if (s->moments > 2) gradient_from_moments(s, spare_record(s, 0));
    else if (s->keeps) gradient_from_rows(s);
    else each_span(s, pass_for_curvature);
    finish_gradient(s);
    if (job->mode == NM_PRODUCT) multiply(s);
    if (job->mode == NM_SCORES) write_scores(s);
    if (job->mode != NM_HESSIAN) return;
    finish_hessian(s);
    if (job->renumber) scatter_hessian(s, sums->hessian);
}

static void solve_forecast(situation *s)
{
    const nm_mode mode = s->job->mode;
    exp_in_place(s->L, s->nests); /* from here on it holds F */
    if (mode == NM_SIMULATE) {
        gather_branches(s);
        if (s->job->walkers.by_halves) each_span(s, sort_branches);
        each_span(s, walk_down);
        return;
    }
    if (mode == NM_TANGENT) sweep_direction(s);
    if (mode == NM_ARC_FLOWS)
        add_link_flows(s, s->L, s->sums->by_alternative + s->job->alternatives);
    if (mode == NM_OWN && !find_reach(s)) return;
    each_span(s, mode == NM_TRANSITION ? write_transitions : forecast_leaves);
}

static void solve(situation *s, int64_t index, int split, nm_sums *sums)
{
    const nm_job *job = s->job;
    s->sums = sums;
    if (job->mode == NM_SIMULATE && job->walkers.start[index] == job->walkers.start[index + 1])
        return;
    if (!prepare_situation(s, index, split, sums)) return;
    if (is_solved(job)) {
        multiply(s);
        return;
    }
    if (s->abreast) take_leaf_sums(s);
    else each_span(s, sum_leaves);
    sweep_values(s);
    if (s->W[0] == -INFINITY) s->workspace[0]->flags |= NM_EMPTY_SITUATION;
    if (job->logsum) job->logsum[index] = s->V[0] + s->center[job->program.dense];
    if (job->offered) job->offered[index] = (double)s->span->offered;
    if (job->mode == NM_LOGSUM) return;
    sweep_flows(s);
    if (has_cells(job)) solve_likelihood(s, split, sums);
    else solve_forecast(s);
}

static int begin(situation *s, const nm_job *job, int64_t last, nm_workspace **ws, int threads)
{
    size_records(s, job);
    s->workspace = ws;
    s->threads = threads;
    s->abreast = NULL;
    for (int i = 0; i < threads; i++)
        if (!prepare_workspace(s, ws[i], last)) return 0;
    s->local = ws[0]->local;
    s->touched = ws[0]->touched;
    s->used = 0;
    return 1;
}

/* A product may ask for fewer lanes, `to` of them, since an empty lane costs as much memory as a
 * full one. Every instruction set reads the same kept solutions. NULL if this one serves. */
static const nm_kernels *narrower(const nm_job *job)
{
    if (job->mode != NM_PRODUCT || job->to >= LANES) return NULL;
    const nm_kernels *kernels;
    for (int i = 0; (kernels = nm_supported_kernels(i)) && kernels->lanes != job->to; i++) continue;
    return kernels;
}

static int run(const nm_job *job, int64_t first, int64_t last, nm_sums *sums, nm_workspace *ws)
{
    const nm_kernels *other = narrower(job);
    if (other) return other->run(job, first, last, sums, ws);
    situation s;
    if (!begin(&s, job, last, &ws, 1)) return NM_NO_MEMORY;
    if (job->mode == NM_OUTPUT) write_output(job, ws, first, last);
    else if (job->mode == NM_PANEL) run_panel(job, ws, first, last, sums->hessian);
    else if (job->graphs.survey.nests && job->mode <= NM_HESSIAN && !job->offset && !job->weight &&
             !job->by_cell && !job->logsum)
        run_survey(&s, first, last, sums);
    else if (job->graphs.abreast.start && job->mode <= NM_SCORES && !job->offset && !job->weight)
        run_abreast(&s, first, last, sums);
    else
        for (int64_t index = first; index < last; index++) solve(&s, index, 0, sums);
    return ws->flags;
}

static int run_split(const nm_job *job, int64_t index, nm_sums *sums, nm_workspace **ws,
                     int threads, nm_parallel parallel)
{
    const nm_kernels *other = narrower(job);
    if (other) return other->run_split(job, index, sums, ws, threads, parallel);
    situation s;
    int flags = 0;
    if (job->mode == NM_PANEL || job->mode == NM_OUTPUT)
        return run(job, index, index + 1, sums, ws[0]);
    if (!begin(&s, job, index + 1, ws, threads)) return NM_NO_MEMORY;
    s.parallel = parallel;
    solve(&s, index, 1, sums);
    for (int i = 0; i < threads; i++) flags |= ws[i]->flags;
    return flags;
}
