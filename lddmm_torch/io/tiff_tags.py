"""What a TIFF file says about its pixels: their size, their palette and ImageJ's calibration."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.io.files import millimeters
from lddmm_torch.io.pictures import spacing_from_dpi

Spacing = tuple[float | None, float, float]  # between slices, rows and columns, in mm

_INCH_CODE, _RESOLUTION_UNITS = 2, {3: 10.0, 4: 1.0, 5: 1e-3}
_PALETTE = 3
_POLYNOMIALS, _NO_CALIBRATION = (0, 1, 2, 3, 17, 18, 19), 20  # ImageJ's numbers for its functions
_CURVES = {
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * np.maximum(x, 0.5)),
}


def ome_pixels(file: Any) -> list[dict[str, Any]]:
    """The attributes of each image in the OME description."""
    import tifffile

    images = (tifffile.xml2dict(file.ome_metadata)["OME"] or {}).get("Image", []) if file.is_ome else []
    return [image["Pixels"] for image in np.atleast_1d(images)]


def tiff_spacing(path: Path, file: Any, ome: dict[str, str]) -> tuple[Spacing | None, tuple[str, ...]]:
    """The voxel size by OME, else by ImageJ, else by the resolution tags; and notes."""
    z, y, x = (
        abs(float(ome.get(f"PhysicalSize{axis}", 0))) * (millimeters(ome.get(f"PhysicalSize{axis}Unit", "um")) or 0)
        for axis in "ZYX"
    )
    page, imagej = file.pages.first, file.imagej_metadata or {}
    notes: list[str] = []
    if not (x and y):
        across, down = page.resolution
        stated = imagej.get("unit")
        unit = millimeters(stated) or _RESOLUTION_UNITS.get(int(page.resolutionunit))
        if stated == "inch" or (not unit and page.resolutionunit == _INCH_CODE):
            # ImageJ turns a drawing program's dots per inch into this unit.
            size, dpi_notes = spacing_from_dpi(path, down, across)
            notes += dpi_notes
            unit = size and millimeters("inch")
        elif not unit and stated not in (None, "", "pixel", "pixels", "px") and (across, down) != (1, 1):
            notes.append(f"{path.name} gives its pixel size in {stated}, which is no known unit, so it is not used")
        if not (unit and across and down):
            return None, tuple(notes)
        between = imagej.get("spacing", 1.0 if imagej.get("images", 1) > 1 else 0.0)  # ImageJ leaves out a 1
        z = abs(between) * (millimeters(imagej.get("zunit")) or unit)
        y, x = (millimeters(imagej.get("yunit")) or unit) / down, unit / across
        if any(imagej.get(f"{axis}origin") for axis in "xyz"):
            notes.append(f"the origin that ImageJ gave {path.name} is not used; positions count from its first pixel")
    if not (np.isfinite([z, y, x]).all() and min(y, x) > 0):
        raise ValueError(f"a voxel size of {z} × {y} × {x}")
    return (z or None, y, x), tuple(notes)


def calibration(path: Path, file: Any, dtype: np.dtype) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """The value that ImageJ gives each stored one, and notes. It calibrates only 8 and 16 bits."""
    imagej = file.imagej_metadata or {}
    function = imagej.get("cf", _NO_CALIBRATION)
    if function == _NO_CALIBRATION or dtype not in (np.uint8, np.uint16):
        return None, ()
    coefficients = [float(imagej[f"c{power}"]) for power in range(9) if f"c{power}" in imagej]
    stored = np.arange(np.iinfo(dtype).max + 1, dtype=float)
    with np.errstate(all="ignore"):
        if function in _POLYNOMIALS and len(coefficients) > 1:
            values = np.polynomial.polynomial.polyval(stored, coefficients)
        elif function in _CURVES and len(coefficients) > 1:
            values = _CURVES[function](stored, *coefficients[:2])
        else:
            message = f"The calibration that ImageJ gave {path} is not applied; convert it to 32-bit in ImageJ."
            warnings.warn(message, stacklevel=1)
            return None, ()
        values = (values.clip(min=0) if imagej.get("zeroclip") else values).astype(np.float32)
    return values, (f"applied the calibration that ImageJ gave {path.name}",)


def palette(page: Any) -> np.ndarray | None:
    """The `(entries, 3)` colors of a page whose pixels are indices, in 8 bits if that is what they were made from."""
    if page.photometric != _PALETTE or page.colormap is None:
        return None
    colors = np.reshape(page.colormap, (3, -1)).T
    is_8_bit = len(colors) <= 256 and not ((colors % 257).any() and (colors % 256).any())
    return (colors >> 8).astype(np.uint8) if is_8_bit else colors
