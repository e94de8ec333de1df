"""Reading the user's scan, with the angles and the geometry that the options give it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.errors import as_options, naming_options
from lddmm_torch.app.schema import Config, DataConfig
from lddmm_torch.app.settings import given, only
from lddmm_torch.io.files import existing
from lddmm_torch.io.scan_formats import open_recording
from lddmm_torch.tomography import (
    ConeBeam,
    FanBeam,
    ParallelBeam,
    VectorBeam,
    estimate_detector_offset,
    skimage_geometry,
)

_DETECTOR = ("detector_spacing", "detector_offset")
_DISTANCES = ("source_distance", "detector_distance")
_OPTIONS = {
    "parallel": _DETECTOR,
    "fan": _DETECTOR + _DISTANCES,
    "cone": _DETECTOR + _DISTANCES,
    "vectors": ("vectors", "beam"),
    "skimage": ("circle",),
}
CIRCULAR: dict[str, Any] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}
READER_OPTIONS = ("transpose", "values", "flats", "darks", "mask", "weights", "rows", "binning")


def read_angles(data: DataConfig) -> np.ndarray | None:
    """`data.angles` in degrees, from a list, from "start:stop:count" or from a file."""
    angles, unit = data.angles, data.angles_unit
    if angles is None:
        return None
    if unit not in (None, "deg", "rad"):
        raise ValueError(f"data.angles_unit must be deg or rad, not {unit}.")
    is_range = isinstance(angles, str) and angles.count(":") == 2
    if isinstance(angles, str) and not is_range:
        with naming_options("angles_key"):
            return io.read_angles(
                angles, "auto" if unit is None else "rad" if unit == "rad" else "deg", data.angles_key
            )
    try:
        values = np.array(angles.split(":") if is_range else angles, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"data.angles={angles} is no list of numbers, start:stop:count or file name.") from error
    if is_range:
        values = io.angle_range(values[0], values[1], values[2], data.angles_endpoint)
    return np.rad2deg(values) if unit == "rad" else values


def _need_angles(angles: np.ndarray | None, path: str) -> np.ndarray:
    if angles is None:
        raise ValueError(f"{path} holds no angles; set data.angles to a file, a list or start:stop:count.")
    return angles


def _geometry_maker(
    config: Config, path: str, recorded: Any, template: io.Image | None, notes: list[str]
) -> Callable[[Any, Any], Any]:
    """The function from the stored scan's angles and detector shape to its geometry.

    An option wins over the `recorded` geometry of the file. If neither gives the spacing, a bin is a template pixel.
    """
    name = config.geometry.name
    if name == "file":
        name = next((name for name, kind in CIRCULAR.items() if isinstance(recorded, kind)), "parallel")
    if name not in _OPTIONS:
        raise ValueError(f"geometry must be file or one of {', '.join(_OPTIONS)}, not {name}.")
    options = only(given(config.geometry), _OPTIONS[name], "geometry", f"geometry={name}")
    if options.get("detector_offset") == "auto":
        del options["detector_offset"]

    def vectors(_angles: Any, detector_shape: Any) -> VectorBeam:
        if "vectors" not in options:
            raise ValueError("geometry=vectors needs geometry.vectors=FILE, with one row for each view.")
        return VectorBeam(io.read_vectors(options["vectors"]), detector_shape, options.get("beam", VectorBeam.beam))

    def skimage(angles: Any, bins: Any) -> VectorBeam:
        if template is None:
            raise ValueError("geometry=skimage takes the image's shape from data.template; give that.")
        shape = template.array.shape
        pixel_size = template.pixel_size[-1] if template.pixel_size else 1.0
        return skimage_geometry(
            _need_angles(angles, path), shape, options.get("circle", bins == min(shape)), pixel_size
        )

    def circular(angles: Any, detector_shape: Any) -> Any:
        fields = {field: getattr(recorded, field) for field in _OPTIONS[name] if hasattr(recorded, field)} | options
        if missing := [f"geometry.{field}" for field in _DISTANCES if field in _OPTIONS[name] and field not in fields]:
            raise ValueError(f"geometry={name} needs {' and '.join(missing)}, measured from the rotation axis.")
        if "detector_spacing" not in fields and template is not None and template.pixel_size:
            sizes = template.pixel_size
            fields["detector_spacing"] = (sizes[0], sizes[-1]) if np.size(detector_shape) == 2 else sizes[-1]
            notes.append("a detector bin is taken to be one pixel wide; geometry.detector_spacing changes that")
        if name == "cone" and np.size(detector_shape) == 1:
            raise ValueError(f"{path} is 2D, with one detector row; set geometry=fan.")
        # One row of a cone beam is a fan, but the geometry has to describe the scan as it is stored.
        kind = ConeBeam if name == "fan" and np.size(detector_shape) == 2 else CIRCULAR[name]
        return kind(_need_angles(angles, path), detector_shape, **fields)

    return {"vectors": vectors, "skimage": skimage}.get(name, circular)


def _centered(scan: io.Scan) -> io.Scan:
    geometry: Any = scan.geometry
    measured = scan.sinogram if scan.weights is None else np.where(scan.weights > 0, scan.sinogram, np.nan)
    offset = estimate_detector_offset(measured, geometry)
    offsets = offset if geometry.ndim == 2 else (geometry.detector_offset[0], offset)
    notes = (*scan.notes, f"the detector offset was estimated as {offset:.4g}")
    return replace(scan, geometry=replace(geometry, detector_offset=offsets), notes=notes)


@naming_options("sinogram_key")
def read_scan(config: Config, path: str, template: io.Image | None, views: Any, of_template: bool = False) -> io.Scan:
    """The scan at `path` with its geometry. A scan `of_template` keeps its own angles, and takes no mask or weights."""
    data, notes = config.data, list[str]()
    options = {name: value for name, value in given(data).items() if name in READER_OPTIONS}
    key = None if of_template else data.sinogram_key
    recording = open_recording(existing(path), key)
    angles = None if of_template and recording.angles_deg is not None else read_angles(data)
    if of_template:
        options = {name: value for name, value in options.items() if name not in ("mask", "weights")}
    if config.geometry.name == "skimage":
        options.setdefault("transpose", True)
    in_pixels = template is not None and template.pixel_size is None
    if template is not None and in_pixels and isinstance(recording.geometry, FanBeam | ConeBeam):
        raise ValueError(
            f"{Path(path).name} gives its lengths in a unit, and the template does not; set data.pixel_size."
        )
    geometry = _geometry_maker(config, path, recording.geometry, template, notes)

    if config.geometry.detector_offset == "auto":  # all views show the axis better than the few that are kept
        scan = _centered(io.read_scan(path, key, angles_deg=angles, geometry=geometry, **options)).select_views(views)
    else:
        scan = io.read_scan(path, key, angles_deg=angles, geometry=geometry, views=views, **options)
    if config.geometry.name == "skimage" and template is not None and template.pixel_size:
        scan = replace(scan, sinogram=scan.sinogram * template.pixel_size[-1])  # scikit-image sums in pixels
    return replace(scan, notes=(*map(as_options, scan.notes), *notes))


def field_of_view(geometry: Any) -> Sequence[float]:
    """The detector's extent along each of its axes, scaled down to the origin."""
    beam = geometry.to_vectors()
    source, center, *steps = np.split(np.array(beam.vectors), beam.ndim + 1, axis=-1)
    length = np.linalg.norm
    scale = length(source, axis=-1) / length(center - source, axis=-1) if beam.beam == "cone" else 1.0
    widths = [float(np.max(length(step, axis=-1) * scale)) for step in reversed(steps)]
    return [width * count for width, count in zip(widths, beam.detector_shape, strict=True)]
