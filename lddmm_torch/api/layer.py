"""`reconstruct` as a layer of a network."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from lddmm_torch.api import inputs
from lddmm_torch.api.single import DEFAULT_DISCRETIZATION, DEFAULT_SOLVER, reconstruct
from lddmm_torch.deformation.pde import PDE
from lddmm_torch.model.distances import Distance
from lddmm_torch.model.operators import Operator
from lddmm_torch.model.priors import Prior
from lddmm_torch.motion.regularizers import Regularizer, resolve_regularizer
from lddmm_torch.optim import GaussNewton
from lddmm_torch.solve.discretization import Discretization


class ReconstructionLayer(nn.Module):
    """(template, sinogram) → the reconstructed image, with gradients by implicit differentiation.

    With `learn_weight`, the logarithm of `weight` is a parameter. At the default tolerance the gradient uses the
    Gauss–Newton matrix, which is quick and good enough to train with. For the exact one, give a `solver` with a
    tolerance such as 1e-8. The parameters of the projector, the regularizer and the prior are the layer's too.
    """

    def __init__(
        self,
        projector: Operator,
        weight: float = 100.0,
        *,
        learn_weight: bool = False,
        pde: str | PDE = "transport",
        distance: str | Distance = "ncc",
        regularizer: str | Regularizer = "curvature",
        solver: GaussNewton = DEFAULT_SOLVER,
        discretization: Discretization = DEFAULT_DISCRETIZATION,
        affine: bool = True,
        channels: bool = False,
        prior: Prior | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(weight, int | float | np.number | Tensor) or not 0 < weight < math.inf:
            raise ValueError(f"A layer's weight must be a positive number, not {weight!r}.")
        inputs.check_settings(weight, solver, discretization, None)
        inputs.check_model((), prior, None, {"learn_weight": learn_weight, "affine": affine, "channels": channels})
        self.prior = prior
        self.projector, self.pde, self.distance, self.regularizer = projector, pde, distance, regularizer
        self.solver, self.discretization, self.affine, self.channels = solver, discretization, affine, channels
        # A regularizer is a value and no module, but may hold some.
        held = vars(resolve_regularizer(regularizer)).items()
        self.learned = nn.ParameterDict(
            {name: part for name, part in held if isinstance(part, nn.Parameter | nn.Module)}
        )
        log_weight = torch.tensor(math.log(weight))
        self.log_weight: Tensor = nn.Parameter(log_weight) if learn_weight else nn.Buffer(log_weight)

    @property
    def weight(self) -> Tensor:
        return self.log_weight.exp()

    def forward(
        self, template: Tensor, sinogram: Tensor, data_weights: Tensor | None = None, initial: Tensor | None = None
    ) -> Tensor:
        """The image; the arguments are those of `reconstruct`."""
        return reconstruct(
            template,
            sinogram,
            self.projector,
            pde=self.pde,
            distance=self.distance,
            regularizer=self.regularizer,
            weight=self.weight,
            solver=self.solver,
            discretization=self.discretization,
            data_weights=data_weights,
            affine=self.affine,
            channels=self.channels,
            initial=initial,
            prior=self.prior,
        ).image
