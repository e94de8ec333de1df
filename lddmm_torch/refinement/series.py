"""Refine the frames of a series together, in the template's coordinates."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation, Grid
from lddmm_torch.precision import solver_mode
from lddmm_torch.refinement.edges import Edges
from lddmm_torch.refinement.measurements import Imaging, Measurements, is_signed, over_bins, unit_of
from lddmm_torch.refinement.moving import Deformations, MovingViews, carry, sampling_grid
from lddmm_torch.refinement.prior import Recipe
from lddmm_torch.refinement.search import Search
from lddmm_torch.refinement.segments import segments
from lddmm_torch.refinement.sizing import coarser, enlarged, shrunk
from lddmm_torch.refinement.splits import splits_over_time
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector

GRADUAL = Recipe(contrast=True, details=True, leeway=0.15, timing=8.0)  # the template's regions change their contrast
SUDDEN = Recipe(timing=2.0)  # something appears that the template lacks
FIRST_WEIGHT = 0.15  # times the noise; lower than for one image, since the edges in time add to the stiffness
FIRST_FITS, NEXT_FITS, MOVES = 8, 4, 3  # a change needs steps to spread over the frames
GRADUAL_STRIDE, SUDDEN_STRIDE = 0.025, 0.1  # a change of contrast is small, and a crack as deep as the image is bright

FEWEST_VOXELS, MOST_VOXELS, FRAME_VOXELS = 2**16, 2**18, 2**22  # of one change, and of all frames' within these bounds
SEGMENT_VOXELS = 2**21  # of all the changes that are held; beyond it, frames that are alike share one
NEEDED_MOTION = 4.0  # motion that cuts the misfit by this factor is kept without a trial
TIE = 1.1  # if the held-out errors with and without the motion are within this factor, the images are averaged


@dataclass(frozen=True, eq=False)
class Changes:
    """What the frames hold besides the deformed template: the mean of one or two accounts of them.

    Attributes:
        fields: for each account (segments, *shape), in the template's coordinates and the data's intensities,
            perhaps on a coarser grid.
        owners: for each account, each frame's segment.
        unmoved: for each account the template, if it does without the motion, or else None.
        scales: each frame's factor from the template's intensities to the data's.
        signed: whether a refined image may be negative.
    """

    fields: tuple[Tensor, ...]
    owners: tuple[tuple[int, ...], ...]
    unmoved: tuple[Tensor | None, ...]
    scales: tuple[float, ...]
    signed: bool

    def apply(self, image: Tensor, deformation: Deformation, position: float) -> Tensor:
        """The refined image, from the deformed template at `position`: a frame's index, or a number between two."""
        before, share = math.floor(position), position % 1
        after = min(before + 1, len(self.scales) - 1)
        scale = (1 - share) * self.scales[before] + share * self.scales[after]
        if not (self.fields and scale):
            return image
        refined = torch.zeros_like(image)
        for fields, owners, unmoved in zip(self.fields, self.owners, self.unmoved, strict=True):
            change = fields[owners[before]].lerp(fields[owners[after]], share)[None] / scale
            if unmoved is None:
                change = carry(change, sampling_grid(deformation, change.shape[1:]))
            refined += (enlarged(change, image.shape)[0] + (image if unmoved is None else unmoved)) / len(self.fields)
        return refined if self.signed else refined.clamp(min=0)


