from dataclasses import replace

import numpy as np
import pytest
import torch

from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector, corrected_vectors

ANGLES = np.array([17.0, 118.0, 251.0])  # no ray runs through pixel centers, where the interpolation has a kink
SCANS = {
    "parallel": (ParallelBeam(ANGLES, 7, 0.83, 0.21), (5, 4), (0.9, 1.1)),
    "fan": (FanBeam(ANGLES, 7, 9, 3, 1.3, 0.2), (4, 5), (0.9, 1.1)),
    "slices": (ParallelBeam(ANGLES, (3, 4), 0.83, (0.13, 0.2)), (3, 4, 3), (0.7, 0.9, 1.1)),
    "steep cone": (ConeBeam(ANGLES, (5, 4), 6, 3, (2.3, 1.3), (0.13, 0.2)), (9, 3, 4), (0.3, 0.9, 1.1)),
}
either_path = pytest.mark.parametrize("strategy", ["kernel", "sampled"], indirect=True)


@pytest.fixture(params=SCANS)
def projector(request):
    shape = SCANS[request.param][1]
    return Projector(*SCANS[request.param], isocenter=(0.11, -0.3, 0.23)[: len(shape)])


def random(*shape):
    return torch.rand(shape, dtype=torch.float64)


def vectors_of(geometry, parameters):
    if geometry.ndim == 2:
        return corrected_vectors(geometry, *parameters.unbind(-1))
    return corrected_vectors(geometry, parameters[..., 0], parameters[..., 1:3], parameters[..., 3:])


def some_parameters(projector, *items):
    return random(*items, len(ANGLES), 3 if len(projector.image_shape) == 2 else 6) - 0.5


def test_corrections_mean_what_the_fields_of_a_geometry_do(projector):
    geometry, angle, shift = projector.geometry, random(3), random(*[2][: projector.geometry.ndim - 2])
    moved = replace(
        geometry, angles_deg=ANGLES + angle.numpy(), detector_offset=shift.numpy() + geometry.detector_offset
    )
    vectors = corrected_vectors(geometry, angle, shift)
    np.testing.assert_allclose(vectors, moved.to_vectors().vectors, atol=1e-12)
    image, fixed = random(2, *projector.image_shape), projector._with(geometry=moved)
    torch.testing.assert_close(projector(image, vectors), fixed(image))
    torch.testing.assert_close(projector.adjoint(fixed(image), vectors), fixed.adjoint(fixed(image)))


@pytest.mark.parametrize(
    ("tilt", "steps"),
    [([90, 0, 0], [0, 0, 3, -2, 0, 0]), ([0, 90, 0], [0, -3, 0, 0, 0, 2]), ([0, 0, 90], [3, 0, 0, 0, -2, 0])],
)
def test_tilts_turn_the_detector_about_its_center(tilt, steps):
    tilted = corrected_vectors(ConeBeam([0], (4, 4), 9, 5, (2, 3)), tilt_deg=tilt)
    np.testing.assert_allclose(tilted[0], [0, 9, 0, 0, -5, 0, *steps], atol=1e-6)
    flat = corrected_vectors(FanBeam([0], 4, 9, 5, 3), tilt_deg=90)
    np.testing.assert_allclose(flat[0], [0, -9, 0, 5, 0, 3], atol=1e-6)


@either_path
@pytest.mark.parametrize("adjoint", [False, True])
def test_gradcheck_in_both_modes_and_twice(projector, strategy, adjoint):
    function, shape = (projector.adjoint, projector.sinogram_shape) if adjoint else (projector, projector.image_shape)
    vectors = vectors_of(projector.geometry, some_parameters(projector, 2))
    point = random(2, 2, *shape).requires_grad_(), vectors.requires_grad_()
    assert torch.autograd.gradcheck(function, point, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, point, check_fwd_over_rev=True, fast_mode=True)


