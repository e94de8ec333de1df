import csv

import imageio.v3 as iio
import numpy as np
import pytest

from lddmm_torch import datasets
from lddmm_torch.app.config import CONFIG_DIR

SIZES = {"mice3d": 16, "press": 16, "thorax": 32, "lesion": 32}


@pytest.mark.parametrize(
    "preset", sorted({path.stem for path in (CONFIG_DIR / "exp").iterdir()} - {"series", "breathing"})
)
def test_every_preset_clearly_beats_its_template(program, preset):
    ended = program(f"+exp={preset} data.size={SIZES.get(preset, 48)} strain.enabled=false")
    assert ended.gain > 3
    assert ended.metrics["min_jacobian"] > 0
    assert ended.metrics["solve_seconds"] > 0
    assert "stand-in" in ended.out
    assert "level 1/" in ended.out
    assert iio.imread(ended.folder / "summary.png").std() > 20
    assert (ended.folder / "source.npy").exists() == (preset == "lesion")
    assert not list(ended.folder.glob("checkpoint*"))
    if preset == "baselines":
        with (ended.folder / "baselines.csv").open() as file:
            psnr = {row["method"]: float(row["psnr"]) for row in csv.DictReader(file)}
        assert len(psnr) == 5
        assert psnr["Filtered back-projection"] < psnr["TV"] < psnr["This method"]
        assert (ended.folder / "baselines.png").exists()


def test_ssd_shrinks_the_hand_and_ncc_does_not(program):
    target = datasets.load_case("hands", size=48).target

    def mass_ratio(distance):
        ended = program(f"+exp=hands data.size=48 distance={distance}")
        return np.load(ended.folder / "reconstruction.npy").sum() / (2 * target.sum())

    assert mass_ratio("ssd") < 0.7
    assert mass_ratio("ncc") == pytest.approx(1, abs=0.15)


def test_only_continuity_gets_the_disks_brightness(program):
    target = datasets.load_case("disk", size=48).target
    inside = target > 0.99 * target.max()

    def brightness(pde):
        ended = program(f"+exp=disk data.size=48 pde={pde}")
        return np.load(ended.folder / "reconstruction.npy")[inside].mean() / target.max()

    assert brightness("continuity") == pytest.approx(1, abs=0.1)
    assert brightness("transport") > 1.5


def test_paper_data_is_credited(program, shared_data, monkeypatch):
    monkeypatch.setenv("LDDMM_DATA", str(shared_data / "originals"))
    ended = program("+exp=hands data=paper data.size=48")
    assert ended.gain > 3
    assert "FAIR" in ended.out
    assert "stand-in" not in ended.out
