"""deepinv's physics and our projectors, each in the other's place. Most tests need no deepinv."""

import pytest
import torch

import lddmm_torch as lt


class Physics(torch.nn.Module):
    """deepinv's conventions: images are (B, C, ...), `A` is the operator, and a call adds noise."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def A(self, x):
        assert x.ndim == 4
        return self.function(x)

    def sensor(self, y):
        return y

    def forward(self, x):
        return self.A(x) + torch.randn_like(self.A(x))


class LinearPhysics(Physics):
    def A_adjoint(self, y):
        return self.function.adjoint(y)

    def A_adjoint_A(self, x):
        return self.A_adjoint(self.A(x))


@pytest.mark.parametrize("kind", ["linear", "not linear", "flat"])
def test_a_physics_solves_as_the_same_function_does(kind, scan):
    template, sinogram, projector, _ = scan((16, 16), dtype=torch.float64)
    flat = Physics(lambda x: projector(x).flatten(1))
    physics = {"linear": LinearPhysics(projector), "not linear": Physics(projector), "flat": flat}[kind]
    data = torch.stack([sinogram, projector(template.flip(0))])[:, None]
    options = {"weight": 1000, "affine": False, "solver": lt.GaussNewton(max_iterations=2)}
    expected = lt.reconstruct(template, sinogram, lambda image: projector(image), **options).image
    found = lt.reconstruct(
        template.expand(2, 1, -1, -1), data.flatten(1) if kind == "flat" else data, physics, **options
    )
    assert found.image.shape == (2, 1, 16, 16)
    torch.testing.assert_close(found.image[0, 0], expected)


def test_a_physics_that_does_not_fit_is_refused():
    for template, function in ((1, 3, 8, 8), torch.clone), ((8, 8), torch.fft.fft2):
        with pytest.raises(ValueError, match="physics"):
            lt.reconstruct(torch.rand(template), torch.rand(template), Physics(function))


@pytest.mark.filterwarnings("ignore")
def test_deepinvs_own_physics_are_operators(scan, gain, device):
    physics = pytest.importorskip("deepinv").physics
    template, _, projector, truth = scan()
    noise = physics.GaussianNoise(0.003)
    for each in (
        physics.Tomography(8, 32, normalize=True, noise_model=noise, device=device),
        physics.CompressedSensing(200, (1, 32, 32), noise_model=noise, device=device),
        projector.to_physics(noise_model=noise, device=device),
    ):
        result = lt.reconstruct(template[None, None], each(truth[None, None]), each)
        assert gain(result.image[0, 0], template, truth) > 6


@pytest.mark.filterwarnings("ignore")
def test_deepinvs_algorithms_take_a_projector(scan):
    optim = pytest.importorskip("deepinv").optim
    _, sinogram, projector, truth = scan((8, 8), dtype=torch.float64)
    matrix = projector(torch.eye(64).to(truth).view(64, 8, 8)).flatten(1)
    exact = torch.linalg.solve(matrix @ matrix.T + 20 * torch.eye(64).to(truth), matrix @ sinogram.flatten())
    for physics in projector, projector.to_physics():
        step = 1 / float(physics.compute_sqnorm(truth[None, None], verbose=False))
        terms = {"data_fidelity": optim.L2(), "prior": optim.Tikhonov(), "lambda_reg": 20.0, "max_iter": 300}
        for algorithm in optim.PGD, optim.ADMM:
            found = algorithm(stepsize=step, **terms)(sinogram[None, None], physics)
            assert (found.flatten() - exact).norm() < 0.01 * exact.norm()
