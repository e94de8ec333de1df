"""The program's options. `None` leaves a value to the library, or to the file that is read."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from lddmm_torch.app.data_options import DataConfig, GeometryConfig
from lddmm_torch.app.patient.options import PatientConfig
from lddmm_torch.app.series.options import SeriesConfig
from lddmm_torch.app.strain.options import StrainConfig


@dataclass
class ProjectorConfig:
    name: str = "torch"


@dataclass
class PdeConfig:
    name: str = "transport"
    interpolation: str | None = None
    subdivisions: int | None = None


@dataclass
class DistanceConfig:
    name: str = "ncc"


@dataclass
class CorrectionsConfig:
    """`name` says which corrections are on to begin with, and each other field switches one of `lt.Corrections`."""

    name: str = "auto"
    noise: bool | None = None
    intensity: bool | None = None
    scatter: bool | None = None
    exposure: bool | None = None
    hardening: bool | None = None
    couch: bool | None = None
    cut_ends: bool | None = None
    geometry: bool | None = None


@dataclass
class RegularizerConfig:
    order: int = 2
    weight: Any = "auto"  # or a number
    time_weight: float | None = None
    l2_weight: float | None = None


@dataclass
class SolverConfig:
    tolerance: float | None = None
    max_iterations: int | None = None
    cg_tolerance: float | None = None
    max_cg_iterations: int | None = None


@dataclass
class DiscretizationConfig:
    paper: bool = False
    velocity_cells: int | None = None
    particles: int | None = None
    steps: int | None = None
    time_cells: int | None = None
    padding: float | None = None
    levels: int | None = None
    smooth: bool | None = None


@dataclass
class BaselinesConfig:
    """The methods of the paper's comparison, with the weights that do best on its noise-free brain."""

    enabled: bool = False
    tv_weight: float = 1e-7
    template_tv_weight: float = 1e-7
    metamorphosis_weight: float = 3e-7
    metamorphosis_source_weight: float = 0.03


@dataclass
class Config:
    """All options of one run; docs/reference/options.md describes each."""

    data: DataConfig = field(default_factory=DataConfig)
    geometry: GeometryConfig = field(default_factory=GeometryConfig)
    projector: ProjectorConfig = field(default_factory=ProjectorConfig)
    pde: PdeConfig = field(default_factory=PdeConfig)
    distance: DistanceConfig = field(default_factory=DistanceConfig)
    regularizer: RegularizerConfig = field(default_factory=RegularizerConfig)
    solver: SolverConfig = field(default_factory=SolverConfig)
    discretization: DiscretizationConfig = field(default_factory=DiscretizationConfig)
    baselines: BaselinesConfig = field(default_factory=BaselinesConfig)
    affine: bool = True
    source: bool = False
    uncertainty: bool = False
    initial: str | None = None
    resume: bool = True
    device: str = "auto"
    dtype: str = "float32"
    threads: int | None = None
    subject: str | None = None
    _: KW_ONLY
    patient: PatientConfig = field(default_factory=PatientConfig)
    series: SeriesConfig = field(default_factory=SeriesConfig)
    corrections: CorrectionsConfig = field(default_factory=CorrectionsConfig)
    strain: StrainConfig = field(default_factory=StrainConfig)
    refine: bool | None = None
    fields: bool | None = None
    dry_run: bool = False
