"""What a solve allows for beyond the paper's model, and what it finds of that."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Corrections:
    """Which imperfections of template and scanner a solve allows for. Each acts only where the data show it.

    Attributes:
        noise: errors that are smooth along the detector count for less than independent ones.
        intensity: the object's intensities may be another function of the template's than a factor.
        scatter: scattered radiation.
        exposure: each view has its own exposure.
        hardening: beam hardening.
        couch: the views show a couch or holder that the template lacks.
        cut_ends: the object goes on past the template's faces.
        geometry: refine the detector's offset and tilt, and each view's shift and angle.
    """

    noise: bool = True
    intensity: bool = True
    scatter: bool = True
    exposure: bool = True
    hardening: bool = True
    couch: bool = True
    cut_ends: bool = True
    geometry: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, bool):
                raise ValueError(f"The correction {name} must be True or False, not {value!r}.")

    @classmethod
    def only(cls, *names: str) -> "Corrections":
        """These corrections and no others. With no names, the paper's model."""
        return cls(**{field.name: False for field in fields(cls)} | dict.fromkeys(names, True))


@dataclass(frozen=True)
class Finding:
    """An imperfection that a solve found: its correction's `name`, its `size`, and a `text` that gives the unit."""

    name: str
    size: float
    text: str
