/* The mixed likelihood when U = sum_m z_m x_m, with the draws in the vector lanes.
 *
 * The job's situations are persons here, and its rows their draws. Its program gives each draw's
 * log-weight l (indicators and class membership), the coefficients z, and their derivatives.
 *
 *     f_r = exp(l_r) prod_t F_t(z_r),    L = mean_r f_r,    score = sum_r f_r dlog f_r / sum_r f_r
 *
 * A person holds one block of draws at a time, and sums them from a running shift.
 */

#define BLOCK 64
#define VECTORS (BLOCK / LANES)
#define EACH_VECTOR _Pragma("GCC unroll 8") for (int v = 0; v < VECTORS; v++)

typedef vec lanes[VECTORS];

/* An arc that can be taken. Nodes are the nests, then the rows. */
typedef struct {
    int64_t child;
    int32_t variable;
    double a, b;
} edge;

typedef struct {
    const nm_panel *panel;
    situation s;
    int gradient;
    lanes *z, *by_z, *by_variable, *log_f;
    lanes *V, *R, *w, *v; /* by node; R is the log-probability of reaching the chosen row */
    lanes *P, *t;         /* by edge; t is log P, and then the edge's part of R */
    edge *edge;
    int64_t *edge_start, *edge_end;
    uint8_t *open, *leads; /* by node: whether anything is available, or chosen, below it */
} person;

INLINE void set_lanes(vec *to, double x) { EACH_VECTOR to[v] = splat(x); }

static void lane_utility(const person *p, const double *x, vec *U)
{
    lanes sum;
    set_lanes(sum, 0);
    for (int m = 0; m < p->panel->coefficients; m++)
        if (x[m] != 0) EACH_VECTOR sum[v] += x[m] * p->z[m][v];
    EACH_VECTOR U[v] = sum[v];
}

INLINE void add_by_utility(const person *p, const double *x, const vec *by_utility)
{
    lanes *by_z = p->by_z;
    for (int m = 0; m < p->panel->coefficients; m++)
        if (x[m] != 0) EACH_VECTOR by_z[m][v] += x[m] * by_utility[v];
}

/* The root alone, with plain arcs. */
static void lane_logit(person *p, const double *x, const uint8_t *open, int64_t chosen, double n)
{
    const int64_t rows = p->s.rows, M = p->panel->coefficients;
    lanes top, sum, *U = p->V;
    set_lanes(top, -INFINITY);
    set_lanes(sum, 0);
    for (int64_t j = 0; j < rows; j++) {
        if (!open[j]) continue;
        lane_utility(p, x + j * M, U[j]);
        EACH_VECTOR top[v] = vmax(U[j][v], top[v]);
    }
    EACH_VECTOR p->log_f[0][v] += n * (U[chosen][v] - top[v]);
    for (int64_t j = 0; j < rows; j++)
        if (open[j]) EACH_VECTOR sum[v] += U[j][v] = vexp_shifted(U[j][v] - top[v]);
    EACH_VECTOR p->log_f[0][v] -= n * vlog(sum[v]);
    if (!p->gradient) return;
    EACH_VECTOR sum[v] = -n / sum[v];
    for (int64_t j = 0; j < rows; j++) {
        lanes by_utility;
        if (!open[j]) continue;
        EACH_VECTOR by_utility[v] = U[j][v] * sum[v] + (j == chosen ? n : 0);
        add_by_utility(p, x + j * M, by_utility);
    }
}

static void add_edge(person *p, int64_t k, int64_t child, int32_t variable, double a, double b)
{
    if (variable >= 0) add_arc_variable(&p->s, variable, &a, &b);
    if (!p->open[child] || a == -INFINITY) return;
    p->edge[p->edge_end[k]++] = (edge){child, variable, a, b};
    p->open[k] = 1;
    p->leads[k] += p->leads[child] && p->leads[k] < 2;
}

