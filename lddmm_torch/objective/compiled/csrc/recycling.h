// The inverse of a diagonal plus Σ u uᵀ, as in optim/recycling.py.
#pragma once
#include "numbers.h"

template <class real> class Preconditioner {
  public:
    // `inverse` is that of the diagonal, and `vectors` are `count` rows of `size`.
    Preconditioner(const real *inverse, const real *vectors, Index count, Index size, double ridge)
        : inverse(inverse), vectors(vectors), count(count), size(size), factor(count * count), shares(count) {
        for (Index start = 0; start < size; start += RUN) add_gram(start, std::min(RUN, size - start));
        for (Index i = 0; i < count; i++) {
            at(i, i) = 1 + at(i, i) * (1 + ridge * std::numeric_limits<real>::epsilon());
            for (Index j = 0; j <= i; j++) {
                for (Index k = 0; k < j; k++) at(i, j) -= at(i, k) * at(j, k);
                at(i, j) = j < i ? at(i, j) / at(j, j) : std::sqrt(at(i, i));
            }
        }
    }

    void operator()(const real *residual, real *__restrict z) {
        for (Index i = 0; i < size; i++) z[i] = residual[i] * inverse[i];
        if (!count) return;
        for (Index i = 0; i < count; i++) {
            shares[i] = dot(vectors + i * size, z, size);
            for (Index k = 0; k < i; k++) shares[i] -= at(i, k) * shares[k];
            shares[i] /= at(i, i);
        }
        std::copy_n(residual, size, z);
        for (Index i = count - 1; i >= 0; i--) {
            for (Index k = i + 1; k < count; k++) shares[i] -= at(k, i) * shares[k];
            shares[i] /= at(i, i);
            add_multiple<real>(z, -shares[i], vectors + i * size, size);
        }
        for (Index i = 0; i < size; i++) z[i] *= inverse[i];
    }

  private:
    static constexpr Index RUN = 2048, ROWS = 4, COLUMNS = VECTOR_BYTES == 64 ? 4 : 2;
    const real *inverse, *vectors;
    const Index count, size;
    std::vector<double> factor, shares;  // Cholesky's, of I + U diag(inverse) Uᵀ

    double &at(Index i, Index j) { return factor[i * count + j]; }

    // The lower triangle, for a run of entries that stays in the cache.
    void add_gram(Index start, Index length) {
        constexpr int W = WIDTH<real>;
        const auto vector = [&](Index i) { return vectors + std::min(i, count - 1) * size + start; };
        for (Index i = 0; i < count; i += ROWS) {
            alignas(64) real scaled[ROWS][RUN];
            for (Index a = 0; a < ROWS; a++)
                for (Index k = 0; k < length; k++) scaled[a][k] = vector(i + a)[k] * inverse[start + k];
            for (Index j = 0; j < std::min(i + ROWS, count); j += COLUMNS) {
                Wide<real> sums[ROWS][COLUMNS] = {};
                for (Index k = 0; k + W <= length; k += W)
                    UNROLL for (Index b = 0; b < COLUMNS; b++) {
                        const Wide<real> other = load<W>(vector(j + b) + k);
                        UNROLL for (Index a = 0; a < ROWS; a++) sums[a][b] += load<W>(scaled[a] + k) * other;
                    }
                UNROLL for (Index a = 0; a < ROWS; a++)
                    UNROLL for (Index b = 0; b < COLUMNS; b++) {
                        if (i + a >= count || j + b >= count) continue;
                        real sum = total_of<real>(sums[a][b]);
                        for (Index k = length / W * W; k < length; k++) sum += scaled[a][k] * vector(j + b)[k];
                        at(i + a, j + b) += sum;
                    }
            }
        }
    }
};
