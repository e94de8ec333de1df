// The inverse of a diagonal plus Σ u uᵀ, as in optim/recycling.py.
#pragma once
#include "team.h"

// The entries are cut into parts whose number does not depend on the threads, and so the results do not either.
template <class real> class Preconditioner {
  public:
    // `inverse` is that of the diagonal, and `vectors` are `count` rows of `size`.
    Preconditioner(const Team &team, const real *inverse, const real *vectors, Index count, Index size, double ridge)
        : team(team), inverse(inverse), vectors(vectors), count(count), size(size), factor(count * count),
          shares(count), partial(PARTS * count * count) {
        in_parts(count * count / 16, [&](Index part, Index begin, Index end) {
            for (Index start = begin; start < end; start += RUN)
                add_gram(start, std::min(RUN, end - start), sums_of(part));
        });
        for (Index i = 0; i < count; i++)
            for (Index j = 0; j <= i; j++) {
                at(i, j) = total(i * count + j);
                if (i == j) at(i, i) = 1 + at(i, i) * (1 + ridge * std::numeric_limits<real>::epsilon());
                for (Index k = 0; k < j; k++) at(i, j) -= at(i, k) * at(j, k);
                at(i, j) = j < i ? at(i, j) / at(j, j) : std::sqrt(at(i, i));
            }
    }

    void operator()(const real *residual, real *z) {
        in_parts(count / 4, [&](Index part, Index begin, Index end) {
            for (Index i = begin; i < end; i++) z[i] = residual[i] * inverse[i];
            for (Index k = 0; k < count; k++)
                sums_of(part)[k] = dot(vectors + k * size + begin, z + begin, end - begin);
        });
        for (Index i = 0; i < count; i++) {
            shares[i] = total(i);
            for (Index k = 0; k < i; k++) shares[i] -= at(i, k) * shares[k];
            shares[i] /= at(i, i);
        }
        for (Index i = count - 1; i >= 0; i--) {
            for (Index k = i + 1; k < count; k++) shares[i] -= at(k, i) * shares[k];
            shares[i] /= at(i, i);
        }
        in_parts(count / 4, [&](Index, Index begin, Index end) {
            for (Index first = 0; first < count; first += 4) subtract_four(first, z, begin, end);
        });
    }

  private:
    static constexpr Index PARTS = 4, RUN = 1280, ROWS = 4, COLUMNS = VECTOR_BYTES == 64 ? 4 : 2;
    const Team team;
    const real *inverse, *vectors;
    const Index count, size;
    std::vector<double> factor, shares, partial;  // `factor` is Cholesky's, of I + U diag(inverse) Uᵀ

    double &at(Index i, Index j) { return factor[i * count + j]; }
    double *sums_of(Index part) { return partial.data() + part * count * count; }

    double total(Index entry) {
        double sum = 0;
        for (Index part = 0; part < PARTS; part++) sum += sums_of(part)[entry];
        return sum;
    }

    template <class Work> void in_parts(Index cycles, Work work) {
        const Index length = round_up(size / PARTS + 1, 16);
        team.run(PARTS, cycles * size, [&](Index part, Index) {
            work(part, std::min(part * length, size), std::min((part + 1) * length, size));
        });
    }

    void subtract_four(Index first, real *__restrict z, Index begin, Index end) const {
        const real *u[4];
        real c[4];
        for (Index k = 0; k < 4; k++)
            u[k] = vectors + std::min(first + k, count - 1) * size, c[k] = first + k < count ? shares[first + k] : 0;
        for (Index i = begin; i < end; i++)
            z[i] -= inverse[i] * (c[0] * u[0][i] + c[1] * u[1][i] + c[2] * u[2][i] + c[3] * u[3][i]);
    }

    // The lower triangle, for a run of entries that stays in the cache.
    void add_gram(Index start, Index length, double *gram) const {
        constexpr int W = WIDTH<real>;
        const auto vector = [&](Index i) { return vectors + std::min(i, count - 1) * size + start; };
        for (Index i = 0; i < count; i += ROWS) {
            alignas(64) real scaled[ROWS][RUN];
            for (Index a = 0; a < ROWS; a++)
                for (Index k = 0; k < length; k++) scaled[a][k] = vector(i + a)[k] * inverse[start + k];
            for (Index j = 0; j < std::min(i + ROWS, count); j += COLUMNS) {
                Wide<real> sums[ROWS][COLUMNS] = {};
                for (Index k = 0; k + W <= length; k += W)
                    for (Index b = 0; b < COLUMNS; b++) {
                        const Wide<real> other = load<W>(vector(j + b) + k);
                        for (Index a = 0; a < ROWS; a++) sums[a][b] += load<W>(scaled[a] + k) * other;
                    }
                for (Index a = 0; a < ROWS; a++)
                    for (Index b = 0; b < COLUMNS; b++) {
                        if (i + a >= count || j + b >= count) continue;
                        real sum = total_of<real>(sums[a][b]);
                        for (Index k = length / W * W; k < length; k++) sum += scaled[a][k] * vector(j + b)[k];
                        gram[(i + a) * count + j + b] += sum;
                    }
            }
        }
    }
};
