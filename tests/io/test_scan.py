from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from lddmm_torch import io
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam

ANGLES = np.arange(6) * 30.0
TRUTH = 2 * np.exp(-(np.linspace(-4, 4, 16) ** 2)) * np.linspace(0.5, 1, 6 * 4).reshape(6, 4, 1)
FLAT = 9000 + 1000 * np.random.default_rng(0).random((4, 16))
DARK = 100 + 20 * np.random.default_rng(1).random((4, 16))
COUNTS = DARK + (FLAT - DARK) * np.exp(-TRUTH)
FLATS, DARKS = np.stack([FLAT - 50, FLAT + 50]), np.stack([DARK - 5, DARK, DARK + 5])


@pytest.fixture
def saved(tmp_path):
    def save(array, name="scan.npy"):
        np.save(tmp_path / name, array)
        return tmp_path / name

    return save


@pytest.mark.parametrize(("unit", "axes"), [("degrees", "theta:y:x"), (np.bytes_("rad"), "y:theta:x")])
def test_data_exchange(tmp_path, unit, axes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = COUNTS if axes == "theta:y:x" else COUNTS.swapaxes(0, 1)
        file["exchange/data"].attrs["axes"] = axes
        file["exchange/data_white"], file["exchange/data_dark"] = FLATS, DARKS
        file["exchange/theta"] = ANGLES if unit == "degrees" else np.deg2rad(ANGLES)
        file["exchange/theta"].attrs["units"] = unit
    scan = io.read_scan(tmp_path / "a.h5")
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=1e-12)
    assert scan.weights is None and scan.geometry is None and "2 flat and 3 dark" in scan.notes[0]
    scan = io.read_scan(tmp_path / "a.h5", views=[4, 1], rows=2, geometry=ParallelBeam)
    np.testing.assert_allclose(scan.sinogram, TRUTH[[4, 1], 2], atol=1e-12)
    np.testing.assert_allclose([scan.angles_deg, scan.geometry.angles_deg], [[120, 30]] * 2)
    assert scan.geometry.sinogram_shape == (2, 16)


def save_nxtomo(path, entry, data=None):
    with h5py.File(path, "a") as file:
        detector = file.create_group(f"{entry}/instrument/detector")
        frames = np.concatenate([DARKS, FLATS[:1], COUNTS[:3], 0 * COUNTS[:1], COUNTS[3:], FLATS[1:], COUNTS[:1]])
        detector["data"] = frames if data is None else data
        detector["image_key"] = [2, 2, 2, 1, 0, 0, 0, 3, 0, 0, 0, 1, 0]
        detector["image_key_control"] = [2, 2, 2, 1, 0, 0, 0, 3, 0, 0, 0, 1, -1]
        detector.create_dataset("x_pixel_size", data=6.5e-6).attrs["units"] = "m"
        file[f"{entry}/sample/rotation_angle"] = np.deg2rad([0, 0, 0, 0, 0, 30, 60, 75, 90, 120, 150, 150, 0])
        file[f"{entry}/sample/rotation_angle"].attrs["units"] = "radian"
    return path


def test_nxtomo(tmp_path):
    path = save_nxtomo(tmp_path / "a.nx", "entry1/tomo_entry")
    scan = io.read_scan(path)
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=1e-12)
    np.testing.assert_allclose(scan.angles_deg, ANGLES)
    assert "0.0065 mm" in scan.notes[0]
    with pytest.raises(ValueError, match=r"several scans; set key= .*entry2"):
        io.read_scan(save_nxtomo(path, "entry2"))
    np.testing.assert_allclose(io.read_scan(path, key="entry2", views="1::2").sinogram, TRUTH[1::2], atol=1e-12)


def test_missing_linked_data_is_not_read_as_zeros(tmp_path):
    with pytest.raises(ValueError, match="missing file"):
        io.read_scan(save_nxtomo(tmp_path / "a.nx", "entry", h5py.ExternalLink("gone.h5", "data")))
    layout = h5py.VirtualLayout(TRUTH.shape, float)
    layout[:] = h5py.VirtualSource("gone.h5", "data", TRUTH.shape)
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with pytest.raises(ValueError, match=r"gone.h5, which is missing"):
        io.read_scan(tmp_path / "b.h5")


