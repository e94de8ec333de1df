/* 2D images. A plane is a row (axis 1) or a column (axis 2), and is always held as a contiguous padded line. */

/* Some rows and some columns. Only the padding next to the image is ever used, so only that is cleared. */
TARGET static void NAME(copy_planes)(const Job *job, int64_t task, void *scratch) {
    const int64_t columns = job->scan->shape[2];
    const real *image = job->image;
    (void)scratch;
    for (int axis = 1; axis < 3; axis++) {
        const int64_t planes = job->scan->shape[axis], cells = job->scan->shape[3 - axis];
        const int64_t pitch = PITCH(job->scan, axis);
        const int64_t begin = share(job, task, planes), end = share(job, task + 1, planes);
        real *lines = PLANES(job, axis) + PAD;
        for (int64_t i = begin; i < end; i++) {
            real *line = lines + i * pitch;
            line[-1] = line[cells] = line[cells + 1] = 0;
            if (axis == 1) memcpy(line, image + i * columns, cells * sizeof(real));
        }
        for (int64_t top = 0; axis == 2 && top < cells; top += TILE)
            NAME(transpose)(image + top * columns + begin, columns, lines + begin * pitch + top, pitch,
                            least(TILE, cells - top), end - begin, 0);
    }
}

/* The sums along WIDTH rays. With `narrow`, they stay within one window, above the ray `lowest`. */
TARGET INLINE Vector NAME(integrate)(const Job *job, int axis, int first, int stop, const real *starts,
                                     const real *slopes, int lowest, const int narrow) {
    const Scan *scan = job->scan;
    const int large = scan->shape[1] * scan->shape[2] * sizeof(real) > CACHE_BYTES;
    const int64_t pitch = PITCH(scan, axis);
    const real *line = PLANES(job, axis) + first * pitch, top = scan->shape[3 - axis] + PAD;
    Vector sum = {0}, plane = sum + (real)first;
    for (int low = first; low < stop; low += SLAB) {
        int32_t from[SLAB];
        NAME(windows)(starts[lowest] + low * slopes[lowest], slopes[lowest], 1, top, from);
        const int64_t ahead = AHEAD * pitch + (int)(AHEAD * slopes[lowest]);
        for (int i = 0; i < least(SLAB, stop - low); i++, plane += 1, line += pitch) {
            const Vector x = NAME(clamp)(AT(starts) + plane * AT(slopes), 1, top);
            if (large && VECTOR_BYTES == 16) __builtin_prefetch(line + ahead + (int)x[0]);
            else if (large)
                for (int k = 0; k < 3; k++) __builtin_prefetch(line + ahead + from[i] + k * WIDTH);
            sum += NAME(interpolate)(line, NULL, 0, x, narrow, from[i]);
        }
    }
    return sum;
}

/* Some views. Neighboring rays go together as long as they run the same way, for then they keep their order. */
TARGET static void NAME(project_views)(const Job *job, int64_t task, void *scratch) {
    const Scan *scan = job->scan;
    const int64_t bins = scan->detector[1];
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
            real starts[WIDTH], slopes[WIDTH], lengths[WIDTH], sums[WIDTH];
            for (int lane = 0; lane < WIDTH; lane++) {
                const Line *line = lines + least(lane, count - 1);
                starts[lane] = line->start[0], slopes[lane] = line->slope[0], lengths[lane] = line->length;
            }
            const double apart = lines[count - 1].start[0] - lines->start[0];
            const double opening = lines[count - 1].slope[0] - lines->slope[0];
            const double near = apart + first * opening, far = apart + (stop - 1) * opening;
            const int lowest = near + far < 0 ? WIDTH - 1 : 0;
            const Vector sum = near * far >= 0 && NAME(fits)(near) && NAME(fits)(far)
                                   ? NAME(integrate)(job, axis, first, stop, starts, slopes, lowest, 1)
                                   : NAME(integrate)(job, axis, first, stop, starts, slopes, lowest, 0);
            AT(sums) = sum * AT(lengths); /* if `sum` itself were stored, GCC would keep it in memory throughout */
            for (int lane = 0; lane < count; lane++) sinogram[lane] = sums[lane];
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
    const int64_t pitch = PITCH(scan, job->axis);
    if (fabs(comb.step) < ALMOST_ONE) {
        for (int i = low; i < high; i++, slab += pitch) {
            comb.first = line->start[0] + i * line->slope[0];
            for (int cell = PAD; cell < cells; cell += WIDTH) AT(slab + cell) += NAME(spread)(values, comb, cell, 0, 0);
        }
        return;
    }
    /* The rays are a cell or more apart. A cell takes the two on its sides, and WIDTH cells need one window. Rays
     * are counted from two before the first, so that no index is negative. */
    const real first = line->start[0] + low * line->slope[0], slope = line->slope[0], step = fabs(comb.step);
    const real origin = 2 - first * comb.inverse, drift = -slope * comb.inverse, top = bins + 2;
    for (int cell = PAD; cell < cells; cell += WIDTH) {
        const Vector rays = origin + NAME(ramp)(cell) * comb.inverse;
        int32_t from[SLAB];
        NAME(windows)(rays[comb.step > 0 ? 0 : WIDTH - 1], drift, 0, top, from);
        Vector plane = {0}, here, next;
        real *out = slab + cell;
        for (int i = 0; i < high - low; i++, plane += 1, out += pitch) {
            const Vector ray = NAME(clamp)(rays + plane * drift, 0, top);
            const Cells before = CONVERT(ray, Cells);
            const Vector distance = (ray - CONVERT(before, Vector)) * step;
            NAME(look_near)(values - 2, NULL, 0, from[i], before, &here, &next);
            AT(out) += NAME(positive)(1 - distance) * here + NAME(positive)(1 - step + distance) * next;
        }
    }
}

