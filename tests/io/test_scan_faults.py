"""Scans as they come: flipped, moved, linked, in messy folders, and with faulty flats and darks."""

import warnings

import h5py
import numpy as np
import pytest
import tifffile
import torch

from lddmm_torch import datasets, io
from lddmm_torch.tomography import ParallelBeam, Projector, VectorBeam

pytestmark = pytest.mark.filterwarnings("error")

ANGLES = np.arange(9) * 20.0
VOLUME = torch.from_numpy(np.pad(datasets.random_pair((6, 16, 16), seed=1)[0], 1)).double()


def project(geometry, volume=VOLUME):
    return 0.2 * Projector(geometry, volume.shape)(volume).numpy()


TRUTH = project(ParallelBeam(ANGLES, (12, 32)))


def counted(integrals=TRUTH, beam=5e4):
    return np.random.default_rng(0).poisson(beam * np.exp(-integrals))


def nxtomo(path, views, detector=(), sample=(), unit="um"):
    """The frames lie in a camera's own file, as at Diamond."""
    with h5py.File(path.with_name("camera.h5"), "w") as camera:
        camera["frames"] = np.concatenate([np.ones((1, *views.shape[1:])), np.exp(-views)])
    with h5py.File(path, "w") as file:
        entry = file.create_group("entry1/tomo_entry")
        entry["data/data"] = h5py.ExternalLink("camera.h5", "frames")
        entry["data/rotation_angle"], entry["instrument/detector/image_key"] = np.r_[0, ANGLES], [1] + [0] * 9
        entry.create_dataset("instrument/detector/x_pixel_size", data=2.0).attrs["units"] = "um"
        for name, value in dict(detector).items():
            if name.endswith("flipped"):
                entry[f"instrument/detector/{name}"] = value
                continue
            step = entry.create_dataset(f"instrument/detector/transformations/{name}", data=value[0])
            vector = np.eye(3)["xyz".index(name[1])]
            step.attrs.update(transformation_type="rotation", units="deg", vector=vector, depends_on=value[1])
        for name, value in dict(sample).items():
            entry.create_dataset(f"sample/{name}", data=np.r_[900, value]).attrs["units"] = unit
    return path


@pytest.mark.parametrize(
    ("detector", "stored"),
    [
        ({"y_flipped": True, "x_flipped": False}, TRUTH[:, ::-1]),
        ({"x_flipped": b"True"}, TRUTH[..., ::-1]),
        ({"rx": (180, "."), "ry": (0, "rx")}, TRUTH[:, ::-1]),
        ({"ry": (180, "."), "x_flipped": True}, TRUTH[..., ::-1]),
        ({"rz": (180, ".")}, TRUTH[:, ::-1, ::-1]),
        ({"rz": (90, ".")}, np.rot90(TRUTH, 1, (1, 2))),
        ({"rz": (90, "."), "rx": (180, "rz")}, TRUTH.swapaxes(1, 2)),
    ],
)
def test_a_flipped_or_turned_detector(tmp_path, detector, stored):
    path = nxtomo(tmp_path / "a.nxs", stored, detector)
    scan = io.read_scan(path, rows="2:7", mask=stored < 0.5)
    np.testing.assert_array_equal(scan.weights, TRUTH[:, 2:7] < 0.5)
    np.testing.assert_allclose(scan.sinogram * scan.weights, TRUTH[:, 2:7] * scan.weights, atol=1e-12)
    assert "flipped or turned" in scan.notes[0]
    np.testing.assert_allclose(io.read_scan(path, flip="both").sinogram, TRUTH[:, ::-1, ::-1], atol=1e-12)


