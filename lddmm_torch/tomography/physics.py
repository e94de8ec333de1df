"""Our operators as deepinv's physics, and its physics as our operators. Only `to_physics` imports deepinv."""

from typing import Any

import torch
from torch import Tensor, nn


class AsPhysics(nn.Module):
    """Gives a linear module with an `adjoint` the methods by which deepinv's algorithms call a `LinearPhysics`."""

    adjoint: Any

    def A(self, x: Tensor) -> Tensor:
        return self(x)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self.adjoint(y)

    def A_vjp(self, x: Tensor, v: Tensor) -> Tensor:
        return self.adjoint(v)

    def A_adjoint_A(self, x: Tensor) -> Tensor:
        return self.adjoint(self(x))

    def A_A_adjoint(self, y: Tensor) -> Tensor:
        return self(self.adjoint(y))

    def A_dagger(self, *arguments: Any, **options: Any) -> Tensor:
        return self.to_physics().A_dagger(*arguments, **options)

    def prox_l2(self, *arguments: Any, **options: Any) -> Tensor:
        return self.to_physics().prox_l2(*arguments, **options)

    def compute_sqnorm(self, *arguments: Any, **options: Any) -> Tensor:
        return self.to_physics().compute_sqnorm(*arguments, **options)

    def to_physics(self, **options: Any) -> Any:
        """A whole `deepinv.physics.LinearPhysics`, which gets these `options`, such as a `noise_model`."""
        try:
            from deepinv.physics import LinearPhysics
        except ImportError as error:
            raise ImportError(f"This needs deepinv ({error}); install it: pip install deepinv") from error
        return LinearPhysics(A=_Product(self, False), A_adjoint=_Product(self, True), **options)


class _Product(nn.Module):
    def __init__(self, operator: AsPhysics, adjoint: bool) -> None:
        super().__init__()
        self.operator, self.is_adjoint = operator, adjoint

    def forward(self, array: Tensor, **_: Any) -> Tensor:
        """deepinv hands the noise model's parameters to the operator too."""
        return self.operator.adjoint(array) if self.is_adjoint else self.operator(array)


class PhysicsOperator:
    """A deepinv physics, without its noise, on images (..., *image_shape) of one channel."""

    def __init__(self, physics: Any, image: Tensor) -> None:
        self.physics, self.image_shape = physics, tuple(image.shape)
        with torch.no_grad():
            seen = physics.A(image[None, None])
        if not isinstance(seen, Tensor) or seen.is_complex() or len(seen) != 1:
            raise ValueError(
                "The physics must give one real tensor for one image, and be the same for all items. "
                "Otherwise give a function of one image as the operator, and call physics.A in that."
            )
        self.own_shape, self.has_channel = seen.shape[1:], seen.ndim > 2 and seen.shape[1] == 1
        self.data_shape = self.own_shape[self.has_channel :]

    def __call__(self, images: Tensor) -> Tensor:
        data = self.physics.A(images.reshape(-1, 1, *self.image_shape))
        return data.reshape(*images.shape[: -len(self.image_shape)], *self.data_shape)


class _LinearPhysicsOperator(PhysicsOperator):
    def adjoint(self, data: Tensor) -> Tensor:
        images = self.physics.A_adjoint(data.reshape(-1, *self.own_shape))
        return images.reshape(*data.shape[: -len(self.data_shape)], *self.image_shape)


def from_physics(
    operator: Any, template: Tensor, data: Tensor, weights: Tensor | None
) -> tuple[Any, Tensor, Tensor | None]:
    """Our operator for a deepinv physics, with the data and weights that go with it. Anything else stays as it is.

    The template is one image, or (B, 1, *shape) as in deepinv.
    """
    if isinstance(operator, AsPhysics) or not (hasattr(operator, "A") and hasattr(operator, "sensor")):
        return operator, data, weights
    if isinstance(inner := getattr(operator, "forw", None), _Product):
        return inner.operator, data, weights
    is_batch = template.ndim > 3
    if is_batch and template.shape[1] != 1:
        raise ValueError(
            f"With a deepinv physics the template is one image or (B, 1, ...), not {tuple(template.shape)}."
        )
    # Some physics that are not linear have an `A_adjoint` too.
    kind = _LinearPhysicsOperator if hasattr(operator, "A_adjoint_A") else PhysicsOperator
    ours = kind(operator, template[0, 0] if is_batch else template)
    if is_batch and not ours.has_channel:  # so that the batch axes are (B, 1) on both sides
        return ours, data.unsqueeze(1), None if weights is None else weights.unsqueeze(1)
    return ours, data, weights