/* Add one view of a fan. Its rays are dealt out to combs in which they are a cell or more apart, and a cell takes the
 * two of each comb on its sides. Returns 0, and adds nothing, if the source is too close for that to pay.
 * Only AVX-512 shuffles fast enough to gain from this. */
TARGET INLINE int NAME(spread_fan)(const Job *job, int64_t view, int low, int high, real *slab, real *values) {
    const Scan *scan = job->scan;
    const int axis = job->axis, across = 3 - axis, cells = scan->shape[across] + PAD;
    const Line *line = scan->lines + view * scan->detector[1], *last = line + scan->detector[1] - 1;
    while (line <= last && !crosses(line, axis, low, high)) line++;
    if (line > last) return 1;
    while (!crosses(last, axis, low, high)) last--;
    /* Ray r meets plane i at line's own place plus (i - from) opening r / (1 + bend r). */
    const double *to_next = scan->frames[view][3], widest = last->reach / line->reach;
    const double opening = (to_next[across] - to_next[axis] * line->slope[0]) / line->reach;
    const double nearest = fmax(low - line->from, line->from - (high - 1));
    const double least_gap = nearest * fabs(opening) / fmax(1, widest * widest);
    const int count = last - line + 1;
    if (!(widest > 0.5 && widest < 2 && nearest > SLAB && least_gap * (count - 1) > 8 && count > 16)) return 0;

    /* Slot s of comb c holds ray c + (s - ZEROS) combs, divided by 1 + bend r. */
    enum { ZEROS = 3 };
    const int combs = 1 / least_gap + 1, length = (count - 1) / combs + 1 + 2 * ZEROS;
    const real *sinogram = (real *)job->sinogram + (line - scan->lines);
    if (combs * length > 2 * scan->detector[1]) return 0;
    memset(values, 0, combs * length * sizeof(real));
    for (int comb = 0; comb < combs; comb++)
        for (int r = comb, slot = comb * length + ZEROS; r < count; r += combs)
            values[slot++] = sinogram[r] * (real)(line[r].length_per_reach * line->reach);

    /* In units of `combs` rays, ray q is at the offset step u, with u = q / (1 + curve q). Two slots past either end
     * there are only zeros, so u stops there. */
    const real curve = to_next[axis] / line->reach * combs, part = (real)1 / combs, beyond = (count - 1) * part + 2;
    const real least_u = -2 / (1 - 2 * curve), most_u = beyond / (1 + curve * beyond);
    real firsts[SLAB], steps[SLAB], per_step[SLAB], left = INFINITY, right = -INFINITY;
    for (int i = 0; i < SLAB; i++) {
        const int plane = low + (i < high - low ? i : 0);
        firsts[i] = line->start[0] + plane * line->slope[0];
        steps[i] = (plane - line->from) * opening * combs, per_step[i] = 1 / steps[i];
    }
    for (int i = 0; i < high - low; i += most(1, high - low - 1)) {
        const real end = firsts[i] + steps[i] * most_u;
        left = fmin(left, fmin(firsts[i], end)), right = fmax(right, fmax(firsts[i], end));
    }
    for (int cell = PAD; cell < cells; cell += WIDTH) {
        if (cell + WIDTH < left || cell - 1 > right) continue;
        const real leading = steps[0] > 0 ? cell : cell + WIDTH - 1;
        int32_t from[SLAB];
        for (int i = 0; i < SLAB; i += WIDTH) {
            const Vector u = NAME(clamp)((leading - AT(firsts + i)) * AT(per_step + i), least_u, most_u);
            const Cells slots = CONVERT(u / (1 - curve * u) + ZEROS, Cells) - 2;
            memcpy(from + i, &slots, sizeof slots);
        }
        real *out = slab + cell;
        for (int i = 0; i < high - low; i++, out += PITCH(scan, axis)) {
            const Vector u = NAME(clamp)((NAME(ramp)(cell) - firsts[i]) * per_step[i], least_u, most_u);
            /* Times 1 + curve q, the hat's weight is linear in q on either side of the cell. */
            const Vector shrink = 1 - curve * u, peak = 1 / shrink, slot = u * peak + ZEROS;
            const Vector rate = (real)fabs(steps[i]) * shrink;
            const Vector fall = rate + curve, rise = rate - curve, foot = peak - rise;
            Vector total = AT(out), here, next;
            for (int comb = 0; comb < combs; comb++) {
                const Vector place = slot - comb * part;
                const Cells before = CONVERT(place, Cells);
                const Vector fraction = place - CONVERT(before, Vector);
                NAME(look_near)(values + comb * length, NULL, 0, from[i], before, &here, &next);
                total += NAME(positive)(peak - fraction * fall) * here + NAME(positive)(foot + fraction * rise) * next;
            }
            AT(out) = total;
        }
    }
    return 1;
}

