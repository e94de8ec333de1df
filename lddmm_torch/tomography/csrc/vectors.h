/* Linear interpolation and its transpose on vectors of neighboring rays.
 *
 * Such rays read neighboring cells, so a load and a shuffle replace a gather, which is many times slower. */

#define WIDTH (VECTOR_BYTES * 8 / BITS)
#define Vector NAME(Vector)
#define Index NAME(Index)
#define Cells NAME(Cells)
#define Comb NAME(Comb)
#define AT(pointer) (*(Vector *)(pointer))
#define CONVERT __builtin_convertvector
typedef real Vector __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));
typedef integer Index __attribute__((vector_size(VECTOR_BYTES)));
typedef int32_t Cells __attribute__((vector_size(4 * WIDTH)));

/* first, first + 1, ... */
TARGET INLINE Vector NAME(ramp)(int first) {
    static const real counts[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return AT(counts) + (real)first;
}

TARGET INLINE Vector NAME(choose)(Index mask, Vector yes, Vector no) {
    return (Vector)((mask & (Index)yes) | (~mask & (Index)no));
}

/* NaN becomes `low`. */
TARGET INLINE Vector NAME(clamp)(Vector x, real low, real high) {
    const Vector zero = {0};
    x = NAME(choose)((Index)(x > low), x, low - zero);
    return NAME(choose)((Index)(x < high), x, high - zero);
}

/* max(0, 1 - |x|) */
TARGET INLINE Vector NAME(hat)(Vector x) {
    const Vector zero = {0}, height = 1 - (Vector)((Index)x & ~(Index)-zero);
    return (Vector)((Index)height & (Index)(height > 0));
}

/* Element `index`, modulo 2 WIDTH, of the two vectors in a row. */
TARGET INLINE Vector NAME(shuffle)(Vector first, Vector second, Index index) {
#if defined(__clang__) || VECTOR_BYTES == 16
    const union { Vector vectors[2]; real values[2 * WIDTH]; } both = {{first, second}};
    for (int lane = 0; lane < WIDTH; lane++) first[lane] = both.values[index[lane] & (2 * WIDTH - 1)];
    return first;
#else
    return __builtin_shuffle(first, second, index);
#endif
}

/* Read (1 - part) a + part b at `cells` and at the cells after them. The cells must rise or fall from lane to lane,
 * but for rounding by one. The arrays must be readable from one before the least cell to SLACK beyond the greatest. */
TARGET INLINE void NAME(look_up)(const real *a, const real *b, real part, Cells cells, Vector *here, Vector *next) {
    const int lowest = least(cells[0], cells[WIDTH - 1]) - 1, highest = most(cells[0], cells[WIDTH - 1]) + 1;
    int from = lowest;
    do {
        Vector first = AT(a + from), second = AT(a + from + WIDTH);
        if (b) first += part * (AT(b + from) - first), second += part * (AT(b + from + WIDTH) - second);
        const Index index = CONVERT(cells - from, Index);
        const Vector found = NAME(shuffle)(first, second, index), after = NAME(shuffle)(first, second, index + 1);
        if (from == lowest) *here = found, *next = after;
        else *here = NAME(choose)(index >= 0, found, *here), *next = NAME(choose)(index >= 0, after, *next);
    } while (__builtin_expect((from += 2 * WIDTH - 1) <= highest, 0));
}

/* (1 - part) a + part b, or a alone if b is NULL, at the positions x ≥ 1. */
TARGET INLINE Vector NAME(interpolate)(const real *a, const real *b, real part, Vector x) {
    const Cells cells = CONVERT(x, Cells);
    Vector here = {0}, next = {0};
    NAME(look_up)(a, b, part, cells, &here, &next);
    return here + (x - CONVERT(cells, Vector)) * (next - here);
}

/* `count` rays at the positions first + r * step. At most `taps` of them come within one cell of any point. */
typedef struct {
    real first, step, inverse, reach;
    int count, taps;
} Comb;

TARGET INLINE Comb NAME(comb)(real first, real step, int count) {
    const real inverse = 1 / (fabs(step) < 1e-20 ? (real)1e-20 : step), reach = fabs(inverse);
    /* Rounding must not cost two more taps where the step is 1. */
    const real taps = 2 * reach * (real)(1 - (BITS == 32 ? 3e-7 : 1e-15));
    return (Comb){first, step, inverse, reach, count, taps < count ? (int)taps + 1 : count};
}

/* The transpose of `interpolate`: what the rays add to the cells from `cell` on. `values` needs SLACK zeros in front,
 * and `count` + SLACK behind. */
TARGET INLINE Vector NAME(spread)(const real *values, Comb comb, int cell) {
    const Vector offset = NAME(ramp)(cell) - comb.first;
    const Cells rays = CONVERT(NAME(clamp)(offset * comb.inverse - comb.reach + 1, 0, comb.count), Cells);
    Vector distance = CONVERT(rays, Vector) * comb.step - offset, total = {0}, here = {0}, next = {0};
    for (int tap = 0; tap < comb.taps; tap += 2, distance += 2 * comb.step) {
        NAME(look_up)(values + tap, NULL, 0, rays, &here, &next);
        total += NAME(hat)(distance) * here + NAME(hat)(distance + comb.step) * next;
    }
    return total;
}
