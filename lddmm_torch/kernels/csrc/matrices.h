// Small banded matrices that act on one axis of an array. Rows of arrays are padded to whole vectors.
#pragma once
#include "numbers.h"

struct Range {
    Index begin, end;
};

template <class real> struct Matrix {
    Index rows = 0, columns = 0, pitch = 0;
    Buffer<real> entries;
    std::vector<Range> bands;  // each row's columns that may not be zero

    Matrix() = default;
    template <class Entry>
    Matrix(Index rows, Index columns, Entry entry)
        : rows(rows), columns(columns), pitch(pitch_of<real>(columns)), entries(rows * pitch), bands(rows) {
        for (Index row = 0; row < rows; row++) {
            real *values = entries + row * pitch;
            for (Index column = 0; column < columns; column++) values[column] = entry(row, column);
            Range &band = bands[row] = {0, columns};
            while (band.end > 1 && values[band.end - 1] == 0) band.end--;
            while (band.begin < band.end - 1 && values[band.begin] == 0) band.begin++;
        }
    }

    const real *operator[](Index row) const { return entries + row * pitch; }

    Range band(Index first, Index count) const {
        Range all = bands[first];
        for (Index row = first + 1; row < std::min(first + count, rows); row++)
            all = {std::min(all.begin, bands[row].begin), std::max(all.end, bands[row].end)};
        return all;
    }
};

// ROWS rows and one vector of c = a b. `b` and `c` have the same pitch.
template <int ROWS, class real>
INLINE void tile(const real *a, Index a_pitch, const real *b, real *c, Index pitch, Range inner) {
    Wide<real> sums[ROWS] = {};
    for (Index k = inner.begin; k < inner.end; k++) {
        const Wide<real> factor = load<WIDTH<real>>(b + k * pitch);
        for (int row = 0; row < ROWS; row++) sums[row] += a[row * a_pitch + k] * factor;
    }
    for (int row = 0; row < ROWS; row++) store<WIDTH<real>>(c + row * pitch, sums[row]);
}

// Call work(first row, height) on blocks of `rows`, with the height as a compile-time constant.
template <class Work> INLINE void in_blocks(Range rows, const Work &work) {
    Index row = rows.begin;
    for (; row + 8 <= rows.end; row += 8) work(row, std::integral_constant<int, 8>());
    for (; row + 4 <= rows.end; row += 4) work(row, std::integral_constant<int, 4>());
    for (; row < rows.end; row++) work(row, std::integral_constant<int, 1>());
}

// A linear map along one axis, with its transpose.
template <class real> class Axis {
    Matrix<real> both[2];

  public:
    Axis() = default;
    template <class Entry>
    Axis(Index rows, Index columns, Entry entry)
        : both{{rows, columns, entry}, {columns, rows, [&](Index row, Index column) { return entry(column, row); }}} {}

    // From row-major entries.
    static Axis of(Index rows, Index columns, const void *entries) {
        const real *values = static_cast<const real *>(entries);
        return {rows, columns, [=](Index r, Index c) { return values[r * columns + c]; }};
    }

    const Matrix<real> &matrix(bool transposed = false) const { return both[transposed]; }

    // Mix the rows of `in`, each `pitch` long, into those of `out`. Only the columns in `part` are touched.
    void mix_rows(bool transposed, const real *in, real *out, Index pitch, Range part) const {
        const Matrix<real> &m = both[transposed];
        in_blocks({0, m.rows}, [&](Index row, auto height) {
            const Range inner = m.band(row, height);
            for (Index column = part.begin; column < part.end; column += WIDTH<real>)
                tile<height>(m[row], m.pitch, in + column, out + row * pitch + column, pitch, inner);
        });
    }

    // Map each of the `rows` of `in`, which are `in_pitch` apart, to a padded row of `out`.
    void map_rows(bool transposed, const real *in, Index in_pitch, real *out, Range rows) const {
        const Matrix<real> &m = both[transposed], &flipped = both[!transposed];
        for (Index column = 0; column < m.rows; column += WIDTH<real>) {
            const Range inner = m.band(column, WIDTH<real>);
            in_blocks(rows, [&](Index row, auto height) {
                real *to = out + row * flipped.pitch + column;
                tile<height>(in + row * in_pitch, in_pitch, flipped[0] + column, to, flipped.pitch, inner);
            });
        }
    }
};
