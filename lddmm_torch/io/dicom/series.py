"""Finding one volume among DICOM files, and ordering its slices by position."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lddmm_torch.io.dicom.identity import Identity
from lddmm_torch.io.dicom.pixels import has_ct_numbers, slice_values
from lddmm_torch.io.dicom.slices import Slice, read_slices
from lddmm_torch.io.files import listing
from lddmm_torch.io.placement import Placement
from lddmm_torch.io.stored import Frame, Stored

_SAME_PLACE = 0.01  # of a pixel
_SAME_GRID = 1e-3  # in direction cosines, and relative in spacing
_TIME = ("TemporalPositionIndex", "TemporalPositionIdentifier", "NominalPercentageOfCardiacPhase", "TriggerTime")
_ORDER = (*_TIME, "EchoNumbers", "AcquisitionNumber", "InstanceNumber")


def dicom_array(path: Path, files: Sequence[Path], key: str | None = None) -> Stored | None:
    """The volume in `files`, or None if they hold no picture. `key` is a series' UID, number or description."""
    read = {file: read_slices(file) for file in files}
    slices = [item for items in read.values() for item in items]
    if not slices:
        return None
    volumes = _volumes(slices)
    name = _choose(path, volumes, key)
    notes = []
    if others := [file.name for file, items in read.items() if not items]:
        notes.append(f"left out of {path.name}, as they hold no image: {listing(others, 4)}")
    if key is None and len(volumes) > 1:
        others = [_describe(items) for other, items in volumes.items() if other != name]
        notes.append(f"took one series of {path.name} {_describe(volumes[name])}, and left out {listing(others, 4)}")
    return _stack(path, volumes[name], notes)


def _volumes(slices: list[Slice]) -> dict[str, list[Slice]]:
    """The sets of slices that could each be a volume, by key: the series' UID, and a number if it has several."""
    series = defaultdict(list)
    for item in slices:
        series[str(item.get("SeriesInstanceUID", "unnamed"))].append(item)
    volumes: dict[str, list[Slice]] = {}
    for uid, items in series.items():
        parts = [phase for stack in _same_grids(items) for phase in _phases(stack)]
        volumes |= {uid if len(parts) == 1 else f"{uid}_{number}": part for number, part in enumerate(parts, start=1)}
    return volumes


def _same_grids(slices: list[Slice]) -> list[list[Slice]]:
    """The slices in groups of one role, size, spacing and orientation."""
    groups: list[tuple[tuple[object, ...], np.ndarray, list[Slice]]] = []
    for item in slices:
        axes = item.axes
        kind = (_role(item), item.shape, item.position is None, item.get("FrameOfReferenceUID"))
        grid = np.append(np.zeros(9) if axes is None else axes, np.log(item.spacing or (1, 1)))
        for other_kind, other_grid, members in groups:
            if kind == other_kind and np.abs(grid - other_grid).max() < _SAME_GRID:
                members.append(item)
                break
        else:
            groups.append((kind, grid, [item]))
    return [members for _, _, members in groups]


def _places(slices: list[Slice]) -> list[list[Slice]] | None:
    """The slices at each position along their normal, ascending; None if the files give no positions."""
    axes, positions = slices[0].axes, [item.position for item in slices]
    if axes is None or positions[0] is None:
        return None
    heights = np.array(positions) @ axes[0]
    order = heights.argsort(kind="stable")
    breaks = np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE * min(slices[0].spacing or (1,))) + 1
    return [[slices[index] for index in place] for place in np.split(order, breaks)]


def _phases(slices: list[Slice]) -> list[list[Slice]]:
    """Several volumes if most positions were scanned several times, as in 4D CT; else the one."""
    places = _places(slices)
    if places is None or sum(len(place) > 1 for place in places) <= len(places) / 2:
        return [slices]
    distinct = [_without_copies(place) for place in places]
    counts = Counter(map(len, distinct))
    if len(counts) > 1 and counts[1] < len(places) / 2:  # which phase lacks a slice cannot be told from the order
        for keyword in _ORDER[:-1]:
            values = [[item.number(keyword, 0) for item in place] for place in distinct]
            if len({value for place in values for value in set(place)}) == max(counts) and all(
                len(set(place)) == len(place) for place in values
            ):
                return [[item for item in slices if item.number(keyword, 0) == value] for value in max(values, key=len)]
    if len(counts) > 1 or 1 in counts:
        return [slices]
    return [list(phase) for phase in zip(*distinct, strict=True)]


def _without_copies(place: list[Slice]) -> list[Slice]:
    """The slices of one position that differ in their values, the earliest first."""
    if len(place) == 1:
        return place
    place = sorted(place, key=lambda item: [item.number(keyword, 0) for keyword in _ORDER])
    distinct: dict[int, Slice] = {}
    for item, values in zip(place, slice_values(place), strict=True):
        distinct.setdefault(hash(values.tobytes()), item)
    return list(distinct.values())


def _role(item: Slice) -> str:
    """What a picture is, if it is no slice of a scan; else empty."""
    kinds = f"{item.get('ImageType', '')} {item.get('FrameType', '')}".upper()
    if any(word in kinds for word in ("LOCALIZER", "SCOUT", "TOPOGRAM")):
        return "scout"
    if "SCREEN" in kinds or item.number("SamplesPerPixel", 1) > 1:
        return "screenshot"
    return {"RTDOSE": "dose", "RTIMAGE": "portal image", "SEG": "segmentation"}.get(str(item.get("Modality")), "")


