/* Latent classes and nothing else: all persons have the same few draws, one vector at a time.
 *
 * What persons have in common is then done once for a whole task: the program, each distinct
 * choice, and the chain rule from the coefficients to the parameters. With h_r = f_r / sum f, the
 * Hessian comes in two parts, sum h_r d2log f_r and sum h_r dlog f_r dlog f_r'. The first is the
 * one that EM knows.
 */

enum { LOG_F = 0, BY_Z = 1 }; /* a cell's record: these, its curvature, then its weight in sums */
enum { AT_ONCE = 8 };         /* sums in registers. They may read past a record, and are dropped */

INLINE int64_t cell_size(const person *p)
{
    const int64_t M = p->panel->coefficients;
    return p->order > 1 ? BY_Z + M + pairs_of(M) + 1 : BY_Z + p->order * M;
}

static void solve_cell(person *p, int64_t choice)
{
    const nm_panel *panel = p->panel;
    const int64_t M = panel->coefficients, size = cell_size(p);
    vec *record = p->cell + panel->cell[choice] * size;
    p->log_f[0][0] = splat(0);
    add_choices(p, 1, choice, choice + 1, 0);
    record[LOG_F] = p->log_f[0][0];
    for (int64_t m = 0; p->order && m < M; m++) record[BY_Z + m] = p->by_z[m][0];
    for (int64_t i = 0; p->order > 1 && i < pairs_of(M); i++)
        record[BY_Z + M + i] = p->curvature[i][0];
    if (p->order > 1) record[size - 1] = splat(0);
    p->solved[panel->cell[choice]] = 1;
}

/* The sum of log F over a person's choices; and by_z. */
static vec solve_person(person *p, int64_t who)
{
    const nm_panel *panel = p->panel;
    const int64_t low = panel->start[who], high = panel->start[who + 1], size = cell_size(p);
    if (!panel->cell) {
        p->log_f[0][0] = splat(0);
        add_choices(p, 1, low, high, 1);
        return p->log_f[0][0];
    }
    for (int64_t c = low; c < high; c++)
        if (!p->solved[panel->cell[c]]) solve_cell(p, c);
    const int64_t wanted = BY_Z + (p->order ? panel->coefficients : 0);
    vec log_f = {0};
    for (int64_t first = 0; first < wanted; first += AT_ONCE) {
        vec sum[AT_ONCE] = {0};
        for (int64_t c = low; c < high; c++) {
            const vec *record = p->cell + panel->cell[c] * size + first;
            for (int i = 0; i < AT_ONCE; i++) sum[i] += panel->times[c] * record[i];
        }
        if (!first) log_f = sum[LOG_F];
        for (int i = !first; i < AT_ONCE && first + i < wanted; i++)
            p->by_z[first + i - BY_Z][0] = sum[i];
    }
    return log_f;
}

/* Sets the person's log-likelihood; or after the first block, adds to it. Returns h, if this block
 * is the only one. */
INLINE vec add_mass(person *p, int64_t who, int64_t first, int count)
{
    double *total = p->panel->loglikelihood + who;
    const vec log_f = p->log_f[0][0];
    const double top = MAX(highest_lane(log_f), first ? MAX(*total, -DBL_MAX) : -DBL_MAX);
    const double share = 1 / (double)p->panel->draws;
    vec f;
    draw_weights(p, 1, count, share, top, &f);
    const double sum = sum_of_lanes(pick(log_f != log_f, log_f, f));
    *total = top + log(sum + (first ? exp(*total - top) : 0));
    return f * (1 / sum);
}

/* The chain rule for the log-weight's entries, from h and h by_z; or else for the coefficients'. */
static void chain_classes(person *p, int count, int of_weight, const vec *h)
{
    const nm_panel *panel = p->panel;
    const int64_t live = p->job->variables.live, M = panel->coefficients;
    double *const complete = p->totals, *const outer = complete + live * nm_padded(live);
    int weights = 0;
    while (weights < panel->entries && panel->entry[2 * weights] < 0) weights++;
    const vec *by_z = h + 1, *squares = by_z + M;
    add_seconds(p, 1, count, of_weight ? h : NULL, of_weight ? NULL : by_z, 1, complete);
    if (of_weight) {
        add_pairs(p, 1, h, by_z, NULL, 1, 0, weights, outer);
        return;
    }
    add_pairs(p, 1, h, by_z, squares, 1, weights, panel->entries, outer);
    add_pairs(p, 1, h, by_z, squares + pairs_of(M), 1, weights, panel->entries, complete);
}

