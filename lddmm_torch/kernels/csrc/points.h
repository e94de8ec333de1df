// What the public modules do at arbitrary points: the flow, and reading and spreading B-splines, with their transposes.
// The jobs have the fields of those in kernels/points.py. Points are (items, d, count).
#pragma once
#include "flow.h"
#include "splines.h"

struct SplineJob {
    Team team;
    int64_t bits, ndim, channels, items, count, degree, parts;
    int64_t shape[3];
    const void *points, *images, *weights;  // images are (items, channels, *shape), and weights (items, channels, count)
    void *results;
};

template <class real, int D, int DEGREE> class Splines {
    using Spot = typename Canvas<real, D>::Spot;

  public:
    explicit Splines(const SplineJob &job)
        : job(job), canvas(job.shape), count(job.count), pixels(product<D>(job.shape)),
          points(static_cast<const real *>(job.points)), weights(static_cast<const real *>(job.weights)),
          results(static_cast<real *>(job.results)) {}

    // The values (items, channels, count). With weights, the weighted sum of the channels' slopes (items, d, count).
    void read() const {
        Buffer<real> spline(canvas.size);
        for (Index plane = 0; plane < job.items * job.channels; plane++) {
            const Index item = plane / job.channels;
            const real *at = points + item * D * count;
            canvas.paste(job.team, static_cast<const real *>(job.images) + plane * pixels, spline);
            job.team.split(count, 30, [&](Index begin, Index end, Index) {
                if (!weights) return each_spot(at, begin, end, [&](Index i, const Spot &spot) {
                    results[plane * count + i] = canvas.template read<DEGREE>(spline, spot).value;
                });
                const bool adds = plane % job.channels;
                each_spot(at, begin, end, [&](Index i, const Spot &spot) {
                    const Jet<real, D> jet = canvas.template read<DEGREE>(spline, spot);
                    for (int axis = 0; axis < D; axis++) {
                        real &pull = results[(item * D + axis) * count + i];
                        pull = (adds ? pull : 0) + weights[plane * count + i] * jet.slope[axis];
                    }
                });
            });
        }
    }

    // The weights as masses, into (parts, items, channels, *shape). Each part holds those of some points.
    void spread() const {
        const Index planes = job.items * job.channels, tasks = job.parts * planes;
        const Team team{job.team.parallel, std::min<Index>(job.team.threads, tasks)};
        Buffer<real> canvases(team.threads * canvas.size);
        team.run(tasks, 30 * planes * count, [&](Index task, Index thread) {
            const Index part = task / planes, plane = task % planes;
            real *own = canvases + thread * canvas.size;
            const real still[D] = {}, *at = points + plane / job.channels * D * count, *masses = weights + plane * count;
            std::fill_n(own, canvas.size, real(0));
            each_spot(at, count * part / job.parts, count * (part + 1) / job.parts, [&](Index i, const Spot &spot) {
                if (masses[i] != 0) canvas.template spread<DEGREE, false>(own, spot, masses[i], still);
            });
            for (Index row = 0; row < canvas.rows; row++)
                std::copy_n(own + canvas.row_start(row), canvas.width, results + task * pixels + row * canvas.width);
        });
    }

  private:
    const SplineJob &job;
    const Canvas<real, D> canvas;
    const Index count, pixels;
    const real *points, *weights;
    real *results;

    // Call use(index, spot) for a range of points. One that is NaN gets such fractions, in a cell of the image.
    template <class Use> INLINE void each_spot(const real *at, Index begin, Index end, Use use) const {
        for (Index i = begin; i < end; i++) {
            Spot spot = canvas.template locate<DEGREE>(at + i, count);
            real sum = 0;
            for (int axis = 0; axis < D; axis++) sum += at[axis * count + i];
            if (__builtin_expect(sum != sum, 0)) spot.cell = canvas.row_start(0), std::fill_n(spot.fraction, D, sum);
            use(i, spot);
        }
    }
};

template <class real, int D> void run_splines(const SplineJob &job) {
    const auto run = [&](const auto &splines) { job.images ? splines.read() : splines.spread(); };
    if (job.degree == 1) run(Splines<real, D, 1>(job));
    else if (job.degree == 2) run(Splines<real, D, 2>(job));
    else run(Splines<real, D, 3>(job));
}
