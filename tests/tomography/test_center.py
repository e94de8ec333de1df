import dataclasses

import numpy as np
import pytest
import torch

from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector, estimate_detector_offset


def scan(geometry, device):
    shape = (12, 96, 96)[-geometry.ndim :]
    rows, columns = np.indices(shape)[-2:]
    disks = ((50, 44, 30, 1.0), (38, 52, 8, 1.0), (60, 35, 5, -0.8))
    image = sum(value * (np.hypot(rows - r, columns - c) < radius) for r, c, radius, value in disks)
    sinogram = Projector(geometry, shape)(torch.tensor(image, device=device))
    return sinogram + 0.01 * sinogram.std() * torch.randn_like(sinogram)


@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam([30, 210], 128, 1.0, 7.3),
        ParallelBeam(np.arange(180), 128, 0.8, -5.1),
        ParallelBeam(np.arange(8) * 22.5, 128, 1.0, 3.4),
        ParallelBeam(np.arange(0, 360, 30), 48, 1.0, 4.2),  # the object is wider than the detector
        ParallelBeam(np.arange(0, 360, 15), 48, 1.0, -19.3),  # a half acquisition
        FanBeam(np.arange(0, 360, 3), 70, 150, 100, 1.3, 36.2),
        ParallelBeam(np.arange(0, 360, 45), (9, 128), 1.0, (0, -2.6)),
        FanBeam(np.arange(0, 360, 3), 140, 150, 100, 1.3, 6.1),
        FanBeam(np.arange(0, 230, 2), 140, 150, 100, 1.3, -4.4),
        FanBeam(np.arange(0, 360, 45), 140, 150, 100, 1.3, -4.4),
        ConeBeam(np.arange(0, 360, 4), (8, 140), 150, 100, 1.3, (0.5, 3.3)),
    ],
)
def test_offset_is_found_to_a_quarter_bin(device, geometry):
    sinogram = scan(geometry, device)
    sinogram[..., 17] = torch.nan
    estimate = estimate_detector_offset(sinogram, dataclasses.replace(geometry, detector_offset=0))
    assert abs(estimate - np.ravel(geometry.detector_offset)[-1]) < np.ravel(geometry.detector_spacing)[-1] / 4


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (ParallelBeam([0, 20, 40], 128), "two opposite ones"),
        (ParallelBeam([0, 60, 120], 40), "fall to zero"),
        (ParallelBeam([0, 180], 128).to_vectors(), "only for one"),
    ],
)
def test_views_that_do_not_allow_it(device, geometry, message):
    with pytest.raises(ValueError, match=message):
        estimate_detector_offset(scan(geometry, device), geometry)


@pytest.mark.parametrize(
    ("sinogram", "message"),
    [
        (np.ones((9, 2)), "views come first"),
        (np.ones((2, 9)), "constant"),
        (np.full((2, 9), np.nan), "no finite value"),
    ],
)
def test_bad_sinograms(sinogram, message):
    with pytest.raises(ValueError, match=message):
        estimate_detector_offset(sinogram, ParallelBeam([0, 180], 9))


@pytest.mark.parametrize("step", [1, 23])
def test_tooth(shared_data, step):
    with pytest.importorskip("h5py").File(shared_data / "scans/tooth.h5") as file:
        counts, flat, dark, angles = (
            file[f"exchange/{key}"][:] for key in ("data", "data_white", "data_dark", "theta")
        )
    sinogram = -np.log((counts - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    offset = estimate_detector_offset(sinogram[::step], ParallelBeam(angles[::step], (2, 640)))
    assert 319.5 - offset == pytest.approx(296, abs=1)


def test_walnut(shared_data):
    sinogram = pytest.importorskip("skimage.io").imread(shared_data / "originals/walnut_sinogram.png").T
    offset = estimate_detector_offset(sinogram, FanBeam(3 * np.arange(120), 328, 110, 190, 0.35))
    assert abs(offset) == pytest.approx(0.27, abs=0.35 / 4)
