// From a vector field on the particles' grid to a finer one, a row at a time, so that the fine field is never stored.
#pragma once
#include "matrices.h"
#include "setup.h"

// Call use(old cell, weight) for the polynomial through the cells nearest to cell `fine` of another grid on the same
// interval, as in `upsampling_matrix` of deformation/interpolation.py.
template <class Use> void lagrange_taps(Index fine, Index fine_count, Index count, Index degree, Use use) {
    if (fine_count == count) return use(fine, 1.0);
    const double position = (fine + 0.5) * count / fine_count - 0.5;
    const Index taps = std::min(degree + 1, count);
    const Index first = std::clamp<Index>(std::floor(position - (taps - 2) / 2.0), 0, count - taps);
    for (Index tap = 0; tap < taps; tap++) {
        double weight = 1;
        for (Index other = 0; other < taps; other++)
            weight *= other == tap ? 1 : (position - first - other) / (tap - other);
        use(first + tap, weight);
    }
}

// By cubics from the particles to the pixels, and linearly from there to the pixels' subdivisions.
template <class real> Axis<real> upsampling_along(const Setup &setup, int axis) {
    const Index particles = setup.particles[axis], pixels = setup.shape[axis], points = pixels * setup.subdivisions;
    std::vector<real> entries(points * particles);
    for (Index point = 0; point < points; point++)
        lagrange_taps(point, points, pixels, 1, [&](Index pixel, double share) {
            lagrange_taps(pixel, pixels, particles, 3, [&](Index particle, double weight) {
                entries[point * particles + particle] += share * weight;
            });
        });
    return Axis<real>::of(points, particles, entries.data());
}

// The work comes in pieces: the slices of a volume, or runs of rows of an image. Rows are counted through all slices,
// and each has its d components `pitch` apart.
template <class real, int D> class Upsampling {
    static constexpr Index PIECE_POINTS = 8192, MOST_PIECES = 16;  // for images

  public:
    const Index width, height, rows, pitch, pieces;

    explicit Upsampling(const Setup &setup)
        : width(setup.shape[D - 1] * setup.subdivisions), height(setup.shape[D - 2] * setup.subdivisions),
          rows(D == 2 ? height : height * setup.shape[0] * setup.subdivisions), pitch(pitch_of<real>(width)),
          pieces(D == 3 ? rows / height
                        : std::clamp<Index>(rows * width / PIECE_POINTS, 1, std::min(rows, MOST_PIECES))),
          team(setup.team), coarse_pitch(pitch_of<real>(setup.particles[D - 1])),
          coarse_rows(setup.particles[D - 2] * D), plane_size(coarse_rows * coarse_pitch),
          across(upsampling_along<real>(setup, D - 1)), down(upsampling_along<real>(setup, D - 2)),
          deep(D == 3 ? upsampling_along<real>(setup, 0) : Axis<real>(pieces, 1, [](Index, Index) { return 1; })),
          field(deep.matrix().columns * plane_size), planes(pieces * plane_size),
          scratch(team.threads * (coarse_rows + D) * pitch) {}

    real *coarse() { return field; }

    // Call use(row, components) for each fine row of `coarse()` in a piece that is `wanted`.
    template <class Wanted, class Use> void expand(Index piece, Index thread, Wanted wanted, Use use) {
        real *wide = scratch + thread * (coarse_rows + D) * pitch, *components = wide + coarse_rows * pitch;
        const Range fine = rows_of(piece);
        across.map_rows(false, D == 2 ? field : planes + piece * plane_size, coarse_pitch, wide, coarse_rows_of(fine));
        for (Index row = fine.begin; row < fine.end; row++) {
            if (!wanted(row)) continue;
            with_taps(row, wide, [&](auto taps, bool first, const real *weights, const real *from) {
                for (Index i = 0; i < D * pitch; i += W) {
                    Wide<real> sum = first ? Wide<real>{} : load<W>(components + i);
                    for (int tap = 0; tap < taps; tap++) sum += weights[tap] * load<W>(from + tap * D * pitch + i);
                    store<W>(components + i, sum);
                }
            });
            use(row, components);
        }
    }

    // This comes before `expand`, whenever `coarse()` has changed.
    void prepare() {
        if (D == 3) mix_planes(false, field, planes);
    }

    // All pieces, at about `cycles` a point.
    template <class Wanted, class Use> void expand_all(Index cycles, Wanted wanted, Use use) {
        prepare();
        team.run(pieces, rows * width * cycles, [&](Index piece, Index thread) { expand(piece, thread, wanted, use); });
    }

    // The transpose: fill(row, components) gives each wanted row, and the result is in `coarse()`.
    template <class Wanted, class Fill> void reduce_all(Index cycles, Wanted wanted, Fill fill) {
        team.run(pieces, rows * width * cycles, [&](Index piece, Index thread) {
            real *wide = scratch + thread * (coarse_rows + D) * pitch, *components = wide + coarse_rows * pitch;
            const Range fine = rows_of(piece), used = coarse_rows_of(fine);
            std::fill(wide + used.begin * pitch, wide + used.end * pitch, real(0));
            for (Index row = fine.begin; row < fine.end; row++) {
                if (!wanted(row)) continue;
                fill(row, components);
                with_taps(row, wide, [&](auto taps, bool, const real *weights, real *to) {
                    for (Index i = 0; i < D * pitch; i += W) {
                        const Wide<real> values = load<W>(components + i);
                        for (int tap = 0; tap < taps; tap++)
                            store<W>(to + tap * D * pitch + i,
                                     load<W>(to + tap * D * pitch + i) + weights[tap] * values);
                    }
                });
            }
            across.map_rows(true, wide, pitch, planes + piece * plane_size, used);  // the other rows stay zero
        });
        mix_planes(true, planes, field);
    }

  private:
    static constexpr int W = WIDTH<real>;
    const Team team;
    const Index coarse_pitch, coarse_rows, plane_size;
    Axis<real> across, down, deep;
    Buffer<real> field, planes, scratch;

    Range rows_of(Index piece) const { return {rows * piece / pieces, rows * (piece + 1) / pieces}; }

    Range coarse_rows_of(Range fine) const {
        if (D == 3) return {0, coarse_rows};
        const Range band = down.matrix().band(fine.begin, fine.end - fine.begin);
        return {band.begin * D, band.end * D};
    }

    // Call work(count, whether they are the first, weights, first row of `wide`) on the taps of a fine row.
    template <class Work> INLINE void with_taps(Index row, real *wide, Work work) const {
        const Range band = down.matrix().bands[row % height];
        in_blocks(band, [&](Index first, auto taps) __attribute__((always_inline)) {
            real weights[taps];
            std::copy_n(down.matrix()[row % height] + first, int(taps), weights);
            work(taps, first == band.begin, weights, wide + first * D * pitch);
        });
    }

    void mix_planes(bool transposed, const real *in, real *out) const {
        team.split(plane_size / W, 4 * pieces, [&](Index begin, Index end, Index) {
            deep.mix_rows(transposed, in, out, plane_size, {begin * W, end * W});
        });
    }
};
