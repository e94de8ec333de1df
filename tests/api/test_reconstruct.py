import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import lddmm_torch as lt
from lddmm_torch import datasets


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"distance": "ssd"},
        {"regularizer": "diffusion"},
        {"regularizer": "third_order"},
        {"regularizer": lt.Regularizer(2, time_weight=0, l2_weight=0)},
        {"pde": lt.Transport("linear"), "affine": False},
        {"discretization": lt.Discretization(time_cells=0, levels=1)},
        {"discretization": lt.Discretization(time_cells=3, steps=3)},
        {"discretization": lt.Discretization.paper((48, 48))},
    ],
    ids=str,
)
def test_each_model_recovers_a_deformation(options, scan, gain):
    template, sinogram, projector, target = scan((48, 48))
    result = lt.reconstruct(template, sinogram, projector, **options)
    assert gain(result.image, template, target) > 10
    assert result.status == "converged"
    assert result.min_jacobian > 0
    left = result.intensity_scale * projector(result.image) - sinogram
    if not result.findings:  # which count as explained
        assert result.misfit == pytest.approx(float(left.norm() / sinogram.norm()), rel=1e-2)
    torch.testing.assert_close(
        result.deformation.warp_image(template, pde=options.get("pde", "transport")), result.image
    )


@pytest.mark.parametrize("shape", [(40, 40), (16, 18, 17)])
def test_continuity_dims_a_ball_that_grows(shape, scan, gain):
    radius = torch.tensor(np.linalg.norm(np.indices(shape).T - (np.array(shape) - 1) / 2, axis=-1).T / min(shape))
    small, large = (torch.sigmoid((r - radius) * 50) for r in (0.2, 0.3))
    _, sinogram, projector, target = scan(shape, change=lambda a, _: (large * small.sum() / large.sum()).to(a))
    template = small.to(target)
    result = lt.reconstruct(template, sinogram, projector, pde="continuity", distance="ssd", weight=300)
    assert gain(result.image, template, target) > 20
    assert float(result.image.sum()) == pytest.approx(float(template.sum()), rel=2e-3)


def test_a_cone_beam_volume_with_anisotropic_voxels(device, gain):
    template, target = (torch.tensor(a, device=device) for a in datasets.random_pair((12, 24, 22), seed=2))
    geometry = lt.ConeBeam(np.arange(8) * 25, (22, 24), source_distance=60, detector_distance=30, detector_spacing=1.6)
    projector = lt.Projector(geometry, template.shape, pixel_size=(2, 1, 1))
    assert gain(lt.reconstruct(template, projector(target), projector, weight=30).image, template, target) > 6


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(17, 70), st.integers(17, 70), st.floats(0.5, 2), st.booleans(), st.floats(-3, 3))
def test_any_shape_and_geometry_works_at_every_level(device, gain, rows, columns, aspect, fan, offset):
    template, target = (torch.tensor(a, device=device) for a in datasets.random_pair((rows, columns), seed=1))
    side, angles = math.hypot(rows * aspect, columns), np.arange(10) * 18
    geometry = lt.ParallelBeam(angles, int(side) + 6, 1, offset)
    if fan:
        geometry = lt.FanBeam(angles, int(side) + 6, 2 * side, side, 1.5, offset)
    projector = lt.Projector(geometry, (rows, columns), (aspect, 1))
    result = lt.reconstruct(
        template, projector(target), projector, weight=30, discretization=lt.Discretization(levels=3)
    )
    assert gain(result.image, template, target) > 4


@pytest.mark.parametrize("slices", [2, 6])
def test_a_thin_slab_moves_only_within_its_slices(slices, device, gain):
    template, target = (
        torch.tensor(a, device=device).expand(slices, -1, -1) for a in datasets.random_pair((32, 32), 1)
    )
    projector = lt.Projector(lt.ParallelBeam(np.arange(8) * 22.5, (slices, 48)), template.shape)
    result = lt.reconstruct(template, projector(target), projector, weight=30)
    assert gain(result.image, template, target) > 10
    assert result.deformation.displacement()[0].abs().max() < 1e-4


def test_the_identity_makes_it_registration(scan, gain):
    template, _, _, target = scan((64, 50))
    result = lt.reconstruct(template, target, lt.Identity())
    assert gain(result.image, template, target) > 12
    assert len({step.shape for step in result.history}) == 2
    batch = lt.reconstruct(template, target[None], lt.Identity((64, 50)))
    torch.testing.assert_close(batch.image[0], result.image)


class OnlyOneBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx, image):
        return image.cumsum(0)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient.flip(0).cumsum(0).flip(0)


