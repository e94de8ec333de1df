"""The drawn thorax as a patient. It passes through DICOM files, so that the preset runs what a user's files would."""

import tempfile
from dataclasses import replace
from pathlib import Path

from lddmm_torch import io
from lddmm_torch.app.patient.options import PatientConfig
from lddmm_torch.app.patient.reading import Patient, load_patient
from lddmm_torch.app.settings import given, only
from lddmm_torch.datasets.patient_files import seen_from_gantry, thorax_structures, write_patient_files


def drawn_patient(case: io.Case, options: PatientConfig) -> tuple[io.Case, io.Image, Patient | None]:
    """The case "thorax" with its template's file, its plan and its contours."""
    only(given(options), ("target", "match", "phases"), "patient", "a preset")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_patient_files(folder, case, thorax_structures(case.template.shape))
        template = io.read_image(folder / "ct")
        options = replace(options, plan=str(folder / "plan.dcm"), structures=str(folder / "structures.dcm"))
        placed, patient = load_patient(options, replace(seen_from_gantry(case), template=template.array), template)
    return placed, template, patient
