"""A patient's files for a series: trajectories, phases, and the mid-position with its contours."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.app.errors import dispensable
from lddmm_torch.app.patient import breaths
from lddmm_torch.app.patient.contours import tissue_of
from lddmm_torch.app.patient.couch import rigid_fit, seen_tissue
from lddmm_torch.app.patient.envelope import envelopes
from lddmm_torch.app.patient.figure import Sections
from lddmm_torch.app.patient.motion import Motion
from lddmm_torch.app.patient.outputs import write_patient
from lddmm_torch.app.patient.reading import Patient
from lddmm_torch.app.patient.trajectories import SAMPLES, Trajectory, follow_structures, typical_points
from lddmm_torch.app.patient.trajectory_figure import draw_trajectory
from lddmm_torch.app.progress import counting
from lddmm_torch.app.solve import as_array
from lddmm_torch.app.tables import write_csv, write_table
from lddmm_torch.io.displacement import displacement_suffix
from lddmm_torch.io.files import listing
from lddmm_torch.io.radiotherapy.structures import Structure

_TISSUE_POINTS = 4000  # on a lattice over the template, of which those in the patient give the signal and the setup
_FEWEST_FRAMES = 4  # of a breath; with fewer, its peaks may be missed


def write_breathing(
    folder: Path, patient: Patient, series: lt.Series, projector: lt.Projector, phases: int, fields: bool
) -> dict[str, Any]:
    """Returns the metrics. `projector` has the views of all frames. With `fields`, the displacements are written."""
    times, like, placement = np.array(series.times), patient.template, patient.placement
    middle = series.motion.mean(breaths.durations(times))
    motion = Motion.of(middle, placement.spacing)
    planned, found, weights = seen_tissue(motion, like.array, projector, _TISSUE_POINTS)
    weights = weights if np.count_nonzero(weights) >= 3 else np.ones_like(weights)
    signal = breaths.breathing_signal(times, (as_array(series.tracks(planned)) - planned) @ placement.steps, weights)
    metrics = _write_phases(folder, patient, series, signal, phases)

    paths = _trajectories(patient, series, motion, middle)
    if paths:
        turn, shift, _ = rigid_fit(placement.to_physical(planned), placement.to_physical(found), weights)
        rows = [row for path in paths.values() for row in path.axis_rows(times, turn, shift)]
        write_csv(
            folder / "trajectories.csv", [row for path in paths.values() for row in path.frame_rows(series.times)]
        )
        write_table(folder / "breathing", rows)
        metrics |= {"breathing": rows, "target": patient.targets[0].name if patient.targets else None}

    image = motion.move_image(like.array)
    written = io.write_image(folder / "mid_position", image, like)
    swept = envelopes(series, patient, [paths[target].found for target in patient.targets])
    metrics |= write_patient(folder, patient, middle, projector, written, image, swept)
    for name, inverse in (("displacement", False), ("inverse_displacement", True)) * fields:
        path = folder / f"{name}{displacement_suffix(like)}"
        io.write_displacement(path, as_array(middle.displacement(inverse)), like, placement.spacing)
    if patient.structures is not None and patient.targets:
        with dispensable("trajectory.png"):
            target, sections = patient.targets[0], Sections(image, placement, patient.focus(middle))
            if target.outlines:
                sections.add(target, region := patient.structures.region(target), motion.move(region))
                sections.add(swept[0][0], None, swept[0][1])
            draw_trajectory(folder / "trajectory.png", sections, paths[target], times, signal)
    return metrics


def _trajectories(
    patient: Patient, series: lt.Series, motion: Motion, middle: lt.Deformation
) -> dict[Structure, Trajectory]:
    if (drawn := patient.structures) is None:
        return {}
    tissues = ((one, tissue_of(one, drawn, motion, middle)) for one in drawn.structures)
    points = {one: typical_points(places, weights) for one, (places, _, weights) in tissues if len(places)}
    if not points:
        return {}
    print(f"following {len(points)} structures through {len(series)} frames, with error bars", flush=True)
    names, samples = [one.name for one in points], SAMPLES * (series.status != "interrupted")
    paths = follow_structures(series, names, np.stack([*points.values()]), patient.placement, samples)
    return dict(zip(points, paths, strict=True))


def _write_phases(folder: Path, patient: Patient, series: lt.Series, signal: np.ndarray, count: int) -> dict[str, Any]:
    """The signal, and the images of so many phases, each under the mean motion of its frames."""
    times = np.array(series.times)
    peaks = breaths.inhalations(times, signal)
    phases: Sequence[Any] = breaths.phases(times, peaks).tolist() if len(peaks) > 1 else [None] * len(times)
    columns = {"frame": range(len(times)), "time": series.times, "signal_mm": signal.tolist(), "phase": phases}
    write_csv(
        folder / "signal.csv", [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    )
    if len(peaks) < 2:
        if count:
            warnings.warn("The motion shows no whole breath, so there are no phases.", stacklevel=1)
        return {}
    period = float(np.diff(peaks).mean())
    if count and (frames := period / np.diff(times).mean()) < _FEWEST_FRAMES:
        warnings.warn(f"A breath has only {frames:.1f} frames, so its period and phases may be wrong.", stacklevel=1)
    bins, empty = np.round(np.multiply(phases, count)) % max(count, 1), []
    for index in counting(range(count), "writing phase"):
        name, shares = f"phase_{round(100 * index / count):02d}", breaths.durations(times) * (bins == index)
        if not shares.any():
            empty.append(name)
            continue
        motion = Motion.of(series.motion.mean(shares), patient.placement.spacing)
        io.write_image(folder / "phases" / name, motion.move_image(patient.template.array), patient.template)
    if empty:
        warnings.warn(f"No frame falls into {listing(empty)}; set fewer patient.phases.", stacklevel=1)
    return {"breaths": {"count": len(peaks), "period": period}}
