"""What people pass on names no input, shows their text as text, and survives a failed picture."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import lddmm_torch as lt
from lddmm_torch import datasets, io
from lddmm_torch.app import drawing, metrics
from lddmm_torch.app.tables import write_table

QUICK = "refine=false fields=false regularizer.weight=100 affine=false solver.max_iterations=1"


def test_reports_hold_no_path_of_an_input(program, simulate):
    template, _, sinogram = simulate(lt.ParallelBeam(np.arange(4) * 45.0, (8, 16)), shape=(8, 12, 12))
    folder = Path("Jane Doe/Doe_CT")
    folder.mkdir(parents=True)
    for number, picture in enumerate(template):
        tifffile.imwrite(folder / f"Doe {number + 2 * (number > 3)}.tif", picture * np.where(picture > 0.9, np.nan, 1))
    tifffile.imwrite(folder / "Doe preview.tif", template[0])
    np.save("Jane Doe/Doe.npy", sinogram)
    Path("Jane Doe/Doe.csv").write_text("slice,row,column\n1,2,90\n")
    files = {"template": folder, "sinogram": "Jane Doe/Doe.npy", "points": Path("Jane Doe/Doe.csv").resolve()}
    options = " ".join(f"'data.{name}=\"{path}\"'" for name, path in files.items())
    ended = program(f"{options} data.angles=0:180:4 {QUICK}")
    assert "Doe 3.tif" in ended.out and "Doe.csv" in ended.out
    assert any("data.points" in text for text in ended.metrics["warnings"])
    for name in ("report.txt", "metrics.json", "report.html"):
        words = (ended.folder / name).read_text(encoding="utf-8").split('<script id="content"')[0]
        assert "Doe" not in words and "Jane" not in words


def test_a_description_is_no_formula(program):
    io.write_case("a.npz", replace(datasets.load_case("hands", size=16), description="a$_$b^ " * 30))
    assert (program(f"data.file=a.npz {QUICK}").folder / "summary.png").exists()


@pytest.mark.parametrize("line", [f"+exp=hands data.size=16 {QUICK}", "+exp=series data.size=24 series.frames=2"])
def test_a_failed_picture_costs_only_a_warning(program, monkeypatch, line):
    monkeypatch.setattr(drawing.Sheet, "save", lambda *_: 1 / 0)
    monkeypatch.setattr(metrics, "write_page", lambda *_: 1 / 0)
    ended = program(line)
    assert [text.split()[0] for text in ended.metrics["warnings"][-2:]] == ["summary.png", "report.html"]
    assert list(ended.folder.glob("reconstruction.*"))


def test_a_name_stays_text_in_markdown(tmp_path):
    lines = write_table(tmp_path / "table", [{"<b>": "<script>\n[a](b) | _c_ d_e"}]).splitlines()
    assert [line.strip("| ") for line in lines[::2]] == ["&lt;b&gt;", r"&lt;script&gt; \[a\](b) \| \_c\_ d_e"]
