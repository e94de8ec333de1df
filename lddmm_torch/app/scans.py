"""Reading the user's scan, with the angles and the geometry that the options give it."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.errors import as_options, naming_options
from lddmm_torch.app.scan_frames import in_room
from lddmm_torch.app.scanner import Scanner, centered
from lddmm_torch.app.schema import Config, DataConfig
from lddmm_torch.app.settings import given
from lddmm_torch.io.files import existing
from lddmm_torch.io.scan_formats import open_recording
from lddmm_torch.io.scanners.recording import Recording

READER_OPTIONS = ("transpose", "flip", "values", "flats", "darks", "normalize", "mask", "weights", "rows", "binning")


def read_angles(data: DataConfig) -> np.ndarray | None:
    """`data.angles` in degrees, from a list, from "start:stop:count" or from a file."""
    angles, unit = data.angles, cast(Any, data.angles_unit)
    if angles is None:
        return None
    if unit not in (None, "deg", "rad"):
        raise ValueError(f"data.angles_unit must be deg or rad, not {unit}.")
    is_range = isinstance(angles, str) and angles.count(":") == 2
    if isinstance(angles, str) and not is_range:
        with naming_options("angles_key"):
            return io.read_angles(angles, unit or "auto", data.angles_key)
    try:
        values = np.array(angles.split(":") if is_range else angles, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"data.angles={angles} is no list of numbers, start:stop:count or file name.") from error
    if is_range:
        values = io.angle_range(values[0], values[1], values[2], data.angles_endpoint)
    return np.rad2deg(values) if unit == "rad" else values


@naming_options("sinogram_key")
def read_scan(
    config: Config,
    path: str,
    template: io.Image | None,
    views: Any,
    of_template: bool = False,
    recording: Recording | None = None,
) -> io.Scan:
    """The scan at `path`, or the `recording` that was opened there, with its geometry.

    A scan `of_template` keeps its own angles, and takes no mask or weights.
    """
    data = config.data
    options = {name: value for name, value in given(data).items() if name in READER_OPTIONS}
    if of_template:
        options = {name: value for name, value in options.items() if name not in ("mask", "weights")}
        own = open_recording(existing(path), None)
        recording = None if own.angles_deg is None else own
    angles = None if of_template and recording else read_angles(data)
    recording = recording or open_recording(existing(path), None if of_template else data.sinogram_key, angles)
    if config.geometry.name == "skimage":
        options.setdefault("transpose", True)
    scanner = Scanner(config, recording, template)

    if config.geometry.detector_offset == "auto":  # all views show the axis better than the few that are kept
        scan = centered(io.read_scan(recording, angles_deg=angles, geometry=scanner, **options)).select_views(views)
    else:
        scan = io.read_scan(recording, angles_deg=angles, geometry=scanner, views=views, **options)
    if config.geometry.name == "skimage" and template is not None and template.pixel_size:
        scan = replace(scan, sinogram=scan.sinogram * template.pixel_size[-1])  # scikit-image sums in pixels
    if scanner.name == "vectors":
        scan = replace(scan, frame=None)
    elif template is not None and template.placement is not None:
        scan = in_room(scan)
    return replace(scan, notes=(*map(as_options, scan.notes), *scanner.notes))
