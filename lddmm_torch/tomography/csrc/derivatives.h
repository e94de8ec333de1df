/* The derivatives of each ray's sum by its source and by its bin's center. `sensitivity.py` gives the same numbers. */

/* Sums over a ray's planes i: of the values, of their slopes across the ray, and of i times those slopes. */
#define Moments NAME(Moments)
typedef struct {
    real value, slope[2], leaning[2];
} Moments;

TARGET INLINE Moments NAME(moments)(const Job *job, const Line *line, const int flat) {
    const int axis = line->axis;
    const int64_t along = flat ? PITCH(job->scan, axis) : job->stride[axis];
    const int64_t a = flat ? 1 : job->stride[axis == 0], b = flat ? 0 : job->stride[axis == 2 ? 1 : 2];
    const real *plane = (flat ? PLANES(job, axis) : (real *)job->volume + PAD * along) + line->first * along;
    Moments sum = {0};
    for (int i = line->first; i < line->stop; i++, plane += along) {
        const double x = line->start[0] + i * line->slope[0], y = flat ? 0 : line->start[1] + i * line->slope[1];
        const int cell = most((int)x, 1); /* the cell before that one is not cleared in 2D */
        const real s = x - cell, t = y - (int)y, *at = plane + cell * a + (int)y * b;
        const real near_rise = at[a] - at[0], far_rise = at[a + b] - at[b], near = at[0] + s * near_rise;
        const real slope[2] = {flat ? near_rise : near_rise + t * (far_rise - near_rise), at[b] + s * far_rise - near};
        sum.value += flat ? near : near + t * slope[1];
        for (int k = 0; k < 2 - flat; k++) sum.slope[k] += slope[k], sum.leaning[k] += (real)i * slope[k];
    }
    return sum;
}

/* Some detector columns. The output is (source or bin, array axis, views, detector rows, detector columns). */
TARGET static void NAME(differentiate)(const Job *job, int64_t task, void *scratch) {
    const Scan *scan = job->scan;
    const int flat = scan->kind == FLAT, ndim = 3 - flat;
    const int64_t rows = scan->detector[0], columns = scan->detector[1], rays = scan->views * rows * columns;
    (void)scratch;
    for (int64_t ray = share(job, task, rays / rows); ray < share(job, task + 1, rays / rows); ray++)
        for (int64_t row = 0, view = ray / columns, column = ray % columns; row < rows; row++) {
            const Line line = flat ? scan->lines[ray] : trace(scan, 0, -1, view, row, column);
            const double(*frame)[3] = scan->frames[view];
            const int axis = line.axis;
            double by_point[3] = {0}, by_direction[3] = {0};
            if (line.first < line.stop) {
                const Moments sum = flat ? NAME(moments)(job, &line, 1) : NAME(moments)(job, &line, 0);
                const double bin = frame[1][axis] + row * frame[2][axis] + column * frame[3][axis];
                for (int k = 0; k < ndim - 1; k++) {
                    const int a = flat + k + (flat + k >= axis);
                    const double longer = line.slope[k] * pow(scan->pixel_size[a], 2) / line.length;
                    by_point[a] = line.length * sum.slope[k];
                    by_direction[a] = (line.length * sum.leaning[k] - bin * by_point[a] + longer * sum.value) / line.reach;
                    /* A move along the ray changes nothing. */
                    by_point[axis] -= line.slope[k] * by_point[a];
                    by_direction[axis] -= line.slope[k] * by_direction[a];
                }
            }
            real *out = (real *)job->sinogram + (view * rows + row) * columns + column;
            for (int a = flat; a < 3; a++, out += rays) {
                out[0] = scan->divergent ? -by_direction[a] : by_direction[a];
                out[ndim * rays] = scan->divergent ? by_point[a] + by_direction[a] : by_point[a];
            }
        }
}
