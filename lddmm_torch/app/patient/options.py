"""The `patient` options."""

from dataclasses import dataclass
from typing import Any


@dataclass
class PatientConfig:
    """How the patient lies in the scanner, and what was drawn on the template. The manual describes each."""

    isocenter: Any = None
    plan: str | None = None
    beam: str | None = None
    position: str | None = None
    structures: str | None = None
    target: str | None = None
    match: str | None = None
    phases: int | None = None

    @property
    def places(self) -> bool:
        """Whether the options put the template into a treatment room."""
        return any(value is not None for value in (self.isocenter, self.plan, self.position))