def test_a_bare_array_may_lie_in_a_linked_file(tmp_path):
    with h5py.File(tmp_path / "camera.h5", "w") as file:
        file["raw/frames"] = TRUTH
    for name, target in (("a.h5", "raw/frames"), ("b.h5", "raw")):
        with h5py.File(tmp_path / name, "w") as file:
            file["scan/data"], file["scan/theta"] = h5py.ExternalLink("camera.h5", target), ANGLES
        np.testing.assert_array_equal(io.read_scan(tmp_path / name).sinogram, TRUTH)
    layout = h5py.VirtualLayout(TRUTH.shape, float)
    layout[:] = h5py.VirtualSource("camera.h5", "renamed", TRUTH.shape)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with pytest.raises(ValueError, match=r"renamed of camera.h5, which is missing"):
        io.read_scan(tmp_path / "c.h5")
    (tmp_path / "camera.h5").unlink()
    with pytest.raises(ValueError, match=r"missing file, camera.h5"):
        io.read_scan(tmp_path / "a.h5")


def test_helsinki_struct(tmp_path):
    parameters = {"distanceSourceOrigin": 400, "distanceSourceDetector": 550, "angles": ANGLES, "geometryType": "Cone"}
    parameters |= {"pixelSize": 0.05, "binningPost": 4, "pixelSizePost": 0.2}
    for stored, expected, geometry in (
        (TRUTH[:, 0], TRUTH[:, 0], FanBeam(ANGLES, 16, 400, 150, 0.2)),
        (TRUTH.transpose(2, 0, 1), TRUTH, ConeBeam(ANGLES, (4, 16), 400, 150, 0.2)),
    ):
        scipy.io.savemat(tmp_path / "a.mat", {"CtDataLimited": {"sinogram": stored, "parameters": parameters}})
        scan = io.read_scan(tmp_path / "a.mat")
        assert scan.geometry == geometry
        np.testing.assert_array_equal(scan.sinogram, expected)
    assert io.read_scan(tmp_path / "a.mat", angles_deg=-ANGLES).geometry.angles_deg == tuple(-ANGLES)


def test_folder_of_projections_with_its_flats_and_darks(tmp_path):
    for name, frames in (("proj", COUNTS), ("flat", FLATS), ("dark", DARKS)):
        for index, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / f"{name}_{5 * index}.tif", frame.round().astype(np.uint16))
    scan = io.read_scan(tmp_path, key="proj_*", flats=tmp_path / "flat_*", darks=tmp_path / "dark_5.tif")
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=2e-3)
    assert scan.sinogram.dtype == np.float32


def test_counts_need_flats_and_large_line_integrals_do_not(saved):
    for counts in (COUNTS, COUNTS.astype(np.uint16), COUNTS[:, 0], COUNTS[..., 5:11], COUNTS[..., :9].astype(int)):
        with pytest.raises(ValueError, match=r"raw counts.*flats="):
            io.read_scan(saved(counts))
    np.testing.assert_array_equal(io.read_scan(saved(COUNTS), values="line_integrals").sinogram, COUNTS)
    np.testing.assert_allclose(io.read_scan(saved(500 * np.exp(-TRUTH)), flats=500).sinogram, TRUTH, atol=1e-12)
    for integrals in (6500 * TRUTH, 6500 * TRUTH[..., 5:11], (6500 * TRUTH).astype(np.uint16), -6500 * TRUTH):
        np.testing.assert_array_equal(io.read_scan(saved(integrals)).sinogram, integrals)


def test_transmission_is_recognized_and_reported(saved):
    scan = io.read_scan(saved(np.exp(-TRUTH)))
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=1e-12)
    assert "logarithm" in scan.notes[0]


