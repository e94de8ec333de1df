"""The strain of a series, written a frame at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lddmm_torch import StrainField
from lddmm_torch.app.errors import dispensable
from lddmm_torch.app.strain.figures import figures_of, write_figures
from lddmm_torch.app.strain.files import write_field
from lddmm_torch.app.strain.picture import draw_strain
from lddmm_torch.io.vtk import write_pvd


@dataclass
class StrainSeries:
    """`pixels` is the shape of the template's file, and `unit` that of its pixel size."""

    folder: Path
    pixels: Sequence[int]
    unit: str
    _files: dict[float, Path] = field(default_factory=dict)
    _figures: list[dict[str, Any]] = field(default_factory=list)
    _last: StrainField | None = None

    def add(self, strain: StrainField, index: int, time: float) -> None:
        stem = self.folder / "strain" / f"frame_{index:04d}"
        write_field(stem, strain, self.pixels)
        self._files[time], self._last = stem.with_suffix(".vti"), strain
        self._figures.append({"frame": index, "time": time, **figures_of(strain, self.unit)})

    def finish(self, description: str) -> dict[str, Any]:
        """Write what spans the frames, and return the metrics, which are those of the last. Nothing without frames."""
        if self._last is None:
            return {}
        write_pvd(self.folder / "strain.pvd", self._files)
        write_figures(self.folder, self._figures)
        with dispensable("strain.png"):
            draw_strain(self.folder / "strain.png", self._last, f"Frame {self._figures[-1]['frame']}; {description}")
        return {"strain": self._figures[-1]}
