"""Frames from one stack or from a folder each, read as one scan of all their views."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import io
from lddmm_torch.app.errors import naming_options
from lddmm_torch.app.scans import read_scan
from lddmm_torch.app.schema import Config
from lddmm_torch.app.series.columns import angles_of_frames
from lddmm_torch.io.files import existing, suffix_of
from lddmm_torch.io.names import in_order, steps_between
from lddmm_torch.io.scan_formats import open_recording
from lddmm_torch.io.selection import view_indices
from lddmm_torch.io.stored import Stored
from lddmm_torch.tomography import VectorBeam

_BESIDE_THE_VIEWS = ("angles", "flats", "darks")  # options that may name a file inside each frame's folder
_GOLDEN = (5**0.5 - 1) / 2  # of the gap between views: the step whose multiples fill it most evenly
_NO_FRAMES = (".txt", ".csv", ".json", ".log", ".md", ".ini", ".db", ".xml", ".yaml")


def _with_data(config: Config, angles: np.ndarray | None, /, **options: Any) -> Config:
    if angles is not None:
        options |= {"angles": angles.tolist(), "angles_unit": "deg", "angles_key": None}
    return replace(config, data=replace(config.data, **options))


def _kept_views(views: Any, frame: int, count: int, angles_deg: np.ndarray | None) -> np.ndarray:
    """A number of views moves on from frame to frame, so that neighbors in time see other directions."""
    indices = view_indices(views, count, angles_deg)
    if not isinstance(views, int):
        return indices
    return np.sort((indices + int(frame * _GOLDEN % 1 * count / views)) % count)


def _in_a_row(stack: Stored) -> Stored:
    """(frames, views, ...) as (frames · views, ...), holding one frame at a time."""
    stack = stack.sliceable()
    frames, views, *detector = stack.shape

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        held, frame = None, np.empty(0)
        for index in indices:
            if index // views != held:
                held = index // views
                (frame,) = stack.each([held], slice(None))
            yield frame[index % views, rows]

    return replace(Stored.of_parts(replace(stack.frame, shape=(frames * views, *detector)), parts), notes=stack.notes)


def _transposed(stack: Stored, transpose: Any) -> Stored:
    rank = len(stack.shape)
    if not transpose:
        return stack
    axes = (0, 2, 1, 3)[:rank] if transpose is True else transpose
    if not isinstance(axes, list | tuple) or sorted(axes) != list(range(rank)):
        raise ValueError(
            f"data.transpose is {transpose}; give the stored axes of (frames, views, ...), 0 to {rank - 1}."
        )
    return stack.transposed(tuple(axes))


@dataclass
class FrameReader:
    """Readers for `load_problem`. They leave the number of views that each frame keeps in `counts`."""

    counts: list[int] = field(default_factory=list)

    @naming_options("sinogram_key")
    def stack(self, config: Config, path: str, template: io.Image | None, views: Any) -> io.Scan:
        recording = open_recording(existing(path), config.data.sinogram_key)
        shape = recording.projections.shape
        if len(shape) not in (3, 4) or (template is not None and len(shape) <= template.array.ndim):
            detector = "rows, columns" if template is not None and template.array.ndim == 3 else "bins"
            raise ValueError(
                f"{path} is {shape}, and a stack is (frames, views, {detector}); for views in a row, set series=scan."
            )
        stack = _transposed(recording.projections, config.data.transpose)
        frames, count = stack.shape[:2]
        angles = angles_of_frames(config.data, [count] * frames, recording.angles_deg)
        kept = [index * count + _kept_views(views, index, count, each) for index, each in enumerate(angles)]
        self.counts = list(map(len, kept))
        config = _with_data(config, None if angles[0] is None else np.concatenate(angles), transpose=None)
        recording = replace(recording, projections=_in_a_row(stack), angles_deg=None)
        return read_scan(config, path, template, np.concatenate(kept), recording=recording)

    @naming_options("sinogram_key")
    def folders(self, config: Config, path: str, template: io.Image | None, views: Any) -> io.Scan:
        if config.geometry.detector_offset == "auto":
            raise ValueError(
                "geometry.detector_offset=auto needs all views in one scan, and series=folders has a scan a frame; "
                "give the number that a complete scan shows."
            )
        frames = _frames_in(existing(path), config)
        stored = [_count_views(frame, config) for frame in frames]
        if not any(stored):
            raise ValueError(f"{path} holds no frames; put each frame's views into a numbered folder or file in it.")
        has_own_angles = any(_inside(frame, config).get("angles") for frame in frames)
        angles = [None] * len(frames) if has_own_angles else angles_of_frames(config.data, stored)
        scans = {}
        for index, frame in enumerate(frames):
            if stored[index]:
                with _naming_frame(frame):
                    own = _with_data(config, angles[index], **_inside(frame, config))
                    scan = read_scan(own, str(frame), template, None if isinstance(views, int) else views)
                    if isinstance(views, int):
                        scan = scan.select_views(_kept_views(views, index, len(scan.sinogram), scan.angles_deg))
                    scans[frame] = scan
        self.counts = [len(scans[frame].sinogram) if frame in scans else 0 for frame in frames]
        scan = _joined(scans)
        return replace(scan, notes=(f"the frames run from {frames[0].name} to {frames[-1].name}", *scan.notes))


@contextmanager
def _naming_frame(frame: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Frame {frame.name}: {error}") from error


def _frames_in(folder: Path, config: Config) -> list[Path]:
    """The numbered folders in `folder`, or else its numbered files, but for runs and what other options name."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is a file, and series=folders needs a folder; set series=stack or series=scan.")
    named = {Path(value).expanduser().resolve() for value in vars(config.data).values() if isinstance(value, str)}
    numbered = [path for path in folder.iterdir() if re.search(r"\d", path.stem) and path.resolve() not in named]
    numbered = [path for path in numbered if path.name[0] != "." and not (path / ".hydra").exists()]
    if any(path.is_dir() and not _is_empty(path) for path in numbered):
        frames = [path for path in numbered if path.is_dir()]
    else:
        frames = [path for path in numbered if suffix_of(path) not in _NO_FRAMES]
    frames = in_order(frames)
    steps = steps_between(frames)
    if config.series.times is None and not np.allclose(steps, steps[:1]):
        after = frames[int(np.argmin(np.isclose(steps, np.median(steps))))].name
        message = f"The frames' numbers are not evenly spaced after {after}, yet their times are taken to be"
        warnings.warn(f"{message}; set series.times, or add an empty folder for a lost frame.", stacklevel=1)
    return frames


