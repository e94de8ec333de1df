// Vectors, and the dual numbers that differentiate every formula of this library in forward mode.
#pragma once
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

#define INLINE inline __attribute__((always_inline))

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

using Index = int64_t;

template <class real, int N> struct VectorOf {
    typedef real aligned __attribute__((vector_size(N * sizeof(real))));
    typedef real loose __attribute__((vector_size(N * sizeof(real)), aligned(sizeof(real))));
};
template <class real, int N> using Vector = typename VectorOf<real, N>::aligned;
template <class real> constexpr int WIDTH = VECTOR_BYTES / sizeof(real);
template <class real> using Wide = Vector<real, WIDTH<real>>;

template <int N, class real> INLINE Vector<real, N> load(const real *at) {
    return *reinterpret_cast<const typename VectorOf<real, N>::loose *>(at);
}
template <int N, class real> INLINE void store(real *at, Vector<real, N> values) {
    *reinterpret_cast<typename VectorOf<real, N>::loose *>(at) = values;
}

constexpr Index round_up(Index count, Index unit) { return (count + unit - 1) / unit * unit; }

// The room for a row of `count` numbers, in whole vectors.
template <class real> constexpr Index pitch_of(Index count) { return round_up(count, WIDTH<real>); }

// NaN becomes `low`, so the result is always safe as an index.
template <class real> INLINE real clamp(real x, real low, real high) {
    x = x > low ? x : low;
    return x < high ? x : high;
}

template <class real, int N = WIDTH<real>> INLINE real total_of(Vector<real, N> values) {
    if constexpr (N == 2) return values[0] + values[1];
    else {
        Vector<real, N / 2> halves[2];
        __builtin_memcpy(halves, &values, sizeof values);
        return total_of<real, N / 2>(halves[0] + halves[1]);
    }
}

template <class real> real dot(const real *a, const real *b, Index count) {
    constexpr int W = WIDTH<real>;
    constexpr Index RUN = 1024;  // longer sums would lose digits in single precision
    double total = 0;
    Index i = 0;
    while (i + 2 * W <= count) {
        Wide<real> even = {}, odd = {};
        for (const Index stop = std::min(count, i + RUN); i + 2 * W <= stop; i += 2 * W)
            even += load<W>(a + i) * load<W>(b + i), odd += load<W>(a + i + W) * load<W>(b + i + W);
        total += total_of<real>(even + odd);
    }
    for (; i < count; i++) total += a[i] * b[i];
    return total;
}

template <class real> void add_multiple(real *__restrict sum, real factor, const real *term, Index count) {
    for (Index i = 0; i < count; i++) sum[i] += factor * term[i];
}

// Aligned numbers that start as zeros.
template <class real> class Buffer {
    struct alignas(64) Line {
        real numbers[64 / sizeof(real)];
    };
    std::vector<Line> lines;

  public:
    explicit Buffer(Index count = 0) : lines(count * sizeof(real) / 64 + 1) {}
    operator real *() { return reinterpret_cast<real *>(lines.data()); }
    operator const real *() const { return reinterpret_cast<const real *>(lines.data()); }
};

// A value with its derivative along one direction, or along one for each lane of `Slope`.
template <class Value, class Slope> struct Dual {
    Value value;
    Slope slope;

    INLINE friend Dual operator+(Dual a, Dual b) { return {a.value + b.value, a.slope + b.slope}; }
    INLINE friend Dual operator*(Dual a, Dual b) { return {a.value * b.value, a.slope * b.value + a.value * b.slope}; }
    INLINE friend Dual operator/(Dual a, Dual b) {
        const Value inverse = 1 / b.value, quotient = a.value * inverse;
        return {quotient, (a.slope - quotient * b.slope) * inverse};
    }
    INLINE friend Dual operator+(Value a, Dual b) { return {a + b.value, b.slope}; }
    INLINE friend Dual operator*(Value a, Dual b) { return {a * b.value, a * b.slope}; }
};

// Sixteen directions hold one Runge–Kutta step in 3D, or all entries of an affine map.
template <class real> using Slopes = Vector<real, 16>;
template <class real> using Number = Dual<real, Slopes<real>>;

template <class real> INLINE Slopes<real> direction(int lane) {
    static const real one_among_zeros[32] = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1};
    return load<16>(one_among_zeros + 16 - lane);
}

// A value with its derivatives along N axes, for products whose factors depend on different axes.
template <class Value, int N> struct Jet {
    Value value;
    std::array<Value, N> slope;

    INLINE friend Jet operator+(Jet a, const Jet &b) {
        a.value += b.value;
        for (int axis = 0; axis < N; axis++) a.slope[axis] += b.slope[axis];
        return a;
    }
};

// The factor's axis becomes the first.
template <class Factor, class Value, int N>
INLINE Jet<Value, N + 1> operator*(Dual<Factor, Factor> factor, const Jet<Value, N> &jet) {
    Jet<Value, N + 1> product{factor.value * jet.value, {factor.slope * jet.value}};
    for (int axis = 0; axis < N; axis++) product.slope[axis + 1] = factor.value * jet.slope[axis];
    return product;
}

template <class Value, class real> INLINE Value between(Value low, Value high, real fraction) {
    return low + (high - low) * fraction;
}

// The fraction's axis becomes the first.
template <class Value, class real, int N>
INLINE Jet<Value, N + 1> between(const Jet<Value, N> &low, const Jet<Value, N> &high, Dual<real, real> fraction) {
    Jet<Value, N + 1> mixed{between(low.value, high.value, fraction.value),
                            {(high.value - low.value) * fraction.slope}};
    for (int axis = 0; axis < N; axis++)
        mixed.slope[axis + 1] = between(low.slope[axis], high.slope[axis], fraction.value);
    return mixed;
}
