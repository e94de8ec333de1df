"""The deformations of all frames, as mixtures of a few."""

import bisect
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.motion.single import Motion
from lddmm_torch.tensors import from_host, to_host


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


@dataclass(frozen=True, eq=False)
class LowRank(Motion):
    """Frame k has the flow Σⱼ curve[j, k] · field[j]. The block "curves" holds their coefficients in a `basis`.

    A curve is a constant, plus a multiple of the time and of each signal, plus a random walk, plus independent steps.
    Each of the three kinds has a variance for each curve, so a field that the views do not ask for fades away.

    Attributes:
        basis: (coefficients, frames).
        kinds: (3, coefficients), the variances of the three kinds.
        sizes: (rank,), the size from which each curve starts.
    """

    basis: Tensor
    kinds: Tensor
    sizes: Tensor

    @classmethod
    def over(cls, times: np.ndarray, signal: np.ndarray | None, sizes: Tensor) -> "LowRank":
        guides = np.column_stack([times, *([] if signal is None else signal.T)])
        guides = (guides - guides.mean(0)) / guides.std(0).clip(min=1e-300)
        walk = -np.abs(guides[:, :1] - guides[:, 0])
        variances, waves = np.linalg.eigh(walk - walk.mean(0) - walk.mean(1, keepdims=True) + walk.mean())
        basis = np.vstack([np.ones(len(times)), guides.T, waves.T])
        guided = np.arange(len(basis)) <= guides.shape[1]
        kinds = [guided, np.pad(variances.clip(0) / variances.mean(), (guided.sum(), 0)), ~guided]
        return cls(from_host(basis, sizes), from_host(kinds, sizes) / 3, sizes)

    def shapes(self, space: FlowSpace) -> dict[str, tuple[int, ...]]:
        rank = len(self.sizes)
        return {name: (rank, *shape) for name, shape in space.shapes.items()} | {"curves": (rank, len(self.basis))}

    def spectra(self, space: FlowSpace) -> dict[str, Tensor]:
        fields = {name: own[:, None].expand(-1, *self.shapes(space)[name]) for name, own in space.spectra().items()}
        curves = self.sizes.square().diag()[:, None, :, None] * self.kinds[:, None]
        return fields | {"curves": curves.flatten(0, 1)}

    def curves(self, blocks: Mapping[str, Tensor]) -> Tensor:
        """(B, frames, rank)."""
        return (blocks["curves"] @ self.basis).mT

    def coefficients(self, curves: Tensor, seen: list[int]) -> Tensor:
        """The likeliest block (rank, coefficients) for `curves` (frames, rank) that are known in the frames `seen`."""
        basis, variances = to_host(self.basis[:, seen]), to_host(self.kinds.sum(0))[:, None]
        return from_host(variances * basis @ np.linalg.solve(basis.T @ (variances * basis), to_host(curves)), curves).T

    def flows(self, space: FlowSpace, blocks: Mapping[str, Tensor]) -> Tensor:
        return self.curves(blocks) @ space.join(blocks)

    def flow_at(self, space: FlowSpace, blocks: Mapping[str, Tensor], position: float) -> Tensor:
        return (between(self.curves(blocks).transpose(0, 1), position)[:, None] @ space.join(blocks))[:, 0]


def principal_parts(flows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Curves (frames, count), each with a mean square of 1 and its largest swing upward, and their fields."""
    curves = np.linalg.eigh(to_host(flows @ flows.T))[1][:, ::-1][:, :count] * math.sqrt(len(flows))
    upright = from_host(curves * np.where(curves.max(0) >= -curves.min(0), 1, -1), flows)
    return upright, upright.T @ flows / len(flows)
