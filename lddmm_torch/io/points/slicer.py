"""The markups of 3D Slicer, in JSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.files import listing, millimeters, parsing
from lddmm_torch.io.points.table import PointTable

_KEPT = ("id", "label", "description")
# Slicer opens only files that name this schema. It is an identifier, and nothing is fetched.
_SCHEMA = "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/markups-schema-v1.0.3.json#"


def read_markups(path: Path, text: str) -> PointTable:
    """The placed control points of every markup, in the coordinate system of the first."""
    positions, cells, unplaced = [], [], []
    with parsing(path):
        markups = json.loads(text)["markups"]
        systems = [markup.get("coordinateSystem", "LPS").upper() for markup in markups]
        if unknown := set(systems) - {"LPS", "RAS"}:
            raise ValueError(f"unknown coordinate system {unknown.pop()}")
        for markup, system in zip(markups, systems, strict=True):
            factor = _unit(markup) * np.array([1, 1, 1] if system == systems[0] else [-1, -1, 1])
            for point in markup.get("controlPoints", []):
                if point.get("positionStatus", "defined") != "defined":
                    unplaced.append(str(point.get("label", "")))
                    continue
                positions.append(np.array(point["position"], dtype=float).reshape(3) * factor)
                cells.append(tuple(str(point.get(name, "")) for name in _KEPT))
    if not positions:
        raise ValueError(f"{path} holds no placed point; place the points in 3D Slicer, and save them again")
    notes = (f"left out the points of {path.name} that were not placed: {listing(unplaced)}",) if unplaced else ()
    return PointTable(
        np.array(positions), "LPS" if systems[0] == "LPS" else "RAS", _KEPT, tuple(cells), "slicer", notes
    )


def _unit(markup: dict[str, Any]) -> float:
    name = markup.get("coordinateUnits", "mm")
    name = name[0] if isinstance(name, list) else name  # code, scheme and meaning
    if (length := millimeters(name)) is None:
        raise ValueError(f"unknown unit {name}")
    return length


def write_markups(path: Path, positions: np.ndarray, system: str, table: PointTable) -> None:
    """Write `(N, 3)` positions in mm as one list of points, with the labels of `table`."""
    points: list[dict[str, Any]] = []
    for position, cells in zip(positions.tolist(), table.cells, strict=True):
        given = dict(zip(table.names, cells, strict=True))
        texts = {"label": given.get("label", ""), "description": given.get("description", given.get("desc", ""))}
        points.append({"id": str(len(points) + 1), **texts, "position": position, "positionStatus": "defined"})
    markup = {"type": "Fiducial", "coordinateSystem": system, "coordinateUnits": "mm", "controlPoints": points}
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps({"@schema": _SCHEMA, "markups": [markup]}, indent=2), encoding="utf-8")