/* Lists the open arcs by parent. `leads` counts a nest's ways to the chosen row, up to 2. */
static void list_edges(person *p, const uint8_t *open, int64_t chosen)
{
    const situation *s = &p->s;
    const nm_graphs *g = &s->job->graphs;
    const int64_t K = s->nests;
    for (int64_t k = 0; k < K; k++) {
        p->edge_end[k] = s->link_start[k + 1] - s->link_start[k];
        p->open[k] = p->leads[k] = 0;
    }
    for (int64_t i = s->arc_start[0]; i < s->arc_start[s->rows]; i++)
        p->edge_end[g->arc_parent[i]]++;
    for (int64_t k = 0, used = 0; k < K; k++) {
        p->edge_start[k] = used;
        used += p->edge_end[k];
        p->edge_end[k] = p->edge_start[k];
    }
    for (int64_t j = 0; j < s->rows; j++) {
        p->open[K + j] = open[j];
        p->leads[K + j] = j == chosen;
        for (int64_t i = s->arc_start[j]; i < s->arc_start[j + 1]; i++)
            add_edge(p, g->arc_parent[i], K + j, g->arc_variable ? g->arc_variable[i] : -1,
                     g->arc_a ? g->arc_a[i] : 0, g->arc_b ? g->arc_b[i] : 0);
    }
    for (int64_t k = K - 1; k >= 0; k--)
        for (int64_t l = s->link_start[k]; l < s->link_start[k + 1]; l++)
            add_edge(p, k, g->link_child[l], g->link_variable[l], g->link_a[l], g->link_b[l]);
}

#define FOR_EDGES(p, k, e) for (int64_t e = (p)->edge_start[k]; e < (p)->edge_end[k]; e++)

/* total = log sum exp(t) over a nest's edges, or those that lead to the chosen row; and each
 * edge's part of it. */
static void sum_edges(const person *p, int64_t k, int leading, lanes *part, vec *total)
{
    const int single = leading ? p->leads[k] == 1 : p->edge_end[k] - p->edge_start[k] == 1;
    lanes top, sum;
    set_lanes(top, -INFINITY);
    set_lanes(sum, 0);
#define FOR_TERMS                                                                                  \
    FOR_EDGES(p, k, e)                                                                             \
        if (!leading || p->leads[p->edge[e].child])
    FOR_TERMS EACH_VECTOR top[v] = vmax(p->t[e][v], top[v]);
    if (single) {
        EACH_VECTOR total[v] = top[v];
        FOR_TERMS set_lanes(part[e], 1);
        return;
    }
    FOR_TERMS EACH_VECTOR sum[v] += part[e][v] = vexp_shifted(p->t[e][v] - top[v]);
    EACH_VECTOR total[v] = top[v] + vlog(sum[v]), sum[v] = 1.0 / sum[v];
    FOR_TERMS EACH_VECTOR part[e][v] *= sum[v];
#undef FOR_TERMS
}

static vec *lanes_of(person *p, int32_t variable)
{
    const int64_t used = p->s.used, at = place(&p->s, variable);
    if (at == used) set_lanes(p->by_variable[at], 0);
    return p->by_variable[at];
}

static void add_by_variable(person *p, int32_t variable, double c, const vec *x)
{
    const nm_variables *variables = &p->s.job->variables;
    if (!is_live(&p->s, variable)) return;
    if (variable < variables->steady) {
        vec *to = lanes_of(p, variable);
        EACH_VECTOR to[v] += c * x[v];
        return;
    }
    FOR_CHAIN(&p->s, variable, e)
        add_by_variable(p, variables->chain_variable[e], c * variables->chain_slope[e], x);
}

/* The adjoint of gradient.c, from the root down. */
static void lane_adjoint(person *p, double n)
{
    const situation *s = &p->s;
    memset(p->v, 0, (size_t)(s->nests + s->rows) * sizeof *p->v);
    memset(p->w, 0, (size_t)s->nests * sizeof *p->w);
    set_lanes(p->w[0], n);
    for (int64_t k = 0; k < s->nests; k++) {
        if (!p->open[k]) continue;
        const double mu = variable_value(s, s->scale_variable[k]);
        lanes omega, by_scale, adjoint;
        EACH_VECTOR omega[v] = p->v[k][v] * (1 / mu) - p->w[k][v];
        EACH_VECTOR by_scale[v] = p->v[k][v] * p->V[k][v] * (-1 / mu);
        FOR_EDGES(p, k, e) {
            const edge arc = p->edge[e];
            EACH_VECTOR adjoint[v] = omega[v] * p->P[e][v];
            if (p->leads[arc.child]) EACH_VECTOR adjoint[v] += p->w[k][v] * p->t[e][v];
            if (p->leads[arc.child] && arc.child < s->nests)
                EACH_VECTOR p->w[arc.child][v] += p->w[k][v] * p->t[e][v];
            EACH_VECTOR p->v[arc.child][v] += mu * adjoint[v];
            EACH_VECTOR by_scale[v] += adjoint[v] * (p->V[arc.child][v] + arc.b);
            if (arc.variable >= 0)
                add_by_variable(p, arc.variable, arc_slope(s, arc.variable, mu), adjoint);
        }
        add_by_variable(p, s->scale_variable[k], 1, by_scale);
    }
}

