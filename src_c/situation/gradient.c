/* The adjoint gradient. With w the expected number of observed choices that used an arc or nest:
 *
 *     dLL/dy_ka = w_ka + omega_k P_ka
 *     omega_k   = v_k / mu_k - w_k,      v_a = sum_k mu_k dLL/dy_ka
 *
 * w comes from a sweep up the graph and omega from a sweep down: the two solves of the adjoint.
 */

INLINE int32_t lookup_variable(const situation *s, const double *record, int slot)
{
    const double v = record[s->width + s->job->program.lookups + slot];
    return v >= 0 ? (int32_t)v : -1;
}

INLINE void add_lookup_gradient(const situation *s, double *gradient, double z,
                                const double *record)
{
    for (int slot = 0; slot < s->job->program.lookups; slot++) {
        const int32_t v = lookup_variable(s, record, slot);
        if (is_live(s, v)) gradient[v] += z * record[s->width + slot];
    }
}

/* gradient += z dU. The dense part is summed in `dense`, which has a record's layout. */
INLINE void add_utility_gradient(const situation *s, double *gradient, double *dense, double z,
                                 const double *record)
{
    axpy(dense, z, record, s->width);
    add_lookup_gradient(s, gradient, z, record);
}

INLINE void collect_dense(const situation *s, span *part, double *dense)
{
    for (int f = 0; f < s->job->program.dense; f++) part->gradient[f] += dense[f];
}

/* The terms in w_kj, which is zero unless j was chosen. */
static void cell_gradient(const situation *s, span *part, int64_t first, int64_t last,
                          const uint8_t *owner, double *dense)
{
    double z[NM_TILE];
    const int64_t base = s->cell_start[first], end = s->cell_start[last];
    clear(z, last - first);
    for (int64_t i = base; i < end; i++) {
        const int32_t k = s->cell_parent[i], v = s->cell_variable[i], cell = owner[i - base];
        const double w = s->cell_weight[first + cell] * s->cell_y[i], mu = s->scale[k].mu;
        z[cell] += w * mu;
        part->w[k] += w;
        part->by_scale[k] += w * s->cell_u[i];
        if (is_live(s, v)) part->gradient[v] += w * arc_slope(s, v, mu);
    }
    clear(dense, s->width);
    for (int64_t cell = first; cell < last; cell++)
        if (s->P) s->cell_z[cell] = z[cell - first];
        else
            add_utility_gradient(s, part->gradient, dense, z[cell - first],
                                 s->cell_record + cell * s->record);
    collect_dense(s, part, dense);
}

/* Inside a cycle, v_a gains mu (w_ka - w_k P_ka) + P_ka v_k. */
static void solve_cycle_adjoint(situation *s, cycle c)
{
    const double *w = s->span->w;
    FOR_CYCLE(c, k)
    FOR_LINKS(s, k, l)
        if (stays_in(s, c, l))
            s->v[s->link_child[l]] +=
                s->scale[k].mu * (s->link_r[l] * w[s->link_child[l]] - w[k] * s->link_P[l]);
    solve_cycle_vector(s, c, WITH_P, 1, s->v);
}

static void sweep_adjoint(situation *s)
{
    span *all = s->span;
    for (const span *part = all + 1; part < all + s->spans; part++)
        axpy(all->w, 1, part->w, s->nests);
    for (int64_t k = s->nests - 1; k >= 0; k--) {
        const cycle c = cycle_of(s, k);
        double w = all->w[k];
        FOR_LINKS(s, k, l)
            if (!stays_in(s, c, l)) w += s->link_r[l] * all->w[s->link_child[l]];
        all->w[k] = w;
        if (k == c.first) solve_cycle_vector(s, c, WITH_R, 0, all->w);
    }

    clear(s->v, s->nests);
    for (int64_t k = 0; k < s->nests; k++) {
        const double mu = s->scale[k].mu;
        const cycle c = cycle_of(s, k);
        if (k == c.first) solve_cycle_adjoint(s, c);
        s->omega[k] = s->v[k] / mu - all->w[k];
        s->pull[k] = s->omega[k] * mu * (couple){1, mu};
        if (s->W[k] > -INFINITY) all->by_scale[k] -= s->v[k] * s->V[k] / mu;
        const double omega = s->omega[k];
        double by_scale = all->by_scale[k];
        FOR_LINKS(s, k, l) {
            s->link_w[l] = s->link_r[l] * all->w[s->link_child[l]];
            const double adjoint = s->link_w[l] + omega * s->link_P[l];
            const int32_t v = s->link_variable[l];
            s->link_adjoint[l] = adjoint;
            if (!stays_in(s, c, l)) s->v[s->link_child[l]] += mu * adjoint;
            by_scale += adjoint * s->link_u[l];
            if (is_live(s, v)) all->gradient[v] += adjoint * arc_slope(s, v, mu);
        }
        all->by_scale[k] = by_scale;
    }
}

/* By nest: the factor that turns the first pass's exp(y - shift) into P. */
static double *normalisers(const situation *s)
{
    for (int64_t k = 0; k < s->nests; k++)
        s->spare[k] = s->span->scale[k].shift - s->scale[k].shift;
    exp_in_place(s->spare, s->nests);
    return s->spare;
}

/* The terms in omega_k P_kj, from the moments that value iteration summed. */
static void gradient_from_moments(situation *s, double *dense)
{
    span *all = s->span;
    const int utility = s->job->program.dense;
    const double *to_P = normalisers(s);
    clear(dense, s->width);
    for (int64_t k = 0; k < s->nests; k++) {
        const double *moment = all->moment + k * s->moments, weight = s->omega[k] * to_P[k];
        axpy(dense, weight * s->scale[k].mu, moment, s->width);
        all->by_scale[k] += weight * (moment[utility] + all->moment_b[k]);
    }
    collect_dense(s, all, dense);
}

/* Hands the scales' derivatives to their variables, and the varying ones to their situation. */
static void finish_gradient(situation *s)
{
    const nm_variables *variables = &s->job->variables;
    span *all = s->span;
    for (const span *part = all + 1; part < all + s->spans; part++) {
        axpy(all->by_scale, 1, part->by_scale, s->nests);
        for (int32_t v = 0; v < variables->live; v++) all->gradient[v] += part->gradient[v];
    }
    for (int64_t k = 0; k < s->nests; k++)
        if (is_live(s, s->scale_variable[k]))
            all->gradient[s->scale_variable[k]] += all->by_scale[k];
    for (int32_t v = variables->steady; v < variables->live; v++) {
        const int64_t at = (v - variables->steady) * s->job->rows.situations + s->index;
        if (s->job->by_varying) s->job->by_varying[at] = all->gradient[v];
        all->gradient[v] = 0;
    }
}
