"""The deformations of all frames, as mixtures of a few."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch.deformation import Deformation
from lddmm_torch.motion.flow import FlowSpace
from lddmm_torch.motion.single import Motion
from lddmm_torch.tensors import from_host, to_host

FIRST_DEPARTURE = 0.2  # of a curve from its guess, by each kind
LATTICE, MILD = 40, 3.0  # nodes along the longest side, and a change of volume that they resolve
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
        return self._mixed(between(self.curves, position))

    def mean(self, weights: np.ndarray) -> Deformation:
        """The deformation whose velocity is the frames' mean under these `weights`."""
        shares = from_host(weights / weights.sum(), self.modes.affine)
        return self._mixed(shares if self.curves is None else shares @ self.curves)

    def _mixed(self, shares: Tensor) -> Deformation:
        velocity, affine = (torch.tensordot(shares, each, 1) for each in (self.modes.velocity, self.modes.affine))
        return replace(self.modes, velocity=velocity, affine=affine)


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
    """The least Jacobian determinant, or that of the inverse if that folds.

    In a volume it is taken on a lattice, unless that shows the map to be anywhere near a fold.
    """
    grid = deformation.grid
    if math.prod(grid.shape) > 2 * LATTICE**3 and grid.ndim == 3:
        shape = [
            min(size, max(4, math.ceil(LATTICE * side))) for size, side in zip(grid.shape, grid.extent, strict=True)
        ]
        growth = replace(deformation, grid=grid.with_shape(shape), particles=tuple(shape)).jacobian_determinant()
        if (least := float(growth.min())) > 1 / MILD and growth.max() < MILD:
            return least
    least, least_inverse = (float(deformation._least_of(forward)) for forward in (True, False))
    return least if least_inverse > 0 else min(least, least_inverse)


@dataclass(frozen=True, eq=False)
class Separate(Motion):
    """Each of so many `frames` has a flow of its own."""

    frames: int

    def shapes(self, space: FlowSpace) -> dict[str, tuple[int, ...]]:
        return {name: (self.frames, *shape) for name, shape in space.shapes.items()}

    def flows(self, space: FlowSpace, blocks: Mapping[str, Tensor]) -> Tensor:
        return space.join(blocks)


