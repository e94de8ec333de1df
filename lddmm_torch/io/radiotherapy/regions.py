"""Between outlines on planes and the share of each voxel that they enclose. All positions are voxel indices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from contourpy import contour_generator

_LINES_PER_ROW = 4  # on which a row of voxels is cut; along each line the enclosed length is exact
_ON_SLICE = 0.05  # in slices: how far rounded decimals may put a contour from the slice that it was drawn on
_BRIDGED_GAPS = 3  # between slices, a gap of up to so many usual ones is uneven spacing, and not empty space
_WITHIN = 0.99  # of a hole's area lies inside the outline around it; rounded decimals may put the rest outside


@dataclass(frozen=True, eq=False)
class Region:
    """`coverage`, from 0 to 1, of the box of voxels that starts at `corner`."""

    corner: tuple[int, ...]
    coverage: np.ndarray

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(slice(start, start + size) for start, size in zip(self.corner, self.coverage.shape, strict=True))

    def within(self, box: Sequence[slice]) -> np.ndarray:
        """The coverage of the voxels of another box."""
        low, high = np.transpose([(part.start, part.stop) for part in box])
        start = np.maximum(low, self.corner)
        end = np.minimum(high, np.add(self.corner, self.coverage.shape)).clip(start)
        coverage = np.zeros(high - low, np.float32)
        shared = self.coverage[*map(slice, start - self.corner, end - self.corner)]
        coverage[*map(slice, start - low, end - low)] = shared
        return coverage


def union(regions: Sequence[Region]) -> Region:
    """Each voxel's largest coverage."""
    low = np.min([region.corner for region in regions], 0)
    high = np.max([np.add(region.corner, region.coverage.shape) for region in regions], 0)
    return Region(tuple(low.tolist()), reduce(np.maximum, (one.within([*map(slice, low, high)]) for one in regions)))


