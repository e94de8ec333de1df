"""A denoiser as the prior of the image: plug and play."""

from collections.abc import Callable

from torch import Tensor

from lddmm_torch.refinement.measurements import Measurements
from lddmm_torch.refinement.stacking import Candidates

Denoiser = Callable[[Tensor], Tensor]

STEPS, STEPS_PER_CANDIDATE = 48, 4


def denoised_image(lines: Measurements, guides: Tensor, denoiser: Denoiser) -> Tensor:
    """From the `guides` (1 + splits, 1, *shape), take ramp-filtered steps toward the data in turn with the `denoiser`.

    The held-out views blend the images on the way, so no number of steps has to be chosen.
    """
    candidates, images = Candidates(lines), guides
    candidates.add(guides)
    for step in range(1, STEPS + 1):
        fitted = images - lines.pull_back(lines.filter(lines.residual(images), lines.gains), images)
        images = denoiser(fitted * lines.unit)
        if not isinstance(images, Tensor) or images.shape != fitted.shape or not images.isfinite().all():
            raise ValueError(
                f"The denoiser must give a finite tensor of the shape that it gets, {tuple(fitted.shape)}."
            )
        images = images.to(fitted) / lines.unit
        if step % STEPS_PER_CANDIDATE == 0:
            candidates.add(images)
    return candidates.blend()
