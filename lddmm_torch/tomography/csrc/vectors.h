/* Linear interpolation and its transpose on vectors of neighboring rays.
 *
 * Such rays read neighboring cells, so a load and a shuffle replace a gather, which is many times slower. With 16-byte
 * vectors there are so few lanes that each loads its own two cells. */

#define WIDTH (VECTOR_BYTES * 8 / BITS)
#define Vector NAME(Vector)
#define Index NAME(Index)
#define Cells NAME(Cells)
#define Comb NAME(Comb)
#define AT(pointer) (*(Vector *)(pointer))
#define CONVERT __builtin_convertvector
#define ALMOST_ONE (real)(1 - (BITS == 32 ? 3e-7 : 1e-15))
#undef INTRINSIC
#undef LEAST
#undef MOST
#if VECTOR_BYTES == 64
#define INTRINSIC(name) PASTE(_mm512_##name##_, X86_TYPE)
#elif VECTOR_BYTES == 32
#define INTRINSIC(name) PASTE(_mm256_##name##_, X86_TYPE)
#elif defined(__x86_64__)
#define INTRINSIC(name) PASTE(_mm_##name##_, X86_TYPE)
#endif
/* MOST gives b where a is NaN. */
#if defined(__x86_64__)
#define LEAST INTRINSIC(min)
#define MOST INTRINSIC(max)
#elif defined(__aarch64__)
#define LEAST PASTE(vminnmq_f, BITS)
#define MOST PASTE(vmaxnmq_f, BITS)
#else
#define LEAST(a, b) NAME(choose)((Index)((a) < (b)), a, b)
#define MOST(a, b) NAME(choose)((Index)((a) > (b)), a, b)
#endif
#ifdef __clang__
#define PICK __builtin_shufflevector
#else
#define PICK(a, b, ...) __builtin_shuffle(a, b, (integer __attribute__((vector_size(4 * sizeof(real))))){__VA_ARGS__})
#endif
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
    const Vector zero = {0}, above = MOST(x, low - zero);
    return LEAST(above, high - zero);
}

/* max(0, x) */
TARGET INLINE Vector NAME(positive)(Vector x) { return MOST(x, (Vector){0}); }

/* max(0, 1 - |x|) */
TARGET INLINE Vector NAME(hat)(Vector x) { return NAME(positive)(1 - (Vector)((Index)x & ~(Index)-(Vector){0})); }