static void lane_network(person *p, const double *x, const uint8_t *open, int64_t chosen, double n)
{
    const situation *s = &p->s;
    const int64_t K = s->nests, M = p->panel->coefficients;
    list_edges(p, open, chosen);
    if (!p->leads[0]) {
        set_lanes(p->log_f[0], -INFINITY);
        return;
    }
    for (int64_t j = 0; j < s->rows; j++)
        if (open[j]) lane_utility(p, x + j * M, p->V[K + j]);
    set_lanes(p->R[K + chosen], 0);
    for (int64_t k = K - 1; k >= 0; k--) {
        if (!p->open[k]) continue;
        const double mu = variable_value(s, s->scale_variable[k]);
        lanes W;
        FOR_EDGES(p, k, e) {
            const edge arc = p->edge[e];
            EACH_VECTOR p->t[e][v] = arc.a + mu * (p->V[arc.child][v] + arc.b);
        }
        sum_edges(p, k, 0, p->P, W);
        EACH_VECTOR p->V[k][v] = W[v] * (1 / mu);
        if (!p->leads[k]) continue;
        FOR_EDGES(p, k, e)
            if (p->leads[p->edge[e].child])
                EACH_VECTOR p->t[e][v] += p->R[p->edge[e].child][v] - W[v];
        sum_edges(p, k, 1, p->t, p->R[k]);
    }
    EACH_VECTOR p->log_f[0][v] += n * p->R[0][v];
    if (!p->gradient) return;
    lane_adjoint(p, n);
    for (int64_t j = 0; j < s->rows; j++)
        if (open[j]) add_by_utility(p, x + j * M, p->v[K + j]);
}

/* A short block repeats its last draw. */
INLINE void fill_lanes(vec *to, const double *from, int count)
{
    double *lane = (double *)to;
    if (count == BLOCK) {
        EACH_VECTOR to[v] = load(from + v * LANES);
        return;
    }
    memcpy(lane, from, (size_t)count * sizeof *lane);
    for (int i = count; i < BLOCK; i++) memcpy(lane + i, from + count - 1, sizeof *lane);
}

INLINE double dot(const vec *x, const vec *y)
{
    vec sum = {0};
    double total = 0;
    EACH_VECTOR sum += x[v] * y[v];
    for (int i = 0; i < LANES; i++) total += sum[i];
    return total;
}

/* log_f and its derivatives, for one block. Returns 0 if a coefficient is not finite. */
static int solve_block(person *p, const nm_job *job, nm_workspace *ws, int64_t who, int count)
{
    const nm_panel *panel = p->panel;
    const nm_graphs *g = &job->graphs;
    bits finite = ~(bits){0};
    fill_lanes(p->log_f[0], ws->reg[job->program.utility], count);
    for (int m = 0; m < panel->coefficients; m++) {
        fill_lanes(p->z[m], ws->reg[job->program.output[m]], count);
        set_lanes(p->by_z[m], 0);
        EACH_VECTOR finite &= (bits)(vabs(p->z[m][v]) < 1e100);
    }
    for (int i = 0; i < LANES; i++)
        if (!finite[i]) return 0;
    while (p->s.used) p->s.local[p->s.touched[--p->s.used]] = -1;
    for (int64_t c = panel->start[who]; c < panel->start[who + 1]; c++) {
        const int64_t first = panel->row_start[panel->situation[c]];
        locate(&p->s, panel->situation[c]);
        const int logit = p->s.nests == 1 && !g->arc_a && !g->arc_b && !g->arc_variable;
        (logit ? lane_logit : lane_network)(p, panel->x + first * panel->coefficients,
                                            panel->open + first, panel->row[c], panel->times[c]);
    }
    return 1;
}