def _is_empty(path: Path) -> bool:
    return path.is_dir() and all(entry.name.startswith(".") for entry in path.iterdir())


def _inside(frame: Path, config: Config) -> dict[str, str]:
    """The options that name something inside this frame's folder, with its full path."""
    names = {option: getattr(config.data, option) for option in _BESIDE_THE_VIEWS}
    relative = {option: name for option, name in names.items() if isinstance(name, str) and not Path(name).anchor}
    return {option: str(frame / name) for option, name in relative.items() if frame.is_dir() and any(frame.glob(name))}


def _count_views(frame: Path, config: Config) -> int:
    """An empty folder is a frame without data."""
    if _is_empty(frame):
        return 0
    with _naming_frame(frame):
        shape = open_recording(existing(frame), config.data.sinogram_key).projections.shape
    transpose = config.data.transpose
    if transpose is None:
        transpose = config.geometry.name == "skimage"
    axis = transpose[0] if isinstance(transpose, list) and transpose else transpose
    return shape[axis] if axis in range(len(shape)) else shape[0]


def _joined(scans: dict[Path, io.Scan]) -> io.Scan:
    (first_name, first), parts = next(iter(scans.items())), list(scans.values())
    for name, scan in scans.items():
        if scan.sinogram.shape[1:] != first.sinogram.shape[1:]:
            raise ValueError(
                f"The views of {name.name} are {scan.sinogram.shape[1:]} and those of {first_name.name} "
                f"{first.sinogram.shape[1:]}; all frames must come from one detector."
            )
    weights = None
    if any(scan.weights is not None for scan in parts):
        weights = np.concatenate([np.ones_like(s.sinogram) if s.weights is None else s.weights for s in parts])
    notes = tuple(dict.fromkeys(note for scan in parts for note in scan.notes))
    joined = replace(first, sinogram=np.concatenate([scan.sinogram for scan in parts]), weights=weights, notes=notes)
    return joined.with_geometry(_joined_geometry([scan.geometry for scan in parts]))


def _joined_geometry(geometries: list[Any]) -> Any:
    """One circle if the frames differ only in their angles, and else free vectors."""
    first = geometries[0]
    if not any(isinstance(geometry, VectorBeam) for geometry in geometries) and all(
        replace(geometry, angles_deg=first.angles_deg) == first for geometry in geometries
    ):
        return replace(first, angles_deg=np.concatenate([geometry.angles_deg for geometry in geometries]))
    beams = [geometry.to_vectors() for geometry in geometries]
    if len({beam.beam for beam in beams}) > 1:
        raise ValueError("Some frames have a parallel beam and others a fan or cone; set geometry= for all of them.")
    return replace(beams[0], vectors=np.concatenate([beam.vectors for beam in beams]))
