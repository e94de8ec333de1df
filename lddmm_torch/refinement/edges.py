"""The graph that joins neighboring voxels, and successive frames."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor


class Edges:
    """Differences along each kind of edge: from images (B, frames, *shape) to (kinds, B, frames, *shape).

    Each kind is one offset into the flat array, so a difference is a single contiguous pass. Pairs that wrap around
    an end have a `strength` of zero. The first `spatial` kinds lie in space; one more joins the frames, if `times`
    has several.
    """

    def __init__(self, like: Tensor, spacing: Sequence[float], times: Sequence[float] = (0.0,)) -> None:
        self.spacing = spacing
        shape = (len(times), *like.shape[-len(spacing) :])
        steps = [(0, *step) for step in _steps(len(spacing))]
        strengths = [_strength(step[1:], spacing) for step in steps]
        self.spatial = len(steps)
        if len(times) > 1:
            steps.append((1, *[0] * len(spacing)))
        self.strength = torch.stack([_inside(step, shape, like) for step in steps])[:, None]
        for kind, strength in enumerate(strengths):
            self.strength[kind] *= strength * len(spacing) / sum(strengths)
        if len(times) > 1:
            gaps = like.new_tensor([later - earlier for earlier, later in pairwise(times)])
            # A random walk moves by the root of the time.
            self.strength[-1, 0, :-1] *= (gaps.median() / gaps).sqrt().view(-1, *[1] * len(spacing))
        self.inside = self.strength.sign()
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self.offsets = [max(1, sum(a * b for a, b in zip(step, strides, strict=True))) for step in steps]
        # ‖D‖²: 4 for each axis, and 4 for both diagonals, which vanish where the axes peak.
        self.squared_norm = 4.0 * (len(spacing) + (len(times) > 1) + (self.spatial > len(spacing)))

    def differences(self, images: Tensor, out: Tensor | None = None) -> Tensor:
        """Those that wrap around are finite, and mean nothing."""
        out = images.new_zeros(len(self.offsets), *images.shape) if out is None else out
        flat = images.reshape(-1)
        for row, offset in zip(out.view(len(out), -1), self.offsets, strict=True):
            torch.sub(flat[offset:], flat[:-offset], out=row[:-offset])
        return out

    def transpose(self, values: Tensor) -> Tensor:
        return self._add_at_far_ends(values.sum(0).neg_(), values)

    def around(self, values: Tensor) -> Tensor:
        """For each spatial edge, the mean of `values` over all spatial edges at its two ends."""
        nodes = self._add_at_far_ends(values.sum(0), values).div_(4 * len(values)).view(-1)
        out = torch.zeros_like(values)
        for row, offset in zip(out.view(len(out), -1), self.offsets, strict=False):
            torch.add(nodes[offset:], nodes[:-offset], out=row[:-offset])
        return out

    def _add_at_far_ends(self, images: Tensor, values: Tensor) -> Tensor:
        for row, offset in zip(values.view(len(values), -1), self.offsets, strict=False):
            images.view(-1)[offset:].add_(row[:-offset])
        return images


def _steps(ndim: int) -> list[tuple[int, ...]]:
    """The axes, and in 2D the diagonals. In 3D those would triple the time and the memory."""
    axes = [tuple(int(axis == other) for other in range(ndim)) for axis in range(ndim)]
    return [*axes, (1, 1), (1, -1)] if ndim == 2 else axes


def _strength(step: Sequence[int], spacing: Sequence[float]) -> float:
    """A slope is a difference over a length. A diagonal counts less, since the axes cover it as well."""
    return 1 / (math.hypot(*(cells * size for cells, size in zip(step, spacing, strict=True))) * math.hypot(*step))


def _inside(step: Sequence[int], shape: Sequence[int], like: Tensor) -> Tensor:
    inside = like.new_ones(shape)
    for axis, cells in enumerate(step):
        if cells:
            inside.select(axis, -1 if cells > 0 else 0).zero_()
    return inside
