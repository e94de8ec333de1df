// The model on the CPU, from the unknowns to the deformed template and on to the residual, with its Jacobian.
// library.py loads it through ctypes. Plain PyTorch gives the same numbers, up to rounding.
//
// Only the model is written out: dual numbers differentiate it.
#include "cg.h"
#include "continuity.h"
#include "paths.h"
#include "points.h"
#include "residual.h"
#include "similarity.h"
#include "transport.h"

template <class real, int D, class Imaging> class Warp final : public Linearizable {
    Paths<real, D> paths;
    Imaging imaging;
    const Index path_bytes;

  public:
    explicit Warp(const Setup &setup)
        : paths(setup), imaging(setup), path_bytes(round_up(paths.record_bytes(), RECORD_ALIGNMENT)) {
        team = setup.team, inputs = paths.unknowns(), outputs = setup.channels * product<D>(setup.shape);
        record_bytes = path_bytes + imaging.record_bytes(), bits = setup.bits;
    }

    void evaluate(char *record, const void *x, void *image) override {
        paths.evaluate(static_cast<const real *>(x), record, imaging.upsampling.coarse());
        imaging.evaluate(record + path_bytes, static_cast<real *>(image));
    }

    void apply(char *record, const void *x, void *image) override {
        paths.apply(record, static_cast<const real *>(x), imaging.upsampling.coarse());
        imaging.apply(record + path_bytes, static_cast<real *>(image));
    }

    void transpose(char *record, const void *image, void *x) override {
        imaging.transpose(record + path_bytes, static_cast<const real *>(image));
        paths.transpose(record, imaging.upsampling.coarse(), static_cast<real *>(x));
    }
};

template <class real, int D> Linearizable *new_warp(const Setup &setup) {
    if (setup.forward()) return new Warp<real, D, Continuity<real, D>>(setup);
    return new Warp<real, D, Transport<real, D>>(setup);
}

#define DISPATCH(function, job)                                                                                        \
    ((job).bits == 32 ? ((job).ndim == 2 ? function<float, 2>(job) : function<float, 3>(job))                          \
                      : ((job).ndim == 2 ? function<double, 2>(job) : function<double, 3>(job)))

static char *aligned(char *record) { return record + -reinterpret_cast<uintptr_t>(record) % RECORD_ALIGNMENT; }

// Run `work`, and tell whether there was memory for it.
template <class Work> static bool attempt(Work work) try {
    work();
    return true;
} catch (const std::bad_alloc &) {
    return false;
}

#pragma GCC visibility push(default)
extern "C" {

extern const int interface_version = 2;

int vector_bytes() { return VECTOR_BYTES; }

// Nothing behind the pointers of `setup` is used afterwards.
bool create_warp(const Setup *setup, Linearizable **made) {
    return attempt([=] { *made = DISPATCH(new_warp, *setup); });
}

// The warp and the scan must outlive the residual.
bool create_residual(Linearizable *warp, const Measurement *setup, Linearizable **made) {
    return attempt([=] {
        if (warp->bits == 32) *made = new Residual<float>(*warp, *setup);
        else *made = new Residual<double>(*warp, *setup);
    });
}

void destroy(Linearizable *function) { delete function; }

Index record_bytes(const Linearizable *function) { return function->record_bytes + RECORD_ALIGNMENT; }

bool evaluate(Linearizable *function, char *record, const void *x, void *y) {
    return attempt([=] { function->evaluate(aligned(record), x, y); });
}

bool apply(Linearizable *function, char *record, const void *x, void *y) {
    return attempt([=] { function->apply(aligned(record), x, y); });
}

bool transpose(Linearizable *function, char *record, const void *y, void *x) {
    return attempt([=] { function->transpose(aligned(record), y, x); });
}

bool solve(Linearizable *function, char *record, System *system) {
    const auto run = function->bits == 32 ? conjugate_gradient<float> : conjugate_gradient<double>;
    return attempt([=] { run(*function, aligned(record), *system); });
}

bool move(const Similarity *job) {
    return attempt([=] { DISPATCH(move_images, *job); });
}

bool follow(const FlowJob *job) {
    return attempt([=] { DISPATCH(run_flow, *job); });
}

bool splines(const SplineJob *job) {
    return attempt([=] { DISPATCH(run_splines, *job); });
}
}
#pragma GCC visibility pop