def _describe(slices: list[Slice]) -> str:
    first = slices[0]
    count = f"{len(slices)} {'files' if first.frame is None else 'frames'}" if len(slices) > 1 else first.path.name
    modality = "" if first.get("Modality") == "CT" else first.get("Modality", "")
    return f"({count}) {_role(first) or modality} {first.get('SeriesDescription', '')}".replace("  ", " ").strip()


def _rank(slices: list[Slice]) -> tuple[bool, ...]:
    """Whether these are slices of a scan, several, placed, CT, and no reformat: what speaks for them, by weight."""
    first = slices[0]
    is_derived = "DERIVED" in str(first.get("ImageType", ""))
    return not _role(first), len(slices) > 1, first.position is not None, first.get("Modality") == "CT", not is_derived


def _choose(path: Path, volumes: dict[str, list[Slice]], key: str | None) -> str:
    def keys(names: Iterable[str]) -> str:
        return listing([f"{name} {_describe(volumes[name])}" for name in names])

    def answers(item: Slice) -> bool:
        return any(key == str(item.get(word)) for word in ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription"))

    if key in volumes:
        return key
    names = [name for name, slices in volumes.items() if key is None or answers(slices[0])]
    if not names:
        raise ValueError(f"{path} has no series {key}; set key= to one of: {keys(volumes)}")
    best = max(_rank(volumes[name]) for name in names)
    scans = [name for name in names if all(_rank(volumes[name])[:3])]
    names = [name for name in names if _rank(volumes[name]) == best]
    if len(names) == 1 and len(scans) > 1:
        message = f"{path} holds several series, and the one most like an original CT is taken"
        warnings.warn(f"{message}; for another, set key= to one of: {keys(scans)}.", stacklevel=1)
    if len(names) > 1:
        raise ValueError(f"{path} holds several DICOM series; set key= to one of: {keys(names)}")
    return names[0]


def _ordered(path: Path, slices: list[Slice], notes: list[str]) -> tuple[list[Slice], np.ndarray | None]:
    """One slice for each position, ascending, and the distances along the normal if the files give no positions."""
    if (places := _places(slices)) is not None:
        distinct = [_without_copies(place) for place in places]
        if copies := len(slices) - sum(map(len, distinct)):
            notes.append(f"left out {copies} copies of slices in {path.name}")
        if doubled := [item.path.name for place in distinct for item in place[1:]]:
            warnings.warn(
                f"{path} has duplicate slices, which differ but lie at the same position; "
                f"the later ones were left out: {listing(doubled, 4)}.",
                stacklevel=1,
            )
        return [place[0] for place in distinct], None
    locations = np.array([item.number("SliceLocation", np.nan) for item in slices])
    if len(slices) > 1 and np.isfinite(locations).all() and len(set(locations)) == len(slices):
        notes.append(f"{path.name} gives no positions, so its slices are ordered by their SliceLocation")
        return [slices[index] for index in locations.argsort()], np.sort(locations)
    step = slices[0].thickness or (slices[0].spacing or (1.0,))[-1]
    if len(slices) > 1:
        notes.append(f"{path.name} gives no positions, so its slices are ordered by number, {step:g} mm apart")
    return sorted(slices, key=lambda item: item.number("InstanceNumber", 0)), step * np.arange(len(slices))


def _stack(path: Path, slices: list[Slice], notes: list[str]) -> Stored:
    if _role(slices[0]) == "segmentation":
        raise ValueError(f"{path} is a DICOM segmentation; export it as a label image, in NIfTI or NRRD")
    slices, heights = _ordered(path, slices, notes)
    first, shape = slices[0], (len(slices), *slices[0].shape)
    axes = np.eye(3)[::-1] if first.axes is None else first.axes
    origins = np.array([item.position for item in slices]) if heights is None else heights[:, None] * axes[0]
    step = (origins[-1] - origins[0]) / (len(slices) - 1) if len(slices) > 1 else (first.thickness or 1.0) * axes[0]
    placement = Placement(origins[0], np.array([step, *axes[1:] * np.array(first.spacing or (1, 1))[:, None]]), shape)
    if first.spacing is None:
        notes.append(f"{path.name} gives no pixel spacing; taking 1 mm")
    is_ct, unit = has_ct_numbers(first), str(first.get("RescaleType", "US"))
    if first.get("Modality") == "CT" and not is_ct:
        notes.append(f"{path.name} holds values in {unit}, which are no CT numbers")
    if any(item.get("PixelPaddingValue") is not None for item in slices):
        notes.append(f"the padding of {path.name}, which is no measurement, is taken as air")
    if first.get("RealWorldValueSlope") or first.get("RealWorldValueMappingSequence"):
        notes.append(f"the mapping of {path.name} to real-world values is not applied")
    if first.get("PixelIntensityRelationship") == "LOG":
        notes.append(f"{path.name} holds logarithms of the X-ray intensity, which are kept")

    def parts(indices: Iterable[int], rows: slice) -> Iterator[np.ndarray]:
        return (values[rows] for values in slice_values(slices[index] for index in indices))

    identity = Identity.of(slices, origins, axes[0], "HU" if is_ct else unit)
    spacing = (float(step @ axes[0]), *placement.spacing[1:])
    frame = Frame(path, "dicom", shape, np.dtype(np.float32), None, spacing, placement, dicom=identity)
    black = None
    if first.get("PhotometricInterpretation") == "MONOCHROME1" and not is_ct:
        top = 2 ** (first.number("BitsStored", 16) - first.number("PixelRepresentation", 0)) - 1
        black = top * first.number("RescaleSlope", 1) + first.number("RescaleIntercept", 0)
    stored = Stored.of_parts(frame, parts)
    return replace(stored, notes=tuple(notes), slice_origins=origins, black=black, has_ct_numbers=is_ct)