def test_an_operator_of_the_users_runs_on_one_level(scan, gain):
    template, _, projector, target = scan((50, 50))

    def counts(image):
        return torch.exp(-projector(image) / 20)

    result = lt.reconstruct(template, counts(target), counts, distance="ssd", weight=10)
    assert gain(result.image, template, target) > 10
    assert {step.shape for step in result.history} == {(50, 50)}


def test_an_operator_without_a_second_backward_is_told_what_it_needs(scan, gain):
    template, _, _, target = scan()
    with pytest.raises(ValueError, match="adjoint"):
        lt.reconstruct(template, target.cumsum(0), OnlyOneBackward.apply)

    class Sums:
        __call__ = staticmethod(OnlyOneBackward.apply)

        def adjoint(self, data):
            return data.flip(0).cumsum(0).flip(0)

    assert gain(lt.reconstruct(template, target.cumsum(0), Sums()).image, template, target) > 8


def test_a_distance_a_regularizer_and_a_pde_of_the_users(scan, gain):
    class Offset:
        def residual(self, prediction, data):
            difference = prediction - data
            return (difference - difference.mean()) / data.norm()

    class Matern(lt.Regularizer):
        def spectrum(self, space, time):
            return (space + 16) ** 2 * (1 + time)

    class Doubling(lt.Transport):
        def forward(self, image, positions):
            return 2 * super().forward(image, positions)

    template, sinogram, projector, target = scan()
    options = {"pde": Doubling(), "distance": Offset(), "regularizer": Matern(), "weight": 30}
    assert gain(lt.reconstruct(template / 2, sinogram + 3, projector, **options).image, template, target) > 10


@pytest.mark.parametrize("distance", ["ncc", "ssd"])
def test_the_units_of_intensity_and_length_do_not_matter(distance, scan):
    template, sinogram, projector, _ = scan(dtype=torch.float64)
    usual = lt.reconstruct(template, sinogram, projector, distance=distance)
    metres = lt.Projector(lt.ParallelBeam(projector.geometry.angles_deg, 48, 1e-3), (32, 32), 1e-3)
    other = lt.reconstruct(1e-6 * template, 1e-9 * sinogram, metres, distance=distance)
    torch.testing.assert_close(1e6 * other.image, usual.image, rtol=0, atol=1e-4)
    assert other.weight == pytest.approx(usual.weight, rel=1e-4)


def test_ncc_keeps_the_templates_intensities_and_reports_the_factor(scan, gain):
    template, sinogram, projector, target = scan()
    result = lt.reconstruct(template, 1e7 * sinogram, projector)
    assert gain(result.image, template, target) > 10
    assert float(result.intensity_scale) == pytest.approx(1e7, rel=0.03)


@pytest.mark.parametrize(("turn", "shift"), [(45, (0, 0)), (-45, (0, 0)), (0, (0.2, 0)), (38, (-0.14, 0.14))])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_affine_start_finds_an_object_put_back_askew(turn, shift, ndim, scan, gain):
    size = 64 if ndim == 2 else 24
    small = np.pad(datasets.random_pair((size * 3 // 4,) * ndim, seed=3)[0], size // 8)
    moved = ndimage.shift(
        ndimage.rotate(small, turn, (-2, -1), reshape=False), [0] * (ndim - 2) + [size * s for s in shift]
    )
    _, sinogram, projector, target = scan(small.shape, change=lambda a, _: a.new_tensor(moved))
    template = target.new_tensor(small)
    assert gain(lt.reconstruct(template, sinogram, projector, weight=1000).image, template, target) > 20


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.float32, {}),
        (torch.float64, {}),
        (torch.float32, {"distance": "ssd", "weight": 10}),
        (torch.float32, {"source": True}),
    ],
    ids=str,
)
def test_a_template_that_already_fits_stays_where_it_is(dtype, options, scan):
    template, _, projector, _ = scan((64, 64), dtype=dtype)
    result = lt.reconstruct(template, projector(template), projector, **options)
    assert result.status == "converged"
    assert result.velocity.abs().max() < 1e-5
    torch.testing.assert_close(result.image, template, rtol=0, atol=1e-4)
    assert result.uncertainty().isfinite().all()
    assert result.diagnose() == []


def test_dead_and_infinite_measurements_are_masked_out(scan, gain):
    template, sinogram, projector, target = scan((64, 64))
    sinogram[:, 40], sinogram[2, 50], sinogram[3, 45] = 1e4, math.nan, math.inf
    with pytest.warns(UserWarning, match="2 measurements"):
        result = lt.reconstruct(template, sinogram, projector, data_weights=np.arange(96) != 40)
    assert gain(result.image, template, target) > 12


