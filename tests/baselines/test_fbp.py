import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from skimage.transform import iradon, radon

from lddmm_torch.baselines import fbp
from lddmm_torch.datasets import random_pair
from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector, VectorBeam

HALF, FULL = np.arange(0, 180, 2.0), np.arange(0, 360, 2.0)
UNEVEN = np.concatenate([np.arange(0, 90, 0.5), np.arange(90, 180, 3)])


def blob(shape, pixel_size):
    """An off-center, anisotropic Gaussian of height 1."""
    sizes = np.broadcast_to(pixel_size, len(shape))
    axes = np.meshgrid(*[(np.arange(n) - (n - 1) / 2) * h for n, h in zip(shape, sizes, strict=True)], indexing="ij")
    return np.exp(-sum(((x - c) / w) ** 2 for x, c, w in zip(axes[::-1], (4, -3, 1), (4, 2.5, 2.5), strict=False)))


@pytest.mark.parametrize("window", ["ramp", "cosine", "hann"])
@pytest.mark.parametrize("angles", [HALF, np.linspace(0, 60, 6)], ids=["full", "limited"])
def test_agrees_with_scikit_image(window, angles, device):
    sinogram = radon(random_pair((65, 65))[0].astype(float), angles)
    expected = iradon(sinogram, angles, filter_name=window)
    image = fbp(torch.tensor(sinogram.T, device=device), Projector(ParallelBeam(angles, 65), (65, 65)), window)
    inside = np.hypot(*np.mgrid[-32:33, -32:33]) < 31
    error = np.linalg.norm((image.cpu().numpy() - expected)[inside]) / np.linalg.norm(expected)
    assert error < (1e-2 if window == "hann" else 1e-6)  # its Hann window is sampled slightly off center


@pytest.mark.parametrize(
    "geometry",
    [
        pytest.param(ParallelBeam(HALF, 120, 0.3, 2.2), id="parallel"),
        pytest.param(ParallelBeam(np.linspace(0, 180, 91), 120, 0.3), id="both ends"),
        pytest.param(ParallelBeam(np.arange(-100, 170, 2), 120, 0.3), id="270 degrees"),
        pytest.param(ParallelBeam(np.random.default_rng(0).permutation(UNEVEN), 120, 0.3), id="uneven"),
        pytest.param(ParallelBeam(np.r_[0:90:2, 270:360:2], 120, 0.3), id="through zero"),
        pytest.param(ParallelBeam(FULL, 70, 0.3, 7.0), id="displaced detector"),
        pytest.param(FanBeam(FULL, 160, 40, 30, 0.5, -1.3), id="fan"),
        pytest.param(FanBeam(np.linspace(0, 360, 181), 160, 40, 30, 0.5), id="fan with both ends"),
        pytest.param(FanBeam(np.arange(240, 0, -2), 160, 40, 30, 0.5), id="short scan"),
        pytest.param(FanBeam(FULL, 90, 40, 30, 0.5, -15.0), id="displaced fan"),
        pytest.param(ParallelBeam(HALF[::2], (30, 80), (0.5, 0.4), (0.7, 1.0)), id="parallel 3D"),
        pytest.param(ConeBeam(FULL[::3], (36, 80), 90, 60, (0.8, 0.7), (1.0, -2.0)), id="cone"),
        pytest.param(ConeBeam(np.arange(0, 210, 4), (36, 80), 90, 60, (0.8, 0.7)), id="short cone"),
        pytest.param(ConeBeam(FULL[::2], (36, 50), 90, 60, (0.8, 0.7), -12.0), id="half-fan cone"),
        pytest.param(FanBeam(FULL, 160, 40, 30, 0.5, -1.3).to_vectors(), id="fan by vectors"),
    ],
)
def test_inverts_the_projector(geometry, device):
    shape, pixel_size = (20, 40, 60)[-geometry.ndim :], (0.6, 0.5, 0.45)[-geometry.ndim :]
    projector = Projector(geometry, shape, pixel_size)
    image = torch.tensor(blob(shape, pixel_size), dtype=torch.float32, device=device)
    assert (fbp(projector(image), projector) - image).abs().max() < {2: 0.025, 3: 0.05}[geometry.ndim]


