"""The data term, in units in which the image is about 1 and so is one view's gain."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lddmm_torch.model.operators import Operator, measure
from lddmm_torch.separable import cosines
from lddmm_torch.tensors import random_signs

POWER_STEPS, POWER_MARGIN = 6, 1.2  # the power method nears a norm from below
PROBE = 0.05  # of the image's unit: small enough for a nonlinear operator, large enough for single precision
OVERLAP = 0.8  # the views that see one frequency fall as 1 over so many times its half waves across the image
MOST_MODES = 256  # along the detector; the views overlap no more at higher frequencies
LEAST_NOISE = 1e-4  # of the image's unit, so that exact data still give a weight
NOISE_ORDER = 4  # differences of this order along the detector leave little but noise
MEDIAN_OF_NORMAL = 0.6745
SIGNED_SHARE = 0.1  # a template with this much of its mass below zero is meant to be signed; less is noise


@dataclass(frozen=True)
class Imaging:
    """K from images (B, frames, *shape) to data (B, 1, ...), and `backward(data, images)`, its transpose there.

    `views` counts those that see one image. It is 0 unless K takes line integrals, with the views first.
    """

    forward: Callable[[Tensor], Tensor]
    backward: Callable[[Tensor, Tensor], Tensor]
    views: float

    @classmethod
    def of(cls, operator: Operator, ndim: int, views: int) -> "Imaging":
        def backward(data: Tensor, images: Tensor) -> Tensor:
            if hasattr(operator, "adjoint"):
                return measure(operator, data, data.ndim - 2, adjoint=True)
            with torch.enable_grad():
                source = images.clone().requires_grad_()
                return torch.autograd.grad((measure(operator, source, ndim) * data).sum(), source)[0]

        return cls(lambda images: measure(operator, images, ndim), backward, views)

    def with_aperture(self) -> "Imaging":
        """Each bin averages over its width, as a real one does, where a projector follows a single line."""
        return Imaging(
            lambda images: over_bins(self.forward(images)),
            lambda data, images: self.backward(over_bins(data), images),
            self.views,
        )


def over_bins(data: Tensor) -> Tensor:
    """The mean over each bin of (B, 1, views, *detector), to second order. It is its own transpose."""
    means = data.clone()
    for axis in range(3, data.ndim):
        steps = data.diff(dim=axis)
        means.narrow(axis, 0, steps.shape[axis]).add_(steps, alpha=1 / 24)
        means.narrow(axis, 1, steps.shape[axis]).sub_(steps, alpha=1 / 24)
    return means


def unit_of(image: Tensor) -> float:
    """The magnitude of the image where its mass lies; 0 if it is empty."""
    sizes = image.abs()
    return float((sizes / sizes.sum() * sizes).sum().nan_to_num())


def is_signed(template: Tensor) -> bool:
    return bool(-template.clamp(max=0).sum() > SIGNED_SHARE * template.abs().sum())


class Measurements:
    """The residual √w (K u - g) of images u in units of `unit`, and a ramp filter that evens out its spectrum.

    `data` and `weights` are (1, 1, ...). Of B images the first sees them all, and each other what its mask in `kept`
    (B - 1, 1, ...) leaves. `image` (1, frames, *shape) is a typical one, in the data's units.
    """

    def __init__(
        self, imaging: Imaging, data: Tensor, weights: Tensor, kept: Tensor, image: Tensor, unit: float
    ) -> None:
        self.imaging, self.data, self.unit = imaging, data, unit
        self.root = self.kept = (weights / weights.max()).sqrt()
        image = image / unit
        self.gain = self._squared_norm(image, torch.ones_like(image), lambda residual: residual) / max(imaging.views, 1)
        self.root = self.root / self.gain**0.5
        self.noise = max(self._noise(image), LEAST_NOISE)

        # At the lowest frequency all views measure the same; from some multiple of their number on, each is alone.
        bins = data.shape[-1] if imaging.views else 1
        self.waves = cosines(bins, min(bins, MOST_MODES), data)
        self.modes = torch.arange(self.waves.shape[1], dtype=data.dtype, device=data.device)
        self.gains = 1 / (1 + imaging.views / (1 + OVERLAP * self.modes * max(image.shape[-2:]) / bins))
        kept = torch.cat([torch.ones_like(kept[:1]), kept])
        self.kept, self.held = self.root * kept, 1 - kept
        start = random_signs(image, 0).add_(0.1).expand(len(kept), *image.shape[1:])
        filtered = self._squared_norm(image, start, lambda residual: self.filter(residual, self.gains))
        self.gains = self.gains / (POWER_MARGIN * filtered)

    def through(self, imaging: Imaging) -> "Measurements":
        """The same measurements and units, for an operator of no larger a norm."""
        other = copy.copy(self)
        other.imaging = imaging
        return other

    def error(self, images: Tensor) -> Tensor:
        """The residual on all measurements, held out or not."""
        return (self.imaging.forward(images * self.unit) - self.data) * (self.root / self.unit)

    def sharpened(self, errors: Tensor) -> Tensor:
        """Filter by the root of a ramp. By the Fourier slice theorem, the sum of squares is then that of an image."""
        return self.filter(errors, (self.modes + 2).sqrt())

    def residual(self, images: Tensor) -> Tensor:
        return (self.imaging.forward(images * self.unit) - self.data).mul_(self.kept).div_(self.unit)

    def pull_back(self, residual: Tensor, images: Tensor) -> Tensor:
        return self.imaging.backward(residual * self.kept, images * self.unit)

    def filter(self, residual: Tensor, gains: Tensor) -> Tensor:
        """Multiply each cosine mode along the detector by its gain. The last gain holds for all finer modes."""
        if len(gains) == 1:
            return residual * gains
        return torch.addcmul((residual @ self.waves * (gains - gains[-1])) @ self.waves.T, residual, gains[-1])

    def _squared_norm(self, image: Tensor, probe: Tensor, weigh: Callable[[Tensor], Tensor]) -> float:
        """The largest eigenvalue of Jᵀ weigh J, for the residual's Jacobian J at `image`."""
        image = image.expand_as(probe)
        base, norm = self.residual(image), 1.0
        for _ in range(POWER_STEPS):
            probe = probe * (PROBE / probe.abs().max())
            following = self.pull_back(weigh(self.residual(image + probe) - base), image)
            norm = float((following.flatten(1).norm(dim=1) / probe.flatten(1).norm(dim=1)).nan_to_num().max())
            probe = following
        return norm

    def _noise(self, image: Tensor) -> float:
        """A robust guess of the noise's deviation, where the search for the weight starts."""
        errors = self.error(image).flatten()
        errors = errors[(self.root.flatten() > 0) & (errors != 0)]
        if len(errors) <= NOISE_ORDER:
            return 0.0
        spread = math.comb(2 * NOISE_ORDER, NOISE_ORDER) ** 0.5
        return float(errors.diff(n=NOISE_ORDER).abs().median()) / (MEDIAN_OF_NORMAL * spread)
