/* What NM_LINEARISE adds to the gradient's second pass: the sums that products will need, and
 * either the shares or a guess at the diagonal of minus the Hessian.
 *
 * The guess only preconditions conjugate gradients. It counts each nest's choices, -omega_k, as
 * draws from P, and takes the variance of the exponents' slopes over them.
 */

static void begin_linearising(const situation *s, span *part)
{
    const nm_program *program = &s->job->program;
    clear(part->mean_uu, s->nests);
    clear(part->spread, 4 * (program->dense + program->lookups));
    if (part != s->span && part->diagonal) clear(part->diagonal, s->job->variables.live);
}

static void add_shares(const situation *s, const tile *from)
{
    const nm_job *job = s->job;
    const tile t = *from;
    const double *P = kept_P(s, from), *flow = s->F, weight = job->weight[s->index];
    double *shares = s->sums->by_alternative + job->alternatives;
    int64_t arc = 0;
    for (int row = 0; row < t.rows; row++) {
        double F = 0;
        FOR_ROW_ARCS(t, row, arc) F += flow[t.parent[arc]] * P[arc];
        shares[t.alternative[row]] += weight * F;
    }
    if (!job->linear.flows) return;
    /* Alternatives in no nest share an arc, which nobody reads: leave out the root's. */
    const int32_t *id = job->graphs.arc_id + t.arc_start[0];
    double *sum = shares + job->alternatives;
    for (int64_t i = 0; i < t.arcs; i++)
        if (t.parent[i]) sum[id[i]] += weight * flow[t.parent[i]] * P[i];
}

/* A slot's `spread` is sum q, sum q x and sum q x^2, then its variable plus 1; or -1 once a lookup
 * has named two. Only a variable that all rows share loses its mean. */
static void add_spread(const situation *s, span *part, int f, const double *const *slope,
                       const double *q, int rows)
{
    const nm_program *program = &s->job->program;
    const double *x = slope[f], *variable = f < program->dense ? NULL : slope[f + program->lookups];
    const double center = variable ? 0 : s->center[f], live = s->job->variables.live;
    double *spread = part->spread + 4 * f, sum[3] = {0}, own = spread[3];
    for (int i = 0; i < rows; i++) {
        if (q[i] == 0) continue;
        const double gap = x[i] - center;
        sum[0] += q[i], sum[1] += q[i] * gap, sum[2] += q[i] * gap * gap;
        if (!variable || gap == 0) continue;
        const int32_t v = live_variable(variable[i], live);
        own = v >= 0 && (own == 0 || own == v + 1) ? v + 1 : -1;
        if (v >= 0) part->diagonal[v] += q[i] * gap * gap;
    }
    for (int i = 0; i < 3; i++) spread[i] += sum[i];
    spread[3] = variable ? own : f + 1;
}

static void add_diagonal(const situation *s, span *part, const tile *t, const double *const *slope)
{
    const double *P = kept_P(s, t);
    double q[NM_TILE];
    clear(q, t->rows);
    for (int64_t i = 0; i < t->arcs; i++) {
        const int32_t k = t->parent[i], v = t->variable ? t->variable[i] : -1;
        /* Within the nest, and then between the nest and the others. */
        const double own = -s->omega[k] * P[i], mu = s->scale[k].mu;
        const double weight = own * (mu * mu * (1 - P[i]) + (k ? P[i] : 0));
        q[t->row[i]] += weight;
        if (is_live(s, v)) part->diagonal[v] += weight * pow(arc_slope(s, v, mu) / mu, 2);
    }
    for (int f = 0; f < s->job->program.dense + s->job->program.lookups; f++)
        add_spread(s, part, f, slope, q, t->rows);
}

static void linearise_tile(const situation *s, span *part, const tile *t,
                           const double *const *slope, const double *z)
{
    const double *P = kept_P(s, t), *U = s->U + t->first;
    for (int64_t i = 0; i < t->arcs; i++) {
        const double u = U[t->row[i]] + (t->b ? t->b[i] : 0);
        part->mean_uu[t->parent[i]] += P[i] * u * u;
    }
    if (s->z) memcpy(s->z + t->first, z, (size_t)t->rows * sizeof *z);
    if (part->diagonal) add_diagonal(s, part, t, slope);
    else if (s->job->mode == NM_LINEARISE) add_shares(s, t);
}

static void add_nests_diagonal(const situation *s, double *diagonal)
{
    for (int64_t k = 0; k < s->nests; k++) {
        if (s->W[k] == -INFINITY) continue;
        const double mu = s->scale[k].mu;
        double mean = s->mean_u[k], square = s->mean_uu[k];
        FOR_LINKS(s, k, l) {
            const double P = s->link_P[l], u = s->link_u[l];
            const int32_t v = s->link_variable[l];
            mean += P * u, square += P * u * u;
            if (is_live(s, v))
                diagonal[v] -= s->omega[k] * P * (1 - P) * pow(arc_slope(s, v, mu), 2);
        }
        const double dV = (mean - s->V[k]) / mu;
        if (is_live(s, s->scale_variable[k]))
            diagonal[s->scale_variable[k]] -= s->omega[k] * (square - mean * mean + dV * dV);
    }
}

static void finish_diagonal(const situation *s)
{
    const nm_variables *variables = &s->job->variables;
    const int dense = s->job->program.dense;
    double *diagonal = s->span->diagonal;
    for (const span *part = s->span; part < s->span + s->spans; part++) {
        for (int32_t v = 0; part != s->span && v < variables->live; v++)
            diagonal[v] += part->diagonal[v];
        for (int f = 0; f < dense + s->job->program.lookups; f++) {
            const double *spread = part->spread + 4 * f;
            if (spread[3] > 0 && spread[0] > 0)
                diagonal[(int32_t)spread[3] - 1] +=
                    (f < dense ? spread[2] : 0) - spread[1] * spread[1] / spread[0];
        }
    }
    add_nests_diagonal(s, diagonal);
    for (int32_t v = variables->steady; v < variables->live; v++) {
        FOR_CHAIN(s, v, e)
            diagonal[variables->chain_variable[e]] +=
                diagonal[v] * pow(variables->chain_slope[e], 2);
        diagonal[v] = 0;
    }
}

static void finish_linearising(situation *s)
{
    const nm_job *job = s->job;
    clear(s->mean_uu, s->nests);
    for (const span *part = s->span; part < s->span + s->spans; part++)
        axpy(s->mean_uu, 1, part->mean_uu, s->nests);
    if (s->span->diagonal) finish_diagonal(s);
    else if (job->mode == NM_LINEARISE && job->linear.flows)
        add_link_flows(s, s->F, s->sums->by_alternative + 2 * job->alternatives);
}
