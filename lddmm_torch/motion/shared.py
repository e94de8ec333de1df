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

FIRST_DEPARTURE = 0.2  # of a curve from its guess, by each kind
BRIDGING = (100.0, 1.0, 1e-4)  # the kinds' variances for a frame without data: what the guides explain, they predict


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
    """Frame k has the flow Σⱼ curve[j, k] · field[j]. Each curve has a mean square of 1, and each field its own
    variances, so a field that the views do not ask for fades away.

    The block "curves" holds the curves' departures from their `guesses` (rank, frames), in a `basis` (coefficients,
    frames). Such a departure is a constant plus multiples of the time and of each signal, plus a random walk, plus
    independent values. `kinds` (3, coefficients) are the variances of these three, and `sizes` (rank,) those from
    which the fields start, as deviations.
    """

    basis: Tensor
    kinds: Tensor
    guesses: Tensor
    sizes: Tensor

    @classmethod
    def about(
        cls, curves: Tensor, seen: list[int], times: np.ndarray, signal: np.ndarray | None, sizes: Tensor
    ) -> "LowRank":
        """For `curves` (frames, rank) that are guessed in the frames `seen`. The others get their likeliest values.

        A frame without data follows the departures of those with data in the same way, and has one of its own.
        """
        guides = np.column_stack([times, *([] if signal is None else signal.T)])
        guides = (guides - guides.mean(0)) / guides.std(0).clip(min=1e-300)
        walk = -np.abs(guides[:, :1] - guides[:, 0])
        variances, waves = np.linalg.eigh(walk - walk.mean(0) - walk.mean(1, keepdims=True) + walk.mean())
        basis = np.vstack([np.ones(len(times)), guides.T, waves.T])
        guided = np.arange(len(basis)) <= guides.shape[1]
        kinds = np.array([guided, np.pad(variances.clip(0) / variances.mean(), (guided.sum(), 0)), ~guided])
        covariance = basis.T * (BRIDGING @ kinds) @ basis[:, seen]
        bridge = np.linalg.solve(covariance[seen], covariance.T)
        guesses, own = bridge.T @ to_host(curves), np.delete(np.eye(len(times)), seen, 0)
        basis, kinds = np.vstack([basis[:, seen] @ bridge, own]), np.hstack([kinds, np.outer([0, 1, 1], own.sum(1))])
        return cls(
            from_host(basis, sizes), from_host(FIRST_DEPARTURE**2 * kinds, sizes), from_host(guesses.T, sizes), sizes
        )

    def shapes(self, space: FlowSpace) -> dict[str, tuple[int, ...]]:
        rank = len(self.sizes)
        return {name: (rank, *shape) for name, shape in space.shapes.items()} | {"curves": (rank, len(self.basis))}

    def spectra(self, space: FlowSpace) -> dict[str, Tensor]:
        def of_each(parts: Tensor, sizes: Tensor) -> Tensor:
            return torch.einsum("ij,p...->ipj...", sizes.square().diag(), parts).flatten(0, 1)

        fields = {name: of_each(parts, self.sizes) for name, parts in space.spectra().items()}
        return fields | {"curves": of_each(self.kinds, torch.ones_like(self.sizes))}

    def curves(self, blocks: Mapping[str, Tensor]) -> Tensor:
        """(B, frames, rank)."""
        curves = self.guesses + blocks["curves"] @ self.basis
        return (curves * curves.square().mean(2, True).rsqrt()).mT

    def flows(self, space: FlowSpace, blocks: Mapping[str, Tensor]) -> Tensor:
        return self.curves(blocks) @ space.join(blocks)

    def flow_at(self, space: FlowSpace, blocks: Mapping[str, Tensor], position: float) -> Tensor:
        return (between(self.curves(blocks).transpose(0, 1), position)[:, None] @ space.join(blocks))[:, 0]


def principal_parts(flows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Curves (frames, count), each with a mean square of 1 and its largest swing upward, and their fields."""
    curves = np.linalg.eigh(to_host(flows @ flows.T))[1][:, ::-1][:, :count] * math.sqrt(len(flows))
    upright = from_host(curves * np.where(curves.max(0) >= -curves.min(0), 1, -1), flows)
    return upright, upright.T @ flows / len(flows)
