/* One logit choice, for a block of draws. Measured from the chosen row, with g_j = x_j - x_chosen:
 *
 *     log F = -log(1 + sum_j exp(g_j'z)),   dlog F = -m,   d2log F = m m' - sum_j P_j g_j g_j'
 *
 * where m = sum_j P_j g_j. A person's denominators are multiplied, and take one logarithm.
 */

#define SAFE_UTILITY 300.0

INLINE void settle_product(SIZED)
{
    if (!p->product_size) return;
    EACH_VECTOR p->log_f[0][v] -= vlog(p->product[0][v]);
    set_lanes(p->product[0], 1);
    p->product_size = 0;
}

/* `e` holds exp(U) of the other rows, and `inverse` 1 over the denominator. */
INLINE void logit_curvature(SIZED, int64_t others, lanes *e, const vec *inverse, double n)
{
    const int64_t M = p->panel->columns;
    double *weight = p->gap + others * M;
    lanes *to = p->curvature, *const mean = p->work;
    for (int64_t m = 0; m < M; m++)
        for (int64_t k = 0; k <= m; k++, to++) {
            for (int64_t j = 0; j < others; j++) weight[j] = p->gap[j * M + m] * p->gap[j * M + k];
            EACH_STRIP
            {
                vec part[8];
                combine_strip(vectors, part, weight, 1, e, others, strip);
                IN_STRIP(*to)[v] += n * (mean[m][v] * mean[k][v] - part[i] * inverse[v]);
            }
        }
}

INLINE void logit_choice(SIZED, int64_t chosen, double n)
{
    const int64_t rows = p->rows, M = p->panel->columns;
    const double *x = p->panel->x + p->first_row * M;
    const uint8_t *open = p->panel->open + p->first_row;
    lanes *const U = p->V, *const z = p->z, *const by_z = p->by_z, sum;
    double *const gap = p->gap;
    int64_t others = 0;
    vec high = {0};
    for (int64_t j = 0; j < rows; j++) {
        if (!open[j] || j == chosen) continue;
        for (int64_t m = 0; m < M; m++) gap[others * M + m] = x[j * M + m] - x[chosen * M + m];
        EACH_STRIP
        {
            vec part[8];
            combine_strip(vectors, part, gap + others * M, 1, z, M, strip);
            IN_STRIP U[others][v] = part[i];
#pragma GCC unroll 3
            for (int half = MIN(vectors, 8) / 2; half; half /= 2)
#pragma GCC unroll 4
                for (int i = 0; i < half; i++) part[i] = vmax(part[i], part[i + half]);
            high = vmax(part[0], high);
        }
        others++;
    }

    double size = highest_lane(high);
    set_lanes(sum, 1);
    if (RARELY(size > SAFE_UTILITY)) {
        EACH_VECTOR
        {
            vec top = {0};
            for (int64_t j = 0; j < others; j++) top = vmax(U[j][v], top);
            for (int64_t j = 0; j < others; j++) U[j][v] -= top;
            p->log_f[0][v] -= n * top;
            sum[v] = vexp_shifted(-top);
        }
        size = 0;
    }
    for (int64_t j = 0; j < others; j++) {
        exp_lanes(vectors, U[j]);
        EACH_VECTOR sum[v] += U[j][v];
    }
    if (n == 1) {
        size += (double)MIN(others, 30); /* at least log(1 + others) */
        if (p->product_size + size > 2 * SAFE_UTILITY) settle_product(p, vectors);
        EACH_VECTOR p->product[0][v] *= sum[v];
        p->product_size += size;
    } else {
        EACH_VECTOR p->log_f[0][v] -= n * vlog(sum[v]);
    }
    if (!p->order) return;

    lanes inverse;
    EACH_VECTOR inverse[v] = vinverse(sum[v]);
    for (int64_t m = 0; m < M; m++) EACH_STRIP
        {
            vec part[8];
            combine_strip(vectors, part, gap + m, M, U, others, strip);
            IN_STRIP by_z[m][v] -= n * (part[i] *= inverse[v]);
            if (p->order > 1) IN_STRIP p->work[m][v] = part[i];
        }
    if (p->order > 1) logit_curvature(p, vectors, others, U, inverse, n);
    if (!p->panel->slots) return;
    set_lanes(sum, 0);
    for (int64_t j = 0, other = 0; j < rows; j++) {
        if (!open[j] || j == chosen) continue;
        vec *const P = U[other++];
        EACH_VECTOR sum[v] += P[v] *= inverse[v];
        add_by_level(p, vectors, j, -n, P);
    }
    add_by_level(p, vectors, chosen, n, sum);
}

static void lane_logit(person *p, int64_t chosen, double n)
{
    BY_WIDTH(logit_choice, p, chosen, n);
}
