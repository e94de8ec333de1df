"""Data Exchange, the HDF5 layout of the Advanced Photon Source and TomoPy."""

from pathlib import Path
from typing import Any

from lddmm_torch.io.containers import hdf5_array
from lddmm_torch.io.files import parsing
from lddmm_torch.io.scanners.hdf5 import degrees, linked, pixel_spacing, text
from lddmm_torch.io.scanners.recording import Recording
from lddmm_torch.io.stored import Stored

_INSTRUMENT = "measurement/instrument"


def read_exchange(path: Path, file: Any, group: str) -> Recording:
    def frames(field: str) -> Stored | None:
        dataset = linked(path, file, f"{group}/{field}")
        with parsing(path):
            if dataset is None or not dataset.size:
                return None
            stored = hdf5_array(path, f"{group}/{field}", dataset)
            axes = text(dataset.attrs.get("axes", "theta:y:x")).split(":")
        if len(stored.shape) == 3 and sorted(axes)[1:] == ["x", "y"] and axes[1:] != ["y", "x"]:
            return stored.transposed((axes.index(min(axes)), axes.index("y"), axes.index("x")))
        return stored

    def pixel(axis: str) -> Any:
        # The objective's resolution is the pixel at the sample.
        names = ("detection_system/objective/resolution", "objective/resolution", f"detector/actual_pixel_size_{axis}")
        return linked(path, file, *(f"{_INSTRUMENT}/{name}" for name in names))

    projections = frames("data")
    if projections is None:
        raise ValueError(f"{path} holds no projections in {group}/data; export it again")
    return Recording(
        projections,
        degrees(path, linked(path, file, f"{group}/theta")),
        flats=frames("data_white"),
        darks=frames("data_dark"),
        spacing=pixel_spacing(path, pixel("y"), pixel("x")),
    )
