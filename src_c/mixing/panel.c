/* Mixed models, with the draws in the vector lanes and U = sum_m z_m x_m + rest(z, x).
 *
 * The job's situations are persons here, and its rows their draws. Its program gives each draw's
 * log-weight l (indicators, class membership and centring), the coefficients z, and their
 * derivatives.
 *
 *     f_r = exp(l_r) prod_t F_t(z_r),    L = mean_r f_r,    score = sum_r f_r dlog f_r / sum_r f_r
 *
 * The Hessian is sum_r f_r (d2log f_r + dlog f_r dlog f_r') / sum_r f_r, less the score's outer
 * product, which the caller takes off. A forecast is a mean over the draws with weights exp(l).
 *
 * A person holds one block of draws at a time, and sums them from a running shift.
 */

/* One of the program's registers. A short block repeats its last draw. */
INLINE void fill_lanes(SIZED, vec *to, int32_t from_register, int count)
{
    const double *from = p->ws->reg[from_register];
    if (count == vectors * LANES) {
        EACH_VECTOR to[v] = load(from + v * LANES);
        return;
    }
    for (int i = 0; i < vectors * LANES; i++) memcpy((double *)to + i, from + MIN(i, count - 1), 8);
}

/* l, z and the entries of one block. Returns 0 if a coefficient of the utility is not finite. */
INLINE int load_block(SIZED, int64_t who, int64_t first, int count)
{
    const nm_panel *panel = p->panel;
    const nm_program *program = &p->job->program;
    int finite = 1;
    const int one_block = panel->draws <= vectors * LANES;
    const int known = panel->alike ? one_block && p->loaded++ : first > 0;
    resume_program(p->job, p->ws, known ? program->once : 0, 1, who, first, count);
    fill_lanes(p, vectors, p->log_f[0], program->utility, count);
    for (int m = 0; m < panel->coefficients; m++) {
        fill_lanes(p, vectors, p->z[m], program->output[m], count);
        finite &= m >= panel->columns || all_below(vectors, p->z[m], 1e100);
    }
    for (int i = 0; i < panel->entries; i++)
        fill_lanes(p, vectors, p->slope[i], program->output[panel->coefficients + i], count);
    return finite;
}

/* log_f and its derivatives in z, for one block. */
INLINE void solve_choices(SIZED, int64_t who, int64_t first, int count)
{
    const nm_panel *panel = p->panel;
    const nm_graphs *g = &p->job->graphs;
    if (!load_block(p, vectors, who, first, count)) {
        set_lanes(p->log_f[0], NAN);
        return;
    }
    set_lanes(p->product[0], 1);
    for (int m = 0; m < panel->coefficients; m++) set_lanes(p->by_z[m], 0);
    for (int m = 0; p->order > 1 && m < pairs_of(panel->coefficients); m++)
        set_lanes(p->curvature[m], 0);
    const int plain = !g->arc_a && !g->arc_b && !g->arc_variable && !panel->rest.code;
    for (int64_t c = panel->start[who]; c < panel->start[who + 1]; c++) {
        enter_situation(p, panel->situation[c]);
        (plain && p->nests == 1 ? lane_logit : lane_network)(p, panel->row[c], panel->times[c]);
    }
    settle_product(p, vectors);
}

static void solve_block(person *p, int64_t who, int64_t first, int count)
{
    BY_WIDTH(solve_choices, p, who, first, count);
}

/* by_z *= f. A draw with no weight counts for nothing, whatever its slopes. */
INLINE void weigh(SIZED, const vec *f)
{
    for (int m = 0; m < p->panel->coefficients; m++)
        EACH_VECTOR p->by_z[m][v] = pick(f[v] != 0.0, p->by_z[m][v] * f[v], f[v]);
}

/* hessian += sum_r f_r (d2log f_r + dlog f_r dlog f_r'). Only its symmetric part counts. It also
 * weighs by_z. */
