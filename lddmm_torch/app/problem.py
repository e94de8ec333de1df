"""From the `data` options to a problem: a preset, a case file or the user's own scan."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import datasets, io
from lddmm_torch.app.errors import naming_options
from lddmm_torch.app.large.original import Original, binned_shape
from lddmm_torch.app.patient.preset import drawn_patient
from lddmm_torch.app.patient.reading import Patient, load_patient, with_labels_as_structures
from lddmm_torch.app.raw_counts import refuse_raw_counts
from lddmm_torch.app.scan_frames import around_patient
from lddmm_torch.app.scanner import CIRCULAR, LARGEST_FIELD_RATIO, field_of_view
from lddmm_torch.app.scans import READER_OPTIONS, read_angles, read_scan
from lddmm_torch.app.schema import Config, DataConfig
from lddmm_torch.app.settings import given, only
from lddmm_torch.io.formats import open_array
from lddmm_torch.io.image import image_of, labels_of
from lddmm_torch.io.matching import on_grid_of
from lddmm_torch.io.points import Points, open_points
from lddmm_torch.io.selection import view_indices
from lddmm_torch.io.slabs import binned
from lddmm_torch.io.stored import Stored

_ALWAYS = ("source", "case", "views", "noise", "seed", "target", "labels", "parts", "points", "angles_endpoint")
_ANGLES = ("angles", "angles_key", "angles_unit")
_SCAN = (*_ALWAYS, *_ANGLES, *READER_OPTIONS, "sinogram", "sinogram_key", "pixel_size")
_TEMPLATE = ("template", "template_key", "template_binning", "hounsfield", "slice_axis")
_LARGEST_DEFAULT_SIDE = {2: 256, 3: 128}

ScanReader = Callable[[Config, str, io.Image | None, Any], io.Scan]


@dataclass(frozen=True)
class Problem:
    """A case, the file that its template came from, what was assumed while reading, and what else is to be moved.

    A binned template leaves its `original` and `original_labels` in their files, and all else is on its grid.
    """

    case: io.Case
    template_file: io.Image | None = None
    notes: tuple[str, ...] = ()
    labels: io.Image | None = None
    points: np.ndarray | None = None
    point_file: Points | None = None
    patient: Patient | None = None
    original: Original | None = None
    original_labels: Stored | None = None
    parts: np.ndarray | None = None

    @property
    def header(self) -> io.Image:
        """The template on the grid of its file, for its shape and place alone."""
        return self.original.header if self.original else self.template

    @property
    def file_shape(self) -> tuple[int, ...]:
        return self.header.array.shape

    @property
    def template(self) -> io.Image:
        pixel_size = tuple(np.broadcast_to(self.case.pixel_size, self.case.template.ndim).tolist())
        return self.template_file or io.Image(self.case.template, pixel_size)


def _per_axis(value: Any, ndim: int, option: str) -> tuple[float, ...]:
    numbers = value if isinstance(value, list) else [value] * ndim
    if len(numbers) != ndim or not all(isinstance(number, int | float) and 0 < number < np.inf for number in numbers):
        raise ValueError(f"data.{option} must be a positive number, or a list of {ndim}, not {value}.")
    return tuple(map(float, numbers))


def _image_grid(data: DataConfig, geometry: Any) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The shape and the pixel size of a full-view reconstruction; by default it spans what the detector sees."""
    ndim, (*height, width) = geometry.ndim, field_of_view(geometry)
    extent = np.array([*height, width, width])
    pixel_size = None if data.pixel_size is None else _per_axis(data.pixel_size, ndim, "pixel_size")
    if data.size is not None and not all(size % 1 == 0 for size in _per_axis(data.size, ndim, "size")):
        raise ValueError(f"data.size counts pixels, so it must be whole, not {data.size}.")
    if isinstance(data.size, list):
        shape = np.array(data.size)
    elif data.size is None and pixel_size is not None:
        shape = (extent / pixel_size).round()
    else:
        side = data.size or min(geometry.detector_shape[-1], _LARGEST_DEFAULT_SIDE[ndim])
        slices = (extent[:-2] / (pixel_size[0] if pixel_size else width / side)).round()
        shape = np.array([*slices, side, side])
    shape = shape.clip(min=2).astype(int)
    return tuple(shape.tolist()), pixel_size or tuple((extent / shape).tolist())


