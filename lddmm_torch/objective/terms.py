"""What the model may hold besides the deformation."""

from typing import ClassVar

from torch import Tensor

from lddmm_torch.objective.misfit import Misfit


class Term:
    """A block of unknowns, and what it does to the image or to its projections. Autodiff supplies the derivatives.

    Values are (B, *shape), and 0 means that the term is absent. Unless the solve gives the block another prior, they
    are in units of their expected size: the prior is a standard normal one.
    """

    name: ClassVar[str]
    probed: ClassVar[bool] = True  # False if the prior's diagonal already stands in for the data term's
    shape: tuple[int, ...]

    def on_level(self, template: Tensor, misfit: Misfit) -> "Term":
        """The term for a level with this template (B, C, *shape) and these data. Tensors of an item belong here."""
        return self

    def carried(self, values: Tensor) -> Tensor:
        """The values that mean on this level what `values` meant on another."""
        return values

    def change_image(self, image: Tensor, values: Tensor) -> Tensor:
        """From the deformed template (B, C, *shape) to the image that is projected."""
        return image

    def change_prediction(self, prediction: Tensor, values: Tensor) -> Tensor:
        """From the projections (B, C, ...) to what is compared with the data, before the distance's own factor."""
        return prediction

    def overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Term, method)
