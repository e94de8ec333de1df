"""All frames on one level: which of them shape the fields, and how noisy they are."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.objective.noise import by_band
from lddmm_torch.series.group import Group
from lddmm_torch.series.inputs import Views
from lddmm_torch.series.stage import Stage
from lddmm_torch.tensors import chunk_size

# The fields are fitted to key frames, whose Jacobians are held. Their number is bounded by these, so that neither
# the memory nor the cost of a CG step grows with the series. The other frames only get their curves.
KEY_FRAMES, KEY_PIXELS = (16, 64), 2**23
WORST_SHARE = 0.25  # of the key frames are those explained worst, so that a brief event is among them
GOLDEN = (math.sqrt(5) - 1) / 2  # the others are spread by this ratio, which no breath or gantry keeps step with

CHUNKS_PER_GROUP = 2  # a group's images have as many pixels as this many chunks of points
LEAST_MISFIT = 3e-4  # no projector models a scan better
LEAST_SHARE = 0.7  # of the median misfit: a frame that happens to equal the template is no more reliable for that


class Level:
    """The `frames` on a `stage`, in groups. `misfits` tells how well each was explained on the level before."""

    def __init__(self, stage: Stage, frames: Sequence[Views], misfits: Sequence[float]) -> None:
        self.stage, self.count, pixels = stage, len(frames), stage.template.numel()
        keys = key_frames(misfits, min(max(KEY_PIXELS // pixels, KEY_FRAMES[0]), KEY_FRAMES[1]))
        kinds: dict[object, list[int]] = {}
        for index, views in enumerate(frames):
            projector = views.projector if stage.is_finest else views.projector.coarsen(stage.template.shape)
            kinds.setdefault((index in keys, projector.sinogram_shape), []).append(index)
        most = max(1, CHUNKS_PER_GROUP * chunk_size(stage.template.device) // pixels)
        self.members = [alike[start : start + most] for alike in kinds.values() for start in range(0, len(alike), most)]
        self.groups = [Group(stage, [frames[k] for k in members], members[0] in keys) for members in self.members]
        self.key_groups = [group for group in self.groups if group.keeps]
        self.keys = [index for members in self.members for index in members if index in keys]
        self._order = np.argsort(np.concatenate(self.members)).tolist()

    def in_order(self, parts: Sequence[Tensor]) -> Tensor:
        """From a tensor for each group to one with an entry for each frame."""
        return torch.cat(list(parts))[self._order]

    def fit_noise(self, curves: Tensor, fields: Tensor) -> tuple[list[float], Tensor]:
        """Fit a level for each frame and a spectrum for all to the residuals. Returns the misfits and the scales."""
        norms, scales, spectra = [], [], []
        for group, members in zip(self.groups, self.members, strict=True):
            errors, scale = group.errors(curves[members] @ fields)
            flat, sizes = errors.flatten(1), group.bands.sizes
            norm = flat.norm(dim=1).clamp(min=torch.finfo(flat.dtype).tiny)
            unit = flat / norm[:, None]
            spectra.append((by_band(group.bands, unit, unit).sum(0), len(members) * sizes / sizes.sum()))
            norms.append(norm)
            scales.append(scale)
        misfits = self.in_order(norms).cpu().numpy()
        trusted, gains = misfits.clip(min=max(LEAST_SHARE * np.median(misfits), LEAST_MISFIT)), _gains(spectra)
        for group, members in zip(self.groups, self.members, strict=True):
            group.set_noise(trusted[members], gains)
        return misfits.tolist(), self.in_order(scales)


def key_frames(misfits: Sequence[float], most: int) -> set[int]:
    count = len(misfits)
    if count <= most:
        return set(range(count))
    worst = set(np.argsort(misfits)[-round(WORST_SHARE * most) :].tolist())
    spread = [index for index in np.argsort(np.arange(count) * GOLDEN % 1).tolist() if index not in worst]
    return worst | set(spread[: most - len(worst)])


def _gains(spectra: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[float, ...]:
    """From each band's share of the residual's energy, and its share if that were white.

    Errors of the model are smooth, so no band is taken to be quieter than a finer one.
    """
    length = max(len(shares) for shares, _ in spectra)
    found, white = (sum(np.pad(row, (0, length - len(row))) for row in rows) for rows in zip(*spectra, strict=True))
    power = np.maximum.accumulate((found / np.maximum(white, 1e-30))[::-1])[::-1]
    return tuple(np.maximum(power, 1e-6) ** -0.5) if power.any() else (1.0,)
