"""The cells that a B-spline of degree 1, 2 or 3 weighs at a point, and sums over them.

`taps[axis][tap]` is a cell's offset, its weight, and the weight's slope.
"""

import triton
import triton.language as tl


@triton.jit
def border_taps(
    point: tl.tuple, scale: tl.tuple, offset: tl.tuple, sizes: tl.tuple, strides: tl.tuple, D: tl.constexpr
) -> tuple:
    """Multilinear at the index scale · point + offset, and constant past the outer cells' centres."""
    taps = ()
    for axis in tl.static_range(D):
        index, last = point[axis] * scale[axis] + offset[axis], sizes[axis] - 1
        clamped = tl.where(index > 0, tl.where(index < last, index, last), 0)
        cell = tl.minimum(clamped.to(tl.int32), last)
        fraction, slope = clamped - cell, tl.where((index > 0) & (index < last), scale[axis], 0)
        upper = tl.minimum(cell + 1, last) * strides[axis]
        taps += (((cell * strides[axis], 1 - fraction, -slope), (upper, fraction, slope)),)
    return taps


@triton.jit
def spline_taps(point: tl.tuple, sizes: tl.tuple, strides: tl.tuple, D: tl.constexpr, DEGREE: tl.constexpr) -> tuple:
    """Zero outside the array. A point that is NaN gives such weights to cells within it."""
    taps = ()
    for axis in tl.static_range(D):
        index = tl.where(point[axis] < -3, -3, tl.where(point[axis] > sizes[axis] + 2, sizes[axis] + 2, point[axis]))
        if DEGREE == 2:
            index += 0.5
        below = tl.floor(tl.where(index == index, index, 0))
        t = index - below
        s = 1 - t
        if DEGREE == 1:
            weights, slopes = (s, t), (0 * t - 1, 0 * t + 1)
        elif DEGREE == 2:
            weights, slopes = (s * s / 2, 0.5 + s * t, t * t / 2), (-s, s - t, t)
        else:
            weights = (s * s * s / 6, (4 + t * t * (3 * t - 6)) / 6, (4 + s * s * (3 * s - 6)) / 6, t * t * t / 6)
            slopes = (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2)
        along, first = (), below.to(tl.int32) - DEGREE // 2
        for tap in tl.static_range(DEGREE + 1):
            cell = first + tap
            inside = (cell >= 0) & (cell < sizes[axis])
            along += (
                (
                    tl.where(inside, cell, 0) * strides[axis],
                    tl.where(inside, weights[tap], 0),
                    tl.where(inside, slopes[tap], 0),
                ),
            )
        taps += (along,)
    return taps


@triton.jit
def gather(
    array: tl.tensor, taps: tl.tuple, live: tl.tensor, D: tl.constexpr, DEGREE: tl.constexpr, SLOPES: tl.constexpr
) -> tuple:
    """The spline's value, and its slopes along the D axes if they are asked for."""
    zero = tl.zeros(live.shape, array.dtype.element_ty)
    value, by_z, by_y, by_x = zero, zero, zero, zero
    for i in tl.static_range(DEGREE + 1 if D == 3 else 1):
        plane = array + taps[0][i][0] if D == 3 else array
        sheet, sheet_y, sheet_x = zero, zero, zero
        for j in tl.static_range(DEGREE + 1):
            row, line, line_x = plane + taps[D - 2][j][0], zero, zero
            for k in tl.static_range(DEGREE + 1):
                entry = tl.load(row + taps[D - 1][k][0], live, 0.0)
                line += taps[D - 1][k][1] * entry
                if SLOPES:
                    line_x += taps[D - 1][k][2] * entry
            sheet += taps[D - 2][j][1] * line
            if SLOPES:
                sheet_y += taps[D - 2][j][2] * line
                sheet_x += taps[D - 2][j][1] * line_x
        if D == 3:
            value += taps[0][i][1] * sheet
            if SLOPES:
                by_z += taps[0][i][2] * sheet
                by_y += taps[0][i][1] * sheet_y
                by_x += taps[0][i][1] * sheet_x
    slopes = (sheet_y, sheet_x)
    if D == 3:
        sheet, slopes = value, (by_z, by_y, by_x)
    return sheet, slopes


@triton.jit
def scatter(
    array: tl.tensor,
    taps: tl.tuple,
    live: tl.tensor,
    amount: tl.tensor,
    shift: tl.tuple,
    D: tl.constexpr,
    DEGREE: tl.constexpr,
) -> None:
    """Spread `amount` over the taps. With a `shift` of the point, spread the change of that."""
    for i in tl.static_range(DEGREE + 1 if D == 3 else 1):
        plane = array + taps[0][i][0] if D == 3 else array
        sheet = amount * taps[0][i][1] if D == 3 else amount
        for j in tl.static_range(DEGREE + 1):
            row, line = plane + taps[D - 2][j][0], sheet * taps[D - 2][j][1]
            if shift is not None:
                change = sheet * taps[D - 2][j][2] * shift[D - 2]
                if D == 3:
                    change += amount * taps[0][i][2] * shift[0] * taps[1][j][1]
            for k in tl.static_range(DEGREE + 1):
                if shift is None:
                    share = line * taps[D - 1][k][1]
                else:
                    share = change * taps[D - 1][k][1] + line * shift[D - 1] * taps[D - 1][k][2]
                tl.atomic_add(row + taps[D - 1][k][0], share, live & (share != 0), sem="relaxed")
