"""The weight and the noise model that the data ask for, by MacKay's evidence framework."""

import numpy as np
import torch

from lddmm_torch.objective.intensity import Intensity
from lddmm_torch.objective.misfit import measure
from lddmm_torch.objective.noise import Gains, by_band
from lddmm_torch.optim.cg import IDLE, Limits
from lddmm_torch.optim.quadratic import Request, solve_linear
from lddmm_torch.reconstruction.fit import LEAST_LEFT, Fit
from lddmm_torch.tensors import random_signs, to_host

PROBE_LIMITS = Limits(tolerance=0.05, max_iterations=60)  # γ comes out at most that share too small
MAX_PROBES, ENOUGH_FREEDOMS = 3, 70  # a count of γ is good to √(2 γ), so a small one needs more probes
# Each freedom is charged this many measurements, as in robust cross-validation: the bins that miss the object, and
# the part of the data that no image could explain, say nothing about the errors that the fit absorbs.
FREEDOM_CHARGE = 3.0
ENERGY_REACHED = 0.85  # a solve at the default tolerance has gathered about this share of its final ‖x‖²

# Model errors have the spectrum (knee / frequency)^slope, in units of the white noise. Edges give a slope of 2.
SLOPES, KNEES = np.arange(1, 5), 2 ** np.arange(0, 12.1, 0.5)
DEEPEST = 1e4  # the most by which one band's variance exceeds another's, which keeps CG well conditioned
SIGNIFICANT = 3.0  # a gain in log-likelihood that white noise seldom reaches; held-out views have the last word


def count_freedoms(fit: Fit) -> np.ndarray:
    """γ (B, bands), the trace of J H⁻¹ Jᵀ in each band: how many measurements the fit absorbs, by seeded probes."""
    iterate = fit.iterate
    counts: list[list[np.ndarray]] = [[] for _ in fit.stages]
    for seed in range(MAX_PROBES):
        if not any(wanted := [bool(np.sum(own) < ENOUGH_FREEDOMS) for own in counts]):
            break
        probe = random_signs(iterate.residual[0], seed).expand_as(iterate.residual)
        pull = iterate.jacobian().transpose(probe[:, None])[:, 0]
        request = Request([PROBE_LIMITS if wants else IDLE for wants in wanted], recycler=fit.recycler, adds=False)
        absorbed = iterate.jacobian().apply(solve_linear(iterate, pull, request).x[:, None])[:, 0]
        for own, wants, count in zip(counts, wanted, by_band(fit.bands, probe, absorbed), strict=True):
            own += [count] * wants
    return np.stack([np.mean(own, 0) for own in counts])


def likeliest_weight(fit: Fit, item: int, freedoms: float) -> float:
    """γ σ² / ‖x‖². The data are most probable under the weight at which this returns that weight."""
    energy = fit.energies[item] / ENERGY_REACHED
    return freedoms * fit.noise_variance(item, FREEDOM_CHARGE * freedoms) / max(energy, 1e-30)


def likeliest_gains(fit: Fit, item: int, freedoms: np.ndarray) -> Gains:
    """The filter that whitens the residual of a fit under white noise; empty if that is white already.

    The fit absorbs most of the errors in the lowest bands, so a power law carries the others' trend down to them.
    The gains leave the data as stiff as they were, on average over the `freedoms` (bands,), so weights keep their size.
    """
    if fit.bands is None:
        return ()
    frequencies = fit.bands.frequencies
    freedoms = np.pad(freedoms, (0, len(frequencies) - len(freedoms))).clip(min=1e-3)  # they may be a coarser level's
    sizes = fit.bands.sizes * fit.measurements[item] / fit.bands.sizes.sum()
    left = np.maximum(sizes - FREEDOM_CHARGE * freedoms, LEAST_LEFT * sizes)
    errors = ((KNEES[:, None] / frequencies) ** SLOPES[:, None, None]).reshape(-1, len(sizes))
    spectra = np.vstack([np.ones(len(sizes)), np.minimum(1 + errors, DEEPEST * (1 + errors[:, -1:]))])
    levels = (fit.measured(band_energies)[item] / spectra).sum(1).clip(min=1e-300)
    costs = (left.sum() * np.log(levels) + np.log(spectra) @ left) / 2
    if costs.min() > costs[0] - SIGNIFICANT:
        return ()
    logarithms = np.log(spectra[costs.argmin()])
    return tuple(np.exp((np.average(logarithms, weights=freedoms) - logarithms) / 2).tolist())


def intensity_shares(fit: Fit) -> list[float]:
    """The share of each item's squared residual that a map of the intensities would remove, with the motion held.

    Only a stiff fit shows that. A soft one has imitated the map by motion, and can leave a residual that is white.
    """
    model, misfit = fit.iterate.problem.model, fit.iterate.problem.misfit
    moving = model.parts(fit.iterate.point)[0]
    image = model.warp.linearize(moving)[0] if model.warp else model.quickly_warped(moving)
    columns = misfit.standardize(measure(misfit.operator, Intensity.of(model.template).ramps(image), image.ndim - 2))
    rows = torch.cat([columns, fit.iterate.residual[:, None]], 1)
    grams = np.nan_to_num(to_host(rows @ rows.mT))
    removed = [gram[-1, :-1] @ np.linalg.pinv(gram[:-1, :-1], rcond=1e-6) @ gram[:-1, -1] for gram in grams]
    return [part / max(gram[-1, -1], 1e-300) for part, gram in zip(removed, grams, strict=True)]


def band_energies(fit: Fit) -> np.ndarray:
    return by_band(fit.bands, fit.iterate.residual, fit.iterate.residual)
