"""DICOM's objects for radiotherapy: plans, structure sets and deformable registrations."""

from lddmm_torch.io.radiotherapy.plan import read_plan
from lddmm_torch.io.radiotherapy.structures import read_structures

__all__ = ["read_plan", "read_structures"]