@pytest.mark.parametrize(
    ("attributes", "axis"),
    [
        ({"version": 1.3}, 2),
        ({"version": b"1.4"}, 2),
        ({"version": 2.0, "NeXus_Coordinate_System": "ESRF"}, 2),
        ({"version": 1.5, "NeXus_Coordinate_System": "McStas"}, None),
        ({"version": 2.0}, None),
    ],
)
def test_half_a_turn_about_the_esrfs_vertical_axis_reverses_only_the_columns(tmp_path, attributes, axis):
    path = nxtomo(tmp_path / "a.nxs", np.flip(TRUTH, axis or (1, 2)), {"rz": (180, ".")})
    with h5py.File(path, "a") as file:
        file["entry1/tomo_entry"].attrs.update(attributes)
    np.testing.assert_allclose(io.read_scan(path).sinogram, TRUTH, atol=1e-12)


def test_what_is_not_applied_gets_a_note(tmp_path):
    path = nxtomo(tmp_path / "a.nxs", TRUTH, {"rz": (3, ".")}, {"x_translation": np.arange(9)}, unit="steps")
    with h5py.File(path, "a") as file:
        file["entry1/tomo_entry/instrument/detector/count_time"] = [0.2] + [0.1] * 9
    notes = io.read_scan(path).notes
    assert "count_time runs from 0.1 to 0.2" in notes[2]
    assert "tilts its detector" in notes[0] and "x_translation lacks a unit" in notes[1]
    (tmp_path / "camera.h5").unlink()
    with pytest.raises(ValueError, match=r"missing file.*camera.h5"):
        io.read_scan(path)


@pytest.mark.parametrize(
    ("across", "along", "sign", "zero"),
    [("x", "y", 1, 0), ("x", "y", -1, 700), ("y", "z", -1, 0)],
)
def test_the_rays_follow_the_stage(tmp_path, across, along, sign, zero):
    aside, up = np.array([[3, 0, 2, -1, 3, 1, -1, 2, 0], [1, -1, 0, 1, 0, -1, 1, -1, 0]])
    vectors = np.reshape(ParallelBeam(ANGLES, (12, 32)).to_vectors().vectors, (9, 4, 3))
    vectors[:, 1] -= aside[:, None] * vectors[:, 2] + up[:, None] * vectors[:, 3]
    views = project(VectorBeam(vectors.reshape(9, 12), (12, 32), "parallel"))
    motors = {
        f"{across}_translation": 2 * sign * (aside - 1 * bool(zero)) + zero,
        f"{along}_translation": 2 * sign * up,
    }
    path = nxtomo(tmp_path / "a.nxs", views, sample=motors)
    scan = io.read_scan(path, geometry=lambda angles, shape: ParallelBeam(angles, shape, 1, -1.0 * bool(zero)))
    np.testing.assert_allclose(project(scan.geometry), views, atol=1e-6)
    assert "only a geometry can follow" in io.read_scan(path).notes[-1]


def test_one_row_follows_the_stage_in_2d(tmp_path):
    aside = np.array([2, -2, 1, -1, 0, 2, -2, 1, -1])
    views = np.stack([np.roll(view, shift, -1) for view, shift in zip(TRUTH, aside, strict=True)])
    scan = io.read_scan(
        nxtomo(tmp_path / "a.nxs", views, sample={"x_translation": 2 * aside}), rows=6, geometry=ParallelBeam
    )
    np.testing.assert_allclose(project(scan.geometry, VOLUME[4]), scan.sinogram, atol=1e-6)
    scan = io.read_scan(nxtomo(tmp_path / "a.nxs", TRUTH, sample={"x_translation": 2 * aside}), geometry=ParallelBeam)
    assert isinstance(scan.geometry, ParallelBeam) and "the views do not follow it" in scan.notes[-1]


GOLDEN = np.arange(9) * 111.246 % 180


