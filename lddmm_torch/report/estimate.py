"""What a `Result` and a `Frame` both offer."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.deformation.interpolation import upsample
from lddmm_torch.report.strain import StrainField, measure_strain
from lddmm_torch.report.trust import trust
from lddmm_torch.report.uncertainty import image_deviation, sample_deformations
from lddmm_torch.solve.solution import Solution


class Estimate:
    """An image, and the deformation from the template to it."""

    deformation: Deformation
    image: Any

    def strain(self) -> Tensor:
        """The Green–Lagrange strain (d, d, *shape) at the template's pixels, along the array axes. A turn has none."""
        return self.deformation.strain()

    def measure_strain(
        self, gauge: float | None = None, spacing: float | None = None, samples: int = 32, seed: int = 0
    ) -> StrainField:
        """`lt.measure_strain` with this many `samples`, and with lengths in the unit of the projector's pixel size."""
        task, grid = self._placed()[0].task, self.deformation.grid
        sides = np.multiply(task.grid.shape, task.operator.pixel_size) if hasattr(task.operator, "pixel_size") else None
        pixel_size = 1.0 if sides is None else (sides / grid.shape).tolist()
        drawn, template = self.sample_deformations(samples, seed), task.template[0].mean(0)
        return measure_strain(self.deformation, template, pixel_size, gauge=gauge, spacing=spacing, samples=drawn)

    def volume_change(self) -> Tensor:
        """The share by which each pixel of the template has grown: -0.5 is half the volume."""
        return self.deformation.jacobian_determinant() - 1

    def sample_deformations(self, samples: int = 32, seed: int = 0) -> Deformation:
        """Draws from the model's posterior, as a batch of deformations: error bars on a landmark or a volume."""
        solution, position = self._placed()
        return replace(sample_deformations(solution, samples, seed, position), grid=self.deformation.grid)

    def uncertainty(self, samples: int = 32, seed: int = 0) -> Tensor:
        """Each pixel's expected error, as a standard deviation in the shape and unit of `image`.

        It joins the image's spread under the posterior with what the residual shows of the template's own errors. It
        leaves out those that no view sees, and other local minima.
        """
        solution, position = self._placed()
        deviation = image_deviation(solution, samples, seed, position)
        return upsample(deviation, self.deformation.grid.shape).clamp(min=0).view_as(self.image)

    def trust(self) -> Any:
        """The error on held-out views over that of the unchanged template (float). It uses no true image.

        Under 1 the deformation predicts views that it has not seen, and the smaller the better. It comes from up to
        three solves that each lack part of the views, so with very few it errs on the high side. It is NaN for fewer
        than three views.
        """
        solution, position = self._placed()
        return trust(solution, round(position))

    def _placed(self) -> tuple[Solution, float]:
        """The solution, and the index of this frame in it."""
        raise NotImplementedError
