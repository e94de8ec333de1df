// An image under many affine maps, with its changes along some freedoms: what the search for a start needs.
#pragma once
#include "affine.h"
#include "splines.h"

// `_Similarity` of compiled/similarity.py has the same fields.
struct Similarity {
    Team team;
    int64_t bits, ndim, channels, maps, freedom_count;
    int64_t shape[3], new_shape[3];  // of the image and of the results, which cover the same box
    double extent[3];
    const void *image;       // (channels, *shape)
    const void *generators;  // (maps, d, d + 1)
    const void *freedoms;    // (at most 16, d, d + 1)
    void *results;           // (maps, 1 + freedom_count, channels, *new_shape)
};

template <class real, int D> void move_images(const Similarity &job) {
    using Map = Affine<real, D>;
    const Canvas<real, D> canvas(job.shape);
    const Index pixels = product<D>(job.new_shape), width = job.new_shape[D - 1], layer = job.channels * pixels;
    Buffer<real> images(job.channels * canvas.size), scratch(job.team.threads * (2 * D + 1) * width);
    for (Index channel = 0; channel < job.channels; channel++)
        canvas.paste(job.team, static_cast<const real *>(job.image) + channel * product<D>(job.shape),
                     images + channel * canvas.size);
    const real *generators = static_cast<const real *>(job.generators),
               *freedoms = static_cast<const real *>(job.freedoms);

    job.team.run(job.maps, job.maps * layer * 20, [&](Index item, Index thread) {
        Map generator{}, map;
        for (int entry = 0; entry < Map::ENTRIES; entry++) {
            Number<real> &number = generator.entries[entry / (D + 1)][entry % (D + 1)];
            number.value = -generators[item * Map::ENTRIES + entry];
            for (Index k = 0; k < job.freedom_count; k++) number.slope[k] = -freedoms[k * Map::ENTRIES + entry];
        }
        map = generator.exponential();
        real *__restrict positions = scratch + thread * (2 * D + 1) * width, *__restrict slopes = positions + D * width;
        for (Index row = 0; row < pixels / width; row++) {
            // The pixel indices at the row's start, and their step along it.
            const Index index[] = {D == 2 ? row : row / job.new_shape[1], row % job.new_shape[1]};
            real point[D];
            for (int c = 0; c < D; c++)
                point[c] = (((c < D - 1 ? index[c] : 0) + 0.5) / job.new_shape[c] - 0.5) * job.extent[c];
            Number<real> first[D], step[D];
            for (int c = 0; c < D; c++) {
                const real per_pixel = job.shape[c] / job.extent[c];
                first[c] = real(job.shape[c] - 1) / 2 + per_pixel * map.move(c, point);
                step[c] = real(per_pixel * job.extent[D - 1] / width) * map.entries[c][D - 1];
                for (int32_t x = 0; x < width; x++) positions[c * width + x] = first[c].value + x * step[c].value;
            }
            for (Index channel = 0; channel < job.channels; channel++) {
                real *__restrict out = static_cast<real *>(job.results) + item * (1 + job.freedom_count) * layer +
                                       channel * pixels + row * width;
                for (Index x = 0; x < width; x++) {
                    const auto jet = canvas.template read<1>(images + channel * canvas.size,
                                                             canvas.template locate<1>(positions + x, width));
                    out[x] = jet.value;
                    for (int c = 0; c < D; c++) slopes[c * width + x] = jet.slope[c];
                }
                for (Index k = 0; k < job.freedom_count; k++)
                    for (int32_t x = 0; x < width; x++) {
                        real change = 0;
                        for (int c = 0; c < D; c++)
                            change += slopes[c * width + x] * (first[c].slope[k] + x * step[c].slope[k]);
                        out[(1 + k) * layer + x] = change;
                    }
            }
        }
    });
}
