"""Joseph's method, as in tomography/rays.py: a ray a lane, traced in the kernel from its view's vectors."""

import math

import triton.language as tl
from torch import Tensor

from lddmm_torch.kernels.gpu.lanes import box, kernel, launch, own_lanes, three


def project(images: Tensor, sinograms: Tensor, frames: Tensor, axes: Tensor, divergent: bool, adjoint: bool) -> None:
    """Fill `sinograms` (B, views, *detector) from `images` (B, *shape), or with `adjoint` add to the images.

    In float64, `frames` (items, views, d + 1, d) hold each view's source, first bin and steps from bin to bin, and
    `axes` (2, d) the pixel's sides, and the factors that settle which axis is a ray's steepest.
    """
    detector = sinograms.shape[2:]
    layout = len(images) // len(frames), frames.shape[1], math.prod(detector), detector[-1], *three(images.shape[1:])
    arrays = images, sinograms, frames, axes
    launch(_joseph, len(images), sinograms[0].numel(), *arrays, *layout, int(divergent), images.ndim - 1, adjoint)


@kernel
def _joseph(
    lanes: tl.tensor, count: tl.tensor, images: tl.tensor, sinograms: tl.tensor, frames: tl.tensor, axes: tl.tensor,
    share: tl.tensor, views: tl.tensor, bins: tl.tensor, columns: tl.tensor,
    depth: tl.tensor, height: tl.tensor, width: tl.tensor, divergent: tl.tensor,
    D: tl.constexpr, ADJOINT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    item, ray, live = own_lanes(lanes, count, BLOCK)
    sizes, strides, cells = box(depth, height, width, D)
    real = images.dtype.element_ty
    frame = frames + (item // share * views + ray // bins) * (D * D + D)
    row, column = (ray % bins // columns).to(tl.float64), (ray % columns).to(tl.float64)

    # Each ray gets the axes in an order of its own: its steepest first.
    order, squares = (), tl.zeros((BLOCK,), tl.float64)
    for axis in tl.static_range(D):
        point = tl.load(frame + (D + axis), live, 0.0) + column * tl.load(frame + (D * D + axis), live, 0.0)
        if D == 3:
            point += row * tl.load(frame + (2 * D + axis), live, 0.0)
        source = tl.load(frame + axis, live, 1.0)
        direction = tl.where(divergent != 0, point - source, source)
        physical = direction * tl.load(axes + axis)
        squares += physical * physical
        own = (tl.abs(direction) * tl.load(axes + (D + axis)), point, direction, sizes[axis], strides[axis])
        if axis == 0:
            main = own
        else:
            steeper, lesser = (), ()
            for part in tl.static_range(5):
                steeper += (tl.where(own[0] > main[0], own[part], main[part]),)
                lesser += (tl.where(own[0] > main[0], main[part], own[part]),)
            main = steeper
            order += (lesser,)
    length = (tl.sqrt(squares) / tl.abs(main[2])).to(real)

    # The ray lies in the image between the planes `first` and `stop`.
    lines, first, stop = (), tl.zeros((BLOCK,), tl.float64), main[3].to(tl.float64)
    for other in tl.static_range(D - 1):
        slope = order[other][2] / main[2]
        start = order[other][1] - main[1] * slope
        safe = tl.where(tl.abs(slope) < 1e-30, 1e-30, slope)
        near, far = (-1 - start) / safe, (order[other][3] - start) / safe
        first = tl.maximum(first, tl.floor(tl.minimum(near, far)) + 1)
        stop = tl.minimum(stop, tl.ceil(tl.maximum(near, far)))
        lines += ((start.to(real), slope.to(real), order[other][3], order[other][4]),)
    hits = live & (first < stop)
    begin, end = tl.where(hits, first, 2**30).to(tl.int32), tl.where(hits, stop, 0).to(tl.int32)

    image, entry = images + item * cells, sinograms + (item * count + ray)
    total = tl.load(entry, live, 0.0) * length if ADJOINT else tl.zeros((BLOCK,), real)
    plane, last = tl.min(begin, 0), tl.max(end, 0)
    while plane < last:
        taps = ((image + plane * main[4], (plane >= begin) & (plane < end), total if ADJOINT else 1),)
        for other in tl.static_range(D - 1):
            position = lines[other][0] + plane * lines[other][1]
            below = tl.floor(position)
            cell, fraction, finer = below.to(tl.int32), position - below, ()
            lower, upper = (cell >= 0) & (cell < lines[other][2]), (cell >= -1) & (cell < lines[other][2] - 1)
            for tap in tl.static_range(2**other):
                at = taps[tap][0] + cell * lines[other][3]
                finer += ((at, taps[tap][1] & lower, taps[tap][2] * (1 - fraction)),)
                finer += ((at + lines[other][3], taps[tap][1] & upper, taps[tap][2] * fraction),)
            taps = finer
        for tap in tl.static_range(2 ** (D - 1)):
            if ADJOINT:
                tl.atomic_add(taps[tap][0], taps[tap][2], taps[tap][1], sem="relaxed")
            else:
                total += taps[tap][2] * tl.load(taps[tap][0], taps[tap][1], 0.0)
        plane += 1
    if not ADJOINT:
        tl.store(entry, total * length, live)
