/* Runs the utility's program on a batch of rows: part of one situation, or several small ones. */

/* Column `column` on `count` rows that start `first` rows into situation `index`. */
static const double *read_column(const nm_job *job, int column, int64_t index, int64_t first,
                                 int count, double *out)
{
    const nm_rows *rows = &job->rows;
    const double *x = job->program.column[column];
    const int level = job->program.column_level[column];
    if (level == NM_BY_ROW) return x + rows->row_start[index] + first;
    if (level == NM_BY_DRAW) {
        const float *draw = (const float *)x + (rows->row_start[index] + first - job->from);
        for (int i = 0; i < count; i += 16) prefetch(draw + i, 1024);
        for (int i = 0; i < count; i++) out[i] = draw[i];
        return out;
    }
    for (int done = 0; done < count; index++, first = 0) {
        int64_t left = rows->row_start[index + 1] - rows->row_start[index] - first;
        int64_t offer = rows->offer_start[index] + first;
        int n = (int)MIN(left, count - done);
        if (level == NM_BY_OFFER && n == count) return x + offer;
        if (level == NM_BY_OFFER)
            for (int i = 0; i < n; i++) out[done + i] = x[offer + i];
        else if (level == NM_BY_SITUATION) fill(out + done, n, x[index]);
        else
            for (int i = 0; i < n; i++) out[done + i] = x[rows->offer_alternative[offer + i]];
        done += n;
    }
    return out;
}

/* The registers keep what the instructions before `from` gave last time. */
static void resume_program(const nm_job *job, nm_workspace *ws, int from, int order, int64_t index,
                           int64_t first, int count)
{
    const nm_program *program = &job->program;
    const double *value = job->variables.value;
    ws->tile.streams = 0;
    for (int step = from; step < program->stop[order]; step++) {
        if (ws->slopes_only && !ws->for_slopes[step]) continue;
        const int32_t *code = program->code + 5 * step;
        double *out = ws->storage + (int64_t)code[1] * NM_TILE;
        const double *result = out;
        switch (code[0]) {
        case NM_COLUMN: result = read_column(job, code[2], index, first, count, out); break;
        case NM_CONSTANT: fill(out, count, program->constant[code[2]]); break;
        case NM_VARIABLE: fill(out, count, value[code[2]]); break;
        case NM_LOOKUP: {
            const double *v = ws->reg[code[2]];
            for (int i = 0; i < count; i++) out[i] = v[i] >= 0 ? value[(int32_t)v[i]] : NAN;
            break;
        }
        default:
            elementwise(code[0], count, out, ws->reg[code[2]], ws->reg[code[3]],
                        code[0] == NM_AXPY ? value + code[4] : ws->reg[code[4]]);
        }
        ws->reg[code[1]] = result;
        if (result != out && count == NM_TILE && ws->tile.streams < MAX_STREAMS)
            ws->tile.stream[ws->tile.streams++] = result;
    }
}

INLINE void run_program(const nm_job *job, nm_workspace *ws, int order, int64_t index,
                        int64_t first, int count)
{
    resume_program(job, ws, 0, order, index, first, count);
}

/* Marks the instructions on which the derivatives depend. `read` has room for the registers. */
static void find_slope_steps(const nm_program *program, int order, uint8_t *needed, uint8_t *read)
{
    memset(read, 0, (size_t)program->registers);
    for (int f = 0; f < program->dense + 2 * program->lookups + (order == 2) * program->seconds;
         f++)
        read[program->output[f]] = 1;
    for (int step = program->stop[order] - 1; step >= 0; step--) {
        const int32_t *code = program->code + 5 * step;
        needed[step] = read[code[1]];
        read[code[1]] = 0;
        const int operands = code[0] < NM_LOOKUP ? 0 : code[0] == NM_AXPY ? 2 : 3;
        for (int i = 0; needed[step] && i < operands; i++) read[code[2 + i]] = 1;
    }
}

INLINE int fetch(const nm_job *job, nm_workspace *ws, int order, int64_t index, int64_t first,
                 int count, int slopes_only)
{
    const int64_t *row_start = job->rows.row_start;
    const int64_t from = row_start[index] + first;
    if (from < ws->batch_from || from + count > ws->batch_to || ws->slopes_only > slopes_only ||
        ws->batch_order < order) {
        int64_t to = from + count, next = index + 1;
        if (to == row_start[next])
            while (next < ws->batch_limit && row_start[next + 1] - from <= NM_TILE)
                to = row_start[++next];
        ws->slopes_only = slopes_only;
        run_program(job, ws, order, index, first, (int)(to - from));
        ws->batch_from = from;
        ws->batch_to = to;
        ws->batch_order = order;
    }
    return (int)(from - ws->batch_from);
}

/* Makes the registers hold the given rows, and returns where in them the first one is. */
static int fetch_rows(const nm_job *job, nm_workspace *ws, int order, int64_t index, int64_t first,
                      int count)
{
    return fetch(job, ws, order, index, first, count, 0);
}

/* The same, but the utility may be left out. */
static int fetch_slopes(const nm_job *job, nm_workspace *ws, int order, int64_t index,
                        int64_t first, int count)
{
    return fetch(job, ws, order, index, first, count, 1);
}

/* NM_OUTPUT for situations [first, last). */
static void write_output(const nm_job *job, nm_workspace *ws, int64_t first, int64_t last)
{
    const int64_t *row_start = job->rows.row_start;
    for (int64_t row = row_start[first], index = first; row < row_start[last]; row += NM_TILE) {
        int count = (int)MIN(NM_TILE, row_start[last] - row);
        while (row_start[index + 1] <= row) index++;
        run_program(job, ws, 0, index, row - row_start[index], count);
        memcpy(job->out + (row - job->from), ws->reg[job->program.utility],
               (size_t)count * sizeof(double));
    }
}
