import numpy as np
import pytest

from lddmm_torch import io
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam

ANGLES = [0, 30, 75]


@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam(ANGLES, 9, 0.5, -1.25),
        ParallelBeam(ANGLES, (4, 9), (2.0, 0.5), (0.5, -1.25)),
        FanBeam(ANGLES, 9, 50.0, 20.0, 0.5, 1.0),
        ConeBeam(ANGLES, (4, 9), 50.0, 20.0, (2.0, 0.5), 1.0),
        ConeBeam(ANGLES, (4, 9), 50.0, 20.0).to_vectors(),
        ParallelBeam(ANGLES, 9).to_vectors(),
    ],
)
def test_round_trip(tmp_path, geometry):
    random, shape = np.random.default_rng(0).random, (4, 5, 6)[-geometry.ndim :]
    views, size = geometry.sinogram_shape, (2.0, 0.5, 0.25)[-geometry.ndim :]
    case = io.Case(random(shape), random(views), geometry, size, random(shape), random(views), "Prüfling", size)
    again = io.read_case(io.write_case(tmp_path / "case.npz", case))
    assert (again.geometry, again.pixel_size, again.description) == (geometry, size, "Prüfling")
    assert again.isocenter == size
    for name in ("template", "sinogram", "target", "weights"):
        np.testing.assert_array_equal(getattr(again, name), getattr(case, name))


def save(path, changes):
    arrays = {"template": np.pad(np.ones((3, 3), int), 2), "sinogram": np.pad(np.ones((3, 5)), [(0, 0), (2, 2)])}
    arrays |= {"angles_deg": ANGLES, **changes}
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    return path


def test_defaults_and_masked_values(tmp_path):
    case = io.read_case(save(tmp_path / "a.npz", {}))
    assert (case.geometry, case.pixel_size, case.target, case.weights) == (ParallelBeam(ANGLES, 9), 1.0, None, None)
    assert case.template.dtype.kind == "f"
    case.sinogram[1, 4] = np.nan
    case = io.read_case(save(tmp_path / "a.npz", {"sinogram": case.sinogram}))
    assert (case.sinogram[1, 4], case.weights[1, 4], case.weights.sum()) == (1, 0, 26)
    assert "1 NaN" in case.description


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"angles_deg": None, "theta": ANGLES}, "lacks angles_deg.*theta"),
        ({"angles_deg": [0, 30]}, "3 views, but there are 2 angles"),
        ({"sinogram": np.ones((9, 3))}, "transposed"),
        ({"sinogram": np.ones((3, 4, 9))}, "both 2D or both 3D"),
        ({"sinogram": np.pad(np.full((3, 5), 900), [(0, 0), (2, 2)], constant_values=4000)}, "raw counts"),
        ({"template": {"a": 1}}, "never unpickled"),
        ({"template": np.full((7, 7), np.nan)}, "template holds NaN"),
        ({"target": np.ones((2, 2))}, "target has shape"),
        ({"weights": -np.ones((3, 9))}, "negative"),
        ({"pixel_size": 0}, "pixel_size"),
        ({"source_distance": 50}, "detector_distance"),
    ],
)
def test_bad_case(tmp_path, changes, message):
    with pytest.raises(ValueError, match=rf"a\.npz.*{message}"):
        io.read_case(save(tmp_path / "a.npz", changes))


def test_the_papers_cases_are_line_integrals(shared_data):
    paths = sorted((shared_data / "cases").glob("*.npz"))
    assert len(paths) == 9
    for path in paths:
        for sinogram in (io.read_case(path).sinogram, io.read_scan(path, key="sinogram").sinogram):
            np.testing.assert_array_equal(sinogram, np.load(path)["sinogram"])
    assert io.read_case(shared_data / "cases/lotus.npz").geometry.source_distance == 540