def _from_all_views(data: DataConfig, scan: io.Scan, views: Any) -> io.Case:
    geometry: Any = scan.geometry
    kept = view_indices(views, len(scan.sinogram), scan.angles_deg)
    return datasets.case_from_full_scan(scan.sinogram, geometry, *_image_grid(data, geometry), kept, scan.weights)


def _rehearsal(config: Config, path: str) -> Problem:
    only(given(config.data), (*_SCAN, "size"), "data", "data=full_scan")
    if config.data.views is None:
        raise ValueError("data=full_scan needs data.views, the number or the indices of the views to keep.")
    scan = read_scan(config, path, None, None)
    case = _from_all_views(config.data, scan, config.data.views)
    return Problem(case, notes=scan.notes)


def _template_from_scan(config: Config, path: str) -> io.Image:
    scan = read_scan(config, path, None, None, of_template=True)
    full: Any = _from_all_views(config.data, scan, 1)
    pixel_size = tuple(np.broadcast_to(full.pixel_size, full.target.ndim).tolist())
    return io.Image(full.target, pixel_size, notes=tuple(f"template scan: {note}" for note in scan.notes))


def _image(data: DataConfig, stored: Stored, is_labels: bool = False) -> io.Image:
    hounsfield: Any = "auto" if data.hounsfield is None else data.hounsfield
    return labels_of(stored, data.slice_axis or 0) if is_labels else image_of(stored, hounsfield, data.slice_axis or 0)


@naming_options("template_key")
def _template_from_file(data: DataConfig, path: str) -> tuple[io.Image, Original | None]:
    stored = open_array(path, data.template_key)
    shape = binned_shape(stored, data.template_binning)
    image = _image(data, stored if shape == stored.shape else binned(stored, shape))
    pixel_size = None if data.pixel_size is None else _per_axis(data.pixel_size, image.array.ndim, "pixel_size")
    if shape == stored.shape:
        return replace(image, pixel_size=pixel_size or image.pixel_size), None
    original = Original.behind(image, stored, pixel_size)
    return replace(image, pixel_size=original.binned_pixel_size), original


def _own_scan(config: Config, path: str, reader: ScanReader) -> Problem:
    data, original = config.data, None
    if data.template_scan is not None:
        only(given(data), (*_SCAN, "template_scan", "size"), "data", "data.template_scan")
        scan = reader(config, path, None, data.views)
        template, origin = _template_from_scan(config, data.template_scan), "a full scan"
    elif data.template is not None:
        only(given(data), (*_SCAN, *_TEMPLATE), "data", "data.template")
        (template, original), origin = _template_from_file(data, data.template), "an image"
        scan = reader(config, path, original.header if original else template, data.views)
    else:
        raise ValueError("The template is missing; set data.template=IMAGE, data.template_scan=SCAN or data=full_scan.")
    if template.array.ndim != scan.sinogram.ndim:
        cure = "choose one detector row with data.rows" if scan.sinogram.ndim == 3 else "give one slice as the template"
        raise ValueError(f"The template is {template.array.ndim}D and the scan {scan.sinogram.ndim}D; {cure}.")
    scan = original.binned_alike(scan) if original else scan
    geometry: Any = scan.geometry
    pixel_size = template.pixel_size or (1.0,) * template.array.ndim
    width, seen = template.array.shape[-1] * pixel_size[-1], field_of_view(geometry)[-1]
    if max(width / seen, seen / width) > LARGEST_FIELD_RATIO:
        message = f"The template is {width:.4g} wide and the detector sees {seen:.4g}"
        warnings.warn(f"{message}; are data.pixel_size and the geometry in the same unit?", stacklevel=1)
    description = f"{len(scan.sinogram)} measured views; template from {origin}"
    case = io.Case(template.array, scan.sinogram, geometry, pixel_size, None, scan.weights, description)
    case, patient = load_patient(config.patient, case, template, scan.frame == "gantry")
    case = around_patient(case, scan, template)
    if data.values is None and data.flats is None:
        refuse_raw_counts(case, Path(path).name)
    notes = template.notes + scan.notes + (patient.notes if patient else ())
    return Problem(case, template, notes, patient=patient, original=original)


