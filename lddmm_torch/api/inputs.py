"""Checks on what the user hands to `reconstruct`, made before any long work."""

import itertools
import math
import warnings
from collections.abc import Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.api.warm_start import Initial
from lddmm_torch.deformation import Grid
from lddmm_torch.model.corrections import Corrections
from lddmm_torch.model.noise import Noise
from lddmm_torch.model.operators import Operator
from lddmm_torch.model.priors import Prior
from lddmm_torch.model.task import Task
from lddmm_torch.model.terms import Term
from lddmm_torch.motion.flow import BORDER, OWN, ROUGHNESS
from lddmm_torch.optim import GaussNewton
from lddmm_torch.report.progress import Checkpoint
from lddmm_torch.report.result import Result
from lddmm_torch.solve.discretization import Discretization
from lddmm_torch.tensors import ArrayLike, at_least_single, broadcast, to_tensor
from lddmm_torch.tomography import Identity, Projector
from lddmm_torch.tomography.shapes import check_sinogram_shape

MIN_SIDE = 4
BUILT_IN_BLOCKS = {"velocity", "affine", "intensity", "change", "hardening", "scatter", "source", "geometry"}
BUILT_IN_BLOCKS |= {*OWN.values(), BORDER, ROUGHNESS}


def gather_arrays(
    template: ArrayLike, sinogram: ArrayLike, data_weights: ArrayLike | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Tensors of one dtype on one device. Measurements that are not finite get the weight 0."""
    given = [array for array in (template, sinogram, data_weights) if isinstance(array, Tensor)]
    if len(devices := {array.device for array in given}) > 1:
        raise ValueError(f"The inputs are on {' and '.join(map(str, devices))}: move them to one device.")
    device = given[0].device if given else torch.device("cpu")
    image, data = to_tensor(template, device), to_tensor(sinogram, device)
    if image.is_complex() or data.is_complex():
        raise ValueError("The template and the sinogram must be real; use torch.view_as_real in your operator.")
    dtype = torch.promote_types(at_least_single(image).dtype, at_least_single(data).dtype)
    image, data = image.to(dtype), data.to(dtype)
    if not image.sum().isfinite() and (bad := int((~image.isfinite()).sum())):
        raise ValueError(f"The template has {bad} values that are NaN or infinite: replace them, with 0 for air.")
    weights = None if data_weights is None else _weights(to_tensor(data_weights, device).to(dtype), data.shape)
    finite = data.isfinite()
    if not finite.all():
        if bad := int((~finite if weights is None else ~finite & (weights > 0)).sum()):
            warnings.warn(f"{bad} measurements are NaN or infinite, and are masked out.", stacklevel=3)
        data, weights = data.where(finite, 0), finite.to(dtype) if weights is None else weights * finite
    return image, data, weights


def _weights(weights: Tensor, shape: torch.Size) -> Tensor:
    if not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError("data_weights must be finite and at least 0; 0 masks a measurement out.")
    return for_each_bin(weights, shape, "data_weights")


def for_each_bin(values: Tensor, shape: torch.Size, name: str) -> Tensor:
    try:
        return values.expand(shape)
    except RuntimeError:
        raise ValueError(f"{name} is {tuple(values.shape)}, which does not fit the data {tuple(shape)}.") from None


def shapes_of(operator: Operator, template: Tensor, channels: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of one image and of its data.

    An operator without an `image_shape` takes the whole template as one image, but for its channels.
    """
    if not callable(operator):
        raise ValueError(
            f"The third argument must be an operator, such as lt.Projector(geometry, shape): {operator!r:.60}"
        )
    image_shape = tuple(getattr(operator, "image_shape", None) or template.shape[int(channels) :])
    if len(image_shape) not in (2, 3):
        raise ValueError(
            f"The template is {tuple(template.shape)}, but an image has 2 or 3 axes. "
            "For a batch, give the operator an image_shape, as in lt.Identity(image_shape)."
        )
    if template.shape[-len(image_shape) :] != image_shape or template.ndim < len(image_shape) + channels:
        wanted = f"(channels, {str(image_shape)[1:]}" if channels else image_shape
        raise ValueError(f"The template is {tuple(template.shape)}, but the projector was built for {wanted}.")
    if min(image_shape) < 2 or max(image_shape) < MIN_SIDE:
        raise ValueError(f"The template {image_shape} is too thin to deform: drop an axis of length 1, or enlarge it.")
    if isinstance(operator, Projector):
        return image_shape, operator.sinogram_shape
    if isinstance(operator, Identity):
        return image_shape, image_shape
    with torch.no_grad():
        return image_shape, tuple(operator(template.reshape(-1, *image_shape)[0]).shape)


def check_sinogram(given: Sequence[int], wanted: tuple[int, ...], operator: Operator, channels: bool) -> None:
    check_sinogram_shape(given, wanted, views_first=isinstance(operator, Projector))
    if len(given) < len(wanted) + channels:
        raise ValueError(f"The sinogram is {tuple(given)}, but with channels=True it needs an axis of channels.")


@torch.no_grad()
def check_content(task: Task, batch: Sequence[int] = ()) -> None:
    """`batch` is the user's shape of the task's items, by which an error names one."""
    flat, seen = task.template.flatten(2), task.unmoved
    weights = 1 if task.weights is None else task.weights
    faults = {
        "The template{} is empty, so moving it shows nothing: give an image of the object.": ~flat.any(2),
        "The template{} is constant, so moving it shows nothing: give an image of the object.": (
            flat.amax(2) == flat.amin(2)
        ),
        "The sinogram{} is all zero or all masked out: check the data and its weights.": task.data * weights == 0,
        "The operator gives NaN or infinity for the template{}: check it on the template alone.": (
            ~seen.isfinite().flatten(1).all(1, keepdim=True)
        ),
        "No ray meets the template{}: check detector_offset, and that all lengths share a unit.": seen * weights == 0,
    }
    found = torch.stack([everywhere.flatten(1).all(1) for everywhere in faults.values()], 1).tolist()
    for index, flags in zip(itertools.product(*map(range, batch or [len(task)])), found, strict=True):
        if any(flags):
            raise ValueError(list(faults)[flags.index(True)].format(f" of item {list(index)}" if batch else ""))


def as_batch(
    template: Tensor,
    data: Tensor,
    weights: Tensor | None,
    image_shape: tuple[int, ...],
    data_shape: tuple[int, ...],
    channels: bool,
    operator: Operator,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The template (*batch, C, *image_shape), and the data and its weights (*batch, C, *data_shape)."""
    leading = template.shape[: -len(image_shape)], data.shape[: data.ndim - len(data_shape)]
    if channels and leading[0][-1] != leading[1][-1]:
        raise ValueError(f"The template has {leading[0][-1]} channels, but the sinogram has {leading[1][-1]}.")
    axes = broadcast(*leading)
    batch, count = (axes[:-1], axes[-1]) if channels else (axes, 1)
    if 0 in axes:
        raise ValueError(f"The batch {axes} is empty.")
    if isinstance(operator, Projector) and operator.batch_size not in (None, batch[0] if batch else None):
        raise ValueError(f"The geometry has angles for {operator.batch_size} items, but the batch is {batch}.")

    def spread(array: Tensor, shape: tuple[int, ...]) -> Tensor:
        return array.expand(*axes, *shape).reshape(*batch, count, *shape)

    spread_weights = None if weights is None else spread(weights, data_shape)
    return spread(template, image_shape), spread(data, data_shape), spread_weights


def flat_batch(
    template: Tensor, data: Tensor, weights: Tensor | None, operator: Operator, batch: Sequence[int]
) -> tuple[Tensor, Tensor, Tensor | None, Operator]:
    """What `as_batch` gives, with one batch axis, and the operator for that axis."""
    count = math.prod(batch)
    if isinstance(operator, Projector) and operator.batch_size is not None and (count == 1 or count != batch[0]):
        items = np.arange(count) * batch[0] // count
        operator = operator._with(geometry=operator.geometry._indexed(items if count > 1 else 0))

    def flat(array: Tensor) -> Tensor:
        return array.reshape(count, *array.shape[len(batch) :])

    return flat(template), flat(data), None if weights is None else flat(weights), operator


def per_item(weight: str | float | Tensor, batch: Sequence[int]) -> tuple[Tensor | None, list[float]]:
    """The weights of the flat batch: as a tensor if they came as one, and as numbers, of which "auto" has none."""
    count = math.prod(batch)
    if not isinstance(weight, Tensor):
        return None, [] if isinstance(weight, str) else [float(weight)] * count
    if weight.numel() != 1 and weight.shape != tuple(batch):
        raise ValueError(f"weight has the shape {tuple(weight.shape)}, but the batch is {tuple(batch)}.")
    flat = weight.flatten().expand(count)
    return flat, [float(number) for number in flat.tolist()]


def initial_of(initial: Initial, index: tuple[int, ...], grid: Grid) -> Initial:
    """One item's start. One without batch axes serves all items."""
    if isinstance(initial, Checkpoint):
        return initial
    batch = initial.intensity_scale.shape if isinstance(initial, Result) else initial.shape[: -grid.ndim - 2]
    if batch and (len(batch) != len(index) or any(i >= size for i, size in zip(index, batch, strict=True))):
        raise ValueError(f"initial has the batch axes {tuple(batch)}, which are not those of the inputs.")
    for position in index[: len(batch)]:
        initial = initial[position]
    return initial


def resolve_corrections(corrections: Corrections | None, weight: object) -> Corrections:
    if corrections is None:
        return Corrections() if isinstance(weight, str) else Corrections.only()
    if not isinstance(corrections, Corrections):
        raise ValueError(f"corrections must be an lt.Corrections(...) or None, not {corrections!r}.")
    return corrections


def check_settings(weight: object, solver: object, discretization: object, initial: object) -> None:
    if isinstance(weight, Tensor):
        valid = bool(((weight > 0) & (weight < math.inf)).all())
    else:
        valid = (
            0 < float(weight) < math.inf if isinstance(weight, Real) else isinstance(weight, str) and weight == "auto"
        )
    if not valid:
        raise ValueError(f'weight must be "auto", a positive number or a tensor of them, not {weight!r}.')
    if not isinstance(solver, GaussNewton):
        raise ValueError(f"solver must be an lt.GaussNewton(...), not {solver!r}.")
    if not isinstance(discretization, Discretization):
        raise ValueError(f"discretization must be an lt.Discretization(...), not {discretization!r}.")
    if initial is not None and not isinstance(initial, Initial):
        raise ValueError(f"initial must be a Result, a Checkpoint or a velocity tensor, not {type(initial).__name__}.")


def check_callback(callback: object) -> None:
    if not (callback is None or callable(callback)):
        raise ValueError(f"callback must be a function or None, not {callback!r:.60}.")


def check_model(terms: object, prior: object, noise: object, switches: dict[str, object]) -> None:
    if not isinstance(terms, Sequence) or not all(isinstance(term, Term) for term in terms):
        raise ValueError(f"terms must be a list of lt.Term objects, not {terms!r:.60}.")
    if len(names := {term.name for term in terms}) < len(terms) or names & BUILT_IN_BLOCKS:
        raise ValueError(f"Each term needs a name of its own, and none of {', '.join(sorted(BUILT_IN_BLOCKS))}.")
    if any(term.acts_on not in ("image", "views") for term in terms):
        raise ValueError('A term\'s acts_on must be "image" or "views".')
    for name, value, kind in ("prior", prior, Prior), ("noise", noise, Noise):
        if not (value is None or isinstance(value, kind)):
            raise ValueError(f"{name} must be an lt.{kind.__name__} or None, not {value!r:.60}.")
    for name, value in switches.items():
        if not (isinstance(value, int | np.bool_) or (name == "refine" and callable(value))):
            raise ValueError(f"{name} must be True or False, not {value!r:.60}.")