INLINE void add_curvature(SIZED, int count, const vec *f)
{
    const nm_panel *panel = p->panel;
    const int32_t *entry = panel->entry;
    const int64_t stride = nm_padded(p->job->variables.live);
    lanes *to = p->curvature, *by_z = p->by_z, term;
    for (int m = 0; m < panel->coefficients; m++)
        for (int k = 0; k <= m; k++, to++)
            EACH_VECTOR(*to)[v] = f[v] * ((*to)[v] + by_z[m][v] * by_z[k][v]);
    weigh(p, vectors, f);

    for (int i = 0; i < panel->entries; i++) { /* they are in the order of their coefficients */
        const int32_t m = entry[2 * i];
        for (int j = 0; j <= i; j++) {
            const int32_t k = entry[2 * j];
            const vec *both = m < 0 ? f : k < 0 ? by_z[m] : p->curvature[pairs_of(m) + k];
            if (!j || k != entry[2 * j - 2]) EACH_VECTOR term[v] = both[v] * p->slope[i][v];
            p->hessian[entry[2 * i + 1] * stride + entry[2 * j + 1]] +=
                (i == j ? 1 : 2) * dot(term, p->slope[j]);
        }
    }
    const int32_t *output = p->job->program.output + panel->coefficients + panel->entries;
    for (int i = 0; i < panel->seconds; i++) {
        const int32_t *second = panel->second + 3 * i;
        fill_lanes(p, vectors, term, output[i], count);
        p->hessian[second[1] * stride + second[2]] +=
            (second[1] == second[2] ? 1 : 2) * dot(second[0] < 0 ? f : by_z[second[0]], term);
    }
}

#define FOR_BLOCKS(p, first, count)                                                                \
    for (int64_t first = 0, count; (count = MIN(vectors * LANES, (p)->panel->draws - first)) > 0;  \
         first += count)

/* f = c exp(log_f - shift), and 0 in the lanes past the last draw. */
INLINE void draw_weights(SIZED, int64_t count, double c, double shift, vec *f)
{
    EACH_VECTOR f[v] = c * vexp_shifted(p->log_f[0][v] - shift);
    for (int64_t i = count; i < vectors * LANES; i++) f[i / LANES][i % LANES] = 0;
}

INLINE void person_forecast(SIZED, int64_t who)
{
    const nm_panel *panel = p->panel;
    lanes f;
    FOR_BLOCKS(p, first, count)
    {
        if (!load_block(p, vectors, who, first, (int)count)) {
            p->ws->flags |= NM_BAD_UTILITY;
            return;
        }
        draw_weights(p, vectors, count, 1 / (double)panel->draws, 0, f);
        const int64_t last = MIN(panel->start[who + 1], panel->high);
        for (int64_t situation = MAX(panel->start[who], panel->low); situation < last;
             situation++) {
            enter_situation(p, situation);
            lane_forecast(p, f, first, (int)count);
        }
    }
}

INLINE void person_likelihood(SIZED, int64_t who)
{
    const nm_job *job = p->job;
    const nm_panel *panel = p->panel;
    const int64_t draws = panel->draws;
    const int32_t size = p->order ? job->variables.steady : 0;
    double *score = size ? panel->score + who * size : NULL;
    double shift = -DBL_MAX, sum = 0, squares = 0, expected = 0;
    lanes f, one;
    set_lanes(one, 1);
    const int64_t square = p->order > 1 ? size * nm_padded(size) : 0;
    if (size) clear(score, size);
    if (square) clear(p->hessian, square);
    FOR_BLOCKS(p, first, count)
    {
        const vec *log_f = p->log_f[0];
        solve_block(p, who, first, (int)count);
        if (job->out)
            memcpy(job->out + (job->rows.row_start[who] + first - job->from), log_f,
                   (size_t)count * sizeof(double));
        vec high = splat(shift), missing = {0};
        EACH_VECTOR high = vmax(log_f[v], high),
                    missing = pick(log_f[v] != log_f[v], log_f[v], missing);
        if (isnan(sum += sum_of_lanes(missing))) continue;
        const double top = highest_lane(high);
        if (panel->frozen) {
            set_lanes(f, 0);
            memcpy(f, panel->frozen + who * draws + first, (size_t)count * sizeof(double));
            EACH_VECTOR expected += sum_of_lanes(pick(f[v] > 0.0, f[v] * log_f[v], f[v]));
            sum = 1;
        } else {
            const double rescale = top > shift ? exp(shift - top) : 1;
            for (int32_t i = 0; top > shift && i < size; i++) score[i] *= rescale;
            for (int64_t i = 0; first && top > shift && i < square; i++) p->hessian[i] *= rescale;
            draw_weights(p, vectors, count, 1, shift = top, f);
            sum = sum * rescale + dot(f, one);
            squares = squares * rescale * rescale + dot(f, f);
        }
        if (square) add_curvature(p, vectors, (int)count, f);
        else if (size) weigh(p, vectors, f);
        for (int i = 0; size && i < panel->entries; i++) {
            const int32_t m = panel->entry[2 * i];
            score[panel->entry[2 * i + 1]] += dot(m < 0 ? f : p->by_z[m], p->slope[i]);
        }
    }
    for (int32_t i = 0; i < size; i++) score[i] /= sum;
    if (square) axpy(p->totals, panel->weight[who] / sum, p->hessian, square);
    panel->loglikelihood[who] = panel->frozen ? expected / sum : shift + log(sum / (double)draws);
    if (panel->dispersion) panel->dispersion[who] = squares * (double)draws / (sum * sum) - 1;
}