#define WINDOW (2 * WIDTH - 2)
#if VECTOR_BYTES > 16
/* Element `index`, modulo 2 WIDTH, of the two vectors in a row. Clang has no portable way to say so. */
TARGET INLINE Vector NAME(shuffle)(Vector first, Vector second, Index index) {
#if VECTOR_BYTES == 64
    return INTRINSIC(permutex2var)(first, (__m512i)index, second);
#else
    /* AVX2 permutes 32-bit lanes, of which a double takes two. */
    const __m256i lanes = (__m256i)(BITS == 32 ? index : (index & 3) * (integer)0x200000002 + (integer)0x100000000);
    const Vector low = (Vector)_mm256_permutevar8x32_ps((__m256)first, lanes);
    const Vector high = (Vector)_mm256_permutevar8x32_ps((__m256)second, lanes);
    return INTRINSIC(blendv)(low, high, (Vector)(index << (BITS == 32 ? 28 : 61)));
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

/* The same for cells that lie from `from` to `from` + WINDOW, in any order. If `from` is known early, the loads need
 * not wait for the cells. */
TARGET INLINE void NAME(look_near)(const real *a, const real *b, real part, int from, Cells cells, Vector *here,
                                   Vector *next) {
    Vector first = AT(a + from), second = AT(a + from + WIDTH);
    if (b) first += part * (AT(b + from) - first), second += part * (AT(b + from + WIDTH) - second);
    const Index index = CONVERT(cells - from, Index);
    *here = NAME(shuffle)(first, second, index), *next = NAME(shuffle)(first, second, index + 1);
}

/* Whether positions that lie within `span` of each other fit in a window. */
TARGET INLINE int NAME(fits)(double span) { return fabs(span) < WINDOW - 2.1; }
#else
/* The values at `cells`, none of which is negative, and at the cells after them. */
TARGET INLINE void NAME(load_pairs)(const real *a, Cells cells, Vector *here, Vector *next) {
#if BITS == 32
    typedef double Pair __attribute__((aligned(4), may_alias));
    typedef double Pairs __attribute__((vector_size(16)));
    typedef uint64_t Halves __attribute__((vector_size(16)));
    /* Two moves out of the vector. Without the swap GCC takes movhlps, which waits for its register's last value. */
    const uint64_t low = ((Halves)cells)[0], high = ((Halves)PICK(cells, cells, 2, 3, 0, 1))[0];
    const Vector first = (Vector)(Pairs){*(const Pair *)(a + (uint32_t)low), *(const Pair *)(a + (low >> 32))};
    const Vector second = (Vector)(Pairs){*(const Pair *)(a + (uint32_t)high), *(const Pair *)(a + (high >> 32))};
    *here = PICK(first, second, 0, 2, 4, 6), *next = PICK(first, second, 1, 3, 5, 7);
#else
    *here = (Vector){a[cells[0]], a[cells[1]]}, *next = (Vector){a[cells[0] + 1], a[cells[1] + 1]};
#endif
}

TARGET INLINE void NAME(look_up)(const real *a, const real *b, real part, Cells cells, Vector *here, Vector *next) {
    NAME(load_pairs)(a, cells, here, next);
    if (!b) return;
    Vector other_here, other_next;
    NAME(load_pairs)(b, cells, &other_here, &other_next);
    *here += part * (other_here - *here), *next += part * (other_next - *next);
}

/* There are no windows here, so any cells will do. */
TARGET INLINE void NAME(look_near)(const real *a, const real *b, real part, int from, Cells cells, Vector *here,
                                   Vector *next) {
    (void)from;
    NAME(look_up)(a, b, part, cells, here, next);
}

TARGET INLINE int NAME(fits)(double span) { return (void)span, 1; }
#endif

/* For SLAB values of i, the cell before the one that holds start + i * slope, within `low` and `high`. */
TARGET INLINE void NAME(windows)(real start, real slope, real low, real high, int32_t *from) {
    for (int i = 0; i < SLAB; i += WIDTH) {
        const Cells cells = CONVERT(NAME(clamp)(start + NAME(ramp)(i) * slope, low, high), Cells) - 1;
        memcpy(from + i, &cells, sizeof cells);
    }
}

/* to[c][r] = from[r][c], or += with `add`. */
TARGET INLINE void NAME(transpose)(const real *from, int64_t from_pitch, real *to, int64_t to_pitch, int rows,
                                   int columns, const int add) {
    typedef real Four __attribute__((vector_size(4 * sizeof(real)), aligned(4), may_alias));
    for (int c = 0; c + 4 <= columns; c += 4)
        for (int r = 0; r + 4 <= rows; r += 4) {
            Four in[4], half[4];
            for (int k = 0; k < 4; k++) in[k] = *(const Four *)(from + (r + k) * from_pitch + c);
            for (int k = 0; k < 4; k += 2)
                half[k] = PICK(in[k], in[k + 1], 0, 4, 1, 5), half[k + 1] = PICK(in[k], in[k + 1], 2, 6, 3, 7);
            for (int k = 0; k < 4; k++) {
                Four *out = (Four *)(to + (c + k) * to_pitch + r), a = half[k / 2], b = half[k / 2 + 2];
                const Four column = k % 2 ? PICK(a, b, 2, 3, 6, 7) : PICK(a, b, 0, 1, 4, 5);
                if (add) *out += column;
                else *out = column;
            }
        }
    for (int r = columns % 4 ? 0 : rows & ~3; r < rows; r++)
        for (int c = r < (rows & ~3) ? columns & ~3 : 0; c < columns; c++)
            to[c * to_pitch + r] = from[r * from_pitch + c] + (add ? to[c * to_pitch + r] : 0);
}

/* (1 - part) a + part b, or a alone if b is NULL, at the positions x ≥ 1. `narrow` ones lie in the window `from`. */
TARGET INLINE Vector NAME(interpolate)(const real *a, const real *b, real part, Vector x, const int narrow, int from) {
    const Cells cells = CONVERT(x, Cells);
    Vector here = {0}, next = {0};
    if (narrow) NAME(look_near)(a, b, part, from, cells, &here, &next);
    else NAME(look_up)(a, b, part, cells, &here, &next);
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
    const real taps = 2 * reach * ALMOST_ONE;
    return (Comb){first, step, inverse, reach, count, taps < count ? (int)taps + 1 : count};
}

/* The transpose of `interpolate`: what the rays add to the cells from `cell` on. `values` needs SLACK zeros in front,
 * and `count` + SLACK behind. If `narrow`, the cells' first rays lie in the window `from`. */
TARGET INLINE Vector NAME(spread)(const real *values, Comb comb, int cell, const int narrow, int from) {
    const Vector offset = NAME(ramp)(cell) - comb.first;
    const Cells rays = CONVERT(NAME(clamp)(offset * comb.inverse - comb.reach + 1, 0, comb.count), Cells);
    Vector distance = CONVERT(rays, Vector) * comb.step - offset, total = {0}, here = {0}, next = {0};
    for (int tap = 0; tap < comb.taps; tap += 2, distance += 2 * comb.step) {
        if (narrow) NAME(look_near)(values + tap, NULL, 0, from, rays, &here, &next);
        else NAME(look_up)(values + tap, NULL, 0, rays, &here, &next);
        total += NAME(hat)(distance) * here + NAME(hat)(distance + comb.step) * next;
    }
    return total;
}
