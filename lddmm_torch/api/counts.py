"""The entry for photon counts."""

from typing import Any

import torch

from lddmm_torch.api import inputs
from lddmm_torch.api.single import reconstruct
from lddmm_torch.model.operators import Operator, measure
from lddmm_torch.report.result import Result
from lddmm_torch.tensors import ArrayLike, to_tensor

SCORING_STEPS = 2  # after one the estimate is efficient; the second takes out most of what is left of the bias
PLAUSIBLE, LEAST_MEAN = 2.0, 1e-3  # four standard deviations of a count's square root; photons
FIRST_COUNT = 0.5  # added in the first solve, so that a bin without a photon has a logarithm


def reconstruct_counts(
    template: ArrayLike, counts: ArrayLike, flat: ArrayLike | float, projector: Operator, **options: Any
) -> Result:
    """`reconstruct` under the Poisson likelihood: `counts` have the means λ = flat · exp(-line integral).

    It uses Fisher scoring. Each solve starts from the one before, and fits the line integrals log(flat / λ) + 1 -
    counts / λ with the weights λ. That has no bias at few photons, and a bin without any counts like the others.

    Args:
        template: as in `reconstruct`.
        counts: photons in each bin, shaped like a sinogram. NaN masks a bin out.
        flat: the mean counts without an object; a number, or anything that broadcasts against `counts`.
        projector: as in `reconstruct`.
        options: those of `reconstruct`. `data_weights` multiply λ.
    """
    image, photons, given = inputs.gather_arrays(template, counts, options.pop("data_weights", None))
    open_beam = to_tensor([flat] if isinstance(flat, int | float) else flat, image.device).to(photons)
    if (photons < 0).any() or not (open_beam.isfinite() & (open_beam > 0)).all():
        raise ValueError("counts must be at least 0, and flat above 0: give photons, and mask dead bins by NaN counts.")
    open_beam = inputs.for_each_bin(open_beam, photons.shape, "flat")

    def solve(lines: torch.Tensor, means: torch.Tensor, **changes: Any) -> Result:
        weights = means if given is None else means * given
        return reconstruct(image, lines, projector, data_weights=weights, **options | changes)

    means = photons.detach() + FIRST_COUNT
    with torch.no_grad():
        result = solve((open_beam / means).log(), means, refine=False)
    for left in reversed(range(SCORING_STEPS)):
        with torch.no_grad():
            scale = result.intensity_scale
            fitted = result.image * scale.view(*scale.shape, *[1] * (result.image.ndim - scale.ndim))
            means = open_beam * (-measure(projector, fitted, result.deformation.grid.ndim)).exp()
            # Where the template lacks something, the fit is no place to expand the likelihood about.
            means = means.clamp(
                (photons.sqrt() - PLAUSIBLE).clamp(min=LEAST_MEAN**0.5) ** 2, (photons.sqrt() + PLAUSIBLE) ** 2
            )
        with torch.set_grad_enabled(torch.is_grad_enabled() and not left):
            lines = (open_beam / means).log() + 1 - photons / means
            result = solve(lines, means, initial=result, **({"refine": False} if left else {}))
    return result
