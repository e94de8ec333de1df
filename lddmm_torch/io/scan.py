"""A scan as line integrals, with what is known of how it was measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lddmm_torch.io.selection import Rows, Views, Window, check_matches, geometry_of_views, view_indices
from lddmm_torch.tomography import Geometry


@dataclass(frozen=True, eq=False)
class Scan:
    """Line integrals. The methods return a new scan, in which the angles, geometry and weights have followed.

    Attributes:
        sinogram: `(views, bins)` or `(views, detector rows, detector columns)`.
        angles_deg: `(views,)`, if known.
        geometry: If known.
        weights: Of each squared residual, in the sinogram's shape and 0 where masked; None if all are 1.
        notes: What was changed or assumed while reading, for the user.
        frame: What the geometry's axes are tied to, if the file says. "gantry": the angles are gantry angles of
            IEC 61217, and the views are stored as RT Images. "patient": the slices, rows and columns run towards
            the head, the back and the left.
    """

    sinogram: np.ndarray
    angles_deg: np.ndarray | None = None
    geometry: Geometry | None = None
    weights: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    frame: str | None = None

    def with_geometry(self, geometry: Geometry) -> "Scan":
        """This scan with a geometry that describes its sinogram as it is now."""
        check_matches(geometry, self.sinogram.shape)
        angles = getattr(geometry, "angles_deg", None)
        return replace(self, geometry=geometry, angles_deg=None if angles is None else np.array(angles))

    def select_views(self, views: Views) -> "Scan":
        """Keep some views: a list of indices, a slice, "start:stop:step", or a count to spread evenly.

        An even count over a full turn would measure each direction twice, so its second half moves on by half a step.
        """
        indices = view_indices(views, len(self.sinogram), self.angles_deg)
        return Scan(
            self.sinogram[indices],
            None if self.angles_deg is None else np.asarray(self.angles_deg)[indices],
            None if self.geometry is None else geometry_of_views(self.geometry, indices),
            None if self.weights is None else self.weights[indices],
            self.notes,
            self.frame,
        )

    def select_rows(self, rows: Rows) -> "Scan":
        """Keep adjacent detector rows: an index, a slice or "start:stop". One row gives a 2D scan."""
        return self._through(Window.of(self.sinogram.shape[1:], rows=rows))

    def binned(self, factor: int | Sequence[int]) -> "Scan":
        """Average groups of detector pixels by their weights; `factor` is a number or (rows, columns).

        Pixels left over at the end are dropped. A single number bins no more rows than there are.
        """
        return self._through(Window.of(self.sinogram.shape[1:], binning=factor))

    def _through(self, window: Window) -> "Scan":
        shape = (len(self.sinogram), *window.shape(self.geometry))
        sinogram, weights = np.empty((2, *shape), np.result_type(self.sinogram.dtype, np.float32))
        for index, view in enumerate(self.sinogram):
            own = None if self.weights is None else self.weights[index, window.rows]
            sinogram[index], weights[index] = window.bin(view[window.rows], own)
        geometry = None if self.geometry is None else window.apply(self.geometry)
        return replace(self, sinogram=sinogram, geometry=geometry, weights=None if self.weights is None else weights)
