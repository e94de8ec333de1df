/* Joseph's method on the CPU. `kernel.py` loads this library through ctypes, and `plain.py` gives the same numbers.
 *
 * Images are copied into zero-padded buffers, so that no inner loop checks a bound. In the forward direction a task
 * owns some rays, and in the adjoint some planes. No two threads add to one value, and the result does not depend on
 * their number. The loops are compiled once for each floating-point type and instruction set.
 */
#include <math.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline))

enum {
    PAD = 2,               /* one cell for the interpolation, and one for rounding */
    SLACK = 48,            /* values that a vector load may touch beyond the last one in use */
    TILE = 16,             /* lines that are transposed together */
    SLAB = 32,             /* planes of a 2D image that stay in the cache together */
    AHEAD = 12,            /* planes by which a prefetch runs ahead */
    CACHE_BYTES = 1 << 19, /* smaller images need no prefetch */
    SMALL_JOB = 1 << 16,   /* samples; below this, waking threads costs more than it saves */
};
enum { FLAT, UPRIGHT, FREE }; /* 2D, a cone with upright detector columns, any other 3D rays */
enum { FORWARD, ADJOINT, DERIVATIVES };

const int interface_version = 4;

/* The ray meets plane i of `axis` at the padded index start + i * slope of the other axes, if first <= i < stop. */
typedef struct {
    int32_t axis, first, stop;
    double start[2], slope[2], length;
    double from, reach; /* the source's coordinate along `axis`, and the bin's from there */
    double length_per_reach;
} Line;

int line_bytes(void) { return sizeof(Line); }

/* A 2D scan has one slice and one detector row. Vectors are (slice, row, column), in pixel indices.
 * Each of the items has `views` views of its own, which follow those of the item before. */
typedef struct {
    int64_t bits, vector_bytes, kind, divergent, items, views, detector[2], shape[3];
    double pixel_size[3];
    const double (*frames)[4][3]; /* for each view: source or direction, first bin, row step, column step */
    Line *lines;                  /* (views, detector columns), seen from above; unused if FREE */
} Scan;

/* GOMP_parallel of PyTorch's own OpenMP runtime: a second thread pool would compete with its spinning workers. */
typedef void (*Parallel)(void (*)(void *), void *, unsigned, unsigned);

/* What `project` was asked for. The items share the images equally, in their order. */
typedef struct {
    const Scan *scan;
    char *images, *sinograms;
    int64_t count;
    int product;
} Stack;

typedef struct Job Job;
typedef void (*Task)(const Job *, int64_t, void *);
struct Job {
    const Stack *stack;
    int64_t begin, end; /* the images of the stack that this job covers */
    Scan scan[1];       /* with the views of the image in work alone */
    void *image, *sinogram, *volume;
    int64_t stride[3]; /* in the padded volume */
    int adjoint, axis, threads;
    Parallel parallel;
    Task task;
    int64_t tasks, scratch_bytes;
    char *scratch;
    atomic_llong next_task, next_thread, failed;
};

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }
INLINE int64_t round_up(int64_t n, int64_t unit) { return (n + unit - 1) / unit * unit; }

/* The ray of one bin, using the axes from `top` on. If `only` is an axis, rays along another one stay empty. */
INLINE Line trace(const Scan *scan, int top, int only, int64_t view, int64_t row, int64_t column) {
    const double(*frame)[3] = scan->frames[view];
    double point[3], direction[3], steepest = -1;
    Line line = {.axis = top};
    for (int a = top; a < 3; a++) {
        point[a] = frame[1][a] + row * frame[2][a] + column * frame[3][a];
        direction[a] = scan->divergent ? point[a] - frame[0][a] : frame[0][a];
        double size = fabs(direction[a]) * (1 + 1e-9 * a); /* AXIS_BIAS of rays.py */
        if (size > steepest) steepest = size, line.axis = a;
    }
    if (only >= 0 && line.axis != only) return line;
    double first = 0, stop = scan->shape[line.axis], squared = pow(scan->pixel_size[line.axis], 2);
    for (int a = top, k = 0; a < 3; a++) {
        if (a == line.axis) continue;
        double slope = direction[a] / direction[line.axis], start = point[a] - point[line.axis] * slope;
        double inverse = 1 / (fabs(slope) < 1e-30 ? 1e-30 : slope);
        double near = (-1 - start) * inverse, far = (scan->shape[a] - start) * inverse;
        if (!isfinite(near) || !isfinite(far)) return line;
        double enter = floor(near < far ? near : far) + 1, leave = ceil(near < far ? far : near);
        first = enter > first ? enter : first;
        stop = leave < stop ? leave : stop;
        squared += pow(slope * scan->pixel_size[a], 2);
        line.start[k] = start + PAD;
        line.slope[k++] = slope;
    }
    if (first < stop) line.first = first, line.stop = stop;
    line.length = sqrt(squared);
    line.from = frame[0][line.axis];
    line.reach = direction[line.axis];
    line.length_per_reach = line.length / line.reach;
    return line;
}

