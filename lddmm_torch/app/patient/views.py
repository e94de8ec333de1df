"""views.png: measured views beside predicted ones, which is the one check that a real patient allows."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes

from lddmm_torch.app.drawing import Sheet, add_scale, label_sides, value_range
from lddmm_torch.app.patient.motion import Motion
from lddmm_torch.app.patient.reading import Patient
from lddmm_torch.app.report.layers import fit
from lddmm_torch.deformation import Deformation
from lddmm_torch.io import Case
from lddmm_torch.io.radiotherapy.regions import Region
from lddmm_torch.io.selection import view_indices
from lddmm_torch.separable import blur, resize
from lddmm_torch.tomography import Projector

_VIEWS = 4
_MOST_VOXELS = 160**3  # a panel shows no more
_DETAIL = 1 / 16  # of the panel's side; what is broader, as scatter is, is left out of the pictures
_TOWARD = "RL", "AP", "IS"  # the two ends of x, y and z


def draw_views(
    path: Path, patient: Patient, case: Case, projector: Projector, deformation_of: Callable[[int], Deformation]
) -> None:
    """For a few views, each of which has its deformation. The first target's outline is drawn on both pictures."""
    count = len(case.sinogram)
    views = view_indices(min(count, _VIEWS), count, getattr(patient.scanner, "angles_deg", None)).tolist()
    template = resize(torch.from_numpy(case.template), fit(case.template.shape, projector.pixel_size, _MOST_VOXELS))
    target = patient.structures.region(patient.targets[0]) if patient.structures and patient.targets else None
    outlined = f", and {patient.targets[0].name} as planned (dashed) and as found (solid)" if target else ""
    sheet = Sheet(2 * len(views), len(views), f"The views' detail{outlined}")
    panels: list[tuple[str, np.ndarray, list[np.ndarray], Projector]] = []
    for view in views:
        one = projector._take_views([view])._with(backend="torch")
        coarse, motion = one.coarsen(template.shape), Motion.of(deformation_of(view), projector.pixel_size)
        bins, measured = coarse.sinogram_shape[1:], torch.from_numpy(case.sinogram[view]).float().nan_to_num()
        predicted = coarse(torch.from_numpy(motion.on(template.shape).move_image(template.numpy())))[0]
        regions = [target, motion.move(target)] if target else []
        shadows = [_shadow(region, one) for region in regions if region.coverage.any()]
        for name, picture in ("Measured", resize(measured, bins)), ("Predicted", predicted):
            detail = picture - blur(picture, [_DETAIL * max(bins)] * 2)
            panels.append((f"{name}, view {view}", detail.numpy(), shadows, one))
    for title, detail, shadows, one in panels[::2] + panels[1::2]:
        _show(sheet.axes(title), detail, shadows, one, patient)
    sheet.save(path)


def _shadow(region: Region, projector: Projector) -> np.ndarray:
    """The length of each ray within a region."""
    before = np.negative(region.corner)
    cropped = projector._padded(before.tolist(), (region.coverage.shape - before - projector.image_shape).tolist())
    return cropped(torch.from_numpy(region.coverage))[0].numpy()


def _show(axes: Axes, detail: np.ndarray, shadows: list[np.ndarray], projector: Projector, patient: Patient) -> None:
    """With the head up, as seen from the source, and in mm at the isocenter."""
    beam, placement = projector.geometry.to_vectors(), patient.placement
    source, center, across, down = np.reshape(beam.vectors, (4, 3))[:, ::-1] @ (placement.steps.T / placement.spacing).T
    ray, pictures = center - source if beam.beam == "cone" else source, [detail, *shadows]
    shrink = np.linalg.norm(source) / np.linalg.norm(ray) if beam.beam == "cone" else 1.0
    down, across = (shrink * step * size for step, size in zip((down, across), beam.detector_shape, strict=True))
    if abs(across[2]) / np.linalg.norm(across) > abs(down[2]) / np.linalg.norm(down):
        pictures, down, across = [picture.T for picture in pictures], across, down
    if down[2] > 0:
        pictures, down = [picture[::-1] for picture in pictures], -down
    if np.cross(across, down) @ ray < 0:
        pictures, across = [picture[:, ::-1] for picture in pictures], -across
    extent, limit = (0, np.linalg.norm(across), 0, np.linalg.norm(down)), np.quantile(np.abs(detail), 0.98)
    axes.imshow(pictures[0], "gray", vmin=-limit, vmax=limit, extent=extent, interpolation="bilinear")  # type: ignore[arg-type]
    for shadow, style in zip(pictures[1:], ("dashed", "solid"), strict=False):
        if (peak := value_range(shadow)[1]) > 0:
            axes.contour(
                shadow, [peak / 4], colors="red", linestyles=style, linewidths=0.9, extent=extent, origin="upper"
            )
    axes.set_axis_off()
    axes.autoscale(False)
    ends = [(_TOWARD[axis := int(np.abs(way).argmax())], way[axis] > 0) for way in (down, across)]
    label_sides(axes, "".join(letters if rises else letters[::-1] for letters, rises in ends))
    add_scale(axes, 1.0)
