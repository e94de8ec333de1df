"""A run's folder keeps inputs and strangers' files, and loses what an earlier run left."""

import subprocess
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

import lddmm_torch as lt
from lddmm_torch.app.folder import make_folder, replacing_outputs
from lddmm_torch.app.schema import Config
from lddmm_torch.app.tables import write_text
from lddmm_torch.io.files import atomic_slices

# Options that take text, and yet never a file's name.
NOT_FILES = {
    *("name", "source", "case", "transpose", "flip", "values", "rows", "binning", "angles_unit", "views", "size"),
    *("pixel_size", "detector_spacing", "detector_offset", "beam", "interpolation", "weight", "device", "dtype"),
    *("subject", "isocenter", "position", "views_per_frame", "motion", "patient.target", "patient.match"),
}


def file_options(group, prefix=""):
    for field in fields(group):
        takes_text = any(kind in str(field.type) for kind in ("str", "Any"))
        if is_dataclass(field.type):
            yield from file_options(field.type, f"{field.name}.")
        elif takes_text and NOT_FILES.isdisjoint([field.name, prefix + field.name]) and not field.name.endswith("_key"):
            yield prefix + field.name


def config_with(option, value):
    config = OmegaConf.structured(Config)
    OmegaConf.update(config, option, str(value))
    return OmegaConf.to_object(config)


def names(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*")}


@pytest.mark.parametrize("option", list(file_options(Config)))
def test_every_option_that_names_a_file_is_protected(tmp_path, option):
    with pytest.raises(ValueError, match="never overwritten"):
        make_folder(config_with(option, tmp_path / "refined.tif"), tmp_path)


def test_a_pattern_and_a_link_are_protected(tmp_path):
    (tmp_path / "source.tif").touch()
    with pytest.raises(ValueError, match=r"source\.tif is an input"):
        make_folder(config_with("data.flats", tmp_path / "s*.tif"), tmp_path)
    (tmp_path / "before.tif").touch()
    try:
        (tmp_path / "refined.tif").symlink_to("before.tif")
    except OSError:
        pytest.skip("this system allows no links")
    with pytest.raises(ValueError, match="never overwritten"):
        make_folder(config_with("data.template", tmp_path / "refined.tif"), tmp_path)


def test_a_rerun_removes_the_outputs_that_it_does_not_make(program, simulate):
    simulate(lt.ParallelBeam(np.arange(4) * 45.0, 24), shape=(16, 16))
    line = "data.template=template.npy data.sinogram=sinogram.npy data.angles=0:180:4 hydra.run.dir=. "
    line += "refine=false regularizer.weight=100 affine=false solver.max_iterations=1 strain.enabled=false"
    assert program(line).code == 0
    before = names(Path())
    assert program(f"{line} fields=false dry_run=true").code == 0
    assert "removed what an earlier run left: displacement.mha" in program(f"{line} fields=false").out
    assert before - names(Path()) == {"displacement.mha", "inverse_displacement.mha", "jacobian.npy"}


def test_only_the_programs_own_unchanged_files_are_removed(tmp_path):
    with replacing_outputs(tmp_path):
        for name in ("refined.npy", "source.npy", "baselines/tv.npy"):
            write_text(tmp_path / name, "first")
        with atomic_slices(tmp_path / "refined", 2, ".dcm") as paths:
            for path in paths:
                path.touch()
        (tmp_path / "report.docx").write_text("saved during the run")
    (tmp_path / "source.npy").write_text("edited since")
    (tmp_path / "baselines/notes.txt").touch()
    with pytest.raises(OSError, match="full"), replacing_outputs(tmp_path):
        write_text(tmp_path / "uncertainty.npy", "second")
        raise OSError("the disk is full")
    assert (tmp_path / "refined.npy").exists()
    with replacing_outputs(tmp_path):
        write_text(tmp_path / "result.npz", "third")
    assert names(tmp_path) == {"result.npz", "source.npy", "report.docx", "baselines", "baselines/notes.txt"}


@pytest.mark.parametrize("name", ["report.txt", "refined.tif", "error.txt", "reconstruction/slice_0000.dcm"])
def test_a_users_file_with_an_outputs_name_is_never_replaced(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(FileExistsError, match=name):
        make_folder(Config(), tmp_path)
    with replacing_outputs(tmp_path):  # as if it had been saved during the solve
        write_text(tmp_path / name, "ours")
    assert sorted(path.read_text() for path in tmp_path.rglob("[!.]*.*")) == ["mine", "ours\n"]


def test_a_rerun_takes_over_from_a_killed_run(tmp_path, checkout):
    script = """
import os, sys, pathlib
from lddmm_torch.app.folder import replacing_outputs, write_text
from lddmm_torch.io.files import atomic_slices
with replacing_outputs(folder := pathlib.Path(sys.argv[1])):
    write_text(folder / "report.txt", "whole")
    with atomic_slices(folder / "refined", 2, ".dcm") as paths:
        paths[0].touch()
        os._exit(0)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
    (tmp_path / ".20210309.notes").touch()
    make_folder(Config(), tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {".outputs.json", ".20210309.notes", "report.txt"}


@pytest.mark.parametrize("record", ["", "[1]", '{"refined.npy": null}'])
def test_nothing_is_removed_without_a_sound_record(tmp_path, record):
    (tmp_path / "refined.npy").touch()
    (tmp_path / ".outputs.json").write_text(record)
    with replacing_outputs(tmp_path):
        pass
    assert names(tmp_path) == {"refined.npy"}
