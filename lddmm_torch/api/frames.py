"""Checks on what the user hands to `reconstruct_series`, and its split into frames."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.api import inputs
from lddmm_torch.deformation import Grid, Transport
from lddmm_torch.deformation.warp import resolve_pde
from lddmm_torch.model.corrections import Corrections
from lddmm_torch.model.repeats import without_repeats
from lddmm_torch.model.task import Task
from lddmm_torch.solve.discretization import SMALL_VOLUME
from lddmm_torch.tensors import ArrayLike, to_tensor
from lddmm_torch.tomography import Projector, VectorBeam

PDES = ("transport", "continuity")


@dataclass(frozen=True, eq=False)
class Views:
    """One frame's measurements: finite `data` (views, ...), and `weights` that are 0 where they are missing."""

    data: Tensor
    weights: Tensor | None
    projector: Projector

    @property
    def empty(self) -> bool:
        return self.weights is not None and not self.weights.any()

    def like(self, template: Tensor) -> "Views":
        """With the template's dtype."""
        weights = None if self.weights is None else self.weights.to(template)
        return Views(self.data.to(template), weights, self.projector)


def split_frames(template: ArrayLike, sinograms: Any, projector: Any, data_weights: Any) -> tuple[Tensor, list[Views]]:
    """The template and each frame's views, with one dtype and on one device."""
    if not hasattr(sinograms, "__len__") or not len(sinograms):
        raise ValueError("sinograms must be (frames, views, ...) or a list of sinograms, with one frame at least.")
    projectors = _each_projector(projector, len(sinograms))
    first = next(one for one in projectors if one is not None)
    if hasattr(sinograms, "shape") and len(sinograms.shape) != len(first.sinogram_shape) + 1:
        raise ValueError(
            f"sinograms is {tuple(sinograms.shape)}, but must be (frames, views, ...) with {first.sinogram_shape} "
            "for each frame. For one scan during which the object moved, use reconstruct_scan."
        )
    weights = _each_weights(data_weights, sinograms)
    image, frames = template, list[Views]()
    for index, (sinogram, one, weight) in enumerate(zip(sinograms, projectors, weights, strict=True)):
        if sinogram is None or not len(sinogram):
            one, sinogram, weight = first, np.full(first.sinogram_shape, np.nan, np.float32), None
        try:
            image, views = check_frame(image, sinogram, one, weight, again=not all(each.empty for each in frames))
        except ValueError as error:
            raise ValueError(f"Frame {index}: {error}") from None
        frames.append(views)
    if all(views.empty for views in frames):
        raise ValueError("Every frame is missing, all zero or masked out: check the data and its weights.")
    if bad := sum(_stray_values(sinogram) for sinogram in sinograms if sinogram is not None):
        warnings.warn(f"{bad} measurements are NaN or infinite, and are masked out.", stacklevel=3)
    return image, [views.like(image) for views in frames]  # type: ignore[arg-type,return-value]


def check_frame(
    template: ArrayLike, sinogram: ArrayLike, projector: Any, weights: Any, again: bool = False
) -> tuple[Tensor, Views]:
    """A view of NaN is how a missing one is marked, so it draws no warning. A frame of zeros is missing too."""
    if not isinstance(projector, Projector) or projector.batch_size is not None:
        raise ValueError(f"A frame needs an lt.Projector with one angle for each of its views, not {projector!r:.80}.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*NaN or infinite")
        image, data, weights = inputs.gather_arrays(template, sinogram, weights)
    if image.shape != projector.image_shape:
        raise ValueError(
            f"The template is {tuple(image.shape)}, but the projector was built for {projector.image_shape}."
        )
    inputs.check_sinogram(data.shape, inputs.shapes_of(projector, image, False)[1], projector, False)
    if data.shape != projector.sinogram_shape:
        raise ValueError(f"The sinogram is {tuple(data.shape)}, but one frame is {projector.sinogram_shape}.")
    if not (data if weights is None else data * weights).any():
        return image, Views(data, torch.zeros_like(data), projector)
    if weights is not None and not (present := weights.flatten(1).any(1)).all():
        data, weights, projector = data[present], weights[present], projector._take_views(present.cpu().numpy())
    batch = image[None, None], data[None, None], None if weights is None else weights[None, None]
    if not (again and image.numel() > SMALL_VOLUME):  # projecting it for every frame would outlast the solve
        inputs.check_content(Task(*batch, projector, Grid.of_image(image.shape), Transport()))
    return image, Views(data.detach(), None if weights is None else weights.detach(), projector)


