"""The geometry file of the Reconstruction Toolkit (RTK)."""

import warnings
from pathlib import Path

import numpy as np
from defusedxml import ElementTree

from lddmm_torch.io.files import damaged, parsing
from lddmm_torch.tomography import VectorBeam


def read_rtk(path: Path, shape: tuple[int, ...], first_pixel: np.ndarray, steps: np.ndarray) -> VectorBeam:
    """The rays in RTK's own axes, which are the fixed ones of IEC 61217, about the isocenter.

    Each view's matrix maps a point to the detector's coordinates (u, v), whatever the offsets and the tilts.

    Args:
        shape: The detector's rows and columns.
        first_pixel: Its (u, v), from the header of the projections.
        steps: The changes in (u, v) from one column, and from one row, to the next.
    """
    with parsing(path):
        root = ElementTree.parse(path).getroot()
    views = root.findall("Projection")
    if root.tag != "RTKThreeDCircularGeometry" or not views:
        raise ValueError(f"{path} is no geometry of RTK's with projections; give that, or a table of vectors")
    with parsing(path):
        is_curved = any(float(radius.text) for radius in root.iter("RadiusCylindricalDetector"))
        matrices = np.array(
            [np.array(view.findtext("Matrix", "").split(), dtype=float).reshape(3, 4) for view in views]
        )
        shared = root.findtext("SourceToDetectorDistance", "0")
        distances = np.array([float(view.findtext("SourceToDetectorDistance", shared)) for view in views])
    if is_curved:
        raise ValueError(f"{path} has a cylindrical detector, and only flat ones are projected; resample it first")
    if not (np.isfinite(matrices).all() and np.isfinite(distances).all()):
        raise damaged(path, "a matrix or a distance is no number")
    is_parallel = not matrices[:, 2, :3].any()
    if not (is_parallel or distances.all()):
        raise damaged(path, "a view has no SourceToDetectorDistance")

    center = first_pixel + (np.array(shape[::-1]) - 1) / 2 @ steps
    with np.errstate(all="ignore"):
        isocenter = np.mean(matrices[:, :2, 3] / matrices[:, 2:, 3], axis=0)
    if not first_pixel.any() and np.linalg.norm(isocenter) < np.linalg.norm(isocenter - center):
        message = f"The projections have the origin 0, so {path.name} would aim the beam at their corner"
        warnings.warn(f"{message}; they are taken to be centered, as if the origin had not been set.", stacklevel=1)
        center = np.zeros(2)
    with parsing(path):
        if is_parallel:
            to_space = np.linalg.pinv(matrices[:, :2, :3])
            source = np.cross(matrices[:, 0, :3], matrices[:, 1, :3])
            origin = -(to_space @ matrices[:, :2, 3:])[..., 0]
        else:
            inverse = np.linalg.inv(matrices[..., :3])
            source = -(inverse @ matrices[..., 3:])[..., 0]
            # The third coordinate is the depth from the source, and negative towards the detector.
            to_space = -distances[:, None, None] * inverse[..., :2]
            origin = source - distances[:, None] * inverse[..., 2]
    vectors = np.concatenate([source, origin + to_space @ center, to_space @ steps[0], to_space @ steps[1]], axis=1)
    return VectorBeam(vectors, shape, "parallel" if is_parallel else "cone")