/* score += sum_r f_r dlog f_r */
static void add_score(person *p, const nm_job *job, nm_workspace *ws, int count, const vec *f,
                      double *score)
{
    const nm_panel *panel = p->panel;
    for (int m = 0; m < panel->coefficients; m++) EACH_VECTOR p->by_z[m][v] *= f[v];
    for (int i = 0; i < panel->entries; i++) {
        const int32_t m = panel->entry[2 * i];
        lanes slope;
        fill_lanes(slope, ws->reg[job->program.output[panel->coefficients + i]], count);
        score[panel->entry[2 * i + 1]] += dot(m < 0 ? f : p->by_z[m], slope);
    }
    for (int64_t i = 0; i < p->s.used; i++) score[p->s.touched[i]] += dot(f, p->by_variable[i]);
}

static void solve_person(person *p, const nm_job *job, nm_workspace *ws, int64_t who)
{
    const int64_t start = job->rows.row_start[who], draws = p->panel->draws;
    const int32_t size = p->gradient ? job->variables.steady : 0;
    double *score = size ? p->panel->score + who * size : NULL, shift = -DBL_MAX, sum = 0;
    double squares = 0, expected = 0;
    if (size) clear(score, size);
    for (int64_t first = 0; first < draws; first += BLOCK) {
        const int count = (int)MIN(BLOCK, draws - first);
        double log_f[BLOCK], top = shift;
        lanes f;
        run_program(job, ws, 1, who, first, count);
        if (!solve_block(p, job, ws, who, count)) set_lanes(p->log_f[0], NAN);
        memcpy(log_f, p->log_f, sizeof log_f);
        if (job->out)
            memcpy(job->out + (start + first - job->from), log_f, (size_t)count * sizeof *log_f);
        fill(log_f + count, BLOCK - count, -INFINITY);
        for (int i = 0; i < count; i++) {
            if (isnan(log_f[i])) sum = NAN;
            top = log_f[i] > top ? log_f[i] : top;
        }
        if (isnan(sum)) break;
        if (p->panel->frozen) {
            double weight[BLOCK] = {0};
            memcpy(weight, p->panel->frozen + who * draws + first, (size_t)count * sizeof *weight);
            memcpy(f, weight, sizeof f);
            for (int i = 0; i < count; i++) expected += weight[i] > 0 ? weight[i] * log_f[i] : 0;
            sum = 1;
        } else {
            const double rescale = top > shift ? exp(shift - top) : 1;
            for (int32_t i = 0; top > shift && i < size; i++) score[i] *= rescale;
            shift = top;
            lanes one;
            set_lanes(one, 1);
            EACH_VECTOR f[v] = vexp_shifted(load(log_f + v * LANES) - shift);
            sum = sum * rescale + dot(f, one);
            squares = squares * rescale * rescale + dot(f, f);
        }
        if (size) add_score(p, job, ws, count, f, score);
    }
    for (int32_t i = 0; i < size; i++) score[i] /= sum;
    p->panel->loglikelihood[who] =
        p->panel->frozen ? expected / sum : shift + log(sum / (double)draws);
    if (p->panel->dispersion) p->panel->dispersion[who] = squares * (double)draws / (sum * sum) - 1;
}

static void run_panel(const nm_job *job, nm_workspace *ws, int64_t first, int64_t last)
{
    const nm_panel *panel = &job->panel;
    nm_job choices = *job;
    choices.rows.situations = panel->situations;
    person p = {.panel = panel, .gradient = panel->score != NULL};
    p.s.job = &choices;
    p.s.local = ws->local;
    p.s.touched = ws->touched;
    arena *memory = &ws->for_situation;
    do {
        lanes **by_node[] = {&p.V, &p.R, &p.w, &p.v};
        for (int i = 0; i < 4; i++) *by_node[i] = take(memory, lanes, panel->most_nodes);
        p.z = take(memory, lanes, panel->coefficients);
        p.by_z = take(memory, lanes, panel->coefficients);
        p.by_variable = take(memory, lanes, job->variables.live);
        p.log_f = take(memory, lanes, 1);
        p.P = take(memory, lanes, panel->most_arcs);
        p.t = take(memory, lanes, panel->most_arcs);
        p.edge = take(memory, edge, panel->most_arcs);
        p.edge_start = take(memory, int64_t, panel->most_nodes);
        p.edge_end = take(memory, int64_t, panel->most_nodes);
        p.open = take(memory, uint8_t, panel->most_nodes);
        p.leads = take(memory, uint8_t, panel->most_nodes);
    } while (!arena_fits(memory));
    if (memory->failed) ws->flags |= NM_NO_MEMORY;
    else
        for (int64_t who = first; who < last; who++) solve_person(&p, job, ws, who);
}
