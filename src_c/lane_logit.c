/* One logit choice, for a block of draws. Measured from the chosen row, with g_j = x_j - x_chosen:
 *
 *     log F = -log(1 + sum_j exp(g_j'z)),   dlog F = -m,   d2log F = m m' - sum_j P_j g_j g_j'
 *
 * where m = sum_j P_j g_j. A person's denominators are multiplied, and take one logarithm.
 */

#define SAFE_UTILITY 300.0

static void settle_product(person *p)
{
    if (!p->product_size) return;
    EACH_VECTOR p->log_f[0][v] -= vlog(p->product[0][v]);
    set_lanes(p->product[0], 1);
    p->product_size = 0;
}

/* sum = sum_i c[i step] x_i. Skipping zeros pays only in a long sum. */
INLINE void combine_lanes(vec *sum, const double *c, int64_t step, lanes *x, int64_t count)
{
    set_lanes(sum, 0);
    for (int64_t i = 0; i < count; i++)
        if (count <= 12 || c[i * step] != 0) EACH_VECTOR sum[v] += c[i * step] * x[i][v];
}

/* `e` holds exp(U) of the other rows, and `inverse` 1 over the denominator. */
static void logit_curvature(const person *p, int64_t others, lanes *e, const vec *inverse, double n)
{
    const int64_t M = p->panel->coefficients;
    double *weight = p->gap + others * M;
    lanes *to = p->curvature, sum;
    for (int64_t m = 0; m < M; m++)
        for (int64_t k = 0; k <= m; k++, to++) {
            for (int64_t j = 0; j < others; j++) weight[j] = p->gap[j * M + m] * p->gap[j * M + k];
            combine_lanes(sum, weight, 1, e, others);
            EACH_VECTOR(*to)[v] += n * (p->mean[m][v] * p->mean[k][v] - sum[v] * inverse[v]);
        }
}

static void lane_logit(person *p, const double *x, const uint8_t *open, int64_t chosen, double n)
{
    const int64_t rows = p->s.rows, M = p->panel->coefficients;
    lanes *const U = p->V, *const z = p->z, *const by_z = p->by_z, sum;
    double *const gap = p->gap;
    int64_t others = 0;
    vec high = {0};
    for (int64_t j = 0; j < rows; j++) {
        if (!open[j] || j == chosen) continue;
        for (int64_t m = 0; m < M; m++) gap[others * M + m] = x[j * M + m] - x[chosen * M + m];
        combine_lanes(sum, gap + others * M, 1, z, M);
        EACH_VECTOR U[others][v] = sum[v], high = vmax(sum[v], high);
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
    for (int64_t j = 0; j < others; j++) EACH_VECTOR sum[v] += U[j][v] = vexp_shifted(U[j][v]);
    if (n == 1) {
        size += (double)MIN(others, 30); /* at least log(1 + others) */
        if (p->product_size + size > 2 * SAFE_UTILITY) settle_product(p);
        EACH_VECTOR p->product[0][v] *= sum[v];
        p->product_size += size;
    } else {
        EACH_VECTOR p->log_f[0][v] -= n * vlog(sum[v]);
    }
    if (!p->gradient) return;

    lanes inverse;
    EACH_VECTOR inverse[v] = vinverse(sum[v]);
    for (int64_t m = 0; m < M; m++) {
        combine_lanes(sum, gap + m, M, U, others);
        EACH_VECTOR by_z[m][v] -= n * (sum[v] *= inverse[v]);
        if (p->curvature) EACH_VECTOR p->mean[m][v] = sum[v];
    }
    if (p->curvature) logit_curvature(p, others, U, inverse, n);
}
