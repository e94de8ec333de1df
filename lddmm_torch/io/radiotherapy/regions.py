"""Between outlines on planes and the share of each voxel that they enclose. All positions are voxel indices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from contourpy import contour_generator

_LINES_PER_ROW = 4  # on which a row of voxels is cut; along each line the enclosed length is exact
_ON_SLICE = 0.05  # in slices: how far rounded decimals may put a contour from the slice that it was drawn on
_BRIDGED_GAPS = 3  # between slices, a gap of up to so many usual ones is uneven spacing, and not empty space


@dataclass(frozen=True, eq=False)
class Region:
    """`coverage`, from 0 to 1, of the box of voxels that starts at `corner`."""

    corner: tuple[int, ...]
    coverage: np.ndarray

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(slice(start, start + size) for start, size in zip(self.corner, self.coverage.shape, strict=True))


def plane_of(outline: np.ndarray, axis: int) -> float:
    """Where an outline (N, 3) lies along `axis`, rounded so that the outlines of one plane agree."""
    place = float(outline[:, axis].mean())
    return float(round(place)) if abs(place - round(place)) < _ON_SLICE else round(place, 2)


def slabs_of(planes: Sequence[float]) -> dict[float, tuple[float, float]]:
    """The range that each plane of a structure set stands for: its slice, unless the set has another spacing."""
    ordered = np.unique(planes)
    gaps = np.diff(ordered)
    if len(gaps) < 2:
        usual = widest = 1.0
    elif np.any(ordered % 1):
        usual = float(np.median(gaps))
        widest = _BRIDGED_GAPS * usual
    else:
        usual = widest = float(gaps.min()) if np.mean(gaps == gaps.min()) > 0.5 else 1.0
    reach = np.concatenate([[usual], np.where(gaps <= widest, gaps, usual), [usual]]) / 2
    return {plane: (plane - reach[i], plane + reach[i + 1]) for i, plane in enumerate(ordered.tolist())}


def fill(
    outlines: Sequence[np.ndarray], axis: int, slabs: Mapping[float, tuple[float, float]], shape: Sequence[int]
) -> Region:
    """The voxels of an image of `shape` inside closed outlines. An outline within another one is a hole."""
    by_plane: dict[float, list[np.ndarray]] = {}
    for outline in outlines:
        by_plane.setdefault(plane_of(outline, axis), []).append(outline)
    points = np.concatenate(outlines)
    low, high = points.min(0), points.max(0)
    low[axis], high[axis] = slabs[min(by_plane)][0], slabs[max(by_plane)][1]
    corner, end = (np.clip(bound, 0, shape).astype(int) for bound in (np.floor(low + 0.5), np.ceil(high + 0.5)))
    coverage = np.zeros(end - corner, np.float32)
    layers = np.moveaxis(coverage, axis, 0)
    edges = np.arange(corner[axis], end[axis] + 1) - 0.5
    for plane, group in by_plane.items():
        shares = np.diff(edges.clip(*slabs[plane]))
        if coverage.size and shares.any():
            area = _enclosed([np.delete(outline - corner, axis, 1) for outline in group], *layers.shape[1:])
            for layer in np.flatnonzero(shares):
                layers[layer] += shares[layer] * area
    return Region(tuple(corner.tolist()), coverage)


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
