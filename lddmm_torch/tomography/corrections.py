"""A geometry's vectors as a differentiable function of a few corrections for each view."""

from typing import Any

import torch
from torch import Tensor

from lddmm_torch.tensors import at_least_single
from lddmm_torch.tomography.arguments import as_array, upload
from lddmm_torch.tomography.geometry import Geometry


def corrected_vectors(geometry: Geometry, angle_deg: Any = None, shift: Any = None, tilt_deg: Any = None) -> Tensor:
    """The `VectorBeam.vectors` of a geometry after some corrections, for `projector(image, vectors)`.

    A correction is a tensor, an array or a number that broadcasts against ([items,] views), followed in 3D by its
    components. The result has the dtype and device of the tensors among them, and is differentiable in them.

    Args:
        geometry: the nominal geometry.
        angle_deg: turns source and detector about the rotation axis, as a larger `angles_deg` would.
        shift: moves the detector in its plane, as a larger `detector_offset` would. In 3D it is (row, column).
        tilt_deg: then turns the detector about its center. In 2D, as a larger angle would turn it. In 3D it is three
            turns, one after the other, of the detector's directions across its columns (u), across its rows (v) and
            along u × v (n): u toward v, which keeps the plane, then u toward n, then v toward n.

    >>> from lddmm_torch.tomography import ParallelBeam
    >>> corrected_vectors(ParallelBeam([0], 8), shift=0.5)[0, 2:4]
    tensor([0.5000, 0.0000])
    """
    ndim = geometry.ndim
    tensors = [at_least_single(value) for value in (angle_deg, shift, tilt_deg) if isinstance(value, Tensor)]
    like = max(tensors, key=Tensor.element_size) if tensors else torch.empty(0)
    frames = upload(geometry._table(), like.dtype, like.device).unflatten(-1, (ndim + 1, ndim))
    if angle_deg is not None:
        angle = _per_view(angle_deg, "angle_deg", None, geometry, like)
        # The y of 3D vectors runs the other way.
        frames = _about_the_axis(frames, angle[..., None] if ndim == 2 else -angle[..., None])
    source, center, *steps = frames.unbind(-2)
    if shift is not None:
        distances = _per_view(shift, "shift", None if ndim == 2 else 2, geometry, like)
        for distance, step in zip(distances.split(1, -1), reversed(steps), strict=True):
            center = center + distance * _unit(step)
    if tilt_deg is not None:
        tilt = _per_view(tilt_deg, "tilt_deg", None if ndim == 2 else 3, geometry, like)
        steps = [_about_the_axis(steps[0], tilt)] if ndim == 2 else _tilted(steps, tilt)
    return torch.cat(torch.broadcast_tensors(source, center, *steps), -1)


def _per_view(value: Any, name: str, components: int | None, geometry: Geometry, like: Tensor) -> Tensor:
    """A correction with an axis of components, which is added if it has none."""
    given = value.to(like) if isinstance(value, Tensor) else upload(as_array(value, name), like.dtype, like.device)
    tensor = given[..., None] if components is None else given
    wanted = (geometry.batch_size, geometry.sinogram_shape[0])
    pairs = zip(reversed(tensor.shape[:-1]), reversed(wanted), strict=False)
    fits = all(count is None or length in (1, count) for length, count in pairs)
    if not fits or not 1 <= tensor.ndim <= 3 or tensor.shape[-1] != (components or 1):
        shape = f"{wanted[0] or '[items,]'}{',' * bool(wanted[0])} {wanted[1]}{f', {components}' if components else ''}"
        raise ValueError(f"{name} has shape {tuple(given.shape)}, but must broadcast to ({shape})")
    return tensor


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True)


def _turned(first: Tensor, second: Tensor, angle_deg: Tensor) -> tuple[Tensor, Tensor]:
    """Two axes after a turn of the first toward the second."""
    angle = torch.deg2rad(angle_deg)
    cos, sin = angle.cos(), angle.sin()
    return cos * first + sin * second, cos * second - sin * first


def _about_the_axis(vectors: Tensor, angle_deg: Tensor) -> Tensor:
    """Turn vectors (x, y[, z]) from x toward y."""
    x, y, *z = vectors.split(1, -1)
    return torch.cat(torch.broadcast_tensors(*_turned(x, y, -angle_deg), *z), -1)


def _tilted(steps: list[Tensor], tilt_deg: Tensor) -> list[Tensor]:
    u, normal = _unit(steps[0]), _unit(torch.linalg.cross(*steps))
    v = torch.linalg.cross(normal, u)  # the row step's own direction, unless the bins are skew
    parts = [[(step * axis).sum(-1, keepdim=True) for axis in (u, v)] for step in steps]
    roll, yaw, pitch = tilt_deg.split(1, -1)
    u, v = _turned(u, v, roll)
    u, normal = _turned(u, normal, yaw)
    v, _ = _turned(v, normal, pitch)
    return [along_u * u + along_v * v for along_u, along_v in parts]
