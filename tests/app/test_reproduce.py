import csv
import json
import statistics
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lddmm_torch import datasets
from lddmm_torch.app import reproduce
from lddmm_torch.app.rows import read_rows
from lddmm_torch.io import read_case, write_case


def table(path):
    with Path(path).open() as file:
        return {row["row"]: row for row in csv.DictReader(file)}


@pytest.fixture
def cases(program):
    """Small stand-ins under the names of the case files."""
    for name in {row.case for row in read_rows().values()}:
        dataset = name.split("_")[0].replace("mice", "mice3d")
        clean = datasets.load_case(dataset, size=8 if dataset == "mice3d" else 16, noise=0)
        path = write_case(f"cases/{name}.npz", replace(clean, sinogram=datasets.add_noise(clean.sinogram, 0.05, 0)))
        np.savez(path, **dict(np.load(path)), sinogram_clean=clean.sinogram)
    return "cases=cases out=out"


@pytest.mark.slow
def test_all_rows_give_folders_figures_and_a_table(program, cases):
    assert program(cases, reproduce.main).code == 0
    rows = table("out/results.csv")
    assert len(rows) == 23
    for name, row in rows.items():
        assert float(row["psnr"]) == json.loads(Path("out", name, "metrics.json").read_text())["psnr"]
        assert name in Path("out/results.md").read_text()
    figures = {path.stem for path in Path("out/figures").glob("*.png")}
    assert figures == {"baselines", "brain", "hands", "hnsp", "disk", "lotus", "walnut", "mice3d"}


def test_seeds_redraw_only_simulated_noise(program, cases):
    assert program(f"{cases} rows=[hands_ncc_transport,walnut] seeds=2", reproduce.main).code == 0
    ((name, spread),) = table("out/seeds.csv").items()
    assert name == "hands_ncc_transport"
    path, scores = "cases/hands_noise05.npz", []
    case, clean = read_case(path), np.load(path)["sinogram_clean"]
    for seed in (1, 2):
        write_case(path, replace(case, sinogram=datasets.add_noise(clean, 0.05, seed)))
        program(f"{cases} rows=[{name}]", reproduce.main)
        scores.append(float(table("out/results.csv")[name]["psnr"]))
    assert scores[0] != scores[1]
    assert float(spread["psnr_mean"]) == pytest.approx(statistics.mean(scores), abs=0.01)
    assert float(spread["psnr_std"]) == pytest.approx(statistics.stdev(scores), abs=0.01)


def test_no_solve_sees_the_truth(program, cases):
    line = f"{cases} rows=[walnut]"
    program(line, reproduce.main)
    first = np.load("out/walnut/reconstruction.npy")
    case = read_case("cases/walnut.npz")
    write_case("cases/walnut.npz", replace(case, target=case.target.T))
    assert program(line, reproduce.main).code == 0
    np.testing.assert_allclose(np.load("out/walnut/reconstruction.npy"), first, atol=1e-4 * first.max())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rows=[hand]", "hands_ncc_transport"),
        ("rows=walnut", "rows=[NAME,...]"),
        ("rows=[walnut", "rows=[NAME,...]"),
        ("case=cases", "cases=DIR"),
        ("seeds=1", "2 or more"),
        ("cases=nowhere", "nowhere"),
    ],
)
def test_a_mistake_gets_one_line(program, line, cause):
    assert cause in program(f"cases=nowhere {line}", reproduce.main).error


def test_the_rows_are_the_papers(shared_data):
    reference, rows = table(shared_data / "reference.csv"), read_rows()
    assert rows.keys() == reference.keys()
    for name, row in rows.items():
        for column in ("case", "pde", "distance", "regularizer"):
            assert getattr(row, column) == reference[name][column]
        assert row.published_ssim == float(reference[name]["published_ssim"])


@pytest.mark.slow
def test_the_hands_match_the_authors_program(program, shared_data):
    assert program(f"cases={shared_data / 'cases'} out=out rows=[hands_ncc_transport]", reproduce.main).code == 0
    ours, theirs = (table(path)["hands_ncc_transport"] for path in ("out/results.csv", shared_data / "reference.csv"))
    assert float(ours["psnr"]) > float(theirs["authors_psnr"]) - 0.3


def test_without_case_files_the_originals_are_used(program, shared_data, monkeypatch):
    # They get their own noise draw, which moves the PSNR by a decibel, so the authors' figure does not apply.
    monkeypatch.setenv("LDDMM_DATA", str(shared_data / "originals"))
    assert program("out=out rows=[hands_ncc_transport]", reproduce.main).code == 0
    metrics = json.loads(Path("out/hands_ncc_transport/metrics.json").read_text())
    reference = table(shared_data / "reference.csv")["hands_ncc_transport"]
    assert metrics["template_psnr"] == pytest.approx(float(reference["template_psnr"]), abs=0.01)
    assert metrics["psnr"] > metrics["template_psnr"] + 6
