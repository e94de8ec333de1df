import csv

import pytest

from benchmark import cli

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("part", "column", "low", "high"),
    [
        ("scaling", "psnr_gain", 8, 40),
        ("rivals", "least_lead", 0, 30),
        ("motion", "covered", 0.7, 1),
        ("device", "difference", 0, 0.05),
    ],
)
def test_a_part_writes_its_table(part, column, low, high, tmp_path, capsys, device):
    cli.run(cli.Options([part], tmp_path, device=str(device), quick=True))
    with (tmp_path / f"{part}.csv").open(encoding="utf-8") as file:
        values = [float(row[column]) for row in csv.DictReader(file)]
    assert low <= min(values) <= max(values) <= high
    assert "threads" in capsys.readouterr().out


def test_an_unknown_part_is_one_line(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["benchmark", "parts=[fastest]"])
    with pytest.raises(SystemExit):
        cli.main()
    assert capsys.readouterr().err.startswith("error: There is no part fastest")


def test_the_parts_on_real_images_name_the_folders_that_they_need(tmp_path):
    with pytest.raises(ValueError, match="pairs/"):
        cli.run(cli.Options(["motion"], tmp_path, tmp_path))
