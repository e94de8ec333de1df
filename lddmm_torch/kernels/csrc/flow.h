// The classical Runge–Kutta flow of arbitrary points, and its transposed Jacobian, for the public modules.
#pragma once
#include "multilinear.h"
#include "setup.h"

// `_FlowJob` of kernels/points.py has the same fields. Points are (items, d, count).
struct FlowJob {
    Team team;
    int64_t bits, ndim, channels, items, count, steps, times, parts;
    int64_t shared_fields, shared_points;  // whether there is one item of these for all
    int64_t cells[3];
    double scale[3], offset[3], duration;
    const void *fields;  // (items, times, *cells, LANES)
    const void *points, *pulls;
    void *results;    // the ends; or with pulls on those, the pulls on the points
    void *by_fields;  // (parts, items, times, *cells, LANES), zeros to add to
};

// A block of points goes through each stage together, so that none waits for its own last read. Arrays hold the
// components of each point side by side, as the fields do.
template <class real, int D> class Flow {
    static constexpr int LANES = D == 2 ? 2 : 4, BLOCK = 64, RUN = 8, SIZE = BLOCK * LANES;
    using Pack = Vector<real, LANES>;

    struct alignas(64) Block {
        real numbers[SIZE];
        INLINE real &operator[](int i) { return numbers[i]; }
        INLINE real operator[](int i) const { return numbers[i]; }
        INLINE Pack pack(int point) const { return load<LANES>(numbers + point * LANES); }
        INLINE void set(int point, Pack values) { store<LANES>(numbers + point * LANES, values); }
    };
    // Where a stage read the velocity, and that velocity's slopes along each axis.
    struct Stage {
        Block fraction, gate, slopes[D];
        Index cell[BLOCK];
    };

  public:
    explicit Flow(const FlowJob &job) : job(job), cells(product<D>(job.cells)), dt(job.duration / job.steps) {
        for (Index axis = D - 1, stride = 1; axis >= 0; stride *= job.cells[axis--]) grid.strides[axis] = stride;
        for (int i = 0; i < SIZE; i++) {
            const int axis = std::min(i % LANES, D - 1);
            scale[i] = job.scale[axis], offset[i] = job.offset[axis];
            last[i] = job.cells[axis] - 1, last_below[i] = job.cells[axis] - 2;
        }
    }

    void run() const {
        const Index blocks = (job.count + BLOCK - 1) / BLOCK, kept = job.pulls ? 4 * job.steps : 1;
        std::vector<Stage> stages(job.team.threads * kept);
        job.team.run(job.parts * job.items, job.items * job.count * job.steps * 50, [&](Index task, Index thread) {
            const Index part = task / job.items, item = task % job.items, length = job.times * cells;
            const Pack *fields = static_cast<const Pack *>(job.fields) + !job.shared_fields * item * length;
            for (Index block = blocks * part / job.parts; block < blocks * (part + 1) / job.parts; block++) {
                Block point = take(job.points, !job.shared_points * item, block);
                if (job.pulls) {
                    march<true>(fields, point, &stages[thread * kept]);
                    point = take(job.pulls, item, block);
                    march_back(static_cast<Pack *>(job.by_fields) + task * length, point, &stages[thread * kept]);
                } else march<false>(fields, point, &stages[thread]);
                give(point, item, block);
            }
        });
    }

  private:
    const FlowJob &job;
    const Index cells;
    const real dt;
    Multilinear<D> grid;
    Block scale, offset, last;
    int32_t last_below[SIZE];

    Index field_of(Index step, int k) const { return std::min<Index>(2 * step + (k + 1) / 2, job.times - 1) * cells; }
    real lead(int k) const { return k == 2 ? dt : dt / 2; }
    real share(int k) const { return k % 3 ? dt / 3 : dt / 6; }

    // The last block is filled up with zeros.
    INLINE Block take(const void *array, Index item, Index block) const {
        const real *from = static_cast<const real *>(array) + item * D * job.count + block * BLOCK;
        Block taken{};
        for (Index i = 0, used = std::min<Index>(BLOCK, job.count - block * BLOCK); i < used; i++)
            for (int c = 0; c < LANES; c++) taken[i * LANES + c] = c < D ? from[c * job.count + i] : 0;
        return taken;
    }

    INLINE void give(const Block &given, Index item, Index block) const {
        real *to = static_cast<real *>(job.results) + item * D * job.count + block * BLOCK;
        for (int c = 0; c < D; c++)
            for (Index i = 0, used = std::min<Index>(BLOCK, job.count - block * BLOCK); i < used; i++)
                to[c * job.count + i] = given[i * LANES + c];
    }

    // The velocity is constant past the outer cells' centres.
    template <bool SLOPES>
    INLINE void read(const Pack *__restrict field, const Block &probe, Stage &__restrict stage, Block &__restrict v) const {
        const Multilinear<D> cube = grid;
        int32_t below[SIZE];
        for (int i = 0; i < SIZE; i++) {
            const real at = probe[i] * scale[i] + offset[i], inside = clamp<real>(at, 0, last[i]);
            below[i] = std::min(int32_t(inside), last_below[i]);
            stage.fraction[i] = inside - below[i];
            if (SLOPES) stage.gate[i] = scale[i] * real((at > 0) & (at < last[i]));
        }
        for (int point = 0; point < BLOCK; point++) {
            Index cell = below[point * LANES + D - 1];
            for (int axis = 0; axis < D - 1; axis++) cell += below[point * LANES + axis] * cube.strides[axis];
            const real *fraction = stage.fraction.numbers + point * LANES;
            if constexpr (SLOPES) {
                Dual<real, real> duals[D];
                for (int axis = 0; axis < D; axis++) duals[axis] = {fraction[axis], 1};
                const Jet<Pack, D> jet = cube.read(duals, [&](Index to) { return Jet<Pack, 0>{field[cell + to], {}}; });
                for (int axis = 0; axis < D; axis++) stage.slopes[axis].set(point, jet.slope[axis]);
                v.set(point, jet.value), stage.cell[point] = cell;
            } else v.set(point, cube.read(fraction, [&](Index to) { return field[cell + to]; }));
        }
    }

    template <bool SLOPES> void march(const Pack *fields, Block &__restrict point, Stage *stages) const {
        for (Index step = 0; step < job.steps; step++) {
            Block start = point, probe = point, v;
            for (int k = 0; k < 4; k++) {
                read<SLOPES>(fields + field_of(step, k), probe, stages[SLOPES * (4 * step + k)], v);
                const real ahead = lead(k), part = share(k);
                for (int i = 0; i < SIZE; i++) probe[i] = start[i] + ahead * v[i], point[i] += part * v[i];
            }
        }
    }

    void march_back(Pack *__restrict by_fields, Block &__restrict pull, const Stage *__restrict stages) const {
        const Multilinear<D> cube = grid;
        for (Index step = job.steps - 1; step >= 0; step--) {
            Block on_end = pull, on_probe{}, amount;
            for (int k = 3; k >= 0; k--) {
                const Stage &stage = stages[4 * step + k];
                const real ahead = lead(k), part = share(k);
                Pack *field = by_fields + field_of(step, k);
                for (int i = 0; i < SIZE; i++) amount[i] = part * on_end[i] + ahead * on_probe[i];
                // Neighbours add to the same cells and would wait for each other, so runs of points take turns.
                for (int first = 0; first < RUN; first++)
                    for (int turn = 0, i = first; turn < BLOCK / RUN; turn++, i += RUN)
                        cube.deposit(stage.fraction.numbers + i * LANES, amount.pack(i), field + stage.cell[i]);
                for (int i = 0; i < SIZE; i += LANES)
                    for (int axis = 0; axis < LANES; axis++) {
                        real sum = 0;
                        for (int c = 0; c < D && axis < D; c++) sum += stage.slopes[axis][i + c] * amount[i + c];
                        on_probe[i + axis] = sum;
                    }
                for (int i = 0; i < SIZE; i++) pull[i] += on_probe[i] *= stage.gate[i];
            }
        }
    }
};

template <class real, int D> void run_flow(const FlowJob &job) { Flow<real, D>(job).run(); }
