"""The refined image, the corrections, and what a large run leaves out."""

from dataclasses import fields, replace

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch import io
from lddmm_torch.app import load_config, sizing
from lddmm_torch.app import solve as solving
from lddmm_torch.app.rows import read_rows
from lddmm_torch.app.schema import Config, CorrectionsConfig
from lddmm_torch.app.settings import model_arguments

GEOMETRY = lt.ParallelBeam(np.arange(16) * 11.25, 36)
OWN = "data.template=template.npy data.sinogram=sinogram.npy data.angles=0:180:16 regularizer.weight=100"
OWN += " strain.enabled=false"


def corrections(*words):
    return model_arguments(load_config(*words), (32, 32))["corrections"]


def test_own_files_are_refined(program, simulate):
    _, target, _ = simulate(GEOMETRY, (24, 24))
    target[10:14, 10:14] += 0.5
    np.save("target", target)
    np.save("sinogram", lt.Projector(GEOMETRY, target.shape)(target))
    ended = program(f"{OWN} data.target=target.npy")
    result = lt.Result.load(ended.folder / "result.npz")
    np.testing.assert_array_equal(np.load(ended.folder / "refined.npy"), result.refined)
    np.testing.assert_array_equal(np.load(ended.folder / "reconstruction.npy"), result.image)
    assert ended.metrics["refined_psnr"] > ended.metrics["psnr"] + 3
    assert "the refined image has" in ended.out
    assert 0 < ended.metrics["trust"] < 1
    assert f"{ended.metrics['trust']:.2g} times the unchanged" in ended.out
    assert ended.metrics["kernels"].keys() == {"projector", "warp"}


def test_a_large_run_says_what_it_leaves_out(program, simulate, monkeypatch):
    simulate(GEOMETRY, (24, 24))
    monkeypatch.setattr(sizing, "_LARGE_SIDE", 8)
    ended = program(OWN)
    stems = {path.stem for path in ended.folder.iterdir()}
    assert {"reconstruction", "result", "report", "summary"} <= stems
    assert not stems & {"refined", "displacement", "inverse_displacement", "jacobian"}
    for option in ("refine=true", "fields=true"):
        assert option in ended.out
        assert option in " ".join(ended.metrics["notes"])


@pytest.mark.parametrize(
    ("shape", "frames", "options", "expected"),
    [
        ((256, 256, 256), 1, {}, (True, True, 1)),
        ((150, 512, 512), 1, {}, (False, False, 1)),
        ((150, 512, 512), 1, {"refine": True}, (True, False, 1)),
        ((32, 32), 1, {"refine": False, "fields": False}, (False, False, 1)),
        ((256, 256, 256), 360, {}, (False, False, 12)),
    ],
)
def test_the_size_rule(shape, frames, options, expected):
    config = Config(**options)
    config.data.file = "case.npz"
    extras = sizing.choose_extras(config, shape, frames)
    assert (extras.refine, extras.fields, extras.every) == expected


def test_corrections_follow_the_weight_and_the_switches():
    assert [field.name for field in fields(CorrectionsConfig)][1:] == [field.name for field in fields(lt.Corrections)]
    assert corrections() is None
    assert corrections("corrections.couch=false") == lt.Corrections(couch=False)
    assert corrections("corrections.geometry=true", "regularizer.weight=5") == lt.Corrections.only("geometry")
    assert corrections("corrections=standard", "regularizer.weight=5") == lt.Corrections()


def test_the_papers_presets_and_rows_keep_its_model():
    for preset in ("baselines", "brain", "disk", "hands", "hnsp", "lotus", "mice3d", "walnut"):
        config = load_config(f"+exp={preset}")
        assert model_arguments(config, (32, 32))["corrections"] == lt.Corrections.only()
        assert not sizing.choose_extras(config, (32, 32)).refine
    assert all("corrections=paper" in row.overrides for row in read_rows().values())


def test_findings_and_the_refined_geometry_are_written(program, simulate, monkeypatch):
    simulate(GEOMETRY, (24, 24))
    vectors = torch.tensor(replace(GEOMETRY, detector_offset=0.25).to_vectors().vectors)
    finding = lt.Finding("geometry", 0.25, "The detector is 0.25 off.")

    def reconstruct(*arrays, corrections, original=lt.reconstruct, **options):
        assert corrections.geometry
        return replace(original(*arrays, **options), findings=(finding,), geometry_vectors=vectors)

    monkeypatch.setattr(solving.lt, "reconstruct", reconstruct)
    ended = program(f"{OWN} corrections.geometry=true refine=false")
    np.testing.assert_allclose(io.read_vectors(ended.folder / "refined_geometry.txt"), vectors, atol=1e-8)
    assert ended.metrics["findings"] == [vars(finding)]
    for text in (ended.out, (ended.folder / "report.html").read_text(encoding="utf-8")):
        assert finding.text in text