static int lay_out_person(person *p, arena *memory)
{
    const nm_panel *panel = p->panel;
    const int64_t M = panel->coefficients, nodes = panel->most_nodes, arcs = panel->most_arcs;
    const int64_t live = p->job->variables.live;
    const int64_t tangents = p->order > 1 && !panel->is_logit ? M : 0;
    do {
        lanes **by_node[] = {&p->V, &p->R, &p->v, &p->w}, **by_edge[] = {&p->u, &p->P, &p->Q};
        lanes **by_nest[] = {&p->omega, &p->mu, &p->per_mu};
        int64_t **bounds[] = {&p->edge_start, &p->link_start, &p->edge_end};
        for (int i = 0; i < 4; i++) *by_node[i] = take(memory, lanes, nodes);
        for (int i = 0; i < 3; i++) {
            *by_edge[i] = take(memory, lanes, arcs);
            *by_nest[i] = take(memory, lanes, panel->most_nests);
            *bounds[i] = take(memory, int64_t, panel->most_nests);
        }
        for (int i = 0; i < 2; i++) {
            const int64_t responds = panel->forecast == NM_TANGENT || panel->forecast == NM_OWN;
            const int64_t size = !responds ? 0 : i && !panel->tangents ? panel->most_nests : nodes;
            p->response[i].R = take(memory, lanes, size);
            p->response[i].v = take(memory, lanes, size);
            if (i) p->kept = take(memory, lanes, size);
        }
        p->dmu = take(memory, lanes, panel->tangents ? panel->most_nests : 0);
        p->z = take(memory, lanes, M);
        p->by_z = take(memory, lanes, M);
        p->slope = take(memory, lanes, panel->entries);
        p->log_f = take(memory, lanes, 1);
        p->product = take(memory, lanes, 1);
        p->gap = take(memory, double, nodes *(panel->columns + 1));
        p->rest = take(memory, lanes, nodes * rest_outputs(panel));
        p->registers = take(memory, lanes, panel->rest.registers);
        p->held = take(memory, const double *, panel->rest.registers);
        p->edge = take(memory, edge, arcs);
        p->edge_of_arc = take(memory, int64_t, arcs);
        p->open = take(memory, uint8_t, nodes);
        p->leads = take(memory, uint8_t, nodes);
        p->dz = take(memory, const vec *, M);
        p->curvature = take(memory, lanes, p->order > 1 ? pairs_of(M) : 0);
        p->hessian = take(memory, double, p->order > 1 ? live * nm_padded(live) : 0);
        p->work = take(memory, lanes, 3 * M);
        p->dV = take(memory, lanes, tangents * panel->most_nests);
        p->dR = take(memory, lanes, tangents * panel->most_nests);
        p->dt = take(memory, lanes, tangents * nodes);
    } while (!arena_fits(memory));
    for (int64_t m = 0; !memory->failed && m < M; m++) p->dz[m] = NULL;
    return !memory->failed;
}

static void run_panel(const nm_job *job, nm_workspace *ws, int64_t first, int64_t last,
                      double *totals)
{
    const nm_panel *panel = &job->panel;
    person p = {.job = job, .panel = panel, .ws = ws, .totals = totals};
    p.narrow = panel->draws <= BLOCK / 4;
    p.order = panel->weight ? 2 : panel->score || panel->entries;
    if (!lay_out_person(&p, &ws->for_situation)) {
        ws->flags |= NM_NO_MEMORY;
        return;
    }
    for (int64_t who = first; who < last; who++)
        if (panel->forecast) BY_WIDTH(person_forecast, &p, who);
        else BY_WIDTH(person_likelihood, &p, who);
}