@pytest.mark.parametrize(
    ("names", "angles"),
    [
        ([f"proj_{angle:g}" for angle in GOLDEN.round(2)], GOLDEN),
        ([f"s2_{angle:.1f}deg_7".replace(".", "p") for angle in GOLDEN], GOLDEN),
        ([f"tilt_{angle:.0f}" for angle in GOLDEN - 90], GOLDEN - 90),
        ([f"p-{angle:.3g}" for angle in np.deg2rad(GOLDEN)], GOLDEN),
        ([f"p_{angle:g}" for angle in (0.05, 0.25, 0.375, 0.5, 0.7, 1.025, 1.35, 1.7, 2.125)], ANGLES),
        ([f"tilt{number}" for number in range(-4, 5)], ANGLES),
        ([f"p_{index}" for index in range(9)], np.array([0, 4, 8, 3, 7, 2, 6, 1, 5.0])),
        ([f"{index}_angle{angle:g}" for index, angle in enumerate(ANGLES)], None),
    ],
)
def test_projections_go_with_their_angles(tmp_path, names, angles):
    for name, view in zip(names, TRUTH, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", view)
    with warnings.catch_warnings(action="ignore"):
        scan = io.read_scan(tmp_path, angles_deg=angles)
    np.testing.assert_array_equal(scan.sinogram, TRUTH)
    np.testing.assert_array_equal(scan.angles_deg, ANGLES if angles is None else angles)


def test_a_folder_with_flats_darks_and_a_preview(tmp_path):
    series = {"tomo_{}": 100 + 900 * np.exp(-TRUTH), "flat_before_{}": np.full((2, 12, 32), 990.0)}
    series |= {
        "flat_after_{}": np.full((2, 12, 32), 1010.0),
        "Darks": np.full((1, 2, 12, 32), 100.0),
        "preview": np.ones((1, 3, 3)),
    }
    for name, frames in series.items():
        for index, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / f"{name.format(index)}.tif", frame)
    scan = io.read_scan(tmp_path)
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=1e-12)
    assert "left out: preview.tif" in scan.notes[0]


@pytest.fixture
def read(tmp_path):
    def read(counts, **options):
        np.save(tmp_path / "a.npy", counts)
        return io.read_scan(tmp_path / "a.npy", **options)

    return read


@pytest.mark.parametrize(
    ("beam", "store", "cause"),
    [
        (4e4, lambda counts: counts.astype(np.int16), "signed"),
        (6e4, lambda counts: counts.astype(np.int16).astype(np.float32), "signed"),
        (7e4, lambda counts: counts.astype(np.uint16), "overflowed"),
    ],
)
def test_wrapped_counts(read, beam, store, cause):
    with pytest.warns(UserWarning, match=cause):
        scan = read(store(counted(beam=beam)), flats=store(np.full((12, 32), int(beam))))
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=0.04)


@pytest.mark.parametrize("stuck", [65535, 60000])
def test_a_stuck_pixel_is_no_overflow(read, stuck):
    counts = counted(TRUTH[:, 6], 2e4).astype(np.uint16)
    counts[:, 9] = stuck
    others = np.arange(32) != 9
    np.testing.assert_allclose(read(counts, flats=2e4).sinogram[:, others], TRUTH[:, 6, others], atol=0.07)


@pytest.mark.parametrize(
    ("dtype", "marker"), [("u2", 65535), ("u4", 2**32 - 1), ("u4", 2**32 - 2), ("f4", 2**32), ("i4", -1)]
)
def test_a_gap_between_modules_is_masked(read, dtype, marker):
    counts, flat = counted().astype(dtype), np.full((12, 32), 5e4, dtype)
    for frames in counts, flat:
        frames[..., 14:16] = frames[..., 5, :] = marker
    scan = read(counts, flats=flat)
    np.testing.assert_array_equal(scan.weights, counts != marker)
    np.testing.assert_allclose(scan.sinogram * scan.weights, TRUTH * scan.weights, atol=0.04)


def test_air_at_the_top_of_the_range_is_kept(read):
    assert read(np.rint(65535 * np.exp(-TRUTH)).astype(np.uint16), flats=65535).weights is None


@pytest.mark.parametrize("air", [0.3, 0.94, 1.3, 12])
def test_transmission_whose_air_is_not_1(read, air):
    values = air * np.exp(-TRUTH)
    values[..., 0] = np.nan
    with pytest.warns(UserWarning, match=f"transmission.* {air};"):
        np.testing.assert_allclose(read(values).sinogram, TRUTH, atol=1e-9)


