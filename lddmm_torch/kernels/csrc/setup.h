// One level's grids and constants. `_Setup` of motion/compiled/warp.py has the same fields.
#pragma once
#include "team.h"

// Arrays of three hold one entry for each axis, from the first on. Numbers behind pointers have `bits` bits.
struct Setup {
    Team team;
    int64_t bits, ndim, channels, nodes, steps;
    int64_t degree;  // of the B-spline: 1 or 3 for transport, and 2 for continuity
    int64_t subdivisions;
    int64_t shape[3], cells[3], particles[3];
    double extent[3], cell_size[3];  // of the image's box, and of the velocity's cells
    const void *cosines[3];          // (cells, cells)
    const void *time_modes;          // (2 steps + 1, nodes), at each half step
    const void *mode_factors;        // (nodes, d, *cells)
    const void *generator_factors;   // (d, d + 1); null without an affine map
    const void *image;               // (channels, *shape)

    bool forward() const { return degree == 2; }
};

template <int D> Index product(const int64_t *sizes) { return sizes[0] * sizes[1] * (D == 3 ? sizes[2] : 1); }
