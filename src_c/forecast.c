/* The second pass of a forecast: from the solved nests to each alternative. */

/* Puts F in place of log F. */
static void unlog_flows(situation *s) { exp_in_place(s->L, s->nests); }

static void write_probabilities(void *context, int index, int thread)
{
    const situation *s = context;
    const span *part = s->span + index;
    double *out = s->job->out + (s->job->rows.row_start[s->index] - s->job->from);
    for (int64_t first = part->first; first < part->last; first += NM_TILE) {
        const tile *t = load_tile(s, s->workspace[thread], first);
        weigh_arcs(t, s->scale, INFINITY);
        leaf_flows(t, s->L, out + first);
    }
}

/* out holds U by row, V by nest, P by arc and P by link, in that order. */
static void write_transitions(void *context, int index, int thread)
{
    const situation *s = context;
    const span *part = s->span + index;
    double *U = s->job->out, *V = U + s->rows, *P = V + s->nests;
    for (int64_t first = part->first; first < part->last; first += NM_TILE) {
        const tile *t = load_tile(s, s->workspace[thread], first);
        weigh_arcs(t, s->scale, INFINITY);
        memcpy(U + first, t->U, (size_t)t->rows * sizeof *U);
        memcpy(P + (t->arc_start[0] - s->arc_start[0]), t->p, (size_t)t->arcs * sizeof *P);
    }
    if (index) return;
    memcpy(V, s->V, (size_t)s->nests * sizeof *V);
    memcpy(P + s->arcs, s->link_P, (size_t)s->links * sizeof *P);
}
