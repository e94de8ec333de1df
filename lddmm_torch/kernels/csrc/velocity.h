// From the unknowns' cosine modes to the velocity at each half step, and the transpose.
#pragma once
#include "matrices.h"
#include "setup.h"

// A field holds the components of each cell side by side, in cells per unit of time.
template <class real, int D> class Velocity {
  public:
    static constexpr int LANES = D == 2 ? 2 : 4;
    using Pack = Vector<real, LANES>;

    const Index cells, modes;

    explicit Velocity(const Setup &setup)
        : cells(product<D>(setup.cells)), modes(setup.nodes * D * cells), team(setup.team), nodes(setup.nodes),
          width(setup.cells[D - 1]), rows(cells / width), pitch(pitch_of<real>(width)),
          field_size(pitch_of<real>(cells * LANES)), cycles(rows * pitch * width * D / 8),
          time(Axis<real>::of(2 * setup.steps + 1, nodes, setup.time_modes)), factors(modes),
          planes(nodes * D * rows * pitch), spare(team.threads * rows * pitch), at_nodes(nodes * field_size),
          at_times(time.matrix().rows * field_size) {
        for (int axis = 0; axis < D; axis++)
            space[axis] = Axis<real>::of(setup.cells[axis], setup.cells[axis], setup.cosines[axis]);
        const real *given = static_cast<const real *>(setup.mode_factors);
        for (Index plane = 0; plane < nodes * D; plane++) {
            const real unit = 1 / setup.cell_size[plane % D];
            for (Index i = plane * cells; i < (plane + 1) * cells; i++) factors[i] = given[i] * unit;
        }
    }

    Pack *field(Index half_step) { return reinterpret_cast<Pack *>(at_times + half_step * field_size); }

    void synthesize(const real *x) {
        team.run(nodes, nodes * D * cycles, [&](Index node, Index thread) {
            for (Index plane = node * D; plane < (node + 1) * D; plane++) {
                real *work = spare + thread * rows * pitch, *done = planes + plane * rows * pitch;
                real *scaled = D == 2 ? done : work;
                for (Index i = 0; i < cells; i++) scaled[i] = x[plane * cells + i] * factors[plane * cells + i];
                transform(false, scaled, width, D == 2 ? work : done);
            }
            each_cell(node, [](real &planar, real &packed) { packed = planar; });
        });
        mix_times(false, at_nodes, at_times);
    }

    // The transpose of `synthesize`, applied to what the fields hold.
    void analyze(real *x) {
        mix_times(true, at_times, at_nodes);
        team.run(nodes, nodes * D * cycles, [&](Index node, Index thread) {
            each_cell(node, [](real &planar, real &packed) { planar = packed; });
            for (Index plane = node * D; plane < (node + 1) * D; plane++) {
                const real *done = transform(true, planes + plane * rows * pitch, pitch, spare + thread * rows * pitch);
                for (Index row = 0, i = plane * cells; row < rows; row++, i += width)
                    for (Index column = 0; column < width; column++)
                        x[i + column] = done[row * pitch + column] * factors[i + column];
            }
        });
    }

  private:
    const Team team;
    const Index nodes, width, rows, pitch, field_size, cycles;
    Axis<real> time, space[D];
    Buffer<real> factors, planes, spare, at_nodes, at_times;

    // One axis after the other, to and fro between `a` and `b`. Returns the one that holds the result.
    real *transform(bool transposed, real *a, Index a_pitch, real *b) const {
        space[D - 1].map_rows(transposed, a, a_pitch, b, {0, rows});
        const Index slice = space[D - 2].matrix().rows * pitch;
        for (Index start = 0; start < rows * pitch; start += slice)
            space[D - 2].mix_rows(transposed, b + start, a + start, pitch, {0, pitch});
        if (D == 2) return a;
        space[0].mix_rows(transposed, a, b, slice, {0, slice});
        return b;
    }

    template <class Copy> INLINE void each_cell(Index node, Copy copy) {
        const Index size = rows * pitch, count = width;
        for (Index row = 0; row < rows; row++) {
            real *__restrict planar = planes + node * D * size + row * pitch;
            real *__restrict packed = at_nodes + node * field_size + row * width * LANES;
            for (Index column = 0; column < count; column++)
                for (int c = 0; c < D; c++) copy(planar[c * size + column], packed[column * LANES + c]);
        }
    }

    void mix_times(bool transposed, const real *in, real *out) const {
        team.split(field_size / WIDTH<real>, 2 * time.matrix().rows, [&](Index begin, Index end, Index) {
            time.mix_rows(transposed, in, out, field_size, {begin * WIDTH<real>, end * WIDTH<real>});
        });
    }
};
