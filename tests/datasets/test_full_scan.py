from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.io import loadmat

from lddmm_torch.datasets import case_from_full_scan, random_pair
from lddmm_torch.io import read_scan
from lddmm_torch.tomography import FanBeam, ParallelBeam, Projector, estimate_detector_offset

PARALLEL = ParallelBeam(np.arange(0, 180, 2), 80, detector_offset=3.5)


def distance(array, reference):
    return np.linalg.norm(array - reference) / np.linalg.norm(reference)


def scan(image, geometry):
    return Projector(geometry, image.shape)(torch.from_numpy(image)).numpy()


@pytest.mark.parametrize(
    ("geometry", "shape"),
    [
        (PARALLEL, (48, 56)),
        (PARALLEL.to_vectors(), (48, 56)),
        (FanBeam(np.arange(0, 360, 3), 96, 120, 60), (48, 48)),
        (replace(PARALLEL, detector_shape=(6, 80)), (6, 48, 48)),
    ],
)
def test_target_is_the_object_and_only_the_chosen_views_remain(geometry, shape):
    image = random_pair(shape)[0]
    sinogram, views = scan(image, geometry), [3, 30, 61]
    case = case_from_full_scan(sinogram, geometry, shape, 1.0, views)
    assert distance(case.target, image) < 0.1
    assert distance(case.template, image) > 0.25
    np.testing.assert_array_equal(case.sinogram, sinogram[views])
    assert distance(scan(image, case.geometry), case.sinogram) < 1e-4


@pytest.mark.parametrize("corner", [(0, 0), (2, 30), (30, 8)])
def test_small_object_moves_wherever_it_lies(corner):
    image = np.zeros((56, 56), np.float32)
    image[corner[0] : corner[0] + 24, corner[1] : corner[1] + 24] = random_pair((24, 24))[0]
    case = case_from_full_scan(scan(image, PARALLEL), PARALLEL, image.shape, 1.0, [0, 45])
    assert distance(case.template, case.target) > 0.25


def test_dead_measurements_are_ignored():
    image = random_pair((48, 48))[0]
    sinogram = scan(image, PARALLEL)
    sinogram[:, 33] = sinogram[7] = np.nan
    weights = np.isfinite(sinogram)
    case = case_from_full_scan(sinogram, PARALLEL, image.shape, 1.0, [0, 45], weights)
    assert distance(case.target, image) < 0.1
    assert np.isfinite(case.sinogram).all()
    np.testing.assert_array_equal(case.weights, weights[[0, 45]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"views": [0, 90]}, "from 0 to 89"),
        ({"views": 8}, "must list the indices"),
        ({"sinogram": np.ones((80, 90))}, "needs a sinogram of"),
        ({"sinogram": np.zeros((90, 80))}, "empty image"),
        ({"sinogram": np.full((90, 80), np.nan)}, "NaN"),
        ({"weights": np.ones(3)}, "sinogram's shape"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"sinogram": np.ones((90, 80)), "image_shape": (16, 16), "pixel_size": 1.0, "views": [0]}
    with pytest.raises(ValueError, match=message):
        case_from_full_scan(geometry=PARALLEL, **arguments | change)


def test_helsinki_target_matches_the_published_segmentation(shared_data):
    measured = read_scan(shared_data / "scans" / "htc2022_ta_full.mat")
    geometry = measured.geometry
    pixel = geometry.detector_spacing / (1 + geometry.detector_distance / geometry.source_distance)
    target = case_from_full_scan(measured.sinogram, geometry, (128, 128), 4 * pixel, [0]).target
    contents = loadmat(shared_data / "scans" / "htc2022_ta_full_recon_fbp_seg.mat")
    solid = contents["reconFullFbpSeg"].reshape(128, 4, 128, 4).mean(axis=(1, 3)) > 0.5
    assert np.mean((target > np.median(target[solid]) / 2) == solid) > 0.985


def test_tooth_target_explains_the_measurements(shared_data):
    measured = read_scan(shared_data / "scans" / "tooth.h5")
    sinogram, geometry = measured.sinogram[:, 0], ParallelBeam(measured.angles_deg, 640)
    geometry = replace(geometry, detector_offset=estimate_detector_offset(sinogram, geometry))
    case = case_from_full_scan(sinogram, geometry, (160, 160), 4.0, range(0, 176, 22))
    projector = Projector(case.geometry, (160, 160), 4.0)
    assert distance(projector(torch.from_numpy(case.target)).numpy(), case.sinogram) < 0.03
    assert distance(case.template, case.target) > 0.25
