// Particle-in-cell along the forward paths, and its linearisation, as in motion/imaging.py.
#pragma once
#include "splines.h"
#include "upsampling.h"

// Only particles with mass are followed. The record holds the spot of each such carrier.
template <class real, int D> class Continuity {
    using Spot = typename Canvas<real, D>::Spot;
    static constexpr Index MOST_CANVASES = 4;  // each thread that spreads mass needs an image of its own
    static constexpr Index STRIDE = 12;        // neighbours add to the same cells, and would wait for each other

  public:
    Upsampling<real, D> upsampling;

    explicit Continuity(const Setup &setup)
        : upsampling(setup), team(setup.team), canvas(setup.shape), channels(setup.channels), pitch(upsampling.pitch),
          pixels(canvas.rows * canvas.width), copies(std::min({team.threads, upsampling.pieces, MOST_CANVASES})),
          canvases(copies * channels * canvas.size), pulls(channels * canvas.size) {
        const real *image = static_cast<const real *>(setup.image);
        const Index count = setup.subdivisions;
        const real share = 1.0 / (count * count * (D == 3 ? count : 1));  // std::pow would tie the wheel to glibc 2.29
        starts.push_back(0);
        for (Index row = 0; row < upsampling.rows; row++) {
            const Index slice = row / upsampling.height / count, line = row % upsampling.height / count;
            const real *cells = image + (slice * setup.shape[D - 2] + line) * canvas.width;
            for (Index first = 0; first < STRIDE; first++)
                for (int32_t column = first; column < upsampling.width; column += STRIDE) {
                    const real *cell = cells + column / int32_t(count);
                    bool carries = false;
                    for (Index channel = 0; channel < channels; channel++) carries |= cell[channel * pixels] != 0;
                    if (!carries) continue;
                    columns.push_back(column);
                    for (Index channel = 0; channel < channels; channel++)
                        masses.push_back(share * cell[channel * pixels]);
                }
            starts.push_back(columns.size());
        }
    }

    Index record_bytes() const { return columns.size() * sizeof(Spot); }

    void evaluate(char *memory, real *image) { push<false>(reinterpret_cast<Spot *>(memory), image); }
    void apply(char *memory, real *image) { push<true>(reinterpret_cast<Spot *>(memory), image); }

    // Spreading and reading a spline are each other's transposes.
    void transpose(char *memory, const real *image) {
        const Spot *spots = reinterpret_cast<Spot *>(memory);
        for (Index channel = 0; channel < channels; channel++)
            canvas.paste(team, image + channel * pixels, pulls + channel * canvas.size);
        upsampling.reduce_all(5, occupied(), [&](Index row, real *__restrict shifts) {
            std::fill_n(shifts, D * pitch, real(0));
            for (Index channel = 0; channel < channels; channel++)
                for (Index i = starts[row]; i < starts[row + 1]; i++) {
                    const Jet<real, D> jet = canvas.template read<2>(pulls + channel * canvas.size, spots[i]);
                    for (int axis = 0; axis < D; axis++)
                        shifts[axis * pitch + columns[i]] += masses[i * channels + channel] * jet.slope[axis];
                }
        });
    }

  private:
    const Team team;
    const Canvas<real, D> canvas;
    const Index channels, pitch, pixels, copies;
    Buffer<real> canvases, pulls;
    std::vector<Index> starts;  // each row's first carrier
    std::vector<int32_t> columns;
    std::vector<real> masses;  // (carriers, channels)

    auto occupied() const {
        return [this](Index row) { return starts[row] < starts[row + 1]; };
    }

    // The image of the positions in `upsampling`, or with CHANGE its change for the shifts there.
    template <bool CHANGE> void push(Spot *spots, real *image) {
        upsampling.prepare();
        team.run(copies, 10 * columns.size(), [&](Index copy, Index thread) {
            real *own = canvases + copy * channels * canvas.size;
            std::fill_n(own, channels * canvas.size, real(0));
            for (Index piece = copy; piece < upsampling.pieces; piece += copies)
                upsampling.expand(piece, thread, occupied(), [&](Index row, const real *field) {
                    for (Index channel = 0; channel < channels; channel++)
                        for (Index i = starts[row]; i < starts[row + 1]; i++) {
                            if (!CHANGE) spots[i] = canvas.template locate<2>(field + columns[i], pitch);
                            real shift[D];
                            for (int axis = 0; axis < D; axis++) shift[axis] = field[axis * pitch + columns[i]];
                            canvas.template spread<2, CHANGE>(own + channel * canvas.size, spots[i],
                                                              masses[i * channels + channel], shift);
                        }
                });
        });
        team.split(channels * canvas.rows, canvas.width * copies / 4, [&](Index begin, Index end, Index) {
            for (Index line = begin; line < end; line++) {
                const real *from = canvases + line / canvas.rows * canvas.size + canvas.row_start(line % canvas.rows);
                real *to = image + line * canvas.width;
                std::copy_n(from, canvas.width, to);
                for (Index copy = 1; copy < copies; copy++)
                    for (Index x = 0; x < canvas.width; x++) to[x] += from[copy * channels * canvas.size + x];
            }
        });
    }
};
