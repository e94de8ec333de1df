"""A scan in one `.npz`: the views, and beside them flats, darks and angles under their plain names."""

from pathlib import Path

from lddmm_torch.io.containers import npz_arrays
from lddmm_torch.io.files import listing
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.stored import choose

_NAMES = {"flats": ("flat", "flats"), "darks": ("dark", "darks"), "angles": ("angles_deg",)}


def read_archive(path: Path, key: str | None) -> Recording:
    arrays = npz_arrays(path)
    found = {
        kind: arrays.pop(name) for kind, names in _NAMES.items() for name in names if name in arrays and name != key
    }
    angles = found["angles"].read().astype(float).ravel() if "angles" in found else None
    views = choose(path, arrays, key)
    others = [name for name in arrays if name != views.frame.key]
    notes = (f"of {path.name}, these entries are not used: {listing(others)}",) if others else ()
    return Recording(views, angles, flats=found.get("flats"), darks=found.get("darks"), notes=notes)