@dataclass(frozen=True, eq=False)
class LowRank(Motion):
    """Frame k has the flow field[0] + Σⱼ curve[j, k] · field[j]. The first field is how the object lies, and the others
    are how it moves. Each curve has a mean square of 1, and each field its own variances, so a field that the views
    do not ask for fades away.

    The block "curves" holds the curves' departures from their `guesses` (rank - 1, frames), in a `basis`
    (coefficients, frames). Such a departure is a constant plus multiples of the time and of each signal, plus a random
    walk, plus independent values. `kinds` (3, coefficients) are the variances of these three, and `sizes` (rank,) those
    from which the fields start, as deviations. `bridge` (frames with views, frames) fills in a curve.
    """

    basis: Tensor
    kinds: Tensor
    guesses: Tensor
    bridge: Tensor
    sizes: Tensor

    @classmethod
    def about(
        cls, curves: Tensor, seen: Sequence[int], times: np.ndarray, signal: np.ndarray | None, sizes: Tensor
    ) -> "LowRank":
        """For `curves` (frames, rank - 1) that are guessed in the frames `seen`. The others get their likeliest values.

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
        arrays = (from_host(each, sizes) for each in (basis, FIRST_DEPARTURE**2 * kinds, guesses.T, bridge))
        return cls(*arrays, sizes=sizes)  # type: ignore[misc]

    def shapes(self, space: FlowSpace) -> dict[str, tuple[int, ...]]:
        rank = len(self.sizes)
        return Separate(rank).shapes(space) | {"curves": (rank - 1, len(self.basis))}

    def spectra(self, space: FlowSpace) -> dict[str, Tensor]:
        def of_each(parts: Tensor, sizes: Tensor) -> Tensor:
            return torch.einsum("ij,p...->ipj...", sizes.square().diag(), parts).flatten(0, 1)

        fields = {name: of_each(parts, self.sizes) for name, parts in space.spectra().items()}
        return fields | {"curves": of_each(self.kinds, torch.ones_like(self.sizes[1:]))}

    def curves(self, blocks: Mapping[str, Tensor]) -> Tensor:
        """(B, frames, rank)."""
        curves = self.guesses + blocks["curves"] @ self.basis
        return pad((curves * curves.square().mean(2, True).rsqrt()).mT, (1, 0), value=1.0)

    def flows(self, space: FlowSpace, blocks: Mapping[str, Tensor]) -> Tensor:
        return self.curves(blocks) @ space.join(blocks)

    def flow_at(self, space: FlowSpace, blocks: Mapping[str, Tensor], position: float) -> Tensor:
        return (between(self.curves(blocks).transpose(0, 1), position)[:, None] @ space.join(blocks))[:, 0]


@dataclass(frozen=True, eq=False)
class Followed(Motion):
    """Each frame's flow is a `mixing` (frames, keys) of the flows of some key frames, whose motion is `keys`.

    To that the block "own" adds what the frame's own views leave open: shares of the `fields` (rank, size), which are
    its `spreads` (frames, rank, rank) times standard normal numbers.
    """

    keys: LowRank
    mixing: Tensor
    spreads: Tensor
    fields: Tensor

    def shapes(self, space: FlowSpace) -> dict[str, tuple[int, ...]]:
        return self.keys.shapes(space) | {"own": tuple(self.spreads.shape[:2])}

    def flows(self, space: FlowSpace, blocks: Mapping[str, Tensor]) -> Tensor:
        return self.mixing @ self.keys.flows(space, blocks) + self._own(blocks) @ self.fields

    def flow_at(self, space: FlowSpace, blocks: Mapping[str, Tensor], position: float) -> Tensor:
        shared = (between(self.mixing, position) @ self.keys.curves(blocks))[:, None] @ space.join(blocks)
        return shared[:, 0] + between(self._own(blocks).transpose(0, 1), position) @ self.fields

    def _own(self, blocks: Mapping[str, Tensor]) -> Tensor:
        return torch.einsum("kij,bkj->bki", self.spreads, blocks["own"])


def pixels_moved(fields: Tensor, space: FlowSpace, template: Tensor) -> Tensor:
    """By each of the `fields`, as a root mean square over the mass of the `template` (1, C, *shape)."""
    squares, mass = space.deformation(fields).displacement().square().sum(1), template[0].abs().sum(0)
    return ((squares * mass).flatten(1).sum(1) / mass.sum()).sqrt()


def agreement(pulls: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The cosines (frames, frames) between the steps that the frames' gradients `pulls` ask for, and those steps.

    A step is Newton's for a diagonal matrix, so that the few directions to which all views are most sensitive do not
    decide. Each frame agrees with itself whatever its noise, so that does not count.
    """
    steps = pulls / (variances.reciprocal() + pulls.square().mean(0))
    lengths = (steps * pulls).sum(1, True).sqrt().clamp(min=torch.finfo(pulls.dtype).tiny ** 0.5)
    return (steps / lengths @ (pulls / lengths).T).fill_diagonal_(0), steps / lengths


def principal_parts(flows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `leading_curves` of `flows` (frames, size), and their fields."""
    curves = leading_curves(flows @ flows.T, count)
    return curves, curves.T @ flows / len(flows)


def leading_curves(gram: Tensor, count: int, beside: Tensor | None = None) -> Tensor:
    """The first eigenvectors (frames, count), each with a mean square of 1 and its largest swing upward.

    They are orthogonal to the columns of `beside`.
    """
    free = np.eye(len(gram)) if beside is None else np.linalg.svd(to_host(beside))[0][:, beside.shape[1] :]
    curves = free @ np.linalg.eigh(free.T @ to_host(gram) @ free)[1][:, ::-1][:, :count] * math.sqrt(len(gram))
    return from_host(curves * np.where(curves.max(0) >= -curves.min(0), 1, -1), gram)
