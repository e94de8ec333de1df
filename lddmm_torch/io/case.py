"""Case files: a whole problem in one `.npz`."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.containers import npz_arrays
from lddmm_torch.io.files import StrPath, existing, listing, suffix_of
from lddmm_torch.io.preprocess import fill_in, guess_values
from lddmm_torch.io.selection import check_views
from lddmm_torch.io.stored import Stored
from lddmm_torch.tomography import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam

_NUMERIC = (
    *("template", "sinogram", "target", "weights", "pixel_size", "isocenter", "angles_deg", "vectors"),
    *("detector_spacing", "detector_offset", "source_distance", "detector_distance"),
)


@dataclass(frozen=True, eq=False)
class Case:
    """Everything that a reconstruction starts from.

    Attributes:
        template: `(rows, columns)` or `(slices, rows, columns)`.
        sinogram: Line integrals, in the shape of `geometry.sinogram_shape`.
        geometry: How they were measured.
        pixel_size: Of the template, in the geometry's unit of length: a number, or one for each axis.
        target: The true image, for scoring only.
        weights: Of each squared residual, in the sinogram's shape.
        description: Where the data came from.
        isocenter: Where the rotation center lies, from the template's center, along its axes; None for that center.
    """

    template: np.ndarray
    sinogram: np.ndarray
    geometry: Geometry
    pixel_size: float | tuple[float, ...] = 1.0
    target: np.ndarray | None = None
    weights: np.ndarray | None = None
    description: str = ""
    isocenter: tuple[float, ...] | None = None


def read_case(path: StrPath) -> Case:
    """Read a case file. NaN or infinite measurements get weight 0, and the description then says how many."""
    path = existing(path)
    if suffix_of(path) != ".npz":
        raise ValueError(f"{path} is not a case file; give an .npz with template, sinogram and angles_deg")
    stored = npz_arrays(path)
    required = ("template", "sinogram", "vectors" if "vectors" in stored else "angles_deg")
    if missing := [name for name in required if name not in stored]:
        raise ValueError(f"{path} lacks {listing(missing)}; save under those names (it has {listing(list(stored))})")
    arrays = {name: stored[name].read() for name in _NUMERIC if name in stored}
    try:
        return _case(arrays, _string(stored, "beam", "cone"), _string(stored, "description", path.name))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _string(stored: Mapping[str, Stored], name: str, default: str) -> str:
    is_text = name in stored and stored[name].frame.dtype.kind in "US" and stored[name].shape in ((), (1,))
    return stored[name].load().astype(str).item() if is_text else default


def _floating(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, dtype=np.result_type(array.dtype, np.float32))


def _case(arrays: Mapping[str, np.ndarray], beam: str, description: str) -> Case:
    template, sinogram = _floating(arrays["template"]), _floating(arrays["sinogram"])
    target, weights = (_floating(arrays[name]) if name in arrays else None for name in ("target", "weights"))
    if template.ndim not in (2, 3) or sinogram.ndim != template.ndim:
        raise ValueError(f"the template is {template.shape} and the sinogram {sinogram.shape}; make both 2D or both 3D")
    for name, array, like in (("target", target, template), ("weights", weights, sinogram)):
        if array is not None and array.shape != like.shape:
            raise ValueError(f"{name} has shape {array.shape}; save it with shape {like.shape}, or leave it out")
    for name, array in (("template", template), ("target", target), ("weights", weights)):
        if array is not None and not np.isfinite(array).all():
            raise ValueError(f"{name} holds NaN or infinite values; replace them by 0")
    if weights is not None and weights.min() < 0:
        raise ValueError("weights holds negative values; use 0 to leave a value out")
    size = arrays.get("pixel_size", np.ones(1)).astype(float).ravel()
    if len(size) not in (1, template.ndim) or not np.all(np.isfinite(size) & (size > 0)):
        raise ValueError(f"pixel_size is {size.tolist()}; give one positive number, or one for each axis")
    isocenter = tuple(arrays["isocenter"].astype(float).ravel().tolist()) if "isocenter" in arrays else None
    if isocenter is not None and not (len(isocenter) == template.ndim and np.isfinite(isocenter).all()):
        raise ValueError(f"isocenter is {list(isocenter)}; give one finite number for each axis")
    geometry = _geometry(arrays, beam)
    # Line integrals of an object that is wider than the detector can be largest at the edges too, but the template
    # then shows it: its own border is not empty.
    border = np.abs(template[..., [0, -1]]).mean()
    if border <= 0.1 * np.abs(template).mean() and guess_values(arrays["sinogram"]) == "counts":
        raise ValueError("the sinogram seems to hold raw counts; save -log((counts - dark) / (flat - dark))")
    valid = np.isfinite(sinogram)
    if not valid.any():
        raise ValueError("the sinogram holds only NaN or infinite values; export it again")
    if not valid.all():
        for view, known in zip(sinogram, valid, strict=True):
            fill_in(view, known)
        weights = valid.astype(sinogram.dtype) if weights is None else weights * valid
        description += f" ({np.count_nonzero(~valid)} NaN or infinite values were masked)"
    pixel_size = size.item() if len(size) == 1 else tuple(size.tolist())
    return Case(template, sinogram, geometry, pixel_size, target, weights, description, isocenter)


def _geometry(arrays: Mapping[str, np.ndarray], beam: str) -> Geometry:
    shape = arrays["sinogram"].shape
    cure = "it looks transposed: save it with the views on the first axis"
    if "vectors" in arrays:
        check_views(shape, len(np.atleast_2d(arrays["vectors"])), "rows of vectors", cure)
        return VectorBeam(arrays["vectors"], shape[1:], beam)
    angles = arrays["angles_deg"].ravel()
    check_views(shape, len(angles), "angles", cure)
    detector = arrays.get("detector_spacing", 1.0), arrays.get("detector_offset", 0.0)
    distances: list[Any] = [arrays[name] for name in ("source_distance", "detector_distance") if name in arrays]
    if len(distances) == 1:
        raise ValueError("a fan or cone has two distances; save both source_distance and detector_distance")
    if not distances:
        return ParallelBeam(angles, shape[1:], *detector)
    return (FanBeam if len(shape) == 2 else ConeBeam)(angles, shape[1:], distances[0], distances[1], *detector)


def write_case(path: StrPath, case: Case) -> Path:
    """Write a case file, and return its path."""
    path = Path(path).expanduser()
    if suffix_of(path) != ".npz":
        raise ValueError(f"{path} cannot be a case file; end the name in .npz")
    if case.geometry.batch_size is not None:
        raise ValueError("the geometry is that of a batch; write one case file for each item")
    values = {field.name: getattr(case, field.name) for field in dataclasses.fields(case)} | vars(case.geometry)
    names = [name for name in (*_NUMERIC, "beam", "description") if values.get(name) is not None]
    arrays: dict[str, Any] = {name: np.asarray(values[name]) for name in names}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **arrays)
    return path
