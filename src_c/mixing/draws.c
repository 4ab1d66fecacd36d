/* Draws for many persons at once. Each person's depend on nothing of the others'. */

#define DRAWS_IN_TASK 8192

INLINE int64_t units_in_task(int64_t count) { return 1 + DRAWS_IN_TASK / count; }

static void sobol_task(void *context, int task, int thread)
{
    const nm_sobol *job = context;
    const int64_t step = units_in_task(job->count);
    double u[NM_TILE];
    for (int64_t who = task * step; who < MIN((task + 1) * step, job->units); who++)
        for (int64_t first = 0; first < job->count; first += NM_TILE) {
            const int count = (int)MIN(NM_TILE, job->count - first);
            const uint32_t shift = job->shift[who] ^ 1u << 31; /* signed words convert quicker */
            for (int i = 0; i < count; i++)
                u[i] = ((int32_t)(job->point[first + i] ^ shift) + (0x1p31 + 0.5)) * 0x1p-32;
            normal_quantiles(count, u, job->out + who * job->count + first);
        }
}

static void sobol_normals(const nm_sobol *job, int threads, nm_parallel parallel)
{
    const int tasks = (int)((job->units - 1) / units_in_task(job->count) + 1);
    parallel(sobol_task, (void *)job, tasks, MIN(threads, tasks));
}

#define EACH_DRAW for (int i = 0; i < BLOCK; i++)

/* One block of the draws of one unit and class. A short one is filled with zeros, so that no
 * draw's rounding depends on its place. */
static void move_block(const nm_move *job, int64_t who, int64_t which, int64_t first, int count)
{
    const int64_t D = job->dimensions, own = who * job->classes + which;
    const float *axes = job->axes + own * D * D;
    float t[NM_MOST_CENTRED][BLOCK], x[BLOCK], squares[BLOCK] = {0};
    double slope[BLOCK + LANES], volume = 1;
    EACH_DRAW slope[i] = 1;
    for (int64_t a = 0; a < D; a++) {
        const float *e = job->e + (a * job->owners + who % job->owners) * job->count + first;
        const float skew = job->skew[own * D + a], tail = job->tail[own * D + a];
        double length = 0;
        for (int64_t d = 0; d < D; d++) length += (double)axes[d * D + a] * axes[d * D + a];
        volume *= length;
        EACH_DRAW t[a][i] = i < count ? e[i] : 0;
        EACH_DRAW squares[i] += t[a][i] * t[a][i];
        if (skew == 0 && tail == 0) continue;
        EACH_DRAW
        {
            const float y = t[a][i], root = sqrtf(1 + y * y), cubic = tail * y * y;
            slope[i] *= 1 + skew * y / root + 3 * cubic;
            t[a][i] = y + skew * (root - 1) + cubic * y;
        }
    }
    volume = sqrt(volume);
    EACH_DRAW slope[i] *= volume;
    log_in_place(slope, BLOCK);
    for (int64_t d = 0; d <= D; d++) {
        if (d < D) {
            EACH_DRAW x[i] = job->mean[own * D + d];
            for (int64_t a = 0; a < D; a++) EACH_DRAW x[i] += axes[d * D + a] * t[a][i];
            EACH_DRAW squares[i] -= x[i] * x[i];
        } else EACH_DRAW x[i] = (float)slope[i] + 0.5f * squares[i];
        memcpy(job->out + d * job->stride + own * job->count + first, x, (size_t)count * sizeof *x);
    }
}

static void move_task(void *context, int task, int thread)
{
    const nm_move *job = context;
    const int64_t step = units_in_task(job->count);
    for (int64_t who = task * step; who < MIN((task + 1) * step, job->units); who++)
        for (int64_t which = 0; which < job->classes; which++)
            for (int64_t first = 0; first < job->count; first += BLOCK)
                move_block(job, who, which, first, (int)MIN(BLOCK, job->count - first));
}

static void move_draws(const nm_move *job, int threads, nm_parallel parallel)
{
    const int tasks = (int)((job->units - 1) / units_in_task(job->count) + 1);
    parallel(move_task, (void *)job, tasks, MIN(threads, tasks));
}
