"""What `reconstruct` returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.model.corrections import Finding
from lddmm_torch.report import archive
from lddmm_torch.report.diagnosis import Diagnosis, diagnose_frames
from lddmm_torch.report.estimate import Estimate
from lddmm_torch.solve.solution import Solution, Step

PerItem = Any  # the type that the docstring gives; in a batch, a tuple of them with one for each item


@dataclass(frozen=True, eq=False)
class Result(Estimate):
    """A reconstruction.

    In a batch the tensors have the batch axes first, the other fields are tuples, and `result[i]` is one item.

    Attributes:
        image: the deformed template plus `source`, in the template's intensities.
        source: the structure that the template lacks, with `source=True`.
        deformation: the map from the template to the image.
        intensity_scale: s in sinogram ≈ s · projector(image); 1 for SSD.
        weight: the regulariser's weight: the given one, or what the fitted variances amount to (float).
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
        """The flow's velocity (nodes, d, *cells) in image lengths. The affine map before it is `deformation.affine`.

        With parts, there is one for each along a further axis before these.
        """
        return self.deformation.velocity

    def __getitem__(self, index: int) -> "Result":
        if not self._is_batch:
            raise TypeError("This result is not a batch.")
        values = (getattr(self, entry.name) for entry in fields(self))
        return Result(*(None if value is None else value[index] for value in values))  # type: ignore[arg-type]

    def uncertainty(self, samples: int = 32, seed: int = 0) -> Tensor:
        if self._is_batch:
            return torch.stack([item.uncertainty(samples, seed) for item in self])  # type: ignore[attr-defined]
        return super().uncertainty(samples, seed)

    def trust(self) -> PerItem:
        if self._is_batch:
            return tuple(item.trust() for item in self)  # type: ignore[attr-defined]
        return super().trust()

    def diagnose(self) -> list[Diagnosis]:
        """Reasons to distrust this result, a sentence each."""
        if self._is_batch:
            return [line.about(f"Item {i}") for i, item in enumerate(self) for line in item.diagnose()]  # type: ignore[arg-type,var-annotated]
        return diagnose_frames([self._solved()], self.status, [self.min_jacobian], self.refined is not None)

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

    def _placed(self) -> tuple[Solution, float]:
        return self._solved(), 0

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
            arrays = {
                n: combine([vars(d)[n] for d in values]) for n, own in vars(first).items() if torch.is_tensor(own)
            }
            return replace(first, **arrays, particles=max(d.particles for d in values))
        return None if first is None else torch.stack(values) if isinstance(first, Tensor) else tuple(values)

    return Result(*(combine([getattr(item, entry.name) for item in items]) for entry in fields(Result)))
