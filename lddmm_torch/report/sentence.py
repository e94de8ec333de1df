"""A sentence for people that a program can act on without reading it."""

from collections.abc import Mapping


class Diagnosis(str):
    """A reason to distrust a result.

    Attributes:
        name: of its kind. Names stay the same from release to release, and the wording does not.
        remedy: for the kind "geometry", what to change, by name.
    """

    name: str
    remedy: Mapping[str, float]

    def __new__(cls, name: str, text: str, remedy: Mapping[str, float] | None = None) -> "Diagnosis":
        made = super().__new__(cls, text)
        made.name, made.remedy = name, dict(remedy or {})
        return made

    def __getnewargs__(self) -> tuple[str, str, Mapping[str, float]]:  # type: ignore[override]
        return self.name, str(self), self.remedy

    def about(self, subject: str) -> "Diagnosis":
        return Diagnosis(self.name, f"{subject}: {self}", self.remedy)