/* Whether a ray runs along `axis`, and meets the image in a plane from `low` to `high`. */
INLINE int crosses(const Line *line, int axis, int low, int high) {
    return line->axis == axis && most(line->first, low) < least(line->stop, high);
}

void trace_from_above(const Scan *scan) {
    for (int64_t view = 0; view < scan->items * scan->views; view++)
        for (int64_t column = 0; column < scan->detector[1]; column++)
            scan->lines[view * scan->detector[1] + column] = trace(scan, 1, -1, view, 0, column);
}

/* Turn to one image of the stack. */
static void select_image(Job *job, int64_t index) {
    const Stack *stack = job->stack;
    Scan *scan = job->scan;
    *scan = *stack->scan;
    const int64_t first_view = index * scan->items / stack->count * scan->views, bytes = scan->bits / 8;
    const int64_t per_ray = stack->product != DERIVATIVES ? 1 : scan->kind == FLAT ? 4 : 6;
    scan->frames += first_view;
    if (scan->kind != FREE) scan->lines += first_view * scan->detector[1];
    job->image = stack->images + index * scan->shape[0] * scan->shape[1] * scan->shape[2] * bytes;
    job->sinogram = stack->sinograms + index * per_ray * scan->views * scan->detector[0] * scan->detector[1] * bytes;
}

static void work(void *argument) {
    Job *job = argument;
    char *scratch = job->scratch + job->next_thread++ * job->scratch_bytes;
    for (int64_t task; (task = job->next_task++) < job->tasks;) job->task(job, task, scratch);
}

static void run(Job *job, Task task, int64_t tasks) {
    job->task = task, job->tasks = tasks;
    job->next_task = job->next_thread = 0;
    /* Always the full team: libgomp ends the threads that a smaller one leaves idle. */
    if (job->threads > 1 && tasks > 1) job->parallel(work, job, job->threads, 0);
    else work(job);
}

/* The part of `count` things that belongs to a task. */
INLINE int64_t share(const Job *job, int64_t task, int64_t count) { return count * task / job->tasks; }

/* Zeroed scratch space for each thread, and a volume that is not. Returns what to free, or NULL. */
static void *allocate(Job *job, int64_t scratch_bytes, int64_t volume_bytes) {
    job->scratch_bytes = round_up(scratch_bytes, 64);
    char *memory = malloc(64 + job->threads * job->scratch_bytes + volume_bytes);
    if (!memory) return NULL;
    job->scratch = memset(memory + -(uintptr_t)memory % 64, 0, job->threads * job->scratch_bytes);
    job->volume = job->scratch + job->threads * job->scratch_bytes;
    return memory;
}

/* A padded 2D image is held as all its rows, then all its columns. PITCH counts the values in one such plane of `axis`.
 * The odd multiple spreads the planes over the cache's sets. */
#define PITCH(scan, axis) ((round_up((scan)->shape[3 - (axis)] + 2 * PAD, 16) / 16 | 1) * 16)
#define PLANES(job, axis) ((real *)(job)->volume + ((axis) - 1) * (job)->scan->shape[1] * PITCH((job)->scan, 1))

#define GLUE(a, b) a##b
#define PASTE(a, b) GLUE(a, b)
#define JOIN(name, bits, bytes) name##_##bits##_##bytes
#define EXPAND(name, bits, bytes) JOIN(name, bits, bytes)
#define NAME(name) EXPAND(name, BITS, VECTOR_BYTES)

#define VECTOR_BYTES 16
#define TARGET
#include "variants.h"
#ifdef __x86_64__
#define VECTOR_BYTES 32
#define TARGET __attribute__((target("avx2,fma")))
#include "variants.h"
#define VECTOR_BYTES 64
#define TARGET __attribute__((target("avx2,fma,avx512f,avx512dq,avx512vl")))
#include "variants.h"
#endif

/* The widest vectors that this processor has, in bytes. */
int vector_bytes(void) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) return 64;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
    return 16;
}

/* Project `count` images, back-project as many sinograms, or write the images' DERIVATIVES in place of their sinograms.
 * Returns 0, or 1 if memory ran out. */
int project(const Scan *scan, void *images, void *sinograms, int64_t count, int product, int threads,
            Parallel parallel) {
    const int64_t samples = scan->views * scan->detector[0] * scan->detector[1] * most(scan->shape[1], scan->shape[2]);
    const Stack stack = {scan, images, sinograms, count, product};
    Job job = {.stack = &stack, .end = count, .scan = {*scan}, .adjoint = product == ADJOINT};
    job.parallel = parallel, job.threads = parallel && count * samples >= SMALL_JOB ? threads : 1;
#define CALL(name, bytes) (scan->bits == 32 ? JOIN(name, 32, bytes)(&job) : JOIN(name, 64, bytes)(&job))
#define RUN(bytes) (scan->kind == FLAT ? CALL(project_images, bytes) : CALL(project_volumes, bytes))
#ifdef __x86_64__
    if (scan->vector_bytes == 64) return RUN(64);
    if (scan->vector_bytes == 32) return RUN(32);
#endif
    return RUN(16);
}
