"""The options that say what is read, and from which scanner. `None` leaves a value to the file that is read."""

from dataclasses import dataclass
from typing import Any


@dataclass
class DataConfig:
    """Where the problem comes from: a scan (`sinogram`), else a case file (`file`), else a preset (`case`)."""

    source: str = "drawn"
    case: str | None = None
    file: str | None = None

    sinogram: str | None = None
    sinogram_key: str | None = None
    transpose: Any = None
    flip: str | None = None
    values: str | None = None
    flats: Any = None
    darks: Any = None
    normalize: bool | None = None
    mask: str | None = None
    weights: str | None = None
    rows: Any = None
    binning: Any = None

    angles: Any = None
    angles_key: str | None = None
    angles_unit: str | None = None
    angles_endpoint: bool = False
    views: Any = None

    template: str | None = None
    template_key: str | None = None
    template_binning: int | None = None
    template_scan: str | None = None
    hounsfield: bool | None = None
    slice_axis: int | None = None
    size: Any = None
    pixel_size: Any = None

    noise: float | None = None
    seed: int = 0
    target: str | None = None
    labels: str | None = None
    parts: str | None = None
    points: str | None = None


@dataclass
class GeometryConfig:
    """The scanner, in the length unit of the pixel size."""

    name: str = "file"
    detector_spacing: Any = None
    detector_offset: Any = None
    source_distance: float | None = None
    detector_distance: float | None = None
    reverse: bool | None = None
    angle_offset: float | None = None
    vectors: str | None = None
    beam: str | None = None
    circle: bool | None = None
