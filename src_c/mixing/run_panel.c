/* A task of persons: its memory, and the kernel that suits it. */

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
        p->by_level = take(memory, lanes, panel->slots ? live : 0);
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
        p->cell = take(memory, vec, panel->cells * cell_size(p) + AT_ONCE);
        p->solved = take(memory, uint8_t, panel->cells);
        p->moments = take(memory, vec, panel->alike && p->order > 1 ? moments_of(M) + 1 + M : 0);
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
    if (panel->alike && !panel->forecast && !panel->frozen && !job->out && !panel->slots) {
        run_classes(&p, first, last);
        return;
    }
    for (int64_t who = first; who < last; who++)
        if (panel->forecast) BY_WIDTH(person_forecast, &p, who);
        else BY_WIDTH(person_likelihood, &p, who);
}
