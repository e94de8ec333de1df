"""The deformations of all frames, as mixtures of a few."""

import bisect
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation


@dataclass(frozen=True, eq=False)
class SharedMotion:
    """Frame k has the velocity and the affine generator Σ_j curves[k, j] · modes[j].

    Any such sum is a flow, so it is invertible like its parts. Without `curves`, frame k has mode k.
    """

    modes: Deformation
    curves: Tensor | None

    def __len__(self) -> int:
        return len(self.modes.affine if self.curves is None else self.curves)

    def __getitem__(self, position: float) -> Deformation:
        """The deformation at a frame's index, or linearly between two."""
        velocity, affine = self.modes.velocity, self.modes.affine
        if self.curves is None:
            return replace(self.modes, velocity=between(velocity, position), affine=between(affine, position))
        shares = between(self.curves, position)
        return replace(
            self.modes, velocity=torch.tensordot(shares, velocity, 1), affine=torch.tensordot(shares, affine, 1)
        )


def between(values: Tensor, position: float) -> Tensor:
    """`values[position]`, interpolated linearly."""
    before, share = int(position), position % 1
    return values[before].lerp(values[before + 1], share) if share else values[before]


def position_of(time: float, times: tuple[float, ...]) -> float:
    """The index of `time` among the rising `times`, with a fraction if it lies between two."""
    if not times[0] <= time <= times[-1]:
        raise ValueError(f"The time {time:g} lies outside the series, which runs from {times[0]:g} to {times[-1]:g}.")
    after = bisect.bisect_left(times, time)
    if times[after] == time:
        return after
    return after - (times[after] - time) / (times[after] - times[after - 1])


def least_jacobian(deformation: Deformation) -> float:
    """The least Jacobian determinant, or that of the inverse if that folds."""
    least, least_inverse = (float(deformation._least_of(forward)) for forward in (True, False))
    return least if least_inverse > 0 else min(least, least_inverse)