/* `moments` are the sums over persons of h, h by_z, h by_z by_z' and h curvature. */
INLINE int64_t moments_of(int64_t M) { return 1 + M + 2 * pairs_of(M); }

INLINE void add_moments(person *p, int64_t who, int count, vec h)
{
    const nm_panel *panel = p->panel;
    const int64_t M = panel->coefficients, size = cell_size(p);
    vec *own = p->moments + moments_of(M), *to = p->moments + 1 + M;
    p->moments[0] += own[0] = h;
    for (int64_t m = 0; m < M; m++) {
        p->moments[1 + m] += own[1 + m] = h * p->by_z[m][0];
        for (int64_t k = 0; k <= m; k++) *to++ += own[1 + m] * p->by_z[k][0];
    }
    if (panel->cell)
        for (int64_t c = panel->start[who]; c < panel->start[who + 1]; c++)
            p->cell[panel->cell[c] * size + size - 1] += panel->times[c] * h;
    else
        for (int64_t i = 0; i < pairs_of(M); i++) to[i] += h * p->curvature[i][0];
    if (panel->personal) chain_classes(p, count, 1, own);
    if (panel->personal < NM_OWN_COEFFICIENTS) return;
    chain_classes(p, count, 0, p->moments);
    memset(p->moments, 0, (size_t)moments_of(M) * sizeof h);
}

static void finish_moments(person *p, int count)
{
    const nm_panel *panel = p->panel;
    const int64_t M = panel->coefficients, size = cell_size(p);
    vec *curvature = p->moments + 1 + M + pairs_of(M);
    for (int64_t c = 0; c < panel->cells; c++) {
        const vec *record = p->cell + c * size;
        for (int64_t i = 0; p->solved[c] && i < pairs_of(M); i++)
            curvature[i] += record[size - 1] * record[BY_Z + M + i];
    }
    if (!panel->personal) chain_classes(p, count, 1, p->moments);
    if (panel->personal < NM_OWN_COEFFICIENTS) chain_classes(p, count, 0, p->moments);
}

/* One block of classes, for the persons [low, high). */
static void pass_over_persons(person *p, int64_t low, int64_t high, int64_t first, int count,
                              int mass_only)
{
    const nm_panel *panel = p->panel;
    const int64_t M = panel->coefficients, size = p->order ? p->job->variables.steady : 0;
    memset(p->solved, 0, (size_t)panel->cells);
    if (p->order > 1) memset(p->moments, 0, (size_t)moments_of(M) * sizeof(vec));
    vec prior = {0}, h;
    for (int64_t who = low, finite = 0; who < high; who++) {
        if (who == low || panel->personal) {
            finite = load_block(p, 1, who, first, count, who > low);
            prior = p->log_f[0][0];
        }
        const vec log_f = finite ? prior + solve_person(p, who) : splat(NAN);
        p->log_f[0][0] = log_f;
        if (mass_only || count == panel->draws) h = add_mass(p, who, first, count);
        else draw_weights(p, 1, count, 1 / (double)panel->draws, panel->loglikelihood[who], &h);
        if (mass_only || !isfinite(panel->loglikelihood[who])) continue;
        if (panel->dispersion)
            panel->dispersion[who] =
                (first ? panel->dispersion[who] : -1) + (double)panel->draws * sum_of_lanes(h * h);
        if (!size) continue;
        for (int64_t m = 0; m < M; m++) p->by_z[m][0] = pick(h != 0.0, p->by_z[m][0], h);
        double *score = panel->score + who * size;
        if (!first) clear(score, size);
        for (int i = 0; i < panel->entries; i++) {
            const int32_t m = panel->entry[2 * i];
            score[panel->entry[2 * i + 1]] +=
                sum_of_lanes((m < 0 ? h : h * p->by_z[m][0]) * p->slope[i][0]);
        }
        if (p->order > 1) add_moments(p, who, count, panel->weight[who] * h);
    }
    if (p->order > 1) finish_moments(p, count);
}

static void run_classes(person *p, int64_t low, int64_t high)
{
    enum { vectors = 1 };
    const int order = p->order;
    p->narrow = 1;
    p->order = 0; /* h needs the sum over all blocks */
    if (p->panel->draws > LANES)
        FOR_BLOCKS(p, first, count) pass_over_persons(p, low, high, first, (int)count, 1);
    p->order = order;
    FOR_BLOCKS(p, first, count) pass_over_persons(p, low, high, first, (int)count, 0);
}
