import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from lddmm_torch.baselines import piccs, space_time_tv, template_tv, tv
from lddmm_torch.datasets import random_pair
from lddmm_torch.tomography import ParallelBeam, Projector

ANGLES = [0, 35, 80, 130]


def reference(matrix, data, trust, template, sides, weight, nonnegative, alpha):
    """Minimize the documented objective by L-BFGS-B, with dense matrices and a vanishing smoothing of |∇u|."""
    basis = np.eye(template.size).reshape(-1, *template.shape)
    gradient = np.stack(
        [
            np.diff(basis, axis=axis + 1, append=basis.take([-1], axis + 1)).reshape(template.size, -1).T * n / side
            for axis, (n, side) in enumerate(zip(template.shape, sides / sides.max(), strict=True))
        ]
    )
    energy = trust @ data**2
    factor = weight / np.sqrt(energy / (trust @ matrix.sum(1) ** 2)) / template.size

    def objective(u, smoothing):
        residual = matrix @ u - data
        value, slope = trust @ residual**2 / energy, 2 * (trust * residual) @ matrix / energy
        for share, slopes in (alpha, gradient @ (u - template.ravel())), (1 - alpha, gradient @ u):
            lengths = np.sqrt((slopes**2).sum(0) + smoothing**2)
            value += share * factor * lengths.sum()
            slope += share * factor * np.tensordot(slopes / lengths, gradient)
        return value, slope

    u, bounds = np.zeros(template.size), [(0 if nonnegative else None, None)] * template.size
    for smoothing in 1e-1, 1e-2, 1e-3, 1e-4:
        options = {"ftol": 0, "gtol": 1e-10, "maxiter": 1500}
        u = minimize(objective, u, (smoothing,), "L-BFGS-B", jac=True, bounds=bounds, options=options).x
    return u, lambda image: objective(image, 1e-12)[0]


@pytest.mark.parametrize(
    ("shape", "alpha", "nonnegative"), [((9, 8), 0, False), ((9, 8), 0.3, True), ((3, 5, 5), 1, False)]
)
def test_agrees_with_an_independent_solver(shape, alpha, nonnegative, device):
    generator, pixel_size = np.random.default_rng(0), (1.0, 0.8, 1.1)[: len(shape)]
    projector = Projector(ParallelBeam(ANGLES, (*shape[:-2], 12)), shape, pixel_size)
    template, target = (image.astype(float) for image in random_pair(shape, displacement=0.1))
    template *= alpha > 0
    matrix = projector(torch.eye(target.size).double().view(-1, *shape)).flatten(1).T.numpy()
    data = matrix @ target.ravel() + generator.normal(0, 0.2, len(matrix))
    trust = generator.choice([0, 1, 2.0], len(data))
    expected, objective = reference(
        matrix, data, trust, template, np.multiply(shape, pixel_size), 2e-3, nonnegative, alpha
    )

    sinogram, weights = (torch.tensor(x, device=device).view(projector.sinogram_shape) for x in (data, trust))
    options = {"nonnegative": nonnegative, "data_weights": weights}
    if 0 < alpha < 1:
        image = piccs(template, sinogram, projector, 2e-3, alpha=alpha, **options)
    elif alpha:
        image = template_tv(template, sinogram, projector, 2e-3, **options)
    else:
        image = tv(sinogram, projector, 2e-3, **options)
    image = image.cpu().numpy().ravel()
    assert objective(image) == pytest.approx(objective(expected), rel=2e-4)
    np.testing.assert_allclose(image, expected, atol=5e-3)
    assert (image.min() >= 0) == nonnegative


def test_units_of_intensity_and_length_do_not_matter(device):
    template, target = (torch.tensor(image, device=device) for image in random_pair((24, 24)))
    images = []
    for length, intensity in (1, 1), (1e-3, 4e4):
        projector = Projector(ParallelBeam(ANGLES, 36, length), (24, 24), length)
        data = projector(intensity * target)
        images.append(template_tv(intensity * template, data, projector, 1e-4, iterations=100) / intensity)
    torch.testing.assert_close(*images, atol=1e-3, rtol=0)


def test_batch_gives_what_a_loop_gives(device):
    projector = Projector(ParallelBeam(ANGLES, 24), (16, 16))
    sinograms = projector(torch.tensor(np.stack([*random_pair((16, 16)), np.zeros((16, 16), "f")]), device=device))
    with torch.device("meta"):
        images = tv(sinograms, projector, 1e-4, iterations=20)
    torch.testing.assert_close(images[1], tv(sinograms[1], projector, 1e-4, iterations=20))
    assert not images[2].any()


def test_bad_arguments():
    projector, sinogram = Projector(ParallelBeam(ANGLES, 12), (8, 8)), torch.ones(4, 12)
    with pytest.raises(ValueError, match="weight must be a positive"):
        tv(sinogram, projector, 0)
    with pytest.raises(ValueError, match="must not be negative"):
        tv(sinogram, projector, 1e-4, data_weights=-sinogram)
    with pytest.raises(ValueError, match="No measured ray"):
        tv(sinogram, projector, 1e-4, data_weights=0 * sinogram)
    with pytest.raises(ValueError, match="template has shape"):
        template_tv(torch.ones(8, 9), sinogram, projector, 1e-4)


def test_space_time_tv_is_tv_of_a_volume_whose_slices_are_the_frames():
    frames = torch.tensor(np.stack([random_pair((12, 12), seed=1)[1] * gain for gain in (1, 1, 1.5)]))
    flat, volume = Projector(ParallelBeam(ANGLES, 16), (12, 12)), (3, 12, 12)
    stacked = Projector(ParallelBeam(ANGLES, (3, 16), (0.5, 1.0)), volume, (0.5, 1, 1))
    found = space_time_tv(flat(frames), flat, 1e-3, time_weight=2, iterations=100)
    torch.testing.assert_close(found, tv(stacked(frames), stacked, 1e-3, iterations=100), atol=1e-3, rtol=0)


def test_space_time_tv_pools_the_frames_views():
    frames = torch.tensor(random_pair((24, 24), seed=1)[1]).expand(6, -1, -1)
    projector = Projector(ParallelBeam(15 * np.arange(6)[:, None] + [0, 90], 36), (24, 24))
    together = space_time_tv(projector(frames), projector, 1e-4, time_weight=5, iterations=300)
    assert (together - frames).norm() < 0.6 * (tv(projector(frames), projector, 1e-4, iterations=100) - frames).norm()
    with pytest.raises(ValueError, match=r"needs \(6, 2, 36\)"):
        space_time_tv(projector(frames)[:4], projector, 1e-4)
