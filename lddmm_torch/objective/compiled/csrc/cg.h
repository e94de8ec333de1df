// Conjugate gradients on JᵀJ plus a diagonal, step for step as in optim/cg.py.
#pragma once
#include <limits>
#include <memory>

#include "linearizable.h"

// `_System` of compiled/function.py has the same fields.
struct System {
    int64_t max_iterations, capacity;
    double tolerance, negligible;
    const void *diagonal, *metric, *rhs;  // the preconditioner is 1 / metric
    void *x;
    double decrease;     // an output
    int64_t iterations;  // an output
};

template <class real> void conjugate_gradient(Linearizable &function, char *record, System &system) {
    const Index size = function.inputs, pitch = round_up(size, 16);
    const real *diagonal = static_cast<const real *>(system.diagonal), *metric = static_cast<const real *>(system.metric);
    real *x = static_cast<real *>(system.x);
    Buffer<real> work(3 * pitch + function.outputs + system.capacity);
    real *residual = work, *direction = residual + pitch, *image = direction + pitch, *change = image + pitch;
    real *shares = change + function.outputs;
    std::vector<std::unique_ptr<real[]>> past;  // each a direction, then its image, scaled to a curvature of 1
    std::copy_n(static_cast<const real *>(system.rhs), size, residual);
    std::fill_n(x, size, real(0));

    const double rounding = std::pow(std::numeric_limits<real>::epsilon(), 2);
    double inverse_norms = 0;
    for (system.decrease = system.iterations = 0; system.iterations < system.max_iterations;) {
        const Index stored = past.size();
        for (Index i = 0; i < size; i++) direction[i] = residual[i] / metric[i];
        for (Index k = 0; k < stored; k++) shares[k] = dot(&past[k][size], direction, size);
        for (Index k = 0; k < stored; k++) add_multiple(direction, -shares[k], &past[k][0], size);
        function.apply(record, direction, change);
        function.transpose(record, change, image);
        for (Index i = 0; i < size; i++) image[i] += diagonal[i] * direction[i];
        const double curvature = dot(direction, image, size), slope = dot(direction, residual, size);
        if (!(0 < curvature && std::isfinite(curvature) && slope > 0)) break;
        add_multiple<real>(x, slope / curvature, direction, size);
        add_multiple<real>(residual, -slope / curvature, image, size);
        system.decrease += slope * slope / curvature / 2, inverse_norms += 1 / slope, system.iterations++;
        if (0.5 / inverse_norms <= std::max(std::max(system.tolerance, rounding) * system.decrease, system.negligible)) break;
        if (stored < system.capacity) past.emplace_back(new real[2 * size]);
        const real unit = 1 / std::sqrt(curvature);
        real *slot = past.back().get();
        for (Index i = 0; i < size; i++) slot[i] = unit * direction[i], slot[size + i] = unit * image[i];
    }
}
