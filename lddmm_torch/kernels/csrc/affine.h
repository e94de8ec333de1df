// The exponential of an affine generator, as in deformation/affine.py.
#pragma once
#include "numbers.h"

template <class real, int D> struct Affine {
    static constexpr int ENTRIES = D * (D + 1), TAYLOR_ORDER = 9, SQUARINGS = 4;

    Number<real> entries[D][D + 1];

    Affine exponential() const {
        const Affine small = mix(real(1) / (1 << SQUARINGS), *this, 0, *this);
        Affine change = mix(real(1) / TAYLOR_ORDER, small, 0, small);
        for (int order = TAYLOR_ORDER - 1; order > 0; order--)
            change = mix(real(1) / order, small, real(1) / order, small.times(change));
        for (int round = 0; round < SQUARINGS; round++) change = mix(2, change, 1, change.times(change));
        for (int i = 0; i < D; i++) change.entries[i][i].value += 1;
        return change;
    }

    INLINE Number<real> move(int component, const real *point) const {
        Number<real> moved = entries[component][D];
        for (int j = 0; j < D; j++) moved = moved + point[j] * entries[component][j];
        return moved;
    }

  private:
    Affine times(const Affine &other) const {
        Affine product{};
        for (int i = 0; i < D; i++)
            for (int j = 0; j <= D; j++)
                for (int k = 0; k < D; k++)
                    product.entries[i][j] = product.entries[i][j] + entries[i][k] * other.entries[k][j];
        return product;
    }

    static Affine mix(real a, const Affine &x, real b, const Affine &y) {
        Affine sum;
        for (int i = 0; i < D; i++)
            for (int j = 0; j <= D; j++) sum.entries[i][j] = a * x.entries[i][j] + b * y.entries[i][j];
        return sum;
    }
};
