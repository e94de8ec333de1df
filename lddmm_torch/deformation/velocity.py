"""A velocity that knows the box it fills, so that it is never read on another."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import get_default_nowrap_functions
from torch.utils._pytree import tree_leaves

from lddmm_torch.deformation.grid import Grid

PADDING, STEPS = 0.25, 2  # the defaults of a solve and of the modules alike
SAME_BOX = 1e-3  # in image lengths; binning an image may change its proportions by so much


class Origin(NamedTuple):
    """The image's `Grid`, and the other settings of the `Deformation` that a velocity comes from."""

    shape: tuple[int, ...]
    lower: tuple[float, ...]
    extent: tuple[float, ...]
    padding: float
    steps: int
    particles: tuple[int, ...]
    smooth: bool

    def box(self) -> Grid:
        return Grid(self.shape, self.lower, self.extent).padded(self.padding, self.shape)


class Velocity(Tensor):
    """A tensor that passes its `Origin` on to whatever PyTorch makes of it with the same components and cells."""

    _origin: tuple[Any, ...]  # of plain numbers, which `torch.load` accepts

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result, given = func(*args, **(kwargs or {})), tree_leaves((args, kwargs))
            sources = [each for each in given if isinstance(each, Velocity)]
            if not sources or func in get_default_nowrap_functions():
                return result
            origin = Origin(*sources[0]._origin)
            axes = slice(-len(origin.shape) - 1, None)
            for made in result if isinstance(result, tuple | list) else [result]:
                is_new = type(made) is Tensor and not any(made is each for each in given)
                if is_new and made.is_floating_point() and made.shape[axes] == sources[0].shape[axes]:
                    for other in sources[1:]:
                        _check(origin.box(), other)
                    made.__class__, made._origin = Velocity, tuple(origin)
            return result

    def __reduce_ex__(self, protocol: Any) -> Any:
        """As a plain tensor with attributes, which any program can load."""
        return self._detached().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        twin = copy.deepcopy(self._detached(), memo)
        twin.__class__ = Velocity
        return twin

    def _detached(self) -> Tensor:
        plain = _bare(self).detach().requires_grad_(self.requires_grad)
        vars(plain).update(vars(self))
        return plain


def origin_of(velocity: Tensor) -> Origin | None:
    while not torch.compiler.is_compiling() and torch._C._functorch.is_functorch_wrapped_tensor(velocity):
        velocity = torch._C._functorch.get_unwrapped(velocity)
    numbers = getattr(velocity, "_origin", None)
    return None if numbers is None else Origin(*numbers)


def placed(velocity: Tensor, origin: Origin) -> Tensor:
    """`velocity` with this origin. One that the user optimises, or that PyTorch is transforming, stays as it is."""
    _check(origin.box(), velocity)
    if (type(velocity) is Velocity and velocity._origin == origin) or type(velocity) not in (Tensor, Velocity):
        return velocity
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return velocity
    if velocity.requires_grad and (velocity.is_leaf or not torch.is_grad_enabled()):
        return velocity
    known = _bare(velocity).as_subclass(Velocity)
    known._origin = tuple(origin)
    return known


def read_on(grid: Grid, velocity: Tensor) -> Tensor:
    """The plain tensor, unless it is known to fill another box than that of `grid`."""
    _check(grid, velocity)
    return _bare(velocity)


def _bare(velocity: Tensor) -> Tensor:
    if not isinstance(velocity, Velocity):
        return velocity
    with torch._C.DisableTorchFunctionSubclass():
        return velocity.view_as(velocity)


def _check(grid: Grid, velocity: Tensor) -> None:
    if (origin := origin_of(velocity)) is None:
        return
    own, other = ((*box.lower, *box.extent) for box in (origin.box(), grid))
    if len(own) != len(other) or not all(math.isclose(a, b, abs_tol=SAME_BOX) for a, b in zip(own, other, strict=True)):
        raise ValueError(
            f"This velocity fills the box {_described(origin.box())}, and would be read on {_described(grid)}. Use its "
            f"own padding={origin.padding:g} and pixel sizes, as lt.Warp does by default; or pass on the whole result."
        )


def _described(box: Grid) -> str:
    return " × ".join(f"({low:.3g}, {low + side:.3g})" for low, side in zip(box.lower, box.extent, strict=True))
