"""What `reconstruct` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.deformation.interpolation import upsample
from lddmm_torch.physics import Finding
from lddmm_torch.reconstruction import archive
from lddmm_torch.reconstruction.diagnosis import diagnose
from lddmm_torch.reconstruction.progress import Step
from lddmm_torch.reconstruction.solution import Solution
from lddmm_torch.reconstruction.support import trust
from lddmm_torch.reconstruction.uncertainty import image_deviation, sample_deformations

PerItem = Any  # the type that the docstring gives; in a batch, a tuple of them with one for each item


@dataclass(frozen=True, eq=False)
class Result:
    """A reconstruction.

    In a batch the tensors have the batch axes first, the other fields are tuples, and `result[i]` is one item.

    Attributes:
        image: the deformed template plus `source`, in the template's intensities.
        source: the structure that the template lacks, with `source=True`.
        deformation: the map from the template to the image.
        intensity_scale: s in sinogram ≈ s · projector(image); 1 for SSD.
        weight: the regulariser's weight, given or chosen (float).
        status: why the solver stopped (`Status`, a string).
        misfit: √D, the norm of the residual relative to the data's (float).
        min_jacobian: the least Jacobian determinant; the map folds unless it is positive (float).
        history: every Gauss–Newton step (tuple of `Step`).
        refined: the best image that template and data allow, in the template's intensities, with `refine=True`.
        findings: the imperfections that the corrections found (tuple of `Finding`).
        geometry_vectors: the refined geometry, as `VectorBeam` takes it, with `Corrections(geometry=True)`.
    """

    image: Tensor
    source: Tensor | None
    deformation: Deformation
    intensity_scale: Tensor
    weight: PerItem
    status: PerItem
    misfit: PerItem
    min_jacobian: PerItem
    history: PerItem
    _solution: Solution | tuple[Any, ...] | None = field(default=None, repr=False)
    refined: Tensor | None = None
    findings: PerItem = None
    geometry_vectors: Tensor | None = None

    def __post_init__(self) -> None:
        if self.findings is None:
            object.__setattr__(self, "findings", _nothing_for_each(self.intensity_scale.shape))

    @property
    def velocity(self) -> Tensor:
        """The flow's velocity (nodes, d, *cells) in box units. The affine map before it is `deformation.affine`."""
        return self.deformation.velocity

    def __getitem__(self, index: int) -> "Result":
        if not self._is_batch:
            raise TypeError("This result is not a batch.")
        values = (getattr(self, entry.name) for entry in fields(self))
        return Result(*(None if value is None else value[index] for value in values))  # type: ignore[arg-type]

    def uncertainty(self, samples: int = 32, seed: int = 0) -> Tensor:
        """Each pixel's expected error, as a standard deviation in the shape and unit of `image`.

        It joins the Laplace approximation with what the residual shows of the template's own errors. It leaves out
        those that no view sees, and other local minima.
        """
        if self._is_batch:
            return torch.stack([item.uncertainty(samples, seed) for item in self])  # type: ignore[attr-defined]
        deviation = image_deviation(self._solved(), samples, seed)
        return upsample(deviation, self.deformation.grid.shape).clamp(min=0).view_as(self.image)

    def sample_deformations(self, samples: int = 32, seed: int = 0) -> Deformation:
        """Draws from the Laplace approximation, as a batch of deformations: error bars on a landmark or a volume."""
        return replace(sample_deformations(self._solved(), samples, seed), grid=self.deformation.grid)

    def trust(self) -> PerItem:
        """The error on held-out views over that of the unchanged template (float). It uses no true image.

        Under 1 the deformation predicts views that it has not seen, and the smaller the better. It comes from up to
        three solves that each lack part of the views, so with very few it errs on the high side. It is NaN for fewer
        than three views, and for an operator that is no `Projector`.
        """
        if self._is_batch:
            return tuple(item.trust() for item in self)  # type: ignore[attr-defined]
        return trust(self._solved())

    def diagnose(self) -> list[str]:
        """Reasons to distrust this result, a sentence each. It tries other geometries and fewer views."""
        if self._is_batch:
            return [f"Item {i}: {line}" for i, item in enumerate(self) for line in item.diagnose()]  # type: ignore[arg-type,var-annotated]
        return diagnose(self._solved(), self.status, self.min_jacobian, self.refined is not None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every attribute to one `.npz` file, atomically and without pickle."""
        archive.write(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read what `save` wrote, onto the CPU."""
        return archive.read(path, cls, [Step, Finding])

    @property
    def _is_batch(self) -> bool:
        return self.intensity_scale.ndim > 0

    def _solved(self) -> Solution:
        if self._is_batch:
            raise ValueError("This result is a batch: take one item of it, as in result[0].")
        if not isinstance(self._solution, Solution):
            raise ValueError(
                "A saved result holds neither the data nor the projector: "
                "solve again with reconstruct(..., initial=result), which is quick, and ask the new result."
            )
        return self._solution


def _nothing_for_each(batch: Sequence[int]) -> tuple[Any, ...]:
    return (_nothing_for_each(batch[1:]),) * batch[0] if batch else ()


def stack(items: Sequence[Result]) -> Result:
    """The batch of `items`."""

    def combine(values: list[Any]) -> Any:
        first = values[0]
        if isinstance(first, Deformation):
            velocity, affine = combine([d.velocity for d in values]), combine([d.affine for d in values])
            return replace(first, velocity=velocity, affine=affine, particles=max(d.particles for d in values))
        return None if first is None else torch.stack(values) if isinstance(first, Tensor) else tuple(values)

    return Result(*(combine([getattr(item, entry.name) for item in items]) for entry in fields(Result)))