def check_times(times: ArrayLike | None, count: int, of: str = "frame") -> tuple[float, ...]:
    if times is None:
        return tuple(map(float, range(count)))
    values = _numbers(times, "times")
    if values.shape != (count,):
        raise ValueError(f"times is {values.shape}, but there are {count} {of}s: give one time for each {of}.")
    if (late := np.flatnonzero(np.diff(values) <= 0)).size:
        k = late[0]
        raise ValueError(f"times must rise, but {of} {k + 1} is at {values[k + 1]:g} and {of} {k} at {values[k]:g}.")
    return tuple(values.tolist())


def check_signal(signal: ArrayLike | None, count: int, of: str = "frame") -> np.ndarray | None:
    """(count, signals)."""
    if signal is None:
        return None
    values = _numbers(signal, "signal")
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        raise ValueError(f"signal is {values.shape}, but there are {count} {of}s: give a value or a row for each {of}.")
    return values.reshape(count, -1)


def check_model(pde: object, corrections: Corrections | None) -> Corrections:
    if pde not in PDES:
        raise ValueError(f'The pde of a series must be "transport" or "continuity", not {pde!r}.')
    corrections = inputs.resolve_corrections(corrections, "auto")
    if corrections.geometry:
        raise ValueError("A series cannot tell errors of the geometry from motion: refine it on a scan at rest.")
    return corrections


def task_of(template: Tensor, frames: Sequence[Views], pde: str, corrections: Corrections) -> Task:
    """One scan that holds the views of all frames in a row."""
    seen = [views for views in frames if not views.empty] or frames[:1]
    operator = _joined([views.projector for views in seen])
    data, weights = torch.cat([views.data for views in seen])[None, None], None
    if any(views.weights is not None for views in seen):
        weights = torch.cat([torch.ones_like(v.data) if v.weights is None else v.weights for v in seen])[None, None]
    counts = tuple(0 if views.empty else len(views.data) for views in frames) if len(frames) > 1 else ()
    grid = Grid.of_image(template.shape, operator.pixel_size)
    task = Task(
        template[None, None], data, weights, operator, grid, resolve_pde(pde), corrections=corrections, frames=counts
    )
    return without_repeats(task) if corrections.noise else task


def _joined(projectors: Sequence[Projector]) -> Projector:
    first, geometries = projectors[0], [projector.geometry for projector in projectors]
    if len(kinds := {(p.geometry.detector_shape, p.geometry._divergent, p.isocenter) for p in projectors}) > 1:
        raise ValueError(f"All frames need one detector shape, kind of beam and isocenter, but they have {len(kinds)}.")
    if not any(isinstance(geometry, VectorBeam) for geometry in geometries):
        angles = {"angles_deg": tuple(angle for each in geometries for angle in each.angles_deg)}  # type: ignore[attr-defined]
        if len(alike := {geometry._with(angles) for geometry in geometries}) == 1:
            return first._with(geometry=alike.pop())
    return first._with_vectors(torch.from_numpy(np.concatenate([geometry._table() for geometry in geometries])))


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    try:
        array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, not {values!r:.60}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has values that are NaN or infinite: give a number for each, missing data or not.")
    return array


def _each_projector(projector: Any, count: int) -> list[Any]:
    if isinstance(projector, Projector):
        if projector.batch_size not in (None, count):
            raise ValueError(
                f"The geometry has angles for {projector.batch_size} frames, but there are {count} frames."
            )
        return [projector.select(index) for index in range(count)]
    given = [one for one in projector if one is not None] if isinstance(projector, Sequence) else []
    if not given or not all(isinstance(one, Projector) for one in given):
        raise ValueError(
            f"projector must be an lt.Projector, or a list with one for each frame, not {projector!r:.60}."
        )
    if len(projector) != count:
        raise ValueError(f"There are {len(projector)} projectors for {count} frames: give one for each frame.")
    if len(sizes := {one.pixel_size for one in given}) > 1:
        raise ValueError(f"The frames' projectors must share the template's pixel_size, but have {sorted(sizes)}.")
    return list(projector)


def _each_weights(weights: Any, sinograms: Any) -> Any:
    """Weights with fewer axes than the sinograms, or a first axis of 1, serve every frame."""
    count = len(sinograms)
    axes = max(np.ndim(sinogram) for sinogram in sinograms)
    if weights is None or (not isinstance(weights, list | tuple) and np.ndim(weights) <= axes):
        return [weights] * count
    if len(weights) not in (1, count):
        raise ValueError(f"data_weights has {len(weights)} frames, but there are {count} frames.")
    return [weights[0]] * count if len(weights) == 1 else weights


def _stray_values(sinogram: ArrayLike) -> int:
    """Those that are not finite, in views that are not missing as a whole."""
    bad = ~to_tensor(sinogram).isfinite()
    return int(bad[~bad.flatten(1).all(1)].sum()) if len(bad) else 0
