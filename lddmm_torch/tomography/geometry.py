"""Scan geometries: immutable values that say where the rays run. `docs/reference/conventions.md` fixes the axes."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from lddmm_torch.tomography.arguments import Array, as_angles, as_array, as_lengths, as_numbers, as_shape, as_tuples

_Self = TypeVar("_Self", bound="Geometry")


class Geometry:
    """What all geometries share. After construction `detector_shape` is always a tuple."""

    detector_shape: Any

    @property
    def ndim(self) -> int:
        """The number of image axes, 2 or 3."""
        return len(self.detector_shape) + 1

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """(views, bins) or (views, detector rows, detector columns)."""
        return (self._views[-1], *self.detector_shape)

    @property
    def batch_size(self) -> int | None:
        """The number of items if each has its own views, else None."""
        return self._views[0] if len(self._views) == 2 else None

    def to_vectors(self) -> "VectorBeam":
        """The same rays as one row of vectors for each view."""
        return VectorBeam(self._table(), self.detector_shape, "cone" if self._divergent else "parallel")

    @property
    def _views(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _divergent(self) -> bool:
        raise NotImplementedError

    def _table(self) -> Array:
        """The vectors of `VectorBeam`, as an array."""
        raise NotImplementedError

    def _indexed(self: _Self, index: Any) -> _Self:
        """Index the axes ([items,] views), as NumPy would."""
        raise NotImplementedError

    def _select(self: _Self, item: int) -> _Self:
        return self._indexed(item)

    def _take_views(self: _Self, views: Any) -> _Self:
        """Some views of every item, by a slice, indices or a mask."""
        chosen = np.arange(self._views[-1])[views.tolist() if hasattr(views, "tolist") else views]
        return self._indexed(chosen if self.batch_size is None else (slice(None), chosen))

    def _binned(self: _Self, pixel_size: Sequence[float]) -> _Self:
        """The same detector area with about one bin for each pixel at the origin, and never more bins than now."""
        raise NotImplementedError

    def _bins_for(self, pixels_per_bin: Array) -> tuple[int, ...]:
        return tuple(
            min(count, max(1, round(count * float(width))))
            for count, width in zip(self.detector_shape, pixels_per_bin, strict=True)
        )

    def _set(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _with(self: _Self, fields: dict[str, Any]) -> _Self:
        """A copy with fields that are valid already, so the user is not warned about the angles again."""
        changed = copy.copy(self)
        changed._set(fields)
        return changed


def _index_tuples(values: tuple[Any, ...], index: Any) -> tuple[Any, ...]:
    return values[index] if isinstance(index, int) else as_tuples(np.array(values)[index])


class _Circular(Geometry):
    """A flat detector that turns about the isocenter."""

    angles_deg: Any
    detector_spacing: Any
    detector_offset: Any
    _detector_ranks: ClassVar[tuple[int, ...]]

    def _normalize(self) -> None:
        shape = as_shape(self.detector_shape, f"detector_shape of a {type(self).__name__}", self._detector_ranks)
        spacing = as_lengths(self.detector_spacing, "detector_spacing", len(shape))
        offset = as_numbers(self.detector_offset, "detector_offset")
        if len(offset) not in (1, len(shape)):
            raise ValueError(f"detector_offset must be a number, or (row, column) in 3D, not {offset!r:.60}")
        self._set(
            {
                "angles_deg": as_angles(self.angles_deg),
                "detector_shape": shape,
                "detector_spacing": spacing[0] if len(shape) == 1 else spacing,
                "detector_offset": offset[0] if len(shape) == 1 else (0.0, *offset)[-2:],
            }
        )

    @property
    def _distances(self) -> tuple[float, float]:
        """From the axis to the source and to the detector. Parallel rays have a unit direction in place of a source."""
        return 1.0, 0.0

    @property
    def _views(self) -> tuple[int, ...]:
        first = self.angles_deg[0]
        return (len(self.angles_deg), len(first)) if isinstance(first, tuple) else (len(self.angles_deg),)

    def _table(self) -> Array:
        # Rounding makes the views at multiples of 90° exactly parallel to the grid.
        cos_sin = np.rint(1e15 * np.exp(np.array(self.angles_deg)[..., None] * (1j * np.pi / 180)).view(float)) / 1e15
        source, detector = self._distances
        if self.ndim == 2:
            step, offset = self.detector_spacing, self.detector_offset
            return cos_sin @ [[0, -source, offset, detector, step, 0], [source, 0, -detector, offset, 0, step]]
        (row_step, step), (height, offset) = self.detector_spacing, self.detector_offset
        table = cos_sin @ [
            [0, source, 0, offset, -detector, 0, step, 0, 0, 0, 0, 0],
            [source, 0, 0, -detector, -offset, 0, 0, -step, 0, 0, 0, 0],
        ]
        table[..., 5], table[..., 11] = height, row_step
        return table

    def _indexed(self, index: Any) -> Any:
        return self._with({"angles_deg": _index_tuples(self.angles_deg, index)})

    def _binned(self, pixel_size: Sequence[float]) -> Any:
        source, detector = self._distances
        spacing = np.atleast_1d(self.detector_spacing)
        shape = self._bins_for(spacing * source / (source + detector) / [*pixel_size[:-2], min(pixel_size[-2:])])
        wider = as_tuples(spacing * self.detector_shape / shape)
        return self._with({"detector_shape": shape, "detector_spacing": wider[0] if self.ndim == 2 else wider})


@dataclass(frozen=True)
class ParallelBeam(_Circular):
    """Parallel rays, in 2D or slice by slice in 3D.

    Bin k holds the line x cos θ + y sin θ = (k - (bins - 1)/2) * detector_spacing + detector_offset.

    Attributes:
        angles_deg: θ in degrees, (views,) or (batch, views). Stored as tuples.
        detector_shape: bins in 2D, (rows, columns) in 3D.
        detector_spacing: the size of a bin in the unit of the pixel size; a number, or (row, column) in 3D.
        detector_offset: where the detector's center is; a number, which is along the columns, or (row, column).

    >>> ParallelBeam(angles_deg=[0, 15, 30], detector_shape=192).sinogram_shape
    (3, 192)
    """

    angles_deg: Any
    detector_shape: Any
    detector_spacing: Any = 1.0
    detector_offset: Any = 0.0
    _detector_ranks = (1, 2)

    def __post_init__(self) -> None:
        self._normalize()

    @property
    def _divergent(self) -> bool:
        return False


@dataclass(frozen=True)
class _PointSource(_Circular):
    angles_deg: Any
    detector_shape: Any
    source_distance: float
    detector_distance: float
    detector_spacing: Any = 1.0
    detector_offset: Any = 0.0

    def __post_init__(self) -> None:
        self._normalize()
        (source,) = as_lengths(self.source_distance, "source_distance", 1)
        detector = as_numbers(self.detector_distance, "detector_distance")
        if len(detector) != 1 or detector[0] < 0:
            raise ValueError(
                f"detector_distance counts from the rotation axis and must be a number ≥ 0, not {detector}"
            )
        self._set({"source_distance": source, "detector_distance": detector[0]})

    @property
    def _divergent(self) -> bool:
        return True

    @property
    def _distances(self) -> tuple[float, float]:
        return self.source_distance, self.detector_distance


@dataclass(frozen=True)
class FanBeam(_PointSource):
    """A 2D fan from a source at source_distance * (sin θ, -cos θ) to a flat detector.

    Both distances are measured from the rotation axis. Spacing and offset are measured on the detector, so they
    include the magnification. The other fields are those of `ParallelBeam`.
    """

    _detector_ranks = (1,)


@dataclass(frozen=True)
class ConeBeam(_PointSource):
    """A 3D cone on a circle about the slice axis, with `detector_shape` (rows, columns).

    Its central plane is the `FanBeam` with the same fields, and detector rows run the same way as slices.
    """

    _detector_ranks = (2,)


@dataclass(frozen=True)
class VectorBeam(Geometry):
    """Any position of source and detector for each view: tomosynthesis, C-arms, laminography, helices.

    Attributes:
        vectors: ASTRA's layout, (views, 6) in 2D and (views, 12) in 3D, with an optional batch axis in front.
            A row holds the source (for parallel rays, their direction), the detector's center, the step from one
            detector column to the next and, in 3D, from one detector row to the next, each as (x, y) or (x, y, z).
            As in ASTRA, y runs against the image rows in 2D and *with* them in 3D.
        detector_shape: bins in 2D, (rows, columns) in 3D.
        beam: "cone" for a point source, in 2D too, or "parallel".
    """

    vectors: Any
    detector_shape: Any
    beam: str = "cone"

    def __post_init__(self) -> None:
        if self.beam not in ("cone", "parallel"):
            raise ValueError(f"beam must be 'cone' (a point source, in 2D too) or 'parallel', not {self.beam!r}")
        self._set({"detector_shape": as_shape(self.detector_shape, "detector_shape", (1, 2))})
        table, width = as_array(self.vectors, "vectors"), self.ndim * (self.ndim + 1)
        if table.ndim not in (2, 3) or table.shape[-1] != width or table.size == 0:
            raise ValueError(
                f"vectors must have shape (views, {width}) for detector_shape {self.detector_shape}, not {table.shape}"
            )
        frames = table.reshape(-1, self.ndim + 1, self.ndim)
        central = frames[:, 1:2] - frames[:, :1] if self._divergent else frames[:, :1]
        axes = np.concatenate([central, frames[:, 2:]], 1)
        flat = np.abs(np.linalg.det(axes)) <= 1e-9 * np.linalg.norm(axes, axis=-1).prod(-1)
        if flat.any():
            raise ValueError(
                f"in view {flat.argmax() % table.shape[-2]} a vector is zero or the rays run along the detector; "
                "a row of vectors is source or direction, detector center, column step and (in 3D) row step"
            )
        self._set({"vectors": as_tuples(table)})

    @property
    def _views(self) -> tuple[int, ...]:
        first = self.vectors[0]
        return (len(self.vectors), len(first)) if isinstance(first[0], tuple) else (len(self.vectors),)

    @property
    def _divergent(self) -> bool:
        return self.beam == "cone"

    def _table(self) -> Array:
        return np.array(self.vectors)

    def _indexed(self, index: Any) -> "VectorBeam":
        return self._with({"vectors": _index_tuples(self.vectors, index)})

    def _binned(self, pixel_size: Sequence[float]) -> "VectorBeam":
        table = self._table()
        frames = table.reshape(-1, self.ndim + 1, self.ndim)
        widths = np.linalg.norm(frames[:, :1:-1] / pixel_size[::-1], axis=-1)
        if self._divergent:
            to_origin, to_detector = np.linalg.norm([frames[:, 0], frames[:, 1] - frames[:, 0]], axis=-1, keepdims=True)
            widths *= to_origin / to_detector
        shape = self._bins_for(widths.max(0))
        frames[:, :1:-1] *= np.divide(self.detector_shape, shape)[:, None]
        return self._with({"vectors": as_tuples(frames.reshape(table.shape)), "detector_shape": shape})


def skimage_geometry(
    angles_deg: Any, image_shape: Sequence[int], circle: bool = True, pixel_size: float = 1.0
) -> VectorBeam:
    """The geometry of `skimage.transform.radon(image, angles_deg, circle=circle).T`.

    scikit-image turns about the pixel `size // 2`, half a pixel from the center of an even-sized image, so no single
    detector offset describes it. Its values are in pixels: multiply them by `pixel_size` if that is not 1.
    """
    shape = np.array(as_shape(image_shape, "image_shape", (2,)))
    (size,) = as_lengths(pixel_size, "pixel_size", 1)
    if circle:
        bins = int(shape.min())
        pivot = (shape - bins + 1) // 2 + bins // 2
    else:
        bins = int(np.ceil(np.sqrt(2) * shape.max()))
        pivot = shape // 2
    table = ParallelBeam(angles_deg, bins, size, ((bins - 1) / 2 - bins // 2) * size)._table()
    down, right = (pivot - (shape - 1) / 2) * size
    table[..., 2:4] += (right, -down)
    return VectorBeam(table, bins, "parallel")
