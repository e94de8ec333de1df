/* 2D images. A plane is a row (axis 1) or a column (axis 2), and is always held as a contiguous padded line. */

/* The values in one padded plane of `axis`. The odd multiple spreads the planes over the cache's sets. */
#define PITCH(scan, axis) ((round_up((scan)->shape[3 - (axis)] + 2 * PAD, 16) / 16 | 1) * 16)

/* The volume holds all rows, then all columns. */
#define PLANES(job, axis) ((real *)(job)->volume + ((axis) - 1) * (job)->scan->shape[1] * PITCH((job)->scan, 1))

TARGET static void NAME(copy_planes)(const Job *job, int64_t task, void *scratch) {
    const int64_t rows = job->scan->shape[1], columns = job->scan->shape[2];
    const int64_t row_pitch = PITCH(job->scan, 1), column_pitch = PITCH(job->scan, 2);
    const int64_t begin = share(job, task, rows), end = share(job, task + 1, rows);
    real *by_row = PLANES(job, 1) + PAD, *by_column = PLANES(job, 2) + PAD;
    (void)scratch;
    for (int64_t top = begin; top < end; top += TILE) {
        const int64_t bottom = least(top + TILE, end);
        for (int64_t r = top; r < bottom; r++)
            memcpy(by_row + r * row_pitch, (real *)job->image + r * columns, columns * sizeof(real));
        for (int64_t c = 0; c < columns; c++)
            for (int64_t r = top; r < bottom; r++) by_column[c * column_pitch + r] = by_row[r * row_pitch + c];
    }
}

/* Some views. Neighboring rays go together as long as they run the same way, for then they keep their order. */
TARGET static void NAME(project_views)(const Job *job, int64_t task, void *scratch) {
    const Scan *scan = job->scan;
    const int64_t bins = scan->detector[1];
    const int large = scan->shape[1] * scan->shape[2] * sizeof(real) > CACHE_BYTES;
    (void)scratch;
    for (int64_t view = share(job, task, scan->views); view < share(job, task + 1, scan->views); view++)
        for (int64_t bin = 0, count; bin < bins; bin += count) {
            const Line *lines = scan->lines + view * bins + bin;
            real *sinogram = (real *)job->sinogram + view * bins + bin;
            int axis = lines->axis, first = lines->first, stop = lines->stop;
            count = 1;
            if (first >= stop) {
                *sinogram = 0;
                continue;
            }
            for (; count < least(WIDTH, bins - bin); count++) {
                const Line *line = lines + count;
                if (line->axis != axis || line->reach * lines->reach < 0 || line->first >= line->stop) break;
                first = least(first, line->first), stop = most(stop, line->stop);
            }
            real starts[WIDTH], slopes[WIDTH], sums[WIDTH];
            for (int lane = 0; lane < WIDTH; lane++) {
                const Line *line = lines + least(lane, count - 1);
                starts[lane] = line->start[0], slopes[lane] = line->slope[0];
            }
            const int64_t pitch = PITCH(scan, axis);
            const real *planes = PLANES(job, axis), top = scan->shape[3 - axis] + PAD;
            Vector sum = {0}, plane = sum + (real)first;
            for (int i = first; i < stop; i++, plane += 1) {
                if (large) {
                    const int middle = starts[WIDTH / 2] + (i + AHEAD) * slopes[WIDTH / 2];
                    const real *ahead = planes + (i + AHEAD) * pitch + middle;
                    __builtin_prefetch(ahead - WIDTH), __builtin_prefetch(ahead), __builtin_prefetch(ahead + WIDTH);
                }
                const Vector x = NAME(clamp)(AT(starts) + plane * AT(slopes), 1, top);
                sum += NAME(interpolate)(planes + i * pitch, NULL, 0, x);
            }
            AT(sums) = sum;
            for (int lane = 0; lane < count; lane++) sinogram[lane] = sums[lane] * (real)lines[lane].length;
        }
}

/* Add one view of evenly spaced rays to the planes from `low` to `high`. */
TARGET INLINE void NAME(spread_parallel)(const Job *job, int64_t view, int low, int high, real *slab, real *values) {
    const Scan *scan = job->scan;
    const int bins = scan->detector[1], across = 3 - job->axis, cells = scan->shape[across] + PAD;
    const Line *line = scan->lines + view * bins;
    if (line->axis != job->axis) return;
    const real *sinogram = (real *)job->sinogram + view * bins, length = line->length;
    for (int bin = 0; bin < bins; bin++) values[bin] = sinogram[bin] * length;
    const double *to_next = scan->frames[view][3];
    Comb comb = NAME(comb)(0, to_next[across] - to_next[job->axis] * line->slope[0], bins);
    for (int i = low; i < high; i++, slab += PITCH(scan, job->axis)) {
        comb.first = line->start[0] + i * line->slope[0];
        for (int cell = PAD; cell < cells; cell += WIDTH) AT(slab + cell) += NAME(spread)(values, comb, cell);
    }
}

