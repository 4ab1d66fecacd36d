/* The score in b[column], for a block of draws. Its values are part of the columns x, and a row
 * feels one level of it: dU_j / db_level = z_m slot_x_j. Only the levels that a person meets get a
 * sum, so the cost does not grow with their number.
 */

/* dlog f / dU_j is c by_U. */
INLINE void add_by_level(SIZED, int64_t j, double c, const vec *by_U)
{
    const nm_panel *panel = p->panel;
    for (int64_t s = 0, at = (p->first_row + j) * panel->slots; s < panel->slots; s++, at++) {
        const int32_t variable = panel->slot_variable[at];
        const double x = c * panel->slot_x[at];
        if (variable < 0 || x == 0) continue;
        if (p->ws->local[variable] < 0) {
            p->ws->touched[p->levels] = variable;
            set_lanes(p->by_level[p->levels], 0);
            p->ws->local[variable] = p->levels++;
        }
        vec *const sum = p->by_level[p->ws->local[variable]];
        EACH_VECTOR sum[v] += x * by_U[v] * p->z[panel->slot_coefficient[s]][v];
    }
}

INLINE void forget_levels(person *p)
{
    while (p->levels) p->ws->local[p->ws->touched[--p->levels]] = -1;
}

INLINE void score_levels(SIZED, const vec *f, double *score)
{
    for (int32_t i = 0; i < p->levels; i++) {
        vec *const sum = p->by_level[i];
        EACH_VECTOR sum[v] = pick(f[v] != 0.0, sum[v], f[v]);
        score[p->ws->touched[i]] += dot(f, sum);
    }
}