def test_dead_and_starved_pixels_are_masked_with_a_count(saved):
    counts, flat = COUNTS.copy(), FLAT.copy()
    counts[:, 1, 3], flat[1, 3] = DARK[1, 3] + 1, DARK[1, 3] + 2
    counts[0, 0, 1], counts[2, 2, 1], counts[3, 3, 14] = 0, np.nan, DARK[3, 14]
    scan = io.read_scan(saved(counts), flats=flat, darks=DARK)
    np.testing.assert_array_equal(scan.weights, (counts == COUNTS) * 1.0)
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=0.05)
    assert scan.notes[1].startswith("1 dead") and scan.notes[2].startswith("3 of 384 values were NaN or infinite")


def test_weights_and_masks(saved):
    weights = io.read_scan(saved(COUNTS), flats=FLATS, darks=DARKS, weights="counts").weights
    np.testing.assert_allclose(weights, (COUNTS - DARK) / (COUNTS - DARK).mean())
    weights = io.read_scan(saved(TRUTH), weights="counts").weights
    np.testing.assert_allclose(weights, np.exp(-TRUTH) / np.exp(-TRUTH).mean())
    mask = np.arange(16) != 5
    scan = io.read_scan(saved(TRUTH), weights=saved(COUNTS, "w.npy"), mask=saved(mask, "m.npy"), views=2, rows="1:3")
    np.testing.assert_array_equal(scan.weights, (COUNTS * mask)[[0, 3], 1:3])
    assert scan.notes == ("4 of 64 values are left out by the mask",)


def test_binning_is_a_weighted_mean(saved):
    sinogram, weights = np.array([[1.0, 3, 1000, 7, 2, 4, 9]]), np.array([[1.0, 3, 0, 1, 0, 0, 1]])
    scan = io.Scan(sinogram, weights=weights).binned(2)
    assert scan.sinogram.tolist() == [[2.5, 7, 3]] and scan.weights.tolist() == [[2, 0.5, 0]]
    assert io.read_scan(saved(TRUTH), binning=8).sinogram.shape == (6, 2)


def test_transposed_scans(saved):
    with pytest.raises(ValueError, match="16 views, but there are 6 angles; it looks transposed"):
        io.read_scan(saved(TRUTH[:, 0].T), angles_deg=ANGLES)
    np.testing.assert_array_equal(io.read_scan(saved(TRUTH[:, 0].T), transpose=True).sinogram, TRUTH[:, 0])
    with pytest.raises(ValueError, match=r"transpose=\[2,0,1\]"):
        io.read_scan(saved(TRUTH.transpose(1, 2, 0)), angles_deg=ANGLES)
    scan = io.read_scan(saved(COUNTS.T), transpose=(2, 1, 0), flats=FLATS.T, darks=DARK.T)
    np.testing.assert_allclose(scan.sinogram, TRUTH, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angles_deg": np.arange(7) * 30}, "6 views, but there are 7 angles.*end point"),
        ({"geometry": ParallelBeam(ANGLES, (4, 15))}, r"set detector_shape to \(4, 16\)"),
        ({"geometry": ConeBeam(ANGLES, (4, 16), 20, 10), "rows": 0}, "central plane"),
        ({"views": 7}, "choose 1 to 6"),
        ({"views": [0, 30]}, "indices, not angles"),
        ({"views": "4:2"}, "selects none"),
        ({"views": "all"}, "start:stop:step"),
        ({"rows": 4}, "within 0:4"),
        ({"rows": "::2"}, "start:stop"),
        ({"binning": 0}, "binning"),
        ({"binning": 17}, "binning"),
        ({"binning": 1.5}, "binning"),
        ({"values": "raw"}, "auto, line_integrals"),
        ({"flats": FLAT[:, :5]}, r"frames of \(4, 16\)"),
        ({"flats": DARKS, "darks": FLATS}, "swapped"),
        ({"darks": DARKS}, "no flats"),
        ({"weights": -TRUTH}, "negative"),
        ({"mask": TRUTH[:3]}, "3 views and the scan 6"),
        ({"mask": 0 * TRUTH}, "every value"),
        ({"transpose": (0, 1)}, "order of the axes"),
    ],
)
def test_bad_options(saved, options, message):
    with pytest.raises(ValueError, match=message):
        io.read_scan(saved(TRUTH), **options)