@either_path
@pytest.mark.parametrize("items", [(), (2,)])
def test_derivatives_are_central_differences(projector, strategy, items):
    image, parameters = random(2, *projector.image_shape), some_parameters(projector, *items)

    def project(point):
        return projector(image.to(point), vectors_of(projector.geometry, point))

    for unit in torch.eye(parameters.shape[-1], dtype=torch.float64):
        change = unit.expand_as(parameters).clone()
        column = torch.func.jvp(project, (parameters,), (change,))[1]
        after, before = (project(parameters + step * change) for step in (1e-6, -1e-6))
        torch.testing.assert_close(column, (after - before) / 2e-6, atol=1e-7, rtol=0)
        single = torch.func.jvp(project, (parameters.float(),), (change.float(),))[1]
        torch.testing.assert_close(single, column.float(), atol=1e-4, rtol=0)


@either_path
def test_torch_func(strategy):
    projector = Projector(*SCANS["fan"])
    images, angles = random(2, *projector.image_shape), random(2, 3)

    def project(image, angle):
        return projector(image, corrected_vectors(projector.geometry, angle))

    def loss(image, angle):
        return project(image, angle).square().sum()

    expected = torch.autograd.grad(loss(images.requires_grad_(), angles.requires_grad_()), (images, angles))
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(loss, (0, 1)))(images, angles), expected)
    torch.testing.assert_close(torch.func.vmap(project, (0, None))(images, angles[0]), project(images, angles[0]))
    jacobians = [kind(project, 1)(images[0], angles[0]) for kind in (torch.func.jacfwd, torch.func.jacrev)]
    torch.testing.assert_close(*jacobians)
    torch.compiler.reset()
    compiled = torch.compile(loss, backend="eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(images, angles), (images, angles)), expected)


def test_descent_finds_the_angles_and_the_offset(device):
    x, y = torch.meshgrid(*[torch.linspace(-1, 1, 24, device=device)] * 2, indexing="ij")
    image = torch.exp(-20 * ((x - 0.4) ** 2 + y**2)) + torch.exp(-30 * ((x + 0.3) ** 2 + (y - 0.4) ** 2))
    geometry, error = FanBeam(ANGLES, 40, 60, 30), np.array([2.0, -1.5, 1.0])
    data = Projector(replace(geometry, angles_deg=ANGLES + error, detector_offset=1.2), image.shape)(image)
    projector = Projector(geometry, image.shape)
    angle, shift = (torch.zeros(shape, device=device, requires_grad=True) for shape in (3, ()))
    optimizer = torch.optim.LBFGS([angle, shift], max_iter=40, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = (projector(image, corrected_vectors(geometry, angle, shift)) - data).square().sum()
        value.backward()
        return value.detach()

    optimizer.step(loss)
    assert [*angle.tolist(), shift.item()] == pytest.approx([*error, 1.2], abs=0.01)


def test_bad_vectors_and_corrections_are_named():
    projector, image = Projector(*SCANS["fan"]), random(3, 4, 5)
    vectors = corrected_vectors(projector.geometry)
    for bad, message in [
        (vectors[:2], r"shape \(\[items,\] 3, 6\)"),
        (vectors.expand(2, 3, 6), "views for 2 items"),
        (vectors / 0, "finite"),
        (vectors * 0, "a vector is zero"),
    ]:
        with pytest.raises(ValueError, match=message):
            projector(image, bad)
    with pytest.raises(ValueError, match=r"angle_deg has shape \(2,\), but must broadcast to \(\[items,\] 3\)"):
        corrected_vectors(projector.geometry, [1, 2])
    with pytest.raises(ValueError, match=r"shift has shape \(3,\), but must broadcast to \(\[items,\] 3, 2\)"):
        corrected_vectors(SCANS["slices"][0], shift=[1, 2, 3])
    with pytest.raises(ValueError, match="corrected_vectors"):
        ParallelBeam(torch.zeros(3, requires_grad=True), 4)
