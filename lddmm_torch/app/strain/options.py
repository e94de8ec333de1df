"""The options of the strain measurement."""

from dataclasses import dataclass


@dataclass
class StrainConfig:
    """Lengths are in the unit of the pixel size."""

    enabled: bool | None = None
    gauge: float | None = None
    spacing: float | None = None
    samples: int | None = None
