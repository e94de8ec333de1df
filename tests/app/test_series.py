import csv
import re
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import yaml
from PIL import Image

import lddmm_torch as lt
from lddmm_torch import datasets
from lddmm_torch.app import Config
from lddmm_torch.app.progress import ProgressDisplay
from lddmm_torch.app.series.problem import check_series_settings, load_series

TIMES, LOADS = [0.0, 1.5, 2.0, 4.0], [0.0, 10.0, 30.0, 35.0]
STACK = "series=stack data.template=rest.tif data.sinogram=frames.npy data.angles=angles.csv"
FOLDERS = "series=folders data.template=rest.tif data.sinogram=steps data.angles=angles.txt"
SCAN = "series=scan data.template=rest.tif data.sinogram=scan.tif data.angles=theta.txt"


def table(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def load(line):
    """Reads what a command line names, without the time that Hydra takes to compose it."""
    config = Config()
    for word in line.replace("series=", "series.name=").split():
        group, option, value = re.split("[.=]", word, maxsplit=2)
        setattr(getattr(config, group), option, yaml.safe_load(value) if ":" not in value else value)
    check_series_settings(config)
    return load_series(config)


@pytest.fixture(scope="module")
def drawn():
    return datasets.moving_object("squeeze", size=24, frames=4, views=3)


@pytest.fixture
def files(drawn, tmp_path, monkeypatch):
    """The drawn series in each layout. In `steps`, frame 1 is empty and frame 2 lacks its last view."""
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("rest.tif", drawn.template)
    np.save("frames", drawn.sinograms)
    np.savetxt("angles.csv", drawn.angles_deg, delimiter=",")
    tifffile.imwrite("scan.tif", drawn.sinograms.reshape(12, -1))
    np.savetxt("theta.txt", drawn.angles_deg.ravel())
    for name, views, angles, count in zip((8, 9, 10, 11), drawn.sinograms, drawn.angles_deg, (3, 0, 2, 3), strict=True):
        Path(f"steps/step{name}").mkdir(parents=True)
        for view in range(count):
            tifffile.imwrite(f"steps/step{name}/view{view}.tif", views[view][None])
        if count:
            np.savetxt(f"steps/step{name}/angles.txt", angles[:count])
    log = [
        f"{frame};{time};{load}".replace(".", ",") for frame, (time, load) in enumerate(zip(TIMES, LOADS, strict=True))
    ]
    Path("log.csv").write_text("\n".join(["Frame;Time [s];Load [N]", *log]))
    points = [f"grain {number},{row},{column}" for number, (row, column) in enumerate(drawn.points)]
    Path("grains.csv").write_text("\n".join(["name,row,column", *points]))


@pytest.fixture
def command(documented):
    return lambda word: next(line for _, line in documented("guides/series.md", "sh") if word in line)


def test_a_stack_gives_frames_tracks_and_curves(program, command, files, drawn):
    np.save("truth", drawn.targets)
    tifffile.imwrite("parts.tif", 7 * (drawn.template > 0.2).astype(np.uint8))
    ended = program(f"{command('series=stack')} data.target=truth.npy data.labels=parts.tif strain.enabled=false")
    assert ended.gain > 5
    series = lt.Series.load(ended.folder / "series.npz")
    with tifffile.TiffFile(ended.folder / "reconstruction.tif") as file:
        assert (file.is_imagej, file.series[0].axes) == (True, "TYX")
    for stem, expected in {
        "reconstruction": series[2].image,
        "refined": series[2].refined,
        "jacobian": series[2].volume_change() + 1,
        "strain_row_column": series[2].strain()[0, 1],
    }.items():
        np.testing.assert_allclose(tifffile.imread(ended.folder / f"{stem}.tif")[2], expected, atol=1e-5)
    labels = tifffile.imread(ended.folder / "warped_labels.tif")
    assert np.mean(labels == 7 * (drawn.targets > 0.2)) > 0.93

    tracks = table(ended.folder / "tracks.csv")
    last = [row for row in tracks if row["frame"] == "3"]
    assert len(tracks) == 4 * len(last)
    assert [row["name"] for row in last] == [f"grain {number}" for number in range(len(drawn.points))]
    found = np.stack([column(last, "row"), column(last, "column")], 1)
    assert np.linalg.norm(found - drawn.tracks[-1]) < 0.25 * np.linalg.norm(drawn.points - drawn.tracks[-1])
    curves = table(ended.folder / "curves.csv")
    areas = drawn.targets.sum((1, 2)) / drawn.template.sum()
    np.testing.assert_allclose(column(curves, "volume_change"), areas - 1, atol=0.06)
    assert column(curves, "strain_row_row")[-1] == pytest.approx((0.5**2 - 1) / 2, abs=0.05)
    with Image.open(ended.folder / "animation.gif") as animation:
        assert animation.n_frames == 4
    assert not list(ended.folder.glob("checkpoint*"))


def test_folders_may_be_unequal_or_empty(program, command, files, drawn):
    problem = load(f"{FOLDERS} series.times=log.csv series.signal=log.csv")
    kept = [0, 1, 2, 6, 7, 9, 10, 11]
    np.testing.assert_allclose(problem.whole.case.sinogram, drawn.sinograms.reshape(12, -1)[kept])
    np.testing.assert_allclose(problem.whole.case.geometry.angles_deg, drawn.angles_deg.ravel()[kept])
    assert problem.signal[:, 0].tolist() == LOADS
    ended = program(f"{command('series=folders')} refine=false strain.enabled=false")
    curves = table(ended.folder / "curves.csv")
    assert column(curves, "views").tolist() == [3, 0, 2, 3]
    assert column(curves, "time").tolist() == TIMES
    assert "no data for frame 1" in ended.out
    assert not list(ended.folder.glob("refined*"))


def test_a_scan_that_moved_gives_a_sharp_image(program, command, files, drawn):
    ended = program(f"{command('series=scan')} series.every=3")
    assert column(table(ended.folder / "curves.csv"), "time").tolist() == [1, 4, 7, 10]
    errors = np.linalg.norm(drawn.targets - tifffile.imread(ended.folder / "sharp.tif"), axis=(1, 2))
    assert errors[2] < 0.6 * np.delete(errors, 2).min()
    assert len(tifffile.imread(ended.folder / "reconstruction.tif")) == 2


def test_volumes_become_one_nifti(program):
    drawn = datasets.moving_object("squeeze", size=10, frames=2, views=4, ndim=3)
    rest = sitk.GetImageFromArray(drawn.template)
    rest.SetOrigin((5, -7, 30))
    sitk.WriteImage(rest, "rest.nii.gz")
    tifffile.imwrite("frames.tif", drawn.sinograms, imagej=True, metadata={"axes": "TZYX"})
    np.save("angles", drawn.angles_deg)
    ended = program(
        "series=stack data.template=rest.nii.gz data.sinogram=frames.tif data.angles=angles.npy "
        "series.times=[0,0.5] refine=false fields=false"
    )
    assert ended.metrics["frames"] == 2
    written = sitk.ReadImage(*ended.folder.glob("reconstruction.nii*"))
    assert (written.GetOrigin()[:3], written.GetSpacing()[3]) == ((5, -7, 30), 0.5)
    series = lt.Series.load(ended.folder / "series.npz")
    np.testing.assert_allclose(sitk.GetArrayFromImage(written)[1], series[1].image, atol=1e-5)
    assert not list(ended.folder.glob("strain*"))


def test_the_preset_resumes_after_a_kill(program, monkeypatch):
    class Killed(BaseException):
        pass

    def update(_, progress):
        if progress.checkpoint is not None:
            raise Killed

    line = "+exp=series data.size=24 series.frames=4"
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(ProgressDisplay, "update", update)
        program(line)
    ended = program(line)
    assert ended.metrics["resumed"]
    assert ended.gain > 5
    assert not list(Path().rglob("checkpoint*"))


def test_every_layout_reads_the_same_views(files, drawn):
    np.save("turned", drawn.sinograms.transpose(2, 0, 1))
    Path("radians.csv").write_text(
        "\n".join(
            [
                "frame,a [rad],b [rad],c [rad]",
                *(f"{k},{a},{b},{c}" for k, (a, b, c) in enumerate(np.deg2rad(drawn.angles_deg))),
            ]
        )
    )
    Path("each").mkdir()
    for index, views in enumerate(drawn.sinograms):
        np.save(f"each/{5 * index}", views)
    for line in (
        f"{STACK} data.angles=theta.txt",
        f"{STACK} data.angles=radians.csv data.sinogram=turned.npy data.transpose=[1,2,0]",
        f"{FOLDERS} data.sinogram=each data.angles=angles.csv",
        f"{SCAN} series.views_per_frame=[3,3,3,3]",
    ):
        problem = load(line)
        assert problem.counts == [3] * 4
        np.testing.assert_allclose(problem.whole.case.sinogram, drawn.sinograms.reshape(12, -1))
        np.testing.assert_allclose(problem.whole.case.geometry.angles_deg, drawn.angles_deg.ravel())

    problem = load(f"{STACK} data.angles=0:180:3 data.views=[0,2] series.times=0:6:4")
    assert (problem.whole.case.geometry.angles_deg, problem.times.tolist()) == ((0, 120) * 4, [0, 2, 4, 6])
    np.testing.assert_allclose(problem.whole.case.sinogram, drawn.sinograms[:, [0, 2]].reshape(8, -1))
    for line in (STACK, f"{FOLDERS} data.sinogram=each"):
        assert load(f"{line} data.angles=0:180:3 data.views=1").whole.case.geometry.angles_deg == (0, 60, 0, 120)
    problem = load(f"{SCAN} series.views_per_frame=5 series.times=0:22:12")
    assert (problem.counts, problem.times.tolist()) == ([5, 5, 2], [4, 14, 21])
    np.save("frames", np.where(np.arange(12).reshape(4, 3, 1) == 4, np.nan, drawn.sinograms))
    assert load(STACK).whole.case.weights.max(1).tolist() == [1] * 4 + [0] + [1] * 7


def test_a_lost_folder_is_noticed(files):
    Path("steps/step9").rename("steps/run1")
    Path("steps/run1/.hydra").mkdir()
    with pytest.warns(UserWarning, match="not evenly spaced after step8"):
        assert load(FOLDERS).counts == [3, 2, 3]


def test_a_dry_run_solves_nothing_and_inputs_are_kept(program, files):
    Path("frames.npy").rename("series.npy")
    ended = program(f"{STACK} data.sinogram=series.npy dry_run=true hydra.run.dir=.")
    assert "a frame has 3 views, and the times run from 0 to 3" in ended.out
    assert (Path("dry_run.png").exists(), Path("metrics.json").exists()) == (True, False)
    Path("log.csv").rename("curves.csv")
    assert "never overwritten" in program(f"{STACK} series.times=curves.csv hydra.run.dir=.").error


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{STACK} data.angles=0:180:5", "5 angles for 4 frames of 3 views"),
        (f"{STACK} data.angles=[[0,60,120],[5,65,125]]", "2 rows of 3 angles for 4 frames"),
        (f"{STACK} data.sinogram=scan.tif", "series=scan"),
        (f"{STACK} series.times=[0,1,2]", "3 values; give one for each of the 4 frames"),
        (f"{STACK} series.times=[0,2,1,3]", "frame 2 is at 1 and frame 1 at 2"),
        (f"{STACK} series.signal=log.csv series.signal_key=force", "no column 'force'"),
        (f"{STACK} series.image_time=9", "from 0 to 3"),
        (f"{STACK} data.target=rest.tif", "an image for each frame"),
        (f"{STACK} regularizer.weight=5", "regularizer does not apply to a series"),
        (f"{FOLDERS} data.angles=0:180:3", "3 angles for 4 frames of 2 to 3 views"),
        (f"{FOLDERS} data.views=3", "Frame step10"),
        (f"{SCAN} series.views_per_frame=[6,5]", "adds up to 11 views, and the scan has 12"),
        ("data.case=hands series.views_per_frame=3", "series=stack, folders or scan"),
    ],
)
def test_a_mismatch_is_named(files, line, cause):
    with pytest.raises(ValueError) as refusal:
        load(line)
    assert cause in str(refusal.value)
