// Conjugate gradients on JᵀJ + shift + damping · metric, step for step as in optim/cg.py.
#pragma once
#include "linearizable.h"
#include "recycling.h"

// `_System` of compiled/function.py has the same fields.
struct System {
    double shift, damping, tolerance, negligible, ridge;
    int64_t max_iterations, capacity, ring_size;
    const void *metric, *rhs;
    void *x, *ring;             // the recycler's vectors, if `ring_size` is not 0
    int64_t added, iterations;  // `added` goes both ways
    double decrease;
};

template <class real> void conjugate_gradient(Linearizable &function, char *record, System &system) {
    const Index size = function.inputs, pitch = round_up(size, 16);
    const real *metric = static_cast<const real *>(system.metric), shift = system.shift, damping = system.damping;
    real *x = static_cast<real *>(system.x), *ring = static_cast<real *>(system.ring);
    // The first block holds the vectors below, and each other one a past direction and its image, at a curvature of 1.
    std::vector<Buffer<char>> &blocks = function.work_space;
    const auto block = [&](Index index) { return reinterpret_cast<real *>(&blocks[index][0]); };
    if (blocks.empty()) blocks.emplace_back((4 * pitch + function.outputs) * sizeof(real));
    real *residual = block(0), *direction = residual + pitch, *image = direction + pitch, *inverse = image + pitch;
    real *change = inverse + pitch;
    std::copy_n(static_cast<const real *>(system.rhs), size, residual);
    std::fill_n(x, size, real(0));
    for (Index i = 0; i < size; i++) inverse[i] = 1 / ((1 + damping) * metric[i]);
    Preconditioner<real> precondition(function.team, inverse, ring, std::min(system.added, system.ring_size), size,
                                      system.ridge);

    const double share = std::max<double>(system.tolerance, std::pow(std::numeric_limits<real>::epsilon(), 2));
    double inverse_norms = 0;
    std::vector<real> overlaps;  // one for each stored direction
    precondition(residual, direction);
    for (system.decrease = system.iterations = 0; system.iterations < system.max_iterations;) {
        const Index stored = overlaps.size();
        for (Index k = 0; k < stored; k++) overlaps[k] = dot(block(1 + k) + pitch, direction, size);
        for (Index k = 0; k < stored; k++) add_multiple(direction, -overlaps[k], block(1 + k), size);
        function.apply(record, direction, change);
        function.transpose(record, change, image);
        for (Index i = 0; i < size; i++) image[i] += (shift + damping * metric[i]) * direction[i];
        const double curvature = dot(direction, image, size), slope = dot(direction, residual, size);
        if (!(0 < curvature && std::isfinite(curvature) && slope > 0)) break;
        add_multiple<real>(x, slope / curvature, direction, size);
        add_multiple<real>(residual, -slope / curvature, image, size);

        if (stored < system.capacity) overlaps.push_back(0);
        if (blocks.size() == overlaps.size()) blocks.emplace_back(2 * pitch * sizeof(real));
        const real unit = 1 / std::sqrt(curvature);
        real *slot = block(overlaps.size());
        for (Index i = 0; i < size; i++) slot[i] = unit * direction[i];
        for (Index i = 0; i < size; i++) slot[pitch + i] = unit * image[i];

        system.decrease += slope * slope / curvature / 2, inverse_norms += 1 / slope, system.iterations++;
        precondition(residual, direction);
        const double norm = dot(direction, residual, size);
        if (!(norm > 0) || 0.5 / (inverse_norms + 1 / norm) <= std::max(share * system.decrease, system.negligible))
            break;
    }
    for (size_t k = 0; system.ring_size && k < overlaps.size(); k++)
        std::copy_n(block(1 + k) + pitch, size, ring + system.added++ % system.ring_size * size);
}
