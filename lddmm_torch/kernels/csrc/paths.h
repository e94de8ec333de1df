// The end points of the particles' paths and their linearisation, as in motion/paths.py.
#pragma once
#include "affine.h"
#include "multilinear.h"
#include "velocity.h"

// Ends and their shifts are pixel indices, laid out (*particles but the last, d, padded row of particles).
template <class real, int D> class Paths {
    using Pack = typename Velocity<real, D>::Pack;
    using Map = Affine<real, D>;

    // One stage of one path: where it read the velocity, and each end component's derivative by that velocity.
    struct Stage {
        Pack sensitivity[D];
        real fraction[D];
        int32_t cell;
    };
    // A path's point before the affine map, and each end component's derivative by the point after it.
    struct Anchor {
        real unmoved[D], sensitivity[D][D];
    };
    struct Record {
        Map &map;
        Stage *stages;  // (4 steps, particles)
        Anchor *anchors;
    };

  public:
    explicit Paths(const Setup &setup)
        : team(setup.team), velocity(setup), forward(setup.forward()), affine(setup.generator_factors),
          steps(setup.steps), count(product<D>(setup.particles)), width(setup.particles[D - 1]), rows(count / width),
          pitch(pitch_of<real>(width)), step_slopes(team.threads * steps * D * 16), pulls(count * D) {
        for (Index axis = D - 1, stride = 1; axis >= 0; stride *= setup.cells[axis--]) {
            grid.strides[axis] = stride, last_cell[axis] = setup.cells[axis] - 1;
            particles[axis] = setup.particles[axis];
            cell_size[axis] = setup.cell_size[axis], per_cell[axis] = 1 / setup.cell_size[axis];
            gap[axis] = setup.extent[axis] / setup.particles[axis];
            per_pixel[axis] = setup.shape[axis] / setup.extent[axis], middle[axis] = (setup.shape[axis] - 1) / 2.0;
        }
        for (int entry = 0; entry < Map::ENTRIES; entry++)
            generator_factors[entry] = affine ? sign() * static_cast<const real *>(setup.generator_factors)[entry] : 0;
    }

    Index unknowns() const { return velocity.modes + affine * Map::ENTRIES; }
    Index record_bytes() const { return sizeof(Map) + count * (4 * steps * sizeof(Stage) + sizeof(Anchor)); }

    void evaluate(const real *x, char *memory, real *ends) {
        const Record record = open(memory);
        Map generator{};
        for (int entry = 0; affine && entry < Map::ENTRIES; entry++)
            generator.entries[entry / (D + 1)][entry % (D + 1)] =
                generator_factors[entry] * Number<real>{x[velocity.modes + entry], direction<real>(entry)};
        record.map = generator.exponential();
        velocity.synthesize(x);
        team.split(rows, width * steps * 200, [&](Index begin, Index end, Index thread) {
            for (Index row = begin; row < end; row++)
                for (Index column = 0; column < width; column++)
                    follow(row, column, record, step_slopes + thread * steps * D * 16, ends + row * D * pitch + column);
        });
    }

    void apply(char *memory, const real *x, real *shifts) {
        const Record record = open(memory);
        real change[D][D + 1] = {};
        for (int i = 0; affine && i < D; i++)
            for (int j = 0; j <= D; j++)
                for (int entry = 0; entry < Map::ENTRIES; entry++)
                    change[i][j] += record.map.entries[i][j].slope[entry] * x[velocity.modes + entry];
        velocity.synthesize(x);
        team.split(rows, width * steps * 20, [&](Index begin, Index end, Index) {
            for (Index row = begin; row < end; row++)
                for (Index column = 0, particle = row * width; column < width; column++, particle++) {
                    const Anchor &anchor = record.anchors[particle];
                    Pack sums[D] = {};
                    for (Index step = 0; step < steps; step++)
                        for (int k = 0; k < 4; k++) {
                            const Stage &stage = record.stages[(4 * step + k) * count + particle];
                            const Pack *at = velocity.field(2 * step + (k + 1) / 2) + stage.cell;
                            const Pack read = grid.read(stage.fraction, [at](Index offset) { return at[offset]; });
                            for (int i = 0; i < D; i++) sums[i] += stage.sensitivity[i] * read;
                        }
                    real total[D] = {};
                    for (int c = 0; c < D; c++) {
                        real moved = change[c][D];
                        for (int j = 0; j < D; j++) moved += change[c][j] * anchor.unmoved[j];
                        for (int i = 0; i < D; i++) total[i] += sums[i][c] + anchor.sensitivity[i][c] * moved;
                    }
                    for (int i = 0; i < D; i++) shifts[(row * D + i) * pitch + column] = total[i];
                }
        });
    }

    void transpose(char *memory, const real *shifts, real *x) {
        const Record record = open(memory);
        for (Index row = 0; row < rows; row++)
            for (Index column = 0; column < width; column++)
                for (int i = 0; i < D; i++)
                    pulls[(row * width + column) * D + i] = shifts[(row * D + i) * pitch + column];
        // Each field is one task's alone. The last task is the affine map's.
        team.run(2 * steps + 2, count * steps * 30, [&](Index time, Index) {
            if (time > 2 * steps) return transpose_affine(record, x + velocity.modes);
            Pack *field = velocity.field(time);
            std::fill_n(field, velocity.cells, Pack{});
            for (Index k = std::max<Index>(2 * time - 1, 0); k <= std::min(2 * time, 4 * steps - 1); k++)
                scatter(record.stages + k * count, field);
        });
        velocity.analyze(x);
    }

  private:
    const Team team;
    Velocity<real, D> velocity;
    const bool forward, affine;
    const Index steps, count, width, rows, pitch;
    Multilinear<D> grid;
    Index particles[D];
    real last_cell[D], cell_size[D], per_cell[D], gap[D], per_pixel[D], middle[D], generator_factors[Map::ENTRIES];
    Buffer<real> step_slopes, pulls;

    real sign() const { return forward ? 1 : -1; }

    Record open(char *memory) const {
        Stage *stages = reinterpret_cast<Stage *>(memory + sizeof(Map));
        return {*reinterpret_cast<Map *>(memory), stages, reinterpret_cast<Anchor *>(stages + 4 * steps * count)};
    }

    // The velocity at `point`, constant past the outer cells' centres. It gets D directions of its own from `lane` on.
    INLINE void read_velocity(const Pack *field, const Number<real> *point, int lane, Stage &stage,
                              Number<real> *v) const {
        Dual<real, real> fraction[D];
        Index cell = 0;
        for (int axis = 0; axis < D; axis++) {
            const real at = point[axis].value;
            const int32_t below = clamp<real>(at, 0, last_cell[axis] - 1);
            fraction[axis] = {at - below, 1};
            if (__builtin_expect(!(at > 0 && at < last_cell[axis]), 0)) fraction[axis] = {real(at > 0), 0};
            stage.fraction[axis] = fraction[axis].value, cell += below * grid.strides[axis];
        }
        stage.cell = cell;
        const Jet<Pack, D> jet =
            grid.read(fraction, [&](Index offset) { return Jet<Pack, 0>{field[cell + offset], {}}; });
        for (int c = 0; c < D; c++) {
            v[c] = {jet.value[c], direction<real>(lane + c)};
            for (int axis = 0; axis < D; axis++) v[c].slope += jet.slope[axis][c] * point[axis].slope;
        }
    }

    // One classical Runge–Kutta step. The new point's slopes are by the old point and by the four velocities.
    INLINE void advance(Index step, Stage *stages, Number<real> *point) {
        const real dt = sign() / steps, lead[] = {dt / 2, dt / 2, dt, 0}, share[] = {dt / 6, dt / 3, dt / 3, dt / 6};
        Number<real> start[D], probe[D], v[D];
        for (int c = 0; c < D; c++)
            start[c] = probe[c] = {point[c].value, direction<real>(c)}, point[c] = Number<real>{};
        for (int k = 0; k < 4; k++) {
            read_velocity(velocity.field(2 * step + (k + 1) / 2), probe, D + D * k, stages[k * count], v);
            for (int c = 0; c < D; c++) probe[c] = start[c] + lead[k] * v[c], point[c] = point[c] + share[k] * v[c];
        }
        for (int c = 0; c < D; c++) point[c] = start[c] + point[c];
    }

    // Move one particle, then chain its steps' Jacobians from the last to the first.
    INLINE void follow(Index row, Index column, const Record &record, real *slopes, real *end) {
        const Index particle = row * width + column, index[] = {D == 2 ? row : row / particles[1], row % particles[1]};
        Anchor &anchor = record.anchors[particle];
        real place[D], chain[D][D];
        for (int c = 0; c < D; c++)
            anchor.unmoved[c] = ((c == D - 1 ? column : index[c]) - real(particles[c] - 1) / 2) * gap[c];
        Number<real> point[D];
        for (int c = 0; c < D; c++) {
            const real start = forward ? record.map.move(c, anchor.unmoved).value : anchor.unmoved[c];
            point[c].value = start * per_cell[c] + last_cell[c] / 2;
        }
        for (Index step = 0; step < steps; step++) {
            advance(step, record.stages + 4 * step * count + particle, point);
            for (int c = 0; c < D; c++) store<16>(slopes + (step * D + c) * 16, point[c].slope);
        }
        for (int c = 0; c < D; c++) place[c] = (point[c].value - last_cell[c] / 2) * cell_size[c];
        for (int i = 0; i < D; i++) {
            end[i * pitch] = (forward ? place[i] : record.map.move(i, place).value) * per_pixel[i] + middle[i];
            for (int c = 0; c < D; c++)
                chain[i][c] = per_pixel[i] * (forward ? i == c : record.map.entries[i][c].value) * cell_size[c];
        }
        for (Index step = steps - 1; step >= 0; step--)
            for (int i = 0; i < D; i++) {
                Slopes<real> sum = {};
                for (int c = 0; c < D; c++) sum += chain[i][c] * load<16>(slopes + (step * D + c) * 16);
                for (int c = 0; c < D; c++) chain[i][c] = sum[c];
                for (int k = 0; k < 4; k++) {
                    Pack by_velocity = {};
                    for (int c = 0; c < D; c++) by_velocity[c] = sum[D + D * k + c];
                    record.stages[(4 * step + k) * count + particle].sensitivity[i] = by_velocity;
                }
            }
        for (int i = 0; i < D; i++) {
            if (!forward) anchor.unmoved[i] = place[i];
            for (int c = 0; c < D; c++)
                anchor.sensitivity[i][c] = forward ? chain[i][c] * per_cell[c] : (i == c) * per_pixel[i];
        }
    }

    // Neighbours add to the same cells and would wait for each other, so four distant runs of particles take turns.
    void scatter(const Stage *stages, Pack *field) const {
        auto add = [&](Index particle) __attribute__((always_inline)) {
            const Stage stage = stages[particle];
            Pack amount = stage.sensitivity[0] * pulls[particle * D];
            for (int i = 1; i < D; i++) amount += stage.sensitivity[i] * pulls[particle * D + i];
            grid.deposit(stage.fraction, amount, field + stage.cell);
        };
        const Index quarter = count / 4;
        for (Index particle = 0; particle < quarter; particle++)
            for (int run = 0; run < 4; run++) add(particle + run * quarter);
        for (Index particle = 4 * quarter; particle < count; particle++) add(particle);
    }

    void transpose_affine(const Record &record, real *x) const {
        if (!affine) return;
        Slopes<real> total = {};
        for (Index row = 0; row < rows; row++) {
            real by_entry[D][D + 1] = {};
            for (Index particle = row * width; particle < (row + 1) * width; particle++) {
                const Anchor &anchor = record.anchors[particle];
                for (int c = 0; c < D; c++) {
                    real pull = 0;
                    for (int i = 0; i < D; i++) pull += anchor.sensitivity[i][c] * pulls[particle * D + i];
                    for (int j = 0; j <= D; j++) by_entry[c][j] += j < D ? pull * anchor.unmoved[j] : pull;
                }
            }
            for (int i = 0; i < D; i++)
                for (int j = 0; j <= D; j++) total += by_entry[i][j] * record.map.entries[i][j].slope;
        }
        for (int entry = 0; entry < Map::ENTRIES; entry++) x[entry] = total[entry];
    }
};
