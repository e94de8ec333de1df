/* 3D images. The padded volume has the axes (rows, columns, slices), so a vertical line of voxels is contiguous. */

/* Copy some rows of every slice into the volume, or back out of it in the adjoint. */
TARGET static void NAME(copy_rows)(const Job *job, int64_t task, void *scratch) {
    const int64_t slices = job->scan->shape[0], rows = job->scan->shape[1], columns = job->scan->shape[2];
    /* Slices are often a power of two apart and would evict each other from the cache, so a tile sits between. */
    real(*tile)[TILE] = scratch;
    for (int64_t row = share(job, task, rows); row < share(job, task + 1, rows); row++)
        for (int64_t slice = 0; slice < slices; slice += TILE) {
            real *volume = (real *)job->volume + (row + PAD) * job->stride[1] + PAD * job->stride[2] + PAD + slice;
            real *image = (real *)job->image + (slice * rows + row) * columns;
            const int64_t count = least(TILE, slices - slice);
            if (job->adjoint) {
                for (int64_t c = 0; c < columns; c++) memcpy(tile[c], volume + c * job->stride[2], sizeof *tile);
                for (int64_t s = 0; s < count; s++)
                    for (int64_t c = 0; c < columns; c++) image[s * rows * columns + c] = tile[c][s];
            } else {
                /* The last tile writes zeros up to the lower padding of the next line, and no further. */
                if (count < TILE) memset(tile, 0, columns * sizeof *tile);
                for (int64_t s = 0; s < count; s++)
                    for (int64_t c = 0; c < columns; c++) tile[c][s] = image[s * rows * columns + c];
                for (int64_t c = 0; c < columns; c++) memcpy(volume + c * job->stride[2], tile[c], sizeof *tile);
            }
        }
}

static void NAME(clear_volume)(const Job *job, int64_t task, void *scratch) {
    const int64_t rows = job->scan->shape[1] + 2 * PAD, first = share(job, task, rows);
    const int64_t count = share(job, task + 1, rows) - first;
    (void)scratch;
    memset((real *)job->volume + first * job->stride[1], 0, count * job->stride[1] * sizeof(real));
}

/* What a task covers of `rays` rays: some of them entirely, or in the adjoint all of them within some planes. */
#define TASK_RANGES(rays)                                                                  \
    const int64_t begin = adjoint ? 0 : share(job, task, rays);                            \
    const int64_t end = adjoint ? rays : share(job, task + 1, rays);                       \
    const int low = adjoint ? share(job, task, job->scan->shape[job->axis]) : 0;           \
    const int high = adjoint ? share(job, task + 1, job->scan->shape[job->axis]) : INT32_MAX

/* Add to `values` what `rows` rays, from the height `lowest` on, read between two lines of voxels. */
TARGET INLINE void NAME(read_line)(real *values, int rows, real lowest, real step, const real *below, const real *above,
                                   real part, int slices, const int narrow) {
    for (int first = 0; first < rows; first += SLAB * WIDTH) {
        int32_t from[SLAB];
        NAME(windows)(lowest + (first + (step < 0) * (WIDTH - 1)) * step, WIDTH * step, 1, slices + PAD, from);
        for (int i = 0, r = first; i < SLAB && r < rows; i++, r += WIDTH) {
            const Vector z = NAME(clamp)(lowest + NAME(ramp)(r) * step, 1, slices + PAD);
            AT(values + r) += NAME(interpolate)(below, above, part, z, narrow, from[i]);
        }
    }
}

/* Its transpose. */
TARGET INLINE void NAME(spread_line)(const real *values, int rows, real lowest, real step, real *below, real *above,
                                     real part, int slices, const int narrow) {
    const Comb comb = NAME(comb)(lowest, step, rows);
    for (int first = 0; first < slices + PAD; first += SLAB * WIDTH) {
        int32_t from[SLAB];
        const real ray = (first + (step < 0) * (WIDTH - 1) - lowest) * comb.inverse - comb.reach + 1;
        NAME(windows)(ray, WIDTH * comb.inverse, 0, rows, from);
        for (int i = 0, z = first; i < SLAB && z < slices + PAD; i++, z += WIDTH) {
            const Vector total = NAME(spread)(values, comb, z, narrow, from[i]);
            AT(below + z) += total - part * total;
            AT(above + z) += part * total;
        }
    }
}

/* A cone with upright detector columns. In each plane the rays of a column pass between two lines of voxels, at evenly
 * spaced heights. */
