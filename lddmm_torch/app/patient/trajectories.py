"""Where each structure is in each frame, with error bars, and the figures that sum that up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import lddmm_torch as lt
from lddmm_torch.app.patient.breaths import trend
from lddmm_torch.app.solve import as_array
from lddmm_torch.io.placement import Placement

AXES = "left", "posterior", "superior"
SAMPLES = 16
SURE = NormalDist().inv_cdf(0.95)  # standard deviations on either side, for an interval of 90 %
_MOST_POINTS = 128  # of a structure
_EXTREMES = 0.05, 0.95  # the quantiles between which an amplitude is taken, so that one cough does not set it


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A structure's mean `shifts` from the plan (frames, 1 + samples, 3): the fit's, and then those of draws.

    They are in mm and patient coordinates, as is its `planned` place.
    """

    name: str
    planned: np.ndarray
    shifts: np.ndarray

    @property
    def found(self) -> np.ndarray:
        return self.shifts[:, 0]

    @property
    def errors(self) -> np.ndarray:
        return _half_width(self.shifts)

    def frame_rows(self, times: Sequence[float]) -> Iterator[dict[str, Any]]:
        columns = [f"{axis}{kind}_mm" for kind in ("", "_error") for axis in AXES]
        for frame, values in enumerate(np.hstack([self.found, self.errors]).tolist()):
            yield {"name": self.name, "frame": frame, "time": times[frame], **dict(zip(columns, values, strict=True))}

    def axis_rows(self, times: np.ndarray, turn: Rotation, shift: np.ndarray) -> Iterator[dict[str, Any]]:
        """The baseline shift is what is left of the mean one after the `turn` and `shift` that set the patient up."""
        mean, drift, rest = trend(times, self.shifts)
        figures = {
            "amplitude": np.diff(np.quantile(rest, _EXTREMES, 0), axis=0)[0],
            "mean": mean,
            "baseline": turn.apply(self.planned + mean) + shift - self.planned,
            "drift": drift,
        }
        for index, axis in enumerate(AXES):
            row: dict[str, Any] = {"name": self.name, "axis": axis}
            for name, values in figures.items():
                row |= {f"{name}_mm": float(values[0, index]), f"{name}_error_mm": float(_half_width(values)[index])}
            yield row


def _half_width(values: np.ndarray) -> np.ndarray:
    """That of the 90 % interval, for (..., 1 + samples, 3). It is NaN without samples."""
    drawn = values[..., 1:, :]
    return SURE * drawn.std(-2, ddof=1) if drawn.size else np.full_like(values[..., 0, :], np.nan)


def typical_points(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Some of the `places` (N, 3), each as often as its weight asks for."""
    shares = (np.arange(_MOST_POINTS) + 0.5) / _MOST_POINTS
    return places[np.searchsorted(np.cumsum(weights), shares * weights.sum())]


def follow_structures(
    series: lt.Series, names: Sequence[str], points: np.ndarray, placement: Placement, samples: int
) -> list[Trajectory]:
    """For each structure's `points` (structures, N, 3), as voxel indices."""
    flat, shifts = points.reshape(-1, 3), []
    for frame in series:
        moved = [as_array(frame.deformation.points_to_result(flat))[None]]
        moved += [as_array(frame.sample_deformations(samples).points_to_result(flat))] if samples else []
        shifts.append((np.concatenate(moved).reshape(-1, *points.shape) - points).mean(2) @ placement.steps)
    planned = placement.to_physical(points.mean(1))
    return list(map(Trajectory, names, planned, np.moveaxis(np.stack(shifts), 2, 0)))
