"""Blend images so that their held-out errors cancel as far as they can."""

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.refinement.measurements import Measurements

AGREEMENT = 2.0  # times the noise
HOPELESS = 10.0  # an image with so many times the least error takes no part
RIDGE = 1e-3  # of the least error: among images that do equally well, their mean is the safest
CHANCE = 2.0  # standard errors: what the best blend of so many images gains on noise alone


class Candidates:
    """Images from all the data, each with the errors that its twins made on the measurements that they never saw."""

    def __init__(self, data: Measurements) -> None:
        self.data = data
        self.images: list[Tensor] = []
        self.errors: list[Tensor] = []
        self.totals: list[float] = []

    @property
    def least(self) -> float:
        return min(self.totals, default=np.inf)

    def add(self, images: Tensor, fitted: bool = True) -> float:
        """Take (1 + splits, frames, *shape), of which the first saw all the data. Returns the held-out error.

        Images that were not `fitted` to the data are kept only if they agree with them.
        """
        data, errors = self.data, self.data.error(images)
        held_out = data.sharpened((errors * data.held).sum(0))
        total = float(held_out.square().sum())
        if not total < np.inf:
            return np.inf
        if fitted or float(errors[0].square().sum() / (data.root > 0).sum()) < (AGREEMENT * data.noise) ** 2:
            self.images.append(images[0].clone())
            self.totals.append(total)
            # Coarse errors are few and flattered by the deformation, so the blend goes by the error of the slopes.
            self.errors.append(data.sharpened(held_out).flatten())
        return total

    def blend(self) -> Tensor:
        if not self.images:
            raise ValueError(
                "The refinement found no finite image: check that the operator is finite near the template."
            )
        blend = torch.zeros_like(self.images[0])
        for share, image in zip(self._beyond_chance(self.shares()), self.images, strict=True):
            blend.add_(image, alpha=float(share))
        return blend

    def shares(self) -> np.ndarray:
        """Those, not negative and adding up to 1, that make the blend's held-out error least."""
        from scipy.optimize import nnls  # here, so that importing the library stays quick

        totals = np.array(self.totals)
        useful = np.flatnonzero(totals <= HOPELESS * totals.min())
        errors, best = torch.stack([self.errors[index] for index in useful]), self.errors[totals.argmin()]
        # Near-equal errors differ in their last digits, so the products are taken of their differences from the best.
        parts = torch.cat([errors - best, best[None]])
        products = (parts @ parts.T).cpu().double().numpy()
        joined = np.hstack([np.eye(len(errors)), np.ones((len(errors), 1))])
        gram = joined @ products @ joined.T / max(products[-1, -1], np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(gram)
        root = (vectors * np.sqrt(values.clip(0) + RIDGE)).T
        # The shares of this problem are those of the constrained one, up to a factor.
        shares = np.zeros(len(totals))
        shares[useful] = nnls(np.vstack([root, np.ones(len(root))]), np.eye(len(root) + 1)[-1])[0]
        return shares / shares.sum()

    def _beyond_chance(self, shares: np.ndarray) -> np.ndarray:
        """Shrink the shares toward the first image, the guide, as far as noise could explain the blend's gain on it.

        This is James and Stein's rule. Without it, noisy views draw poor images into the blend of an exact template.
        """
        data, first = self.data, self.errors[0]
        step = sum((float(share) * (first - own) for share, own in zip(shares, self.errors, strict=True)), 0 * first)
        gain = float(step @ (2 * first - step))
        # The gain's noise is twice the product of that step with the held-out measurements' noise, filtered alike.
        held = data.held.sum(0) * (data.root[0] > 0)
        deviation = 2 * data.noise * float((data.sharpened(data.sharpened(step.view_as(held))) * held).norm())
        kept = 1 - (CHANCE * deviation / gain) ** 2 if gain > CHANCE * deviation else 0.0
        return kept * shares + (1 - kept) * np.eye(len(shares))[0]