TARGET INLINE void NAME(upright)(const Job *job, int64_t task, void *scratch, const int adjoint) {
    const Scan *scan = job->scan;
    const int64_t columns = scan->detector[1], rays = scan->views * columns;
    const int rows = scan->detector[0], slices = scan->shape[0];
    real *values = (real *)scratch + SLACK;
    memset(scratch, 0, job->scratch_bytes);
    TASK_RANGES(rays);
    for (int64_t ray = begin; ray < end; ray++) {
        const Line *line = scan->lines + ray;
        const int first = most(line->first, low), stop = least(line->stop, high);
        if (adjoint && (line->axis != job->axis || first >= stop)) continue;
        const double(*frame)[3] = scan->frames[ray / columns];
        const double rise = (frame[1][0] - frame[0][0]) / line->reach, fan = frame[2][0] / line->reach;
        const int64_t along = job->stride[line->axis], across = job->stride[3 - line->axis];
        real *bins = (real *)job->sinogram + ray / columns * rows * columns + ray % columns;
        const real climb = rise * scan->pixel_size[0], more = fan * scan->pixel_size[0], flat = pow(line->length, 2);
#define LENGTH(r) SQRT(flat + (climb + r * more) * (climb + r * more))
        for (int r = 0; r < rows; r++) values[r] = adjoint ? bins[r * columns] * LENGTH(r) : 0;
        for (int i = first; i < stop; i++) {
            const double x = line->start[0] + i * line->slope[0];
            const real part = x - (int)x;
            real *below = (real *)job->volume + (i + PAD) * along + (int)x * across, *above = below + across;
            const real lowest = frame[0][0] + PAD + (i - line->from) * rise, step = (i - line->from) * fan;
            const real *ahead = below + 2 * along + ((int)(x + 2 * line->slope[0]) - (int)x) * across;
            for (int z = 0; z < slices + PAD; z += 64 / sizeof(real))
                __builtin_prefetch(ahead + z), __builtin_prefetch(ahead + across + z);
#define LINE values, rows, lowest, step, below, above, part, slices
            if (adjoint) NAME(fits)((WIDTH - 1) / step) ? NAME(spread_line)(LINE, 1) : NAME(spread_line)(LINE, 0);
            else NAME(fits)((WIDTH - 1) * step) ? NAME(read_line)(LINE, 1) : NAME(read_line)(LINE, 0);
        }
        if (!adjoint)
            for (int r = 0; r < rows; r++) bins[r * columns] = values[r] * LENGTH(r);
    }
}

/* Any rays in 3D. */
TARGET INLINE void NAME(any)(const Job *job, int64_t task, void *scratch, const int adjoint) {
    const Scan *scan = job->scan;
    const int64_t rows = scan->detector[0], columns = scan->detector[1], rays = scan->views * columns;
    (void)scratch;
    TASK_RANGES(rays);
    /* Detector rows go innermost, as the slices do in the volume. */
    for (int64_t ray = begin; ray < end; ray++)
        for (int64_t row = 0, view = ray / columns, column = ray % columns; row < rows; row++) {
            const Line line = trace(scan, 0, adjoint ? job->axis : -1, view, row, column);
            const int first = most(line.first, low), stop = least(line.stop, high);
            const int64_t along = job->stride[line.axis];
            const int64_t a = job->stride[line.axis == 0], b = job->stride[line.axis == 2 ? 1 : 2];
            real *bin = (real *)job->sinogram + (view * rows + row) * columns + column;
            real value = adjoint && first < stop ? *bin * line.length : 0;
            for (int i = first; i < stop; i++) {
                const double x = line.start[0] + i * line.slope[0], y = line.start[1] + i * line.slope[1];
                const real s = x - (int)x, t = y - (int)y;
                real *at = (real *)job->volume + (i + PAD) * along + (int)x * a + (int)y * b;
                if (adjoint) {
                    const real far = t * value, near = value - far;
                    at[0] += near - s * near, at[a] += s * near, at[b] += far - s * far, at[a + b] += s * far;
                } else {
                    const real near = at[0] + s * (at[a] - at[0]), far = at[b] + s * (at[a + b] - at[b]);
                    value += near + t * (far - near);
                }
            }
            if (!adjoint) *bin = value * line.length;
        }
}

TARGET static void NAME(volume_task)(const Job *job, int64_t task, void *scratch) {
    if (job->scan->kind == UPRIGHT)
        job->adjoint ? NAME(upright)(job, task, scratch, 1) : NAME(upright)(job, task, scratch, 0);
    else
        job->adjoint ? NAME(any)(job, task, scratch, 1) : NAME(any)(job, task, scratch, 0);
}

static int NAME(project_volumes)(Job *job) {
    const Scan *scan = job->scan;
    const int64_t *shape = scan->shape;
    job->stride[0] = 1;
    job->stride[2] = round_up(shape[0] + 2 * PAD, TILE);
    job->stride[1] = job->stride[2] * (shape[2] + 2 * PAD);
    void *memory = allocate(job, most(shape[2] * TILE, 2 * scan->detector[0] + 2 * SLACK) * sizeof(real),
                            (job->stride[1] * (shape[1] + 2 * PAD) + SLACK) * sizeof(real));
    if (!memory) return 1;
    /* Several tasks for each thread even out their load. */
    const int64_t tasks = job->threads > 1 ? job->threads * (job->adjoint ? 2 : 8) : 1;
    for (int64_t index = job->begin; index < job->end; index++) {
        select_image(job, index);
        run(job, NAME(clear_volume), job->threads);
        if (job->adjoint) {
            for (job->axis = scan->kind == UPRIGHT; job->axis < 3; job->axis++)
                run(job, NAME(volume_task), least(tasks, shape[job->axis]));
            run(job, NAME(copy_rows), job->threads);
        } else {
            run(job, NAME(copy_rows), job->threads);
            run(job, job->stack->product == FORWARD ? NAME(volume_task) : NAME(differentiate), tasks);
        }
    }
    free(memory);
    return 0;
}
