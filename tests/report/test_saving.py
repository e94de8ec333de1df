"""Files, warm starts and interruptions."""

import json
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch

import lddmm_torch as lt


def assert_same(first, second):
    for field in fields(first):
        a, b = getattr(first, field.name), getattr(second, field.name)
        if isinstance(a, lt.Deformation):
            assert_same(a, b)
        elif not field.name.startswith("_"):
            assert type(a) is type(b)
            assert torch.equal(a.cpu(), b) if torch.is_tensor(a) else a == b


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_result_comes_back_whole(batch, scan, tmp_path):
    template, sinogram, projector, _ = scan()
    result = lt.reconstruct(template, sinogram.expand(*batch, -1, -1), projector, weight=100, source=not batch)
    result.save(tmp_path / "result")
    assert [path.name for path in tmp_path.iterdir()] == ["result"]
    loaded = lt.Result.load(tmp_path / "result")
    assert_same(result, loaded)
    with pytest.raises(ValueError, match="initial=result"):
        loaded.uncertainty()


def test_a_file_of_format_1_opens():
    result = lt.Result.load(Path(__file__).with_name("result_format_1.npz"))
    assert (result.status, result.weight, result.history[0].shape) == ("converged", 100.0, (12, 12))
    shifted = torch.zeros(12, 12)
    shifted[4:8, 3:7] = 1
    torch.testing.assert_close(result.deformation.warp_image(shifted) + result.source, result.image)


def test_foreign_files_are_refused_by_name(scan, tmp_path):
    path = tmp_path / "result.npz"
    lt.reconstruct(*scan()[:3], weight=100).save(path)
    with pytest.raises(ValueError, match=r"Result\.load"):
        lt.Checkpoint.load(path)
    arrays, whole = dict(np.load(path)), path.read_bytes()
    np.savez(path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"version": 99})})
    with pytest.raises(ValueError, match="upgrade"):
        lt.Result.load(path)
    np.savez(path, **arrays | {"image": np.array([print], dtype=object)})
    with pytest.raises(ValueError, match="pickle"):
        lt.Result.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="cut off"):
        lt.Result.load(path)


@pytest.mark.parametrize("discretization", [lt.Discretization(), lt.Discretization(padding=0.5, time_cells=0)])
def test_a_warm_start_saves_steps(discretization, scan, gain, tmp_path):
    template, sinogram, projector, target = scan((64, 64))
    cold = lt.reconstruct(template, sinogram, projector)
    cold.save(tmp_path / "cold.npz")
    warm = lt.reconstruct(
        template, sinogram, projector, initial=lt.Result.load(tmp_path / "cold.npz"), discretization=discretization
    )
    assert len(warm.history) < len(cold.history)
    assert gain(warm.image, cold.image, target) > -0.5


def test_a_start_for_another_field_of_view_is_refused(scan):
    with pytest.raises(ValueError, match="proportions"):
        lt.reconstruct(*scan((32, 20))[:3], initial=lt.reconstruct(*scan()[:3], weight=100))


@pytest.mark.parametrize("source", [False, True])
def test_an_interrupted_solve_keeps_its_iterate_and_resumes(source, scan, gain, tmp_path):
    template, sinogram, projector, target = scan((64, 64))

    def stop_after_a_level(progress):
        if progress.checkpoint is not None:
            progress.checkpoint.save(tmp_path / "checkpoint.npz")
            return True
        return False

    stopped = lt.reconstruct(template, sinogram, projector, source=source, callback=stop_after_a_level)
    assert stopped.status == "interrupted"
    assert gain(stopped.image, template, target) > 6
    checkpoint = lt.Checkpoint.load(tmp_path / "checkpoint.npz")
    resumed, whole = (
        lt.reconstruct(template, sinogram, projector, source=source, initial=i) for i in (checkpoint, None)
    )
    assert resumed.history[: len(stopped.history)] == stopped.history
    torch.testing.assert_close(resumed.image, whole.image, rtol=0, atol=0.01)
