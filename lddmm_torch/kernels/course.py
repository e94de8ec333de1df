"""What the kernels of a flow need to know beside its arrays."""

from typing import NamedTuple


class Course(NamedTuple):
    """`steps` Runge–Kutta steps through a time of `duration`. A point x has the cell index scale · x + offset.

    The fields (B, times, d, *cells) are velocities in the points' unit: one for each half step, or one for all.
    """

    steps: int
    duration: float
    scale: tuple[float, ...]
    offset: tuple[float, ...]
