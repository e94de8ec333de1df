"""Say why an array does not suit a projector."""

from collections.abc import Sequence


def check_sinogram_shape(given: Sequence[int], wanted: tuple[int, ...], *, views_first: bool = True) -> None:
    """Raise unless `given` ends with `wanted`. The data of a user's own operator need not have its `views_first`."""
    last = tuple(given[-len(wanted) :])
    if last == wanted:
        return
    if sorted(last) == sorted(wanted):
        cure = "it looks transposed; the views come first, then the detector"
    elif not views_first:
        cure = "check the operator's output"
    elif len(last) == len(wanted) and last[1:] == wanted[1:]:
        cure = f"it has {last[0]} views for {wanted[0]} angles; give one angle for each view"
    else:
        cure = "set the geometry's angles and detector_shape to those of the scan"
    raise ValueError(f"The sinogram is {tuple(given)}, but the projector gives {wanted}: {cure}.")


def check_image_shape(given: Sequence[int], wanted: tuple[int, ...]) -> None:
    last = tuple(given[-len(wanted) :])
    if last == wanted:
        return
    if sorted(last) == sorted(wanted):
        cure = "it looks transposed; the order is ([slices,] rows, columns)"
    else:
        cure = "build the projector with this image's shape"
    raise ValueError(f"The image is {tuple(given)}, but the projector needs {wanted} as its last axes: {cure}.")


def check_items(given: Sequence[int], ndim: int, items: int | None) -> None:
    """Items with their own views pair with the first axis of an array, in front of its last `ndim`."""
    if items is not None and (len(given) == ndim or given[0] != items):
        raise ValueError(
            f"The geometry has views for {items} items, so the first axis must have that length, "
            f"but the shape is {tuple(given)}; use projector.select(i) for one item."
        )