def _ready_made(config: Config) -> Problem:
    data = config.data
    if data.file is not None:
        only(given(data), (*_ALWAYS, "file"), "data", "a case file")
        case = _with_noise(io.read_case(data.file), data)
        case = replace(case, description=case.description.replace(Path(data.file).name, "a case file"))
    elif data.case is not None:
        only(given(data), (*_ALWAYS, *_ANGLES, "size"), "data", "a preset without data.sinogram")
        case = datasets.load_case(data.case, data.source, data.size, read_angles(data), data.noise, data.seed)
    else:
        raise ValueError("Nothing to reconstruct; give +exp=hands, data.file=CASE, or data.template and data.sinogram.")
    name = config.geometry.name
    if given(config.geometry) or not (name == "file" or isinstance(case.geometry, CIRCULAR.get(name, ()))):
        raise ValueError("A preset or a case file brings its own geometry; leave out the geometry options.")
    kept: Any = io.Scan(case.sinogram, weights=case.weights).with_geometry(case.geometry).select_views(data.views)
    case = replace(case, sinogram=kept.sinogram, geometry=kept.geometry, weights=kept.weights)
    if data.file is None and data.case == "thorax":
        case, template, patient = drawn_patient(case, config.patient)
        return Problem(case, template, patient=patient)
    return Problem(case)


def _with_noise(case: io.Case, data: DataConfig) -> io.Case:
    return replace(case, sinogram=datasets.add_noise(case.sinogram, data.noise, data.seed)) if data.noise else case


def _companion(problem: Problem, data: DataConfig, path: str, is_labels: bool) -> tuple[io.Image, Stored | None]:
    """An image on the template's grid, and its file if it was binned like the template."""
    stored, template = open_array(path, is_labels=is_labels), problem.template
    if problem.original is None:
        return on_grid_of(template, _image(data, stored, is_labels), is_labels), None
    if stored.shape != (wanted := problem.original.stored.shape):
        raise ValueError(f"{path} has shape {stored.shape} and the template, which is binned, {wanted}; resample it.")
    assert template.frame is not None
    stored = stored.sliceable()
    image = _image(data, binned(stored, template.frame.shape, is_labels), is_labels)
    return replace(template, array=image.array, notes=image.notes), stored


def with_companions(problem: Problem, data: DataConfig) -> Problem:
    """Add the truth, the labels, the parts and the points that the options name, each on the template's grid."""
    notes = problem.notes
    if data.target is not None:
        target = _companion(problem, data, data.target, False)[0]
        problem = replace(problem, case=replace(problem.case, target=target.array))
        notes += tuple(f"target: {note}" for note in target.notes)
    if data.labels is not None:
        labels, stored = _companion(problem, data, data.labels, True)
        problem, notes = replace(problem, labels=labels, original_labels=stored), notes + labels.notes
    if data.parts is not None:
        parts = _companion(problem, data, data.parts, True)[0]
        problem, notes = replace(problem, parts=parts.array), notes + tuple(f"parts: {note}" for note in parts.notes)
    if data.points is not None:
        found = open_points(data.points, like=problem.header)
        points = problem.original.to_binned(found.indices) if problem.original else found.indices
        problem, notes = replace(problem, points=points, point_file=found), notes + found.table.notes
    return replace(problem, notes=notes)


def load_problem(config: Config, reader: ScanReader = read_scan) -> Problem:
    """Read and check all that the options name; `reader` reads `data.sinogram`."""
    config = with_labels_as_structures(config)
    data = config.data
    if data.template is None and (data.case, data.file, data.sinogram) != ("thorax", None, None):
        only(given(config.patient), (), "patient", "a run without data.template")
    if data.sinogram is None:
        if data.source == "full_scan" or data.template is not None or data.template_scan is not None:
            raise ValueError("The projections are missing; set data.sinogram=FILE.")
        problem = _ready_made(config)
    else:
        is_rehearsal = data.source == "full_scan"
        problem = _rehearsal(config, data.sinogram) if is_rehearsal else _own_scan(config, data.sinogram, reader)
        problem = replace(problem, case=_with_noise(problem.case, data))
    return with_companions(problem, data)
