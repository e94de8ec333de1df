"""Strain and rigid motion, against maps that are known in closed form."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.linalg import expm, polar
from scipy.spatial.transform import Rotation

import lddmm_torch as lt


@dataclass
class Known:
    """Stands for a deformation: `move` maps physical positions about the image's middle."""

    shape: tuple
    pixel_size: object
    move: object

    @property
    def grid(self):
        return lt.Grid.of_image(self.shape, self.pixel_size)

    def points_to_result(self, points):
        middle = (np.array(self.shape) - 1) / 2
        return torch.tensor(self.move((np.asarray(points) - middle) * self.pixel_size) / self.pixel_size + middle)

    def measured(self, **options):
        return lt.measure_strain(self, np.ones(self.shape), self.pixel_size, **options)


def everywhere(field, expected, tolerance=2e-5):
    flat = field.numpy().reshape(np.size(expected), -1)
    np.testing.assert_allclose(flat, np.broadcast_to(np.reshape(expected, (-1, 1)), flat.shape), atol=tolerance)


@pytest.mark.parametrize(("shape", "pixel_size"), [((12, 10), (2.0, 1.0)), ((6, 8, 10), (1.0, 2.0, 1.5))])
def test_a_batch_of_deformations_has_a_batch_of_strains(shape, pixel_size, device):
    ndim = len(shape)
    affine = 0.1 * torch.randn(2, 3, ndim, ndim + 1, device=device)
    velocity = torch.zeros(2, 3, 1, ndim, *[4] * ndim, device=device)
    strain = lt.Deformation(lt.Grid.of_image(shape, pixel_size), velocity, affine, 0.25, 1, shape).strain()
    assert strain.shape == (2, 3, ndim, ndim, *shape)
    gradient = expm(affine[1, 2, :, :-1].cpu().numpy())
    everywhere(strain[1, 2].cpu(), (gradient.T @ gradient - np.eye(ndim)) / 2)


@pytest.mark.parametrize("turn", [[25.0], [25.0, -10.0, 40.0]])
def test_a_stretch_a_turn_and_a_shift_come_apart(turn):
    ndim = 2 if len(turn) == 1 else 3
    eye, shift = np.eye(ndim), np.array([1.0, -2.0, 0.5][:ndim])
    rotation = Rotation.from_rotvec(np.pad(turn, (0, 3 - len(turn))), degrees=True).as_matrix()[-ndim:, -ndim:]
    stretch = eye + np.array([[0.1, 0.03, 0], [0.03, -0.2, 0.05], [0, 0.05, 0.04]])[:ndim, :ndim]
    gradient = rotation @ stretch
    found = Known((12,) * ndim, 0.25, lambda x: x @ gradient.T + shift).measured().value

    stretches, growth = np.linalg.eigvalsh(polar(gradient)[1]), np.linalg.det(gradient)
    everywhere(found.shift, shift)
    everywhere(found.turn_deg, turn, 1e-3)
    everywhere(found.gradient, gradient)
    for strain in (found.strain, found.mean_strain):
        everywhere(strain, (stretch @ stretch - eye) / 2)
    everywhere(found.principal, (stretches**2 - 1) / 2)
    everywhere(found.volumetric, growth - 1)
    everywhere(found.deviatoric, np.linalg.norm(stretch / growth ** (1 / ndim) - eye))
    everywhere(found.small_strain, stretch - eye)
    everywhere(found.small_principal, stretches - 1)
    everywhere(found.small_volumetric, np.trace(stretch) - ndim)
    everywhere(found.small_deviatoric, np.linalg.norm(stretch - eye * np.trace(stretch) / ndim))
    everywhere(found.nonrigid[(..., *[-1] * ndim)], (stretch - eye) @ np.full(ndim, 5.5 * 0.25))


@pytest.mark.parametrize("gauge", [1.0, 6.0, 11.0])
def test_a_gauge_reads_the_difference_between_its_ends(gauge):
    def wave(x):
        return 0.3 * np.sin(x / 4)

    field = Known((80, 8), (0.5, 0.25), lambda x: x + wave(x) * [1, 0]).measured(gauge=gauge)
    places = (field.nodes.indices((80, 8))[12:-12, 0, 0].numpy() - 39.5) * 0.5
    expected = (wave(places + gauge / 2) - wave(places - gauge / 2)) / gauge
    np.testing.assert_allclose(field.value.gradient[0, 0, 12:-12, 0] - 1, expected, atol=1e-5)


def test_the_deviation_is_the_spread_of_the_samples():
    factors = np.array([0.01, -0.03, 0.02])[:, None, None]
    samples = Known((8, 8), 2.0, lambda x: x * (1 + factors * [1, 0]) + 10 * factors)
    deviation, spread = (
        Known((8, 8), 2.0, lambda x: x).measured(samples=samples).deviation,
        np.sqrt(np.mean(factors**2)),
    )
    everywhere(deviation.small_strain, [[spread, 0], [0, 0]])
    everywhere(deviation.volumetric, spread)
    everywhere(deviation.shift, [10 * spread] * 2)


@pytest.mark.parametrize("normal", [(0.6, 0.8), (0.0, 1.0, 0.0)])
def test_parts_that_open_and_slip_have_no_strain(normal):
    normal, shape = np.array(normal), (40,) * 2 if len(normal) == 2 else (10,) * 3
    along = np.roll(normal, 1) * ([1, -1] if len(normal) == 2 else 1)
    jump = 0.5 * normal + 2 * along

    def side(x):
        return x @ normal > 0.01

    parts = 3 + 4 * side(np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2)
    field = Known(shape, 2.0, lambda x: x + side(x / 2)[..., None] * jump).measured(parts=parts, gauge=12.0)
    (interface,) = field.interfaces
    assert field.labels == interface.labels == (3, 7)
    assert interface.area == pytest.approx(80 / 0.8 if len(normal) == 2 else 20**2, rel=0.05)
    assert float(field.value.strain.nan_to_num().abs().max()) < 1e-5
    everywhere(field.value.shift, [0 * jump, jump])
    assert (float(field.value.opening), float(field.value.slip)) == pytest.approx((0.5, 2), abs=0.05)


@pytest.mark.parametrize(
    "options", [{"gauge": 0.01}, {"gauge": 1e3}, {"gauge": np.nan}, {"spacing": -1}, {"gauge": 4, "spacing": 3}]
)
def test_lengths_that_cannot_be_meant_are_refused(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        Known((8, 8), 1.0, lambda x: x).measured(**options)


def test_a_sample_at_rest_shows_no_strain_beyond_its_error_bars(scan):
    template, sinogram, projector, _ = scan(noise=0.03, change=lambda template, _: template)
    geometry = lt.ParallelBeam(projector.geometry.angles_deg, sinogram.shape[-1], detector_spacing=0.1)
    field = lt.reconstruct(template, sinogram, lt.Projector(geometry, template.shape, 0.1)).measure_strain()
    assert field.nodes.gauge == pytest.approx(4 * 0.1)
    for name in ("displacement", "strain", "principal", "volumetric", "deviatoric"):
        value, deviation = (getattr(each, name)[..., field.inside] for each in (field.value, field.deviation))
        assert (value.abs() < 2 * deviation).float().mean() > 0.9
