"""What every reader of a scanner's files returns."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lddmm_torch.io.stored import Stored
from lddmm_torch.tomography import Geometry


@dataclass(frozen=True)
class Orientation:
    """How a stored picture becomes a view: its axes are swapped first, then its rows or columns reversed."""

    rows: bool = False
    columns: bool = False
    swapped: bool = False

    def flipped(self, flip: str | None) -> "Orientation":
        """This orientation, followed by a reversal of the "rows", the "columns" or "both"."""
        if flip not in (None, "rows", "columns", "both"):
            raise ValueError(f"flip is {flip!r}; set flip= to rows, columns or both")
        return Orientation(
            self.rows != (flip in ("rows", "both")), self.columns != (flip in ("columns", "both")), self.swapped
        )

    def apply(self, stored: Stored) -> Stored:
        """The frames of `stored`, each as a view."""
        if self == Orientation():
            return stored
        if len(stored.shape) == 2 and (self.rows or self.swapped):
            raise ValueError(f"{stored.frame.path} is a 2D scan, and has no detector rows to flip")
        shape = (stored.shape[0], *stored.shape[:0:-1]) if self.swapped else stored.shape

        def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
            wanted = range(shape[1])[rows]
            rows = slice(shape[1] - wanted.stop, shape[1] - wanted.start) if self.rows else rows
            for picture in stored.each(indices, slice(None) if self.swapped else rows):
                view = picture.T[rows] if self.swapped else picture
                view = view[::-1] if self.rows else view
                yield view[..., ::-1] if self.columns else view

        return replace(Stored.of_parts(replace(stored.frame, shape=shape), parts), notes=stored.notes)


@dataclass(frozen=True)
class Recording:
    """What a file holds of a scan. Projections, flats and darks are as stored, with their frames on the first axis.

    Attributes:
        angles_deg: As the scanner counts them.
        convention: (sign, offset) such that the project's angle is sign * angle + offset.
        geometry: A circular one, for the views that `orientation` gives. Its angles are replaced by the scan's.
        departures: (views or 1, 4, 3); how far source and detector are from that circle; see `orbit`.
        translations: The positions of the sample's stage in mm, one for each view, by the name of the motor.
        motors: Those that move the sample across the beam and up, unless the views show otherwise.
        spacing: In mm along the last stored axes, from a file that does not give the whole geometry.
        values: "line_integrals" or "counts" if the format says so.
        frame: See `Scan.frame`.
    """

    projections: Stored
    angles_deg: np.ndarray | None = None
    geometry: Geometry | None = None
    flats: Stored | None = None
    darks: Stored | None = None
    values: str = "auto"
    notes: tuple[str, ...] = ()
    convention: tuple[float, float] = (1.0, 0.0)
    orientation: Orientation = Orientation()
    departures: np.ndarray | None = None
    translations: dict[str, np.ndarray] | None = None
    motors: tuple[str, str] = ("x_translation", "y_translation")
    spacing: tuple[float, ...] | None = None
    frame: str | None = None

    def detector_pixel(self, transpose: Any) -> tuple[float, float] | None:
        """The `spacing` as (row, column) of the views, for a `transpose` that `read_scan` accepts."""
        if self.spacing is None:
            return None
        rank = len(self.projections.shape)
        axes = (1, 0, 2)[:rank] if np.ndim(transpose) == 0 and transpose else transpose or range(rank)
        sizes = ((self.spacing[0],) * rank + self.spacing)[-rank:]
        pixel = sizes[axes[min(1, rank - 1)]], sizes[axes[-1]]
        return pixel[::-1] if self.orientation.swapped else pixel

    def noting(self, *notes: str) -> "Recording":
        return replace(self, notes=self.notes + notes)
