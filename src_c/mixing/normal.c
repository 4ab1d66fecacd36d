/* The standard normal quantile, by the rational functions of Wichura's algorithm AS 241. */

INLINE vec ratio_at(const double c[2][8], vec x)
{
    vec above = splat(c[0][7]), below = splat(c[1][7]);
#pragma GCC unroll 7
    for (int k = 6; k >= 0; k--) above = above * x + c[0][k], below = below * x + c[1][k];
    return above * vinverse(below);
}

/* The size of the quantile, for a tail probability up to 0.075. */
INLINE vec tail_quantile(vec p)
{
    static const double near[2][8] = {
        {1.42343711074968357734, 4.63033784615654529590, 5.76949722146069140550,
         3.64784832476320460504, 1.27045825245236838258, 2.41780725177450611770e-1,
         2.27238449892691845833e-2, 7.74545014278341407640e-4},
        {1, 2.05319162663775882187, 1.67638483018380384940, 6.89767334985100004550e-1,
         1.48103976427480074590e-1, 1.51986665636164571966e-2, 5.47593808499534494600e-4,
         1.05075007164441684324e-9}};
    static const double far[2][8] = {
        {6.65790464350110377720, 5.46378491116411436990, 1.78482653991729133580,
         2.96560571828504891230e-1, 2.65321895265761230930e-2, 1.24266094738807843860e-3,
         2.71155556874348757815e-5, 2.01033439929228813265e-7},
        {1, 5.99832206555887937690e-1, 1.36929880922735805310e-1, 1.48753612908506148525e-2,
         7.86869131145613259100e-4, 1.84631831751005468180e-5, 1.42151175831644588870e-7,
         2.04426310338993978564e-15}};
    vec r = -vlog(p);
    for (int i = 0; i < LANES; i++) r[i] = sqrt(r[i]);
    const vec z = ratio_at(near, r - 1.6), beyond = pick(r <= 5.0, splat(0), splat(1));
    return RARELY(nonzero_lanes(beyond)) ? pick(r <= 5.0, z, ratio_at(far, r - 5.0)) : z;
}

static void normal_quantiles(int64_t n, const double *u, float *out)
{
    static const double center[2][8] = {
        {3.3871328727963666080, 1.3314166789178437745e2, 1.9715909503065514427e3,
         1.3731693765509461125e4, 4.5921953931549871457e4, 6.7265770927008700853e4,
         3.3430575583588128105e4, 2.5090809287301226727e3},
        {1, 4.2313330701600911252e1, 6.8718700749205790830e2, 5.3941960214247511077e3,
         2.1213794301586595867e4, 3.9307895800092710610e4, 2.8729085735721942674e4,
         5.2264952788528545610e3}};
    for (int64_t first = 0; first < n; first += NM_TILE, u += NM_TILE, out += NM_TILE) {
        const int count = (int)MIN(NM_TILE, n - first);
        double z[NM_TILE + LANES], tail[NM_TILE + LANES];
        int place[NM_TILE + LANES], tails = 0;
        memcpy(z, u, (size_t)count * sizeof *z);
        pad(z, count, 0.5);
        for (int i = 0; i < count; i += LANES) {
            const vec q = load(z + i) - 0.5;
            store(z + i, q * ratio_at(center, 0.180625 - q * q));
#if LANES == 8
            const __mmask8 far = _mm512_cmp_pd_mask(vabs(q), splat(0.425), _CMP_GT_OQ);
            const __m256i index =
                _mm256_add_epi32(_mm256_set1_epi32(i), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
            _mm256_storeu_si256((__m256i *)(place + tails),
                                _mm256_maskz_compress_epi32(far, index));
            tails += __builtin_popcount(far);
#endif
        }
#if LANES != 8
        for (int i = 0; i < count; i++) place[tails] = i, tails += fabs(u[i] - 0.5) > 0.425;
#endif
        for (int i = 0; i < tails; i++) tail[i] = MIN(u[place[i]], 1 - u[place[i]]);
        pad(tail, tails, 0.01);
        for (int i = 0; i < tails; i += LANES) store(tail + i, tail_quantile(load(tail + i)));
        for (int i = 0; i < tails; i++) z[place[i]] = copysign(tail[i], u[place[i]] - 0.5);
        for (int i = 0; i < count; i++) out[i] = (float)z[i];
    }
}
