"""From the `geometry` options and what the scan's file says to the scanner's geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.scan_frames import rtk_beam, unused_placement
from lddmm_torch.app.schema import Config
from lddmm_torch.app.settings import given, only
from lddmm_torch.io.scanners.orbit import nearest_circle, poses, with_poses
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.tomography import (
    ConeBeam,
    FanBeam,
    ParallelBeam,
    VectorBeam,
    estimate_detector_offset,
    skimage_geometry,
)

CIRCULAR: dict[str, Any] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}
LARGEST_FIELD_RATIO = 3.0  # between the template's width and what the detector sees; more hints at another unit

_HALF_FAN = 0.1  # an offset by this share of the detector's width is meant to widen the field
_FULL_TURN = 0.2  # the length of the mean of unit vectors along the detector; half a turn has 0.64
_DETECTOR = ("detector_spacing", "detector_offset")
_DISTANCES = ("source_distance", "detector_distance")
_ROTATION = ("reverse", "angle_offset")
_OPTIONS = {
    "parallel": _DETECTOR + _ROTATION,
    "fan": _DETECTOR + _DISTANCES + _ROTATION,
    "cone": _DETECTOR + _DISTANCES + _ROTATION,
    "vectors": ("vectors", "beam"),
    "skimage": ("circle", *_ROTATION),
}


@dataclass
class Scanner:
    """Makes the geometry from the stored scan's angles and detector shape. An option wins over the file."""

    config: Config
    recording: Recording
    template: io.Image | None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name, recorded = self.config.geometry.name, self.recording.geometry
        if self.name == "file" and self.config.geometry.vectors is not None:
            self.name = "vectors"
        elif self.name == "file":
            self.name = next((name for name, kind in CIRCULAR.items() if isinstance(recorded, kind)), "parallel")
        if self.name not in _OPTIONS:
            raise ValueError(f"geometry must be file or one of {', '.join(_OPTIONS)}, not {self.name}.")
        self.options = only(given(self.config.geometry), _OPTIONS[self.name], "geometry", f"geometry={self.name}")
        if self.options.get("detector_offset") == "auto":
            del self.options["detector_offset"]
        self.path = self.recording.projections.frame.path
        has_unit = isinstance(recorded, FanBeam | ConeBeam) or np.any(
            getattr(recorded, "detector_spacing", 1) != np.ones(1)
        )
        if has_unit and self.template is not None and self.template.pixel_size is None:
            raise ValueError(
                f"{self.path.name} gives its lengths in a unit, and the template does not; set data.pixel_size."
            )

    @property
    def knows_axis(self) -> bool:
        """Whether an option or the file says where the rotation axis is."""
        return self.name not in CIRCULAR or "detector_offset" in self.options or self.recording.geometry is not None

    def __call__(self, angles: Any, detector_shape: Any) -> Any:
        if self.name == "vectors":
            return self._vectors(detector_shape)
        if angles is None:
            raise ValueError(
                f"{self.path} holds no angles; set data.angles to a file, a list or start:stop:count, "
                "or geometry.vectors to RTK's geometry file."
            )
        self.notes += unused_placement(self.recording.projections.frame)
        angles = (-angles if self.options.get("reverse") else angles) + self.options.get("angle_offset", 0.0)
        return (self._skimage if self.name == "skimage" else self._circular)(angles, detector_shape)

    def _vectors(self, detector_shape: Any) -> Any:
        if "vectors" not in self.options:
            raise ValueError("geometry=vectors needs geometry.vectors=FILE, with one row for each view.")
        path = Path(self.options["vectors"])
        if path.suffix.lower() != ".xml":
            return VectorBeam(io.read_vectors(path), detector_shape, self.options.get("beam", VectorBeam.beam))
        beam, note = rtk_beam(self.config, path, self.recording.projections.frame, self.template)
        if self.options.get("beam") not in (None, beam.to_vectors().beam):
            raise ValueError(f"{path.name} describes another beam than geometry.beam does; leave that out.")
        self.notes.append(note)
        return beam

    def _skimage(self, angles: Any, bins: Any) -> VectorBeam:
        if self.template is None:
            raise ValueError("geometry=skimage takes the image's shape from data.template; give that.")
        shape = self.template.array.shape
        pixel_size = self.template.pixel_size[-1] if self.template.pixel_size else 1.0
        return skimage_geometry(angles, shape, self.options.get("circle", bins == min(shape)), pixel_size)

    def _circular(self, angles: Any, detector_shape: Any) -> Any:
        names, recorded = [name for name in _OPTIONS[self.name] if name not in _ROTATION], self.recording.geometry
        fields = {name: getattr(recorded, name) for name in names if hasattr(recorded, name)}
        fields |= {name: self.options[name] for name in names if name in self.options}
        if missing := [f"geometry.{name}" for name in _DISTANCES if name in names and name not in fields]:
            raise ValueError(f"geometry={self.name} needs {' and '.join(missing)}, measured from the rotation axis.")
        rank = np.size(detector_shape)
        if self.name == "cone" and rank == 1:
            raise ValueError(f"{self.path} is 2D, with one detector row; set geometry=fan.")
        if rank == 2 and np.size(self.options.get("detector_offset", ())) == 1:
            fields["detector_offset"] = (
                getattr(recorded, "detector_offset", (0.0,))[0],
                *np.ravel(fields["detector_offset"]),
            )
        if "detector_spacing" not in fields:
            magnification = 1 + fields.get("detector_distance", 0) / (fields.get("source_distance") or 1)
            fields["detector_spacing"] = self._spacing(np.ravel(detector_shape)[-1] / magnification)[-rank:]
        # One row of a cone beam is a fan, but the geometry has to describe the scan as it is stored.
        kind = ConeBeam if self.name == "fan" and rank == 2 else CIRCULAR[self.name]
        return kind(angles, detector_shape, **fields)

    def _spacing(self, width_in_bins: float) -> tuple[float, float]:
        """The file's pixel, unless it is out of scale with the template, as a camera's is behind optics."""
        stated, template = self.recording.detector_pixel(self.config.data.transpose), self.template
        cure = "geometry.detector_spacing changes that"
        if template is not None and template.pixel_size is None:
            return 1.0, 1.0
        if template is not None and template.pixel_size is not None:
            ratio = stated[-1] * width_in_bins / (template.array.shape[-1] * template.pixel_size[-1]) if stated else 0
            if not 1 / LARGEST_FIELD_RATIO <= ratio <= LARGEST_FIELD_RATIO:
                self.notes.append(f"a detector bin is taken to be one pixel wide; {cure}")
                return template.pixel_size[0], template.pixel_size[-1]
        if stated:
            self.notes.append(f"a detector bin is {stated[-1]:g} mm wide, as {self.path.name} says; {cure}")
        return stated or (1.0, 1.0)