def refine_series(
    template: Tensor,
    deformations: Deformations,
    sinograms: Sequence[Tensor],
    projectors: Sequence[Projector],
    weights: Sequence[Tensor | None],
    times: Sequence[float],
    scales: Tensor,
    pde: str = "transport",
) -> Changes:
    """Find the changes of intensity that the frames' views show, with every weight chosen on held-out views.

    Args:
        template: (*shape).
        deformations: one for each frame.
        sinograms, projectors, weights: one for each frame, on detectors of one shape. A weight of 0 is a missing ray.
        times: rising.
        scales: (frames,), such that a sinogram is about its scale times the projected deformed template.
        pde: how the template is deformed.
    """
    with solver_mode(template.device):
        voxels = min(max(FRAME_VOXELS // len(times), FEWEST_VOXELS), MOST_VOXELS)
        grid = deformations[0].grid
        grid = grid.with_shape(shrunk(grid.shape, grid.spacing, voxels))
        frames = [
            _Frame(data, torch.ones_like(data) if trust is None else trust.expand_as(data), projector)
            for data, trust, projector in zip(sinograms, weights, projectors, strict=True)
        ]
        moving = (scale * deformations[index].warp_image(template, pde=pde) for index, scale in enumerate(scales))
        moved = _residuals(frames, moving, grid)
        unmoved = _residuals(frames, (scale * template for scale in scales), grid)
        factors, signed = tuple(scales.tolist()), is_signed(template)
        if not (unit_of(template * scales.max()) and any(frame.weights.any() for frame in frames)):
            return Changes((), (), (), factors, signed)

        # Motion can imitate a change of intensity, and then misplaces what the frames have in common.
        attempts = [_Attempt(moved, deformations, template, scales, times, grid)]
        if _squares(unmoved) < NEEDED_MOTION * _squares(moved):
            attempts.append(_Attempt(unmoved, None, template, scales, times, grid))
        least = min(attempt.error for attempt in attempts)
        attempts = [attempt for attempt in attempts if attempt.error <= TIE * least]
        fields = tuple(attempt.finish(alone=len(attempts) == 1) for attempt in attempts)
        owners, bases = zip(*((attempt.owners, attempt.unmoved) for attempt in attempts), strict=True)
        return Changes(fields, owners, bases, factors, signed)


@dataclass(frozen=True)
class _Frame:
    data: Tensor
    weights: Tensor
    projector: Projector

    def on(self, grid: Grid) -> "_Frame":
        if grid.shape == self.projector.image_shape:
            return self
        projector, data, weights = coarser(self.projector, grid.shape, self.data, self.weights)
        return _Frame(data, weights, projector)


def _residuals(frames: Sequence[_Frame], images: Iterable[Tensor], grid: Grid) -> list[_Frame]:
    """What the `images` leave of the views, for `grid`. A blur that all views share is the detector's, and goes too."""
    residuals, blurs, sums = [], [], frames[0].data.new_zeros(2)
    for frame, image in zip(frames, images, strict=True):
        views = frame.projector(image)
        residual, blur = frame.data - views, over_bins(views[None, None])[0, 0] - views
        sums += torch.stack([(frame.weights * blur * other).sum() for other in (residual, blur)])
        residuals.append(replace(frame, data=residual).on(grid))
        blurs.append(replace(frame, data=blur).on(grid).data)
    width = (sums[0] / sums[1]).nan_to_num(0, 0, 0)
    return [replace(frame, data=frame.data - width * blur) for frame, blur in zip(residuals, blurs, strict=True)]


def _squares(frames: Sequence[_Frame]) -> Tensor:
    return torch.stack([(frame.weights * frame.data.square()).sum() for frame in frames]).sum()


class _Attempt:
    """The search under one motion, or none. It stops after its first solve, whose held-out `error` is compared."""

    def __init__(
        self,
        residuals: Sequence[_Frame],
        deformations: Deformations | None,
        template: Tensor,
        scales: Tensor,
        times: Sequence[float],
        grid: Grid,
    ) -> None:
        self.unmoved = template if deformations is None else None
        misfits = [float(_squares([frame]) / frame.weights.sum()) for frame in residuals]
        spans = segments(misfits, SEGMENT_VOXELS // math.prod(grid.shape))
        self.owners = tuple(segment for segment, span in enumerate(spans) for _ in times[span])
        moving = MovingViews(deformations, [frame.projector for frame in residuals], self.owners)
        small = resize(template, grid.shape)
        scaled = torch.stack([scales[span].mean() * small for span in spans])[None]
        data = torch.cat([frame.data for frame in residuals])[None, None] + moving.forward(scaled)
        weights = torch.cat([frame.weights for frame in residuals])[None, None]

        splits = splits_over_time(weights[0], scaled.numel())
        self.unit = unit_of(template * scales.max())
        imaging = Imaging(moving.forward, moving.backward, splits.views / len(spans))
        measurements = Measurements(imaging, data, weights, splits.kept, scaled, self.unit)
        middles = [sum(times[span]) / len(times[span]) for span in spans]
        floor = None if is_signed(template) else template.new_zeros(())
        self.search = Search(measurements, Edges(scaled, grid.spacing, middles), floor, NEXT_FITS)
        self.scaled = (scaled / self.unit).expand(1 + len(splits.kept), *scaled.shape[1:]).contiguous()
        self.search.candidates.add(self.scaled, fitted=False)
        # The scales jitter with the views and follow any change of mass, so the first guide has one for all frames.
        self.steady = self.scaled[:, :1].expand_as(self.scaled).contiguous()
        start = self.search.start(self.steady, FIRST_WEIGHT * measurements.noise)
        self.best = self.search.follow(GRADUAL, self.steady, start, 0, FIRST_FITS, GRADUAL_STRIDE)
        self.error = self.best.error * measurements.gain

    def finish(self, alone: bool) -> Tensor:
        """The changes (segments, *shape). Two attempts share the effort that one gets `alone`."""
        moves, fits = (MOVES, FIRST_FITS) if alone else (1, NEXT_FITS)
        best = self.search.follow(GRADUAL, self.steady, self.best, moves, fits, GRADUAL_STRIDE)
        self.search.follow(SUDDEN, self.scaled, replace(best, weight=2 * best.weight), int(alone), fits, SUDDEN_STRIDE)
        return (self.search.candidates.blend() - self.scaled[0]) * self.unit