def test_a_mask_of_either_sense(read):
    is_bad = np.random.default_rng(0).random((12, 32)) < 0.03
    with pytest.warns(UserWarning, match="mask"):
        np.testing.assert_array_equal(read(TRUTH, mask=255 * is_bad).weights, read(TRUTH, mask=~is_bad).weights)


@pytest.mark.parametrize("flats", [["flat_*/*"], ["flat_*"], ["flat_after", "flat_before/0.tif", "flat_before/1.tif"]])
def test_flats_from_several_places(read, tmp_path, flats):
    for folder, level in {"flat_before": 990.0, "flat_after": 1010.0}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "notes.txt").write_text("open beam")
        for number in range(2):
            tifffile.imwrite(tmp_path / folder / f"{number}.tif", np.full((12, 32), level))
    scan = read(1000 * np.exp(-TRUTH), flats=[tmp_path / name for name in flats])
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=1e-12)


def test_wrapped_counts_without_flats(read):
    with pytest.raises(ValueError, match="raw counts, wrapped to signed"):
        read(counted(beam=4e4).astype(np.int16))


@pytest.mark.parametrize("columns", [slice(None), slice(18)], ids=["whole", "half fan"])
@pytest.mark.parametrize(
    ("gains", "cause"),
    [([0.8], "another exposure"), ([1.5], "another exposure"), (np.linspace(1, 0.85, 9), "drifts by 1[789]%")],
)
def test_flats_that_do_not_fit_the_air(read, columns, gains, cause):
    counts = counted(TRUTH - np.log(gains)[:, None, None])[..., columns]
    with pytest.warns(UserWarning, match=f"{cause}.*normalize=true"):
        read(counts, flats=5e4)
    np.testing.assert_allclose(read(counts, flats=5e4, normalize=True).sinogram, TRUTH[..., columns], atol=0.04)
    assert read(counts, flats=5e4, normalize=False).sinogram.shape == counts.shape


def test_lit_darks_and_unlit_flats(read):
    frames = np.ones((3, 12, 32))
    for options, cause in (
        ({"flats": 50100, "darks": frames * np.c_[[100, 9000, 100]][..., None]}, r"3 dark frames.*number 1 "),
        ({"flats": frames * np.c_[[50100, 50100, 150]][..., None], "darks": 100}, r"3 flat frames.*number 2 "),
    ):
        with pytest.warns(UserWarning, match=cause):
            np.testing.assert_allclose(read(counted() + 100, **options).sinogram, TRUTH, atol=0.04)
    with pytest.warns(UserWarning, match="darks .* are brighter than"):
        read(counted(3 * TRUTH), flats=5e4, darks=3e4)


def test_clean_scans_stay_quiet(read):
    collimated = counted() * (np.abs(np.arange(32) - 15.5) < 14)
    for counts, flats, darks in (
        (counted(beam=300), 300, None),
        (counted()[..., 12:20], 5e4, None),  # wider than the detector
        (counted()[:, 5, 11:21], 5e4, None),
        ((counted(8 * TRUTH, 2e4) - 20).astype(np.int16), 19980, -20),
        (collimated.astype(np.uint16), collimated[0, :1].repeat(12, 0).astype(np.uint16), None),
    ):
        assert read(counts, flats=flats, darks=darks).notes[0].startswith("took the logarithm")


def test_measured_scans_stay_quiet(read, shared_data):
    scans = [io.read_scan(shared_data / "scans" / name).sinogram for name in ("tooth.h5", "htc2022_ta_full.mat")]
    scans += [np.load(shared_data / "measured" / name)["sinogram"][-1].astype(float) for name in ("gel.npz", "htc.npz")]
    for sinogram in scans:
        for views in (sinogram[:: len(sinogram) // 3], sinogram[::6]):
            np.testing.assert_allclose(read(3e4 * np.exp(-views), flats=3e4).sinogram, views, atol=1e-5)
