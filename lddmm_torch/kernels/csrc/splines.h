// Images as B-splines of degree 1, 2 or 3 that are zero outside.
#pragma once
#include "setup.h"

template <class real> using Taps = Vector<real, 4>;
template <class real> using Weights = Dual<Taps<real>, Taps<real>>;

// The weights of four cells in a row, for a point at the fraction `t` of its interval, and their change along `shift`.
template <int DEGREE, class real> INLINE Weights<real> spline_weights(real t, real shift) {
    using Row = Taps<real>;
    const Weights<real> x{t - Row{}, shift - Row{}};
    constexpr real half = 0.5, sixth = real(1) / 6;
    if (DEGREE == 1) return Row{1, 0, 0, 0} + Row{-1, 1, 0, 0} * x;
    if (DEGREE == 2) return Row{half, half, 0, 0} + x * (Row{-1, 1, 0, 0} + Row{half, -1, half, 0} * x);
    return Row{sixth, 4 * sixth, sixth, 0} +
           x * (Row{-half, 0, half, 0} + x * (Row{half, -1, half, 0} + Row{-sixth, half, -half, sixth} * x));
}

template <class real> INLINE Dual<real, real> tap_of(const Weights<real> &weights, int tap) {
    return {weights.value[tap], weights.slope[tap]};
}

// The layout of an image with a margin, into which every point is clamped, so that no loop checks a bound.
template <class real, int D> class Canvas {
    static constexpr Index MARGIN = 4, REACH = 2;  // a spline vanishes REACH cells past the outer centres

  public:
    // A point's first cell, and its fraction along each axis.
    struct Spot {
        Index cell;
        real fraction[D];
    };

    Index width, rows, size;

    explicit Canvas(const int64_t *shape)
        : width(shape[D - 1]), rows(product<D>(shape) / width), size(1), height(shape[D - 2]) {
        for (int axis = D - 1; axis >= 0; size *= shape[axis--] + 2 * MARGIN)
            strides[axis] = size, top[axis] = shape[axis] - 1 + REACH;
        size += MARGIN;  // rows are read in fours
    }

    Index row_start(Index row) const {
        return (D == 3) * (row / height + MARGIN) * strides[0] + (row % height + MARGIN) * strides[D - 2] + MARGIN;
    }

    void paste(const Team &team, const real *image, real *canvas) const {
        team.split(rows, width / 4, [&](Index begin, Index end, Index) {
            for (Index row = begin; row < end; row++) std::copy_n(image + row * width, width, canvas + row_start(row));
        });
    }

    // Replace a pasted image by the cubic spline's coefficients that interpolate it: solve (1, 4, 1) / 6 along each
    // axis. Values under `tiny` become zeros, for in an empty background they would decay into slow subnormal numbers.
    void prefilter(const Team &team, real *canvas, real tiny) const {
        const auto flushed = [tiny](real value) { return std::abs(value) < tiny ? 0 : value; };
        const Index sizes[] = {rows / height, height, width}, steps[] = {strides[0], strides[D - 2], 1};
        std::vector<real> pivots(std::max({sizes[0], height, width}));
        for (size_t i = 0; i < pivots.size(); i++) pivots[i] = 1 / (4 - (i ? pivots[i - 1] : 0));
        for (int axis = 3 - D; axis < 3; axis++) {
            const int inner = axis == 2 ? 1 : 2, outer = 3 - axis - inner;
            const Index along = steps[axis], across = steps[inner];
            team.split(sizes[outer], 4 * sizes[axis] * sizes[inner], [&](Index begin, Index end, Index) {
                for (real *plane = canvas + row_start(0) + begin * steps[outer]; begin++ < end; plane += steps[outer]) {
                    for (Index i = 0; i < sizes[axis]; i++)
                        for (real *at = plane + i * along, *stop = at + sizes[inner] * across; at < stop; at += across)
                            *at = flushed((6 * *at - at[-along]) * pivots[i]);
                    for (Index i = sizes[axis] - 1; i >= 0; i--)
                        for (real *at = plane + i * along, *stop = at + sizes[inner] * across; at < stop; at += across)
                            *at = flushed(*at - pivots[i] * at[along]);
                }
            });
        }
    }

    // For pixel indices that are `pitch` apart.
    template <int DEGREE> INLINE Spot locate(const real *point, Index pitch) const {
        Spot spot{};
        for (int axis = 0; axis < D; axis++) {
            const real x = clamp<real>(point[axis * pitch], -REACH, top[axis]) + real(DEGREE == 2) / 2;
            const real below = std::floor(x);
            spot.cell += (Index(below) + MARGIN - DEGREE / 2) * (axis == D - 1 ? 1 : strides[axis]);
            spot.fraction[axis] = x - below;
        }
        return spot;
    }

    // The spline's value at a spot, and its slopes.
    template <int DEGREE> INLINE Jet<real, D> read(const real *canvas, const Spot &spot) const {
        Weights<real> weights[D];
        for (int axis = 0; axis < D; axis++) weights[axis] = spline_weights<DEGREE, real>(spot.fraction[axis], 1);
        const Jet<Taps<real>, D> taps = weights[D - 1] * gather<DEGREE, 0>(canvas + spot.cell, weights);
        Jet<real, D> jet{total_of<real, 4>(taps.value), {}};
        for (int axis = 0; axis < D; axis++) jet.slope[axis] = total_of<real, 4>(taps.slope[(axis + 1) % D]);
        return jet;
    }

    // Spread `mass` around a spot. With CHANGE, spread the change of that for a `shift` of the spot.
    template <int DEGREE, bool CHANGE>
    INLINE void spread(real *canvas, const Spot &spot, real mass, const real *shift) const {
        Weights<real> weights[D];
        for (int axis = 0; axis < D; axis++) weights[axis] = spline_weights<DEGREE>(spot.fraction[axis], shift[axis]);
        scatter<DEGREE, CHANGE, 0>(canvas + spot.cell, weights, (mass - Taps<real>{}) * weights[D - 1]);
    }

  private:
    Index height, strides[D];
    real top[D];

    template <int DEGREE, int AXIS>
    INLINE Jet<Taps<real>, D - 1 - AXIS> gather(const real *at, const Weights<real> *weights) const {
        if constexpr (AXIS == D - 1) return {load<4>(at), {}};
        else {
            auto sum = tap_of<real>(weights[AXIS], 0) * gather<DEGREE, AXIS + 1>(at, weights);
            for (int tap = 1; tap <= DEGREE; tap++)
                sum = sum +
                      tap_of<real>(weights[AXIS], tap) * gather<DEGREE, AXIS + 1>(at + tap * strides[AXIS], weights);
            return sum;
        }
    }

    template <int DEGREE, bool CHANGE, int AXIS>
    INLINE void scatter(real *at, const Weights<real> *weights, Weights<real> shares) const {
        if constexpr (AXIS == D - 1) store<4>(at, load<4>(at) + (CHANGE ? shares.slope : shares.value));
        else
            for (int tap = 0; tap <= DEGREE; tap++) {
                const Weights<real> weight{weights[AXIS].value[tap] - Taps<real>{},
                                           weights[AXIS].slope[tap] - Taps<real>{}};
                scatter<DEGREE, CHANGE, AXIS + 1>(at + tap * strides[AXIS], weights, weight * shares);
            }
    }
};
