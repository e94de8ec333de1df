"""`data.parts`, from the label file to the tables."""

import csv

import numpy as np
import pytest
import torch
from scipy import ndimage

import lddmm_torch as lt


@pytest.mark.parametrize("series", [False, True])
def test_the_program_reports_the_slip_between_two_parts(program, series):
    template = np.pad(1 + ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((20, 20)), 1.5), 6)
    template, labels = ndimage.gaussian_filter(template, 0.7), 1 + np.indices((32, 32))[0] // 16
    targets = np.stack([np.where(labels == 2, np.roll(template, slip, 1), template) for slip in (1, 2)])
    views = lt.Projector(lt.ParallelBeam(np.arange(8) * 22.5, 40), (32, 32))(torch.tensor(targets)).numpy()
    for name, array in {"template": template, "labels": labels, "views": views if series else views[1]}.items():
        np.save(name, array)
    ended = program(
        "data.template=template.npy data.sinogram=views.npy data.angles=0:180:8 data.parts=labels.npy "
        f"data.labels=labels.npy strain.samples=2 refine=false {'series=stack' * series}"
    )
    assert [row["part"] for row in ended.metrics["strain"]["parts"]] == [1, 2]
    with (ended.folder / "interfaces.csv").open() as file:
        slips = [float(row["slip"]) for row in csv.DictReader(file)]
    assert slips == pytest.approx([1, 2] if series else [2], abs=0.1)
    assert not [text for text in ended.metrics["warnings"] if ".png" in text or ".html" in text]
