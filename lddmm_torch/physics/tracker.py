"""Keeps a batch's data corrected while the solve improves its prediction."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lddmm_torch.deformation import Deformation
from lddmm_torch.physics.binning import shape_within
from lddmm_torch.physics.corrections import Corrections, Finding
from lddmm_torch.physics.cut_ends import Face, cut_faces, is_cone_beam
from lddmm_torch.physics.flaws import SHADOW
from lddmm_torch.physics.scan import Scan
from lddmm_torch.physics.selection import binned, worth_fitting
from lddmm_torch.separable import resize
from lddmm_torch.tomography import Projector

LEAST_BINS = {1: 16, 2: 100}  # in a view, by the number of its axes; fewer cannot tell a flaw from the object
# Heavy scatter would mislead the search for the affine map, so a cone beam's template is first compared where it
# stands, on a grid of this side. It may be misplaced, so its flaws must stand out by this further factor.
FIRST_SIDE, FIRST_DOUBT = 40, 2.0


class Physics:
    """`data` and `weights` (B, C, views, *bins) with the flaws taken out; the given tensors while none is found.

    It acts only on the scans of a `Projector`. Each `update` starts from the measured data, so an error in an early
    fit does not last.
    """

    def __init__(
        self, corrections: Corrections, template: Tensor, data: Tensor, weights: Tensor | None, operator: object
    ) -> None:
        self.corrections, self.data, self.weights = corrections, data, weights
        self._measured, self._count = (data, weights), len(data)
        self._scans: list[Scan] = []
        self._prediction: Tensor | None = None
        switches = corrections.scatter, corrections.exposure, corrections.hardening, corrections.couch
        self._searches = any(switches) and data.shape[1] == 1
        if not isinstance(operator, Projector) or not (self._searches or corrections.cut_ends):
            return
        faces = cut_faces(template.sum(1)) if corrections.cut_ends else [[]] * len(data)
        for item, own in enumerate(faces):
            measured = data[item], None if weights is None else weights[item]
            self._scans.append(Scan(corrections, template[item], *measured, operator.select(item), own))
        self.update(None, None)
        if self._searches and is_cone_beam(operator):
            coarse = operator.coarsen(shape_within(operator, FIRST_SIDE))
            self._search(coarse(resize(template[:, 0], coarse.image_shape)), FIRST_DOUBT)
            self.data, self.weights = self.correct(data, weights)

    @property
    def wanted(self) -> bool:
        """Whether an update can find anything."""
        return bool(self._scans)

    @property
    def active(self) -> bool:
        """Whether anything is being corrected."""
        return any(scan.flaws is not None or scan.inside is not None for scan in self._scans)

    def update(self, prediction: Tensor | None, deformation: Callable[[], Deformation] | None) -> bool:
        """Fit anew to the projections (B, C, views, *bins) of any level. Tells whether `data` or `weights` changed."""
        was_active = self.active
        if cut := [item for item, scan in enumerate(self._scans) if scan.is_cut]:
            moved = deformation and deformation()
            for item in cut:
                self._scans[item].follow(moved and moved[item])
        if prediction is not None and self._scans:
            first, self._prediction = self._prediction is None, prediction
            if self._searches and not first:  # before any step, the misfit is mostly motion
                self._search(prediction[:, 0])
        self.data, self.weights = self.correct(*self._measured)
        return was_active or self.active

    def correct(self, data: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Apply the present corrections to the measured tensors, keeping their graph."""
        if not self.active:
            return data, weights
        each = [scan.correct(data[k], None if weights is None else weights[k]) for k, scan in enumerate(self._scans)]
        corrected, trusted = (torch.stack(parts) for parts in zip(*each, strict=True))
        return corrected, trusted

    def findings(self) -> list[tuple[Finding, ...]]:
        """For each item, what the last update found."""
        if self._prediction is None:
            return [tuple(scan.findings()) for scan in self._scans] or [()] * self._count
        return [(*scan.findings(), *cut) for scan, cut in zip(self._scans, _truncation(self._prediction), strict=True)]

    def open_faces(self) -> list[list[Face]]:
        """For each item, the template's faces past which the object goes on."""
        return [list(scan.cut_ends.open) if scan.cut_ends else [] for scan in self._scans] or [[]] * self._count

    def _search(self, prediction: Tensor, doubt: float = 1.0) -> None:
        if min(prediction.shape[2:]) < 2 or math.prod(prediction.shape[2:]) < LEAST_BINS[prediction.ndim - 2]:
            return
        data, weights = self._measured[0][:, 0], None
        usable = [scan.usable() for scan in self._scans]
        if any(own is not None for own in usable):
            weights = torch.stack([torch.ones_like(data[0]) if own is None else own for own in usable])
        views = binned(data, weights, prediction)
        for item, (scan, promising) in enumerate(zip(self._scans, worth_fitting(views, doubt).tolist(), strict=True)):
            scan.flaws = None
            if promising:
                scan.search(views[item], prediction[item])


def _truncation(prediction: Tensor) -> list[list[Finding]]:
    """For each item, the views in which the object's shadow reaches the detector's first or last column."""
    profiles = prediction.abs().sum(1).reshape(len(prediction), prediction.shape[2], -1, prediction.shape[-1]).mean(2)
    cut = torch.maximum(profiles[..., 0], profiles[..., -1]) > SHADOW * profiles.amax(2)
    views, text = cut.shape[1], "The object reaches past the detector's edge in {} of {} views, which does no harm."
    return [[Finding("truncation", n / views, text.format(n, views))] if n else [] for n in cut.sum(1).tolist()]