def test_a_count_of_views_measures_no_direction_twice():
    for angles, count in ((np.arange(720) / 2, 8), (np.arange(721) / 2, 8), (np.arange(360.0), 5), (ANGLES, 3)):
        chosen = io.Scan(angles[:, None], angles).select_views(count)
        np.testing.assert_array_equal(chosen.sinogram[:, 0], chosen.angles_deg)
        np.testing.assert_allclose(np.sort(chosen.angles_deg % 180), np.arange(count) * 180 / count, atol=0.5)


def pixel_positions(geometry):
    """(views, *detector, space), from the vectors that the projector uses."""
    frames = np.reshape(geometry.to_vectors().vectors, (-1, geometry.ndim + 1, geometry.ndim))
    index = np.moveaxis(np.indices(geometry.detector_shape), 0, -1) - (np.array(geometry.detector_shape) - 1) / 2
    return np.array([frame[1] + index @ frame[:1:-1] for frame in frames])


@given(
    detector=st.lists(st.integers(5, 12), min_size=1, max_size=2),
    kind=st.sampled_from(["parallel", "divergent", "vectors"]),
    factor=st.integers(1, 2),
    first_row=st.integers(0, 1),
)
def test_the_geometry_follows_views_rows_and_binning(tmp_path_factory, detector, kind, factor, first_row):
    """Data that are linear in the position on the detector stay the same function of the new positions."""
    rank = len(detector)
    make = (
        ParallelBeam
        if kind == "parallel"
        else partial((FanBeam, ConeBeam)[rank - 1], source_distance=90, detector_distance=30)
    )
    geometry = make(ANGLES, detector, detector_spacing=(0.7, 0.4)[:rank], detector_offset=(-1.5, 2.0)[:rank])
    geometry = geometry.to_vectors() if kind == "vectors" else geometry
    slope, rows = np.array([1.0, -2.0, 3.0])[: rank + 1], slice(first_row, 5) if rank == 2 else None
    path = tmp_path_factory.mktemp("scan") / "a.npy"
    np.save(path, pixel_positions(geometry) @ slope)
    at_once = io.read_scan(path, geometry=geometry, values="line_integrals", views=[5, 2], rows=rows, binning=factor)
    in_steps = io.Scan(np.load(path)).with_geometry(geometry).select_views([5, 2]).select_rows(rows).binned(factor)
    for scan in (at_once, in_steps):
        assert scan.sinogram.shape[-1] == detector[-1] // factor
        np.testing.assert_allclose(scan.sinogram, pixel_positions(scan.geometry) @ slope, atol=1e-9)


def test_the_central_row_of_a_cone_is_a_fan():
    scan = io.Scan(TRUTH).with_geometry(ConeBeam(ANGLES, (4, 16), 20, 10, (2.0, 0.5), (1.0, 0.25))).select_rows(1)
    assert scan.geometry == FanBeam(ANGLES, 16, 20, 10, 0.5, 0.25)
    np.testing.assert_array_equal(scan.sinogram, TRUTH[:, 1])


def test_measured_scans(shared_data, saved):
    path = shared_data / "scans/tooth.h5"
    with h5py.File(path) as file:
        data, flat, dark = (file[f"exchange/data{name}"][()].astype(float) for name in ("", "_white", "_dark"))
    expected = np.log((flat.mean(0) - dark.mean(0)) / (data - dark.mean(0)))
    np.testing.assert_allclose(io.read_scan(path).sinogram, expected, atol=1e-6)
    with pytest.raises(ValueError, match="raw counts"):
        io.read_scan(saved(data))
    assert "logarithm" in io.read_scan(saved(np.exp(-expected))).notes[0]
    geometry = io.read_scan(shared_data / "scans/htc2022_ta_full.mat", views=8, binning=4).geometry
    assert isinstance(geometry, FanBeam) and geometry.sinogram_shape == (8, 140)
    assert (geometry.detector_spacing, geometry.detector_distance) == pytest.approx((0.8, 553.74 - 410.66))
