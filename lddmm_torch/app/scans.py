"""Reading the user's scan, with the angles and the geometry that the options give it."""

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.errors import as_options, naming_options
from lddmm_torch.app.scan_frames import in_room
from lddmm_torch.app.scanner import Scanner, centered
from lddmm_torch.app.schema import Config, DataConfig
from lddmm_torch.app.settings import given
from lddmm_torch.io.air import zero_air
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

    A scan `of_template` keeps its own angles, and takes no mask or weights. That one and a `full_scan` are to be
    reconstructed from all views, so their air is brought to 0.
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

    is_rehearsal, finds_axis = data.source == "full_scan", config.geometry.detector_offset == "auto"
    zeroes_air = (is_rehearsal or of_template) and data.normalize is not False
    options |= {"normalize": False} if zeroes_air else {}
    # All views show the axis better than the few that are kept.
    scan = io.read_scan(recording, angles_deg=angles, geometry=scanner, views=None if finds_axis else views, **options)
    if zeroes_air:
        scan = replace(scan, notes=scan.notes + zero_air(scan.sinogram))
    if finds_axis:
        scan = centered(scan).select_views(views)
    elif is_rehearsal and not scanner.knows_axis:
        try:
            scan = centered(scan)
        except ValueError as error:
            warnings.warn(f"The axis is taken to be in the detector's middle, since {error}.", stacklevel=1)
    if config.geometry.name == "skimage" and template is not None and template.pixel_size:
        scan = replace(scan, sinogram=scan.sinogram * template.pixel_size[-1])  # scikit-image sums in pixels
    if scanner.name == "vectors":
        scan = replace(scan, frame=None)
    elif template is not None and template.placement is not None:
        scan = in_room(scan)
    return replace(scan, notes=(*map(as_options, scan.notes), *scanner.notes))
