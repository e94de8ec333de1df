// The template at the ends of the backward paths, and its linearisation, as in motion/imaging.py.
#pragma once
#include "splines.h"
#include "upsampling.h"

// The record holds each pixel's slopes, as (channels, rows, d, width).
template <class real, int D> class Transport {
  public:
    Upsampling<real, D> upsampling;

    explicit Transport(const Setup &setup)
        : upsampling(setup), canvas(setup.shape), channels(setup.channels), width(canvas.width), rows(canvas.rows),
          pitch(upsampling.pitch), cubic(setup.degree == 3), coefficients(channels * canvas.size) {
        for (Index channel = 0; channel < channels; channel++) {
            const real *image = static_cast<const real *>(setup.image) + channel * rows * width;
            canvas.paste(setup.team, image, coefficients + channel * canvas.size);
            if (!cubic) continue;
            real largest = 0;
            for (Index i = 0; i < rows * width; i++) largest = std::max(largest, std::abs(image[i]));
            const real tiny = largest * std::numeric_limits<real>::epsilon() / 1024;
            canvas.prefilter(setup.team, coefficients + channel * canvas.size, tiny);
        }
    }

    Index record_bytes() const { return channels * rows * D * width * sizeof(real); }

    void evaluate(char *memory, real *image) {
        upsampling.expand_all(20, every_row, [&](Index row, const real *positions) {
            for (Index channel = 0, line = row; channel < channels; channel++, line += rows) {
                const real *spline = coefficients + channel * canvas.size;
                if (cubic) read_row<3>(spline, positions, image + line * width, slopes_of(memory, line));
                else read_row<1>(spline, positions, image + line * width, slopes_of(memory, line));
            }
        });
    }

    void apply(char *memory, real *image) {
        upsampling.expand_all(1, every_row, [&](Index row, const real *__restrict shifts) {
            for (Index line = row; line < channels * rows; line += rows) {
                const real *__restrict slopes = slopes_of(memory, line);
                real *__restrict change = image + line * width;
                for (Index x = 0; x < width; x++) {
                    real sum = slopes[x] * shifts[x];
                    for (int axis = 1; axis < D; axis++) sum += slopes[axis * width + x] * shifts[axis * pitch + x];
                    change[x] = sum;
                }
            }
        });
    }

    void transpose(char *memory, const real *image) {
        upsampling.reduce_all(1, every_row, [&](Index row, real *shifts) {
            for (Index line = row; line < channels * rows; line += rows)
                for (int axis = 0; axis < D; axis++) {
                    const real *__restrict slopes = slopes_of(memory, line) + axis * width;
                    const real *__restrict pull = image + line * width;
                    real *__restrict out = shifts + axis * pitch;
                    if (line == row)
                        for (Index x = 0; x < width; x++) out[x] = slopes[x] * pull[x];
                    else
                        for (Index x = 0; x < width; x++) out[x] += slopes[x] * pull[x];
                }
        });
    }

  private:
    const Canvas<real, D> canvas;
    const Index channels, width, rows, pitch;
    const bool cubic;
    Buffer<real> coefficients;

    static bool every_row(Index) { return true; }
    real *slopes_of(char *memory, Index line) const { return reinterpret_cast<real *>(memory) + line * D * width; }

    template <int DEGREE>
    void read_row(const real *spline, const real *positions, real *__restrict values, real *__restrict slopes) const {
        for (Index x = 0; x < width; x++) {
            const Jet<real, D> jet =
                canvas.template read<DEGREE>(spline, canvas.template locate<DEGREE>(positions + x, pitch));
            values[x] = jet.value;
            for (int axis = 0; axis < D; axis++) slopes[axis * width + x] = jet.slope[axis];
        }
    }
};
