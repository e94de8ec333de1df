"""From the user's label image to the parts that move on their own."""

import warnings

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.deformation import Parts
from lddmm_torch.report.nodes import air_level
from lddmm_torch.tensors import ArrayLike, to_numpy

MOST_PARTS = 16  # each has a flow on the whole box, and costs as much as a solve without parts
LABEL_ERROR = 2  # pixels by which a label may reach into its neighbor


def parts_of(labels: ArrayLike | None, template: Tensor) -> Parts | None:
    """`None` if all matter is one part.

    A label that holds only air, or only a rim of its neighbors' matter, shows no motion of its own. Its pixels go with
    the nearest part. That is usual for the background 0, and any other such label draws a warning.
    """
    if labels is None:
        return None
    from scipy import ndimage  # slow to import

    given = _whole_numbers(labels, tuple(template.shape))
    values = np.unique(given)
    if len(values) > MOST_PARTS:
        raise ValueError(
            f"parts has {len(values)} labels, and at most {MOST_PARTS} can move on their own: "
            "give one label to all that moves together."
        )
    image, side = to_numpy(template), 2 * LABEL_ERROR + 1
    matter = np.minimum(image, ndimage.uniform_filter(image, side)) > air_level(image)
    ranks = np.searchsorted(values, given).astype(np.int8)
    lowest, highest = np.where(matter, ranks, np.int8(len(values))), np.where(matter, ranks, np.int8(-1))
    alone = ndimage.minimum_filter(lowest, side) == ndimage.maximum_filter(highest, side)
    kept = [int(label) for label in np.unique(given[matter & alone])]
    if not kept:
        raise ValueError(f"No label of parts is over {2 * LABEL_ERROR} pixels thick: give a region for each part.")
    if empty := [int(label) for label in values if label not in (0, *kept)]:
        message = f"The labels {empty} of parts hold no matter further than {LABEL_ERROR} pixels from another part"
        warnings.warn(f"{message}, so they move with their nearest neighbors.", stacklevel=3)
    if len(kept) == 1:
        return None
    if len(kept) < len(values):
        nearest = ndimage.distance_transform_edt(~np.isin(given, kept), return_distances=False, return_indices=True)
        given = given[tuple(nearest)]
    return Parts(torch.from_numpy(np.searchsorted(kept, given).astype(np.uint8)).to(template.device), tuple(kept))


def _whole_numbers(labels: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    given = to_numpy(labels)
    if given.shape != shape:
        raise ValueError(f"parts is {given.shape}, but must have a label for each pixel of the template, {shape}.")
    if given.dtype.kind not in "biu" and not (
        given.dtype.kind == "f" and (np.isfinite(given) & (given == given.round())).all()
    ):
        raise ValueError("parts must be whole numbers, one for each part: resample labels by nearest neighbor.")
    return given