/* Add one view of any rays, one ray at a time. */
TARGET INLINE void NAME(spread_fan)(const Job *job, int64_t view, int low, int high, real *slab) {
    typedef real Pair __attribute__((vector_size(2 * sizeof(real)), aligned(4), may_alias));
    const int64_t bins = job->scan->detector[1];
    const int pitch = PITCH(job->scan, job->axis);
    for (int64_t ray = view * bins; ray < (view + 1) * bins; ray++) {
        const Line *line = job->scan->lines + ray;
        const int first = most(line->first, low), count = least(line->stop, high) - first;
        if (line->axis != job->axis || count <= 0) continue;
        const real start = line->start[0] + first * line->slope[0], slope = line->slope[0];
        const real value = ((real *)job->sinogram)[ray] * (real)line->length;
        real shares[2 * SLAB], *planes = slab + (first - low) * pitch;
        int cells[SLAB];
        for (int i = 0; i < SLAB; i++) {
            const real x = start + i * slope, upper = (x - (int)x) * value;
            cells[i] = i * pitch + (int)x, shares[2 * i] = value - upper, shares[2 * i + 1] = upper;
        }
#pragma GCC unroll 4
        for (int i = 0; i < count; i++) *(Pair *)(planes + cells[i]) += *(Pair *)(shares + 2 * i);
    }
}

/* One slab of planes. Rows come first and set the image; columns add to it. */
TARGET static void NAME(back_project_slab)(const Job *job, int64_t task, void *scratch) {
    const Scan *scan = job->scan;
    const int64_t rows = scan->shape[1], columns = scan->shape[2], pitch = PITCH(scan, job->axis);
    const int low = task * SLAB, high = least(low + SLAB, scan->shape[job->axis]);
    real *values = (real *)scratch + SLACK, *slab = values + round_up(2 * scan->detector[1], 16) + SLACK - PAD;
    real *image = job->image;
    memset(slab, 0, (high - low) * pitch * sizeof(real));
    for (int64_t view = 0; view < scan->views; view++)
        if (scan->divergent) NAME(spread_fan)(job, view, low, high, slab);
        else NAME(spread_parallel)(job, view, low, high, slab, values);
    if (job->axis == 1)
        for (int r = low; r < high; r++)
            memcpy(image + r * columns, slab + (r - low) * pitch + PAD, columns * sizeof(real));
    else
        for (int64_t r = 0; r < rows; r++)
            for (int c = low; c < high; c++) image[r * columns + c] += slab[(c - low) * pitch + PAD + r];
}

static int NAME(project_images)(Job *job);

/* Some images of a stack, on one thread. */
static void NAME(project_share)(const Job *job, int64_t task, void *scratch) {
    const Scan *scan = job->scan;
    const int64_t first = share(job, task, job->count);
    Job part = {.scan = scan, .count = share(job, task + 1, job->count) - first, .adjoint = job->adjoint, .threads = 1};
    (void)scratch;
    part.image = (real *)job->image + first * scan->shape[1] * scan->shape[2];
    part.sinogram = (real *)job->sinogram + first * scan->views * scan->detector[1];
    if (NAME(project_images)(&part)) ((Job *)job)->failed = 1;
}

static int NAME(project_images)(Job *job) {
    const Scan *scan = job->scan;
    const int64_t rows = scan->shape[1], columns = scan->shape[2];
    if (job->threads > 1 && job->count >= 2 * job->threads) {
        run(job, NAME(project_share), 2 * job->threads);
        return job->failed;
    }
    const int64_t scratch = 2 * scan->detector[1] + 4 * SLACK + SLAB * most(PITCH(scan, 1), PITCH(scan, 2));
    const int64_t volume = job->adjoint ? 0 : rows * PITCH(scan, 1) + columns * PITCH(scan, 2) + SLACK;
    void *memory = allocate(job, job->adjoint * scratch * sizeof(real), volume * sizeof(real));
    if (!memory) return 1;
    memset(job->volume, 0, volume * sizeof(real));
    for (int64_t item = 0; item < job->count; item++) {
        if (job->adjoint) {
            for (job->axis = 1; job->axis < 3; job->axis++)
                run(job, NAME(back_project_slab), round_up(scan->shape[job->axis], SLAB) / SLAB);
        } else {
            run(job, NAME(copy_planes), job->threads);
            run(job, NAME(project_views), scan->views);
        }
        job->image = (real *)job->image + rows * columns;
        job->sinogram = (real *)job->sinogram + scan->views * scan->detector[1];
    }
    free(memory);
    return 0;
}