def test_inverse_variances_help_under_uneven_noise(scan, gain):
    template, sinogram, projector, target = scan(views=12, noise=0)
    deviation = sinogram.new_tensor([0.02, 1.0] * 6)[:, None]
    noisy = sinogram + deviation * torch.randn_like(sinogram)
    solve = partial(lt.reconstruct, template, noisy, projector)
    plain, weighted = (solve(data_weights=w, corrections=lt.Corrections.only()) for w in (None, deviation**-2))
    quiet = solve(data_weights=(deviation < 1).to(noisy), corrections=lt.Corrections.only())
    for result in weighted, solve():  # the noise model finds them itself
        assert gain(result.image, quiet.image, target) > gain(plain.image, quiet.image, target) / 3 < 0


def test_numpy_arrays_of_any_kind(scan):
    template, sinogram, projector, _ = (x.cpu().numpy() if torch.is_tensor(x) else x for x in scan())
    whole = (1000 * template).astype(">u2")[::-1].copy()[::-1]
    expected = lt.reconstruct(torch.tensor(whole.astype(np.float32)), sinogram, projector, weight=30).image
    torch.testing.assert_close(lt.reconstruct(whole, sinogram, projector, weight=30).image, expected)


def test_the_chosen_weight_rises_with_the_noise_and_is_near_the_best(scan, gain):
    chosen = []
    for noise in (0.02, 0.2):
        template, sinogram, projector, target = scan((64, 64), noise=noise, seed=11)
        auto, *sweep = (lt.reconstruct(template, sinogram, projector, weight=w) for w in ("auto", 3, 30, 300, 3000))
        assert max(gain(other.image, auto.image, target) for other in sweep) < 1
        chosen.append(auto.weight)
    assert chosen[1] > 10 * chosen[0]


def test_a_fold_is_never_convergence(scan):
    template, _, projector, _ = scan()
    wild = 0.3 * torch.randn(2, 2, 24, 24, device=template.device)
    sinogram = projector(lt.Warp((32, 32), padding=0.25)(template, wild))
    grids = lt.Discretization(particles=32)
    result = lt.reconstruct(template, sinogram, projector, weight=1e-9, initial=wild, discretization=grids)
    assert result.min_jacobian < 0
    assert result.status == "folded"
    assert "folds" in result.diagnose()[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, s: {"sinogram": s.T}, "transposed"),
        (lambda t, s: {"sinogram": s[:5]}, "5 views for 8 angles"),
        (lambda t, s: {"sinogram": s[:, :9]}, "detector_shape"),
        (lambda t, s: {"sinogram": 0 * s}, "all zero"),
        (lambda t, s: {"template": 0 * t}, "empty"),
        (lambda t, s: {"template": 0 * t + 1}, "constant"),
        (lambda t, s: {"template": t / 0}, "NaN"),
        (lambda t, s: {"template": t[1:]}, "built for"),
        (lambda t, s: {"template": torch.stack([t, 0 * t])}, r"item \[1\] is empty"),
        (lambda t, s: {"template": t.expand(2, -1, -1), "sinogram": s.expand(3, -1, -1)}, "batch axes"),
        (lambda t, s: {"channels": True}, "channels"),
        (lambda t, s: {"data_weights": -torch.ones_like(s)}, "at least 0"),
        (lambda t, s: {"data_weights": s.new_ones(3)}, "data_weights"),
        (lambda t, s: {"projector": lt.ParallelBeam([0], 4)}, "lt.Projector"),
        (lambda t, s: {"projector": lt.Projector(lt.ParallelBeam([0] * 8, 48, 1, 500), t.shape)}, "No ray"),
        (lambda t, s: {"weight": 0}, "positive"),
        (lambda t, s: {"weight": "best"}, "auto"),
        (lambda t, s: {"pde": "heat"}, "continuity"),
        (lambda t, s: {"distance": "mi"}, "ncc"),
        (lambda t, s: {"regularizer": "elastic"}, "third_order"),
        (lambda t, s: {"solver": "adam"}, "GaussNewton"),
        (lambda t, s: {"initial": t}, "time nodes"),
    ],
)
def test_bad_input_is_named(change, message, scan):
    template, sinogram, projector, _ = scan()
    with pytest.raises(ValueError, match=message):
        lt.reconstruct(
            **{"template": template, "sinogram": sinogram, "projector": projector} | change(template, sinogram)
        )


def test_a_job_that_will_not_fit_is_refused_at_once(scan, monkeypatch):
    monkeypatch.setattr("lddmm_torch.solve.memory.available_memory", lambda device: 10**5)
    with pytest.raises(MemoryError, match="bin the template"):
        lt.reconstruct(*scan()[:3], callback=pytest.fail)
