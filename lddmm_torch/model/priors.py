"""What is expected of the unknowns before the data are seen."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from lddmm_torch.optim.linear import pull_back
from lddmm_torch.tensors import from_host, inner, random_signs

DIAGONAL_PROBES = 8
# CG's stopping rule wants a metric below the Hessian, whose smooth eigenvectors lie about this far under its diagonal.
BELOW_DIAGONAL = 0.03


class Prior:
    """A penalty on a block of unknowns that need not be Gaussian. Autodiff supplies its derivatives."""

    def penalty(self, values: Tensor, at: Tensor) -> Tensor:
        """Minus the logarithm of the density (B,) at `values` (B, *shape), if `at` has the same numbers.

        It must be convex in `values`. A penalty that is convex anyway ignores `at`. Any other returns a convex
        function that touches it at `at`, and lies above it elsewhere.
        """
        raise NotImplementedError

    def against(self, pulls: Tensor) -> "Prior":
        """The prior to use where noise alone gives the data term the gradients `pulls` (B, S, *shape)."""
        return self


class NetworkPrior(Prior, nn.Module):
    """The penalty ½ ‖network(v)‖² on a velocity v, such as an autoencoder's error. It is linearised at each step.

    The `network` gets each time node as an item, (B · nodes, d, *cells) in image lengths, and gives a tensor with that
    first axis. The number of cells differs from level to level.
    """

    def __init__(self, network: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(network):
            raise ValueError(f"network must be a module or a function, not {network!r:.60}.")
        self.network = network

    def penalty(self, values: Tensor, at: Tensor) -> Tensor:
        residual, change, *_ = torch.func.jvp(self.network, (at.flatten(0, 1),), ((values - at).flatten(0, 1),))
        return (residual + change).square().reshape(len(values), -1).sum(1) / 2


@dataclass(frozen=True, eq=False)
class Expansion:
    """A penalty near a point (B, n). `add_product(total, steps)` adds the Hessian's products with stacks (B, S, n)."""

    gradient: Tensor
    add_product: Callable[[Tensor, Tensor], Tensor]
    diagonal: Tensor


@dataclass(frozen=True, eq=False)
class Penalty:
    """½ Σ precision · x², plus the `priors`, each on the values that its function takes from x (B, n).

    If the precision (B, n or 1) is the same for all unknowns, `uniform` has it for each item.
    """

    precision: Tensor
    priors: Mapping[str, tuple[Prior, Callable[[Tensor], Tensor]]] = field(default_factory=dict)
    uniform: Sequence[float] | None = None

    def weighted(self, weights: Sequence[float]) -> "Penalty":
        """With each item's one precision for all unknowns."""
        return Penalty(from_host(weights, self.precision)[:, None], self.priors, None if self.priors else list(weights))

    def value(self, x: Tensor, convex: bool = True) -> Tensor:
        """(B, 1). Its second derivatives are those of the priors' `convex` bounds, or else their own."""
        gaussian = inner(x, self.precision * x) / 2
        return gaussian + self._others(x, convex)[:, None] if self.priors else gaussian

    def expand(self, x: Tensor) -> Expansion:
        precision = self.precision[:, None]
        gaussian = Expansion(self.precision * x, lambda total, steps: total.addcmul_(precision, steps), self.precision)
        if not self.priors:
            return gaussian
        with torch.enable_grad():
            source = x.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(self._others(source).sum(), source, create_graph=True)

        def curvature(steps: Tensor) -> Tensor:
            return torch.stack([pull_back([gradient], [source], [step])[0] for step in steps.unbind(1)], 1)

        signs = random_signs(x[0].expand(DIAGONAL_PROBES, -1), 0).expand(len(x), -1, -1)
        diagonal = BELOW_DIAGONAL * (signs * curvature(signs)).mean(1).clamp(min=0)
        return Expansion(
            gaussian.gradient + gradient.detach(),
            lambda total, steps: gaussian.add_product(total, steps).add_(curvature(steps)),
            gaussian.diagonal + diagonal,
        )

    def _others(self, x: Tensor, convex: bool = True) -> Tensor:
        blocks = [(prior, take(x)) for prior, take in self.priors.values()]
        return torch.stack([prior.penalty(own, own.detach() if convex else own) for prior, own in blocks]).sum(0)