@pytest.mark.parametrize("isocenter", [(-2.0, 3.0), (1.5, -2.0, 3.0)])
def test_follows_the_isocenter(isocenter):
    ndim = len(isocenter)
    geometry = FanBeam(FULL, 80, 90, 60, 0.7) if ndim == 2 else ConeBeam(FULL[::3], (40, 80), 90, 60, 0.7)
    projector = Projector(geometry, (20, 40, 50)[-ndim:], 0.5, isocenter=isocenter)
    image = torch.tensor(blob(projector.image_shape, 0.5), dtype=torch.float32)
    assert (fbp(projector(image), projector) - image).abs().max() < 0.05


@pytest.mark.parametrize(
    "frame",
    [np.diag([-1, 1, 1]), np.eye(3)[[0, 2, 1]], Rotation.from_euler("xy", [20, 35], degrees=True).as_matrix()],
    ids=["mirrored", "about the rows", "oblique"],
)
def test_takes_a_wobbling_short_scan_about_any_axis(frame):
    vectors = np.reshape(ConeBeam(np.arange(0, 220, 4), (56, 64), 60, 40, 0.9).to_vectors().vectors, (-1, 4, 3))
    vectors[:, :2] += np.random.default_rng(0).normal(0, 0.15, (len(vectors), 2, 3)) + np.array([2, -1, 0.5])
    projector = Projector(VectorBeam((vectors @ frame).reshape(-1, 12), (56, 64)), (24, 32, 44), 0.6)
    image = torch.tensor(blob(projector.image_shape, 0.6), dtype=torch.float32)
    assert (fbp(projector(image), projector) - image).abs().max() < 0.06


def test_object_wider_than_the_detector_gets_no_bright_rim():
    radius = np.hypot(*(np.indices((80, 80)) - 39.5))
    projector = Projector(FanBeam(FULL, 60, 200, 100, 1.5), (80, 80))
    image = fbp(projector(np.clip(37 - radius, 0, 1)), projector).numpy()
    assert np.abs(image[radius < 28] - 1).max() < 0.1


def test_batch_items_keep_their_own_angles(device):
    angles = np.stack([HALF, HALF + 41])
    projector = Projector(ParallelBeam(angles, 80, 0.4), (40, 48), 0.5)
    images = torch.tensor(blob((40, 48), 0.5), device=device) * torch.rand(2, 3, 1, 1, device=device)
    sinogram = projector(images)
    with torch.device("meta"):
        result = fbp(sinogram, projector)
    torch.testing.assert_close(result, images, atol=0.03, rtol=0)


def test_single_view_is_smeared_along_its_rays():
    image = fbp(np.hanning(16)[None], Projector(ParallelBeam([0], 16), (16, 16)))
    torch.testing.assert_close(image, image[:1].expand(16, 16))
    assert image[0, 8] > 0


def test_bad_arguments():
    geometry = ParallelBeam(HALF, 12)
    projector, sinogram = Projector(geometry, (8, 8)), torch.ones(90, 12)
    helix = np.array(ConeBeam(FULL[::2], (4, 12), 30, 10).to_vectors().vectors)
    helix[:, [2, 5]] += np.linspace(-10, 10, 90)[:, None]
    for arguments, message in [
        ((sinogram.T, projector), "projector needs"),
        ((sinogram * torch.nan, projector), "NaN"),
        ((sinogram, projector, "box"), "ramp, cosine, hann"),
        ((torch.ones(90, 4, 12), Projector(VectorBeam(helix, (4, 12)), (8, 8, 8))), "use baselines.tv"),
    ]:
        with pytest.raises(ValueError, match=message):
            fbp(*arguments)
