// Multilinear interpolation between the corners of a cell, in an array whose last axis is contiguous.
#pragma once
#include "numbers.h"

template <int D> struct Multilinear {
    Index strides[D];

    // corner(offset) gives a corner's value.
    template <int AXIS = 0, class Fraction, class Corner>
    INLINE auto read(const Fraction *fraction, Corner corner, Index offset = 0) const {
        if constexpr (AXIS == D) return corner(offset);
        else {
            const auto low = read<AXIS + 1>(fraction, corner, offset);
            const auto high = read<AXIS + 1>(fraction, corner, offset + (AXIS == D - 1 ? 1 : strides[AXIS]));
            return between(low, high, fraction[AXIS]);
        }
    }

    // The transpose of `read`, for cells of two or four numbers. It adds to two neighbours at once.
    template <class real, class Pack> INLINE void deposit(const real *fraction, Pack amount, Pack *at) const {
        constexpr int LANES = sizeof(Pack) / sizeof(real);
        const Pack high = amount * fraction[D - 1], low = amount - high;
        Vector<real, 2 * LANES> pair;
        if constexpr (LANES == 2) pair = Vector<real, 4>{low[0], low[1], high[0], high[1]};
        else pair = Vector<real, 8>{low[0], low[1], low[2], low[3], high[0], high[1], high[2], high[3]};
        add_pairs<0, LANES>(fraction, pair, reinterpret_cast<real *>(at));
    }

    template <int AXIS, int LANES, class real>
    INLINE void add_pairs(const real *fraction, Vector<real, 2 * LANES> pair, real *at) const {
        if constexpr (AXIS == D - 1) store<2 * LANES>(at, load<2 * LANES>(at) + pair);
        else {
            const Vector<real, 2 * LANES> high = pair * fraction[AXIS];
            add_pairs<AXIS + 1, LANES>(fraction, pair - high, at);
            add_pairs<AXIS + 1, LANES>(fraction, high, at + LANES * strides[AXIS]);
        }
    }
};