def _slabs(planes: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """(planes, 2): the range that each of a structure's planes stands for; its slice, unless they have another spacing.

    Spacings count in the `slices` that were scanned, so a structure on each of them has no gaps.
    """
    from scipy.interpolate import make_interp_spline  # which `import lddmm_torch` does not wait for

    counts = np.arange(len(slices))
    planes = make_interp_spline(slices, counts, k=1)(planes)
    planes = np.where(np.abs(planes - planes.round()) < _ON_SLICE, planes.round(), planes)
    gaps = np.diff(planes)
    if len(gaps) < 2:
        usual = widest = gaps.min(initial=1.0)
    elif np.any(planes % 1):
        usual = np.median(gaps)
        widest = _BRIDGED_GAPS * usual
    else:
        usual = widest = gaps.min() if np.mean(gaps == gaps.min()) > 0.5 else 1.0
    reach = np.concatenate([[usual], np.where(gaps <= widest, gaps, usual), [usual]]) / 2
    return make_interp_spline(counts, slices, k=1)(np.stack([planes - reach[:-1], planes + reach[1:]], 1))


def fill(
    outlines: Sequence[np.ndarray],
    axis: int,
    shape: Sequence[int],
    slices: np.ndarray | None = None,
    is_xor: bool = False,
) -> Region:
    """The voxels of an image of `shape` inside closed outlines (N, 3), which lie in planes across `axis`.

    An outline within another is a hole, and outlines that cross unite; with `is_xor`, their overlap is a hole too.
    `slices` are the places along `axis` of the slices that were scanned, if those are not the voxels'.
    """
    places = np.array([outline[:, axis].mean() for outline in outlines])
    order = places.argsort()
    groups = np.split(order, np.flatnonzero(np.diff(places[order]) > _ON_SLICE) + 1)
    planes = np.array([places[group].mean() for group in groups])
    slabs = _slabs(planes, np.arange(2.0) if slices is None else slices)
    points = np.concatenate(outlines)
    points[:, axis] = np.resize(slabs[[0, -1], [0, 1]], len(points))
    corner, end = _box(points, shape)
    coverage = np.zeros(end - corner, np.float32)
    layers = np.moveaxis(coverage, axis, 0)
    edges = np.arange(corner[axis], end[axis] + 1) - 0.5
    for slab, group in zip(slabs, groups, strict=True):
        shares = np.diff(edges.clip(*slab))
        if coverage.size and shares.any():
            polygons = [np.delete(outlines[index] - corner, axis, 1) for index in group]
            area = (_enclosed if is_xor else _united)(polygons, *layers.shape[1:])
            for layer in np.flatnonzero(shares):
                layers[layer] += shares[layer] * area
    return Region(tuple(corner.tolist()), coverage)


def _box(points: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The first voxel that the points reach, and the one past the last."""
    return np.clip([np.floor(points.min(0) + 0.5), np.ceil(points.max(0) + 0.5)], 0, shape).astype(int)


def _united(polygons: Sequence[np.ndarray], rows: int, columns: int) -> np.ndarray:
    """Each distinct polygon, the largest first, is cut out if it lies within what is there already, and else added."""
    parts = []
    for polygon in {np.unique(polygon, axis=0).tobytes(): polygon for polygon in polygons}.values():
        low, high = _box(polygon, (rows, columns))
        parts.append((tuple(map(slice, low, high)), _enclosed([polygon - low], *high - low)))
    area = np.zeros((rows, columns))
    for box, part in sorted(parts, key=lambda entry: -entry[1].sum()):
        is_hole = np.minimum(area[box], part).sum() > _WITHIN * part.sum()
        area[box] = (area[box] + (-part if is_hole else part)).clip(0, 1)
    return area


def _enclosed(polygons: Sequence[np.ndarray], rows: int, columns: int) -> np.ndarray:
    """The share of each pixel that lies within an odd number of polygons (N, 2).

    The fills of scikit-image and matplotlib test every pixel against every edge, and know no part of a pixel.
    """
    scale = np.array([_LINES_PER_ROW, 1])
    start = (np.concatenate(polygons) + 0.5) * scale - (0.5, 0)
    end = (np.concatenate([np.roll(polygon, -1, 0) for polygon in polygons]) + 0.5) * scale - (0.5, 0)
    first, last = np.ceil(np.sort([start[:, 0], end[:, 0]], 0)).clip(0, rows * _LINES_PER_ROW).astype(int)
    counts = last - first
    edge = np.repeat(np.arange(len(start)), counts)
    line = first[edge] + np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
    (y0, x0), (y1, x1) = start[edge].T, end[edge].T
    crossing = (x0 + (line - y0) / (y1 - y0) * (x1 - x0)).clip(0, columns)

    # Each line crosses an even number of edges, so in sorted order they enter and leave in turn.
    order = np.lexsort((crossing, line))
    sign = np.resize([1.0, -1.0], len(order))
    column, fraction = np.divmod(crossing[order], 1)
    row = line[order] // _LINES_PER_ROW
    steps = np.zeros((rows, columns + 2))
    np.add.at(steps, (row, column.astype(int)), sign * (1 - fraction))
    np.add.at(steps, (row, column.astype(int) + 1), sign * fraction)
    return (steps.cumsum(1)[:, :columns] / _LINES_PER_ROW).clip(0, 1)


def trace(region: Region, axis: int) -> Iterator[np.ndarray]:
    """The outlines (N, 3) of a region on each slice along `axis`, where it covers half a voxel."""
    peak = float(region.coverage.max(initial=0))
    level = 0.5 if peak > 0.5 else peak / 2  # a structure thinner than a voxel must not vanish
    for index, layer in enumerate(np.moveaxis(region.coverage, axis, 0)):
        inside = layer > level
        if not inside.any():
            continue
        rows, columns = np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0))
        # With a rim of zeros, every line closes.
        window = np.pad(layer, 1)[rows[0] : rows[-1] + 3, columns[0] : columns[-1] + 3]
        for line in contour_generator(z=window, line_type="Separate").lines(level):
            in_plane = np.asarray(line)[:-1, ::-1] + (rows[0] - 1, columns[0] - 1)
            yield np.insert(in_plane, axis, index, 1) + region.corner