def centered(scan: io.Scan) -> io.Scan:
    """The scan with the detector offset that its views show."""
    geometry: Any = scan.geometry
    measured = scan.sinogram if scan.weights is None else np.where(scan.weights > 0, scan.sinogram, np.nan)
    if isinstance(geometry, VectorBeam):  # a circle with the file's corrections, which are undone for the estimate
        circle, offsets = nearest_circle(geometry)
        table = poses(geometry)
        steps = np.linalg.norm(table[:, 2], axis=1)
        shifts = np.rint((offsets - offsets.mean()) / steps).astype(int)
        columns = (np.arange(measured.shape[-1]) - shifts[:, None]).clip(0, measured.shape[-1] - 1)
        offset = estimate_detector_offset(
            np.stack([view[..., own] for view, own in zip(measured, columns, strict=True)]), circle
        )
        table[:, 1] += table[:, 2] * ((offset - np.mean(offsets - shifts * steps)) / steps)[:, None]
        geometry = with_poses(geometry, table)
    else:
        offset = estimate_detector_offset(measured, geometry)
        geometry = replace(
            geometry, detector_offset=offset if geometry.ndim == 2 else (geometry.detector_offset[0], offset)
        )
    return replace(scan, geometry=geometry, notes=(*scan.notes, f"the detector offset was estimated as {offset:.4g}"))


def field_of_view(geometry: Any) -> Sequence[float]:
    """What the detector sees along each of its axes, at the origin. A full turn widens that for a half fan."""
    source, center, column_step, row_step = np.moveaxis(poses(geometry), 1, 0)
    length = partial(np.linalg.norm, axis=-1)
    scale = length(source) / length(center - source) if geometry.to_vectors().beam == "cone" else 1.0
    sizes = [float(np.max(length(step) * scale)) for step in (row_step, column_step)][3 - geometry.ndim :]
    extent = [size * count for size, count in zip(sizes, geometry.detector_shape, strict=True)]
    across = column_step / np.linalg.norm(column_step, axis=-1, keepdims=True)
    aside = float(np.median(np.abs(np.sum(center * across, axis=-1)) * scale))
    if aside > _HALF_FAN * extent[-1] and length(across.mean(0)) < _FULL_TURN:
        extent[-1] += 2 * aside
    return extent
