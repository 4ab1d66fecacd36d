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

/* l, z and the entries of one block. Returns 0 if a coefficient of the utility is not finite.
 * known: the program's `once` part has been run for it. */
INLINE int load_block(SIZED, int64_t who, int64_t first, int count, int known)
{
    const nm_panel *panel = p->panel;
    const nm_program *program = &p->job->program;
    int finite = 1;
    for (int k = 0; k < HELD; k++) p->held_scale[k] = -1;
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

/* The same, where each person's blocks come one after another. */
INLINE int load_next_block(SIZED, int64_t who, int64_t first, int count)
{
    const int one_block = p->panel->draws <= vectors * LANES;
    const int known = p->panel->alike ? one_block && p->loaded++ : first > 0;
    return load_block(p, vectors, who, first, count, known);
}

/* Adds the choices [low, high) to log_f, each once or as often as it was made, and sets their
 * derivatives in z. */
INLINE void add_choices(SIZED, int64_t low, int64_t high, int repeated)
{
    const nm_panel *panel = p->panel;
    const nm_graphs *g = &p->job->graphs;
    set_lanes(p->product[0], 1);
    forget_levels(p);
    for (int m = 0; m < panel->coefficients; m++) set_lanes(p->by_z[m], 0);
    for (int m = 0; p->order > 1 && m < pairs_of(panel->coefficients); m++)
        set_lanes(p->curvature[m], 0);
    const int plain = !g->arc_a && !g->arc_b && !g->arc_variable && !panel->rest.code;
    for (int64_t c = low; c < high; c++) {
        enter_situation(p, panel->situation[c]);
        const double n = repeated ? panel->times[c] : 1;
        (plain && p->nests == 1 ? lane_logit : lane_network)(p, panel->row[c], n);
    }
    settle_product(p, vectors);
}

INLINE void solve_choices(SIZED, int64_t who, int64_t first, int count)
{
    if (load_next_block(p, vectors, who, first, count))
        add_choices(p, vectors, p->panel->start[who], p->panel->start[who + 1], 1);
    else set_lanes(p->log_f[0], NAN);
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

/* The chain rule for pairs of entries, of which the earlier is in [low, high). The log-weight's
 * count as having a by_z of 1. The entries of by_z and of `square` lie `step` vectors apart. */
INLINE void add_pairs(SIZED, const vec *f, const vec *by_z, const vec *square, int64_t step,
                      int low, int high, double *hessian)
{
    const int32_t *entry = p->panel->entry; /* in the order of their coefficients */
    const int64_t stride = nm_padded(p->job->variables.live);
    lanes term;
    set_lanes(term, 0);
    for (int i = low; i < p->panel->entries; i++) {
        const int32_t m = entry[2 * i];
        for (int j = low; j <= i && j < high; j++) {
            const int32_t k = entry[2 * j];
            const vec *both = m < 0   ? f
                              : k < 0 ? by_z + m * step
                                      : square + (pairs_of(m) + k) * step;
            if (j == low || k != entry[2 * j - 2]) EACH_VECTOR term[v] = both[v] * p->slope[i][v];
            hessian[entry[2 * i + 1] * stride + entry[2 * j + 1]] +=
                (i == j ? 1 : 2) * dot(term, p->slope[j]);
        }
    }
}

/* The terms in the log-weight's own curvature, if f is given; and in the coefficients', if by_z. */
INLINE void add_seconds(SIZED, int count, const vec *f, const vec *by_z, int64_t step,
                        double *hessian)
{
    const nm_panel *panel = p->panel;
    const int64_t stride = nm_padded(p->job->variables.live);
    const int32_t *output = p->job->program.output + panel->coefficients + panel->entries;
    lanes term;
    for (int i = 0; i < panel->seconds; i++) {
        const int32_t *second = panel->second + 3 * i;
        if (!(second[0] < 0 ? f : by_z)) continue;
        fill_lanes(p, vectors, term, output[i], count);
        hessian[second[1] * stride + second[2]] +=
            (second[1] == second[2] ? 1 : 2) *
            dot(second[0] < 0 ? f : by_z + second[0] * step, term);
    }
}

/* hessian += sum_r f_r (d2log f_r + dlog f_r dlog f_r'). Only its symmetric part counts. It also
 * weighs by_z. */
INLINE void add_curvature(SIZED, int count, const vec *f)
{
    const nm_panel *panel = p->panel;
    lanes *to = p->curvature, *by_z = p->by_z;
    for (int m = 0; m < panel->coefficients; m++)
        for (int k = 0; k <= m; k++, to++)
            EACH_VECTOR(*to)[v] = f[v] * ((*to)[v] + by_z[m][v] * by_z[k][v]);
    weigh(p, vectors, f);

    add_pairs(p, vectors, f, by_z[0], p->curvature[0], VECTORS, 0, panel->entries, p->hessian);
    add_seconds(p, vectors, count, f, by_z[0], VECTORS, p->hessian);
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
        if (!load_next_block(p, vectors, who, first, (int)count)) {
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
    double shift = -DBL_MAX, sum = 0, squares = 0, expected = 0, early = 0;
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
            const double mass = dot(f, one);
            const int64_t left = panel->early_draws - first;
            early = early * rescale + (left >= count ? mass : 0);
            for (int64_t i = 0; left < count && i < left; i++) early += f[i / LANES][i % LANES];
            sum = sum * rescale + mass;
            squares = squares * rescale * rescale + dot(f, f);
        }
        if (square) add_curvature(p, vectors, (int)count, f);
        else if (size) weigh(p, vectors, f);
        if (size) score_levels(p, vectors, f, score);
        for (int i = 0; size && i < panel->entries; i++) {
            const int32_t m = panel->entry[2 * i];
            score[panel->entry[2 * i + 1]] += dot(m < 0 ? f : p->by_z[m], p->slope[i]);
        }
    }
    for (int32_t i = 0; i < size; i++) score[i] /= sum;
    if (square) axpy(p->totals, panel->weight[who] / sum, p->hessian, square);
    panel->loglikelihood[who] = panel->frozen ? expected / sum : shift + log(sum / (double)draws);
    if (panel->dispersion) panel->dispersion[who] = squares * (double)draws / (sum * sum) - 1;
    if (panel->early) panel->early[who] = early / sum;
}
