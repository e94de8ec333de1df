"""The labels that tell a template's parts apart."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.deformation.sampling import sample_linear
from lddmm_torch.separable import blur, resize
from lddmm_torch.tensors import column

BLUR = 1.0  # pixels, over which the staircase of the labels gives way to a smooth border
SHARPENING = 4  # the power of the shares that narrows such a border to about a pixel
_COARSE_SIDE, _COARSE_BLUR = 16, 2.0  # cells, of the image that tells which part is nearest


@dataclass(frozen=True, eq=False)
class Parts:
    """`owners` (*shape) holds each pixel's index into `labels`.

    Points (..., d, N) are in shares of the box's sides, so that they serve any grid on it. The parts go on past it.
    """

    owners: Tensor
    labels: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.labels)

    def at(self, points: Tensor) -> Tensor:
        """The index (..., N) of each point's part."""
        sizes = column(self.owners.shape, points)
        pixels = torch.minimum((points.nan_to_num() * sizes).clamp(min=0), sizes - 1).long()
        return self.owners.to(points.device)[pixels.unbind(-2)].long()

    def regions(self, shape: Sequence[int], like: Tensor) -> Iterator[Tensor]:
        """For each part (2, *shape): its share of each cell, and what a roughness of 1 adds to that.

        The share is less an even one, so that what enters the box is shared evenly. A roughness of -1 leaves a border
        that is sharp, and still has no stairs. In coarser cells it matters less.
        """
        ratios = [new / old for new, old in zip(shape, self.owners.shape, strict=True)]
        shares = [self._share(part, shape, [BLUR * ratio for ratio in ratios], like) for part in range(len(self))]
        total = sum(share**SHARPENING for share in shares)
        for share in shares:
            yield torch.stack([share - 1 / len(self), min(ratios) ** 2 * (share - share**SHARPENING / total)])

    def nearest(self, points: Iterable[Tensor]) -> Tensor:
        """Given points for each part: the index (..., N) of the part whose own point lies in it, or nearest."""
        shape = [min(size, _COARSE_SIDE) for size in self.owners.shape]
        claims = [
            _read(self._share(part, shape, [_COARSE_BLUR] * len(shape), own), own) + (self.at(own) == part)
            for part, own in enumerate(points)
        ]
        return torch.stack(claims).max(0)[1]

    def coverage(self, points: Iterable[Tensor]) -> Tensor:
        """The sum (..., N) of the parts' shares, each at its own points. In a gap it is under 1."""
        shape, widths = self.owners.shape, [BLUR] * self.owners.ndim
        return torch.stack([_read(self._share(part, shape, widths, own), own) for part, own in enumerate(points)]).sum(
            0
        )

    def _share(self, part: int, shape: Sequence[int], widths: Sequence[float], like: Tensor) -> Tensor:
        return blur(resize((self.owners == part).to(like.device, like.dtype), shape), widths)


def _read(image: Tensor, points: Tensor) -> Tensor:
    rows = points.movedim(-2, 0)
    return sample_linear(image[None, None], 2 * rows.flatten(1)[None] - 1, "border").view(rows.shape[1:])
