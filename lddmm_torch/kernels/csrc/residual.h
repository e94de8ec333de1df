// The residual of a deformed template, as in objective/misfit.py.
#pragma once
#include <new>

#include "linearizable.h"

// `_Measurement` of compiled/residual.py has the same fields.
struct Measurement {
    int (*project)(const void *scan, void *, void *, int64_t, int, int, decltype(Team::parallel));  // of joseph.c
    const void *scan;
    int64_t channels, entries, fits_scale;
    double factor;
    const void *to_unit, *unit_data;  // (entries)
};

// r = factor (s p - g) for p = to_unit K f. With `fits_scale`, s = <p, g> / <p, p>, and otherwise 1.
// The record holds s, p and the slopes of s, then the warp's.
template <class real> class Residual final : public Linearizable {
  public:
    Residual(Linearizable &warp, const Measurement &setup)
        : warp(warp), setup(setup), count(setup.entries),
          own_bytes(round_up((1 + 2 * count) * sizeof(real), RECORD_ALIGNMENT)), to_unit(count), data(count),
          image(warp.outputs), sinogram(count) {
        team = warp.team, inputs = warp.inputs, outputs = count, record_bytes = own_bytes + warp.record_bytes,
        bits = warp.bits;
        std::copy_n(static_cast<const real *>(setup.to_unit), count, &to_unit[0]);
        std::copy_n(static_cast<const real *>(setup.unit_data), count, &data[0]);
    }

    void evaluate(char *memory, const void *x, void *y) override {
        const auto [scale, prediction, slopes] = open(memory);
        warp.evaluate(memory + own_bytes, x, image);
        predict(prediction);
        const real overlap = dot<real>(prediction, data, count), energy = dot(prediction, prediction, count);
        const real s = *scale = setup.fits_scale ? overlap / energy : 1, factor = setup.factor;
        for (Index i = 0; i < count; i++) {
            const Dual<real, real> entry{prediction[i], 1};  // only its own term in each sum depends on it
            const Dual<real, real> top{overlap, (data[i] * entry).slope}, bottom{energy, (entry * entry).slope};
            slopes[i] = setup.fits_scale ? (top / bottom).slope : 0;
            static_cast<real *>(y)[i] = factor * (s * prediction[i] - data[i]);
        }
    }

    void apply(char *memory, const void *x, void *y) override {
        const auto [scale, prediction, slopes] = open(memory);
        real *change = static_cast<real *>(y);
        warp.apply(memory + own_bytes, x, image);
        predict(change);
        const real s = setup.factor * *scale, rescaling = setup.factor * dot(slopes, change, count);
        for (Index i = 0; i < count; i++) change[i] = s * change[i] + rescaling * prediction[i];
    }

    void transpose(char *memory, const void *y, void *x) override {
        const auto [scale, prediction, slopes] = open(memory);
        const real *pull = static_cast<const real *>(y);
        const real s = setup.factor * *scale, rescaling = setup.factor * dot<real>(prediction, pull, count);
        for (Index i = 0; i < count; i++) sinogram[i] = to_unit[i] * (s * pull[i] + rescaling * slopes[i]);
        project(sinogram, true);
        warp.transpose(memory + own_bytes, image, x);
    }

  private:
    Linearizable &warp;
    const Measurement setup;
    const Index count, own_bytes;
    Buffer<real> to_unit, data, image, sinogram;

    std::array<real *, 3> open(char *memory) const {
        real *numbers = reinterpret_cast<real *>(memory);
        return {numbers + 2 * count, numbers, numbers + count};
    }

    void project(real *views, bool adjoint) {
        if (setup.project(setup.scan, image, views, setup.channels, adjoint, team.threads, team.parallel))
            throw std::bad_alloc();
    }

    void predict(real *views) {
        project(views, false);
        for (Index i = 0; i < count; i++) views[i] *= to_unit[i];
    }
};