/* Add one view of any rays, one ray at a time. */
TARGET INLINE void NAME(spread_rays)(const Job *job, int64_t view, int low, int high, real *slab) {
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
        if (!scan->divergent) NAME(spread_parallel)(job, view, low, high, slab, values);
        else if (VECTOR_BYTES < 64 || !NAME(spread_fan)(job, view, low, high, slab, values))
            NAME(spread_rays)(job, view, low, high, slab);
    if (job->axis == 1)
        for (int r = low; r < high; r++)
            memcpy(image + r * columns, slab + (r - low) * pitch + PAD, columns * sizeof(real));
    else
        NAME(transpose)(slab + PAD, pitch, image + low, columns, high - low, rows, 1);
}

static int NAME(project_images)(Job *job);

/* Some images of a stack, on one thread. */
static void NAME(project_share)(const Job *job, int64_t task, void *scratch) {
    Job part = {.stack = job->stack, .scan = {*job->scan}, .adjoint = job->adjoint, .threads = 1};
    (void)scratch;
    part.begin = share(job, task, job->end), part.end = share(job, task + 1, job->end);
    if (NAME(project_images)(&part)) ((Job *)job)->failed = 1;
}

static int NAME(project_images)(Job *job) {
    const Scan *scan = job->scan;
    const int64_t rows = scan->shape[1], columns = scan->shape[2];
    if (job->threads > 1 && job->end >= 2 * job->threads) {
        run(job, NAME(project_share), 2 * job->threads);
        return job->failed;
    }
    const int64_t scratch = 2 * scan->detector[1] + 4 * SLACK + SLAB * most(PITCH(scan, 1), PITCH(scan, 2));
    const int64_t volume = job->adjoint ? 0 : rows * PITCH(scan, 1) + columns * PITCH(scan, 2) + SLACK;
    void *memory = allocate(job, job->adjoint * scratch * sizeof(real), volume * sizeof(real));
    if (!memory) return 1;
    for (int64_t index = job->begin; index < job->end; index++) {
        select_image(job, index);
        if (job->adjoint) {
            for (job->axis = 1; job->axis < 3; job->axis++)
                run(job, NAME(back_project_slab), round_up(scan->shape[job->axis], SLAB) / SLAB);
        } else {
            run(job, NAME(copy_planes), job->threads);
            run(job, job->stack->product == FORWARD ? NAME(project_views) : NAME(differentiate), scan->views);
        }
    }
    free(memory);
    return 0;
}
