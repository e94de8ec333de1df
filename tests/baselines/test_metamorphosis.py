import pytest
import torch

from lddmm_torch.baselines import metamorphosis
from lddmm_torch.baselines.metamorphic_flow import _Level
from lddmm_torch.datasets import random_pair
from lddmm_torch.optim import GaussNewton
from lddmm_torch.tomography import ParallelBeam, Projector


def problem(shape, device, dtype=torch.float32, length=1.0):
    geometry = ParallelBeam(range(0, 180, 30), (*shape[:-2], shape[-1] * 3 // 2), length)
    template, target = (torch.tensor(image, device=device, dtype=dtype) for image in random_pair(shape, 1))
    return template, target, Projector(geometry, shape, length)


@pytest.mark.parametrize("shape", [(50, 64), (12, 16, 16)])
def test_recovers_a_deformation(shape, device):
    template, target, projector = problem(shape, device)
    sinogram = projector(target)
    with torch.device("meta"):
        image = metamorphosis(template, sinogram, projector, 1e-5, 1.0, solver=GaussNewton(max_iterations=8))
    assert (image - target).norm() < 0.35 * (template - target).norm()


def test_stiff_flow_leaves_the_closed_form_of_tikhonov_regularization(device):
    template, target, projector = problem((12, 12), device, torch.float64)
    matrix = projector(torch.eye(144, dtype=torch.float64, device=device).view(-1, 12, 12)).flatten(1).T
    data = matrix @ target.flatten()
    ridge = 0.05 * matrix.sum(1).square().sum() / 144 * torch.eye(144, device=device)
    change = torch.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ (data - matrix @ template.flatten()))
    with torch.inference_mode():
        image = metamorphosis(template, projector(target), projector, 1e3, 0.05, solver=GaussNewton(tolerance=1e-9))
    torch.testing.assert_close(image, template + change.view(12, 12), atol=1e-4, rtol=0)


def test_gradient_matches_finite_differences(device):
    template, target, projector = problem((16, 16), device, torch.float64)
    level = _Level(projector, template, projector(target), weight=1e-2, source_unit=0.3)
    x, direction = torch.randn(2, level.motion.size + 256, dtype=torch.float64, device=device)
    slope = (level.evaluate(x + 1e-6 * direction).value - level.evaluate(x - 1e-6 * direction).value) / 2e-6
    assert float(level.evaluate(x).gradient @ direction) == pytest.approx(slope, rel=1e-5)


def test_source_costs_what_it_does_in_a_uniform_expansion(device):
    template, target, projector = problem((32, 32), device, torch.float64)
    level = _Level(projector, template, projector(target), weight=1.0, source_unit=1.0)
    grid, rate = level.flow.grid, torch.tensor(0.2, dtype=torch.float64, device=device)
    velocity = rate * (grid.centers(template) - 0.5).view(2, *grid.shape).expand(2, -1, -1, -1)
    price = level._source_price(level.split(level.pack(velocity, template))[0])
    # J(t) = exp(-2 rate (1 - t)), and the price is 1 / ∫ 1/J dt.
    torch.testing.assert_close(price, (2 * rate / torch.expm1(2 * rate)).expand(32, 32), atol=1e-4, rtol=0)


def test_units_of_intensity_and_length_do_not_matter(device):
    images = []
    for length, intensity in (1, 1), (1e-3, 4e4):
        template, target, projector = problem((16, 16), device, torch.float64, length)
        images.append(
            metamorphosis(intensity * template, projector(intensity * target), projector, 1e-4, 1) / intensity
        )
    torch.testing.assert_close(*images, atol=1e-4, rtol=0)


def test_bad_arguments():
    template, target, projector = problem((8, 8), "cpu")
    with pytest.raises(ValueError, match="source_weight must be a positive"):
        metamorphosis(template, projector(target), projector, 1e-5, -1)
    with pytest.raises(ValueError, match="not all zero"):
        metamorphosis(template, projector(0 * target), projector, 1e-5, 1)
