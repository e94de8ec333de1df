import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lddmm_torch.separable import resize
from lddmm_torch.tensors import using_threads
from lddmm_torch.tomography import (
    ConeBeam,
    FanBeam,
    Identity,
    ParallelBeam,
    Projector,
    VectorBeam,
    check_adjoint,
    kernel,
)
from lddmm_torch.tomography.plain import Matrix, Sampled
from lddmm_torch.tomography.rays import Rays

ANGLES = np.array([0, 20, 45, 90, 133, 200, 290.0])


def error(actual, expected):
    expected = torch.as_tensor(expected).to(actual)
    return float((actual - expected).norm() / expected.norm())


def coordinates(shape, sizes):
    """Centered physical coordinates along the array axes."""
    return np.meshgrid(*((np.arange(n) - (n - 1) / 2) * h for n, h in zip(shape, sizes, strict=True)), indexing="ij")


def ball(shape, sizes, center, radius):
    """The density 1 - r²/R² about a center given along the array axes. A hard edge would blur small errors away."""
    squared = sum((x - c) ** 2 for x, c in zip(coordinates(shape, sizes), center, strict=True))
    return torch.tensor(np.maximum(0, 1 - squared / radius**2))


def chords(points, directions, center, radius):
    directions = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    return 2 * np.sqrt(np.maximum(0, radius**2 - (np.cross(center - points, directions) ** 2).sum(-1)))


def ball_integrals(points, directions, center, radius):
    return chords(points, directions, center, radius) ** 3 / (6 * radius**2)


def test_cone_beam_converges_to_the_chords_of_a_solid_ball(device):
    v, u = coordinates((40, 40), (0.9, 0.9))
    source = np.array([0, -30, 0])  # the ball is centered, so all views are this one
    expected = chords(source, np.stack([u, 50 + 0 * u, v], -1), np.zeros(3), 8)
    errors = []
    for size in (24, 48, 96):
        image = resize((ball((2 * size,) * 3, (9 / size,) * 3, (0, 0, 0), 8) > 0).float(), (size,) * 3).to(device)
        projector = Projector(ConeBeam([0, 33], (40, 40), 30, 20, 0.9), image.shape, 18 / size)
        errors.append(error(projector(image), np.stack([expected] * 2)))
    assert errors[2] < 0.6 * errors[1] < 0.36 * errors[0]
    assert errors[2] < 0.015


def test_views_at_0_and_90_degrees_are_column_and_row_sums(device, strategy):
    image = torch.rand(9, 13, dtype=torch.float64, device=device)
    sinogram = Projector(ParallelBeam([0, 90], 13, 0.5), (9, 13), 0.5)(image)
    torch.testing.assert_close(sinogram[0], 0.5 * image.sum(0))
    torch.testing.assert_close(sinogram[1, 2:-2], 0.5 * image.sum(1).flip(0))


def test_parallel_bins_hold_the_documented_lines(device, strategy):
    down, x = coordinates((60, 75), (0.5, 0.4))
    image = torch.tensor(np.exp(-((x - 3) ** 2 + (-down - 2) ** 2) / 8), device=device)
    theta = np.deg2rad(ANGLES)[:, None]
    distance = (np.arange(50) - 24.5) * 0.7 + 1.3 - 3 * np.cos(theta) - 2 * np.sin(theta)
    sinogram = Projector(ParallelBeam(ANGLES, 50, 0.7, 1.3), (60, 75), (0.5, 0.4))(image)
    assert error(sinogram, np.sqrt(8 * np.pi) * np.exp(-(distance**2) / 8)) < 0.005


@pytest.mark.parametrize("cone", [True, False])
def test_ball_in_millimeters_with_offsets_and_anisotropic_voxels(device, strategy, cone):
    shape, sizes, spacing, offset = (30, 40, 36), (0.6, 0.45, 0.5), (1.1, 0.9), (1.7, -2.2)
    v, u = (axis[..., None] + shift for axis, shift in zip(coordinates((26, 35), spacing), offset, strict=True))
    theta = np.deg2rad(ANGLES)[:, None, None]
    along = np.stack([np.cos(theta), np.sin(theta), 0 * theta], -1)  # (x, y, z), y up
    back = np.stack([np.sin(theta), -np.cos(theta), 0 * theta], -1)
    bins = u * along + v * np.array([0, 0, 1]) - 20 * back
    expected = ball_integrals(bins, bins - 30 * back if cone else back, np.array([1.5, 1.0, -0.8]), 7)
    if cone:
        geometry = ConeBeam(ANGLES, (26, 35), 30, 20, spacing, offset)
    else:
        geometry = ParallelBeam(ANGLES, (26, 35), spacing, offset)
    assert (
        error(Projector(geometry, shape, sizes)(ball(shape, sizes, (-0.8, -1.0, 1.5), 7).to(device)), expected) < 0.006
    )


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_ball_from_any_direction(device, strategy, beam):
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 3, 3)))[0]
    source, center, column, row = 40 * frames[:, 0], -15 * frames[:, 0] + 1, frames[:, 1], 0.9 * frames[:, 2]
    v, u = (axis[..., None, None] for axis in coordinates((24, 23), (1, 1)))
    bins = center + u * column + v * row
    expected = ball_integrals(bins, bins - source if beam == "cone" else source, np.array([1.5, 1.0, -0.8]), 7)
    geometry = VectorBeam(np.hstack([source, center, column, row]), (24, 23), beam)
    image = ball((36, 38, 40), (0.5,) * 3, (-0.8, 1.0, 1.5), 7).to(device)
    assert error(Projector(geometry, image.shape, 0.5)(image), expected.transpose(2, 0, 1)) < 0.006


def test_central_plane_of_a_cone_is_the_fan(device, strategy):
    image = torch.rand(5, 12, 15, dtype=torch.float64, device=device)
    cone = Projector(ConeBeam(ANGLES, (7, 20), 30, 10, 1.2, 0.7), image.shape)(image)
    torch.testing.assert_close(cone[:, 3], Projector(FanBeam(ANGLES, 20, 30, 10, 1.2, 0.7), (12, 15))(image[2]))


@pytest.mark.parametrize("name", ["brain_noise00", "hands_noise05", "mice_noise05", "lotus", "walnut"])
def test_case_files(shared_data, device, name):
    case = np.load(shared_data / "cases" / f"{name}.npz")
    keys = {"source_distance", "detector_distance", "detector_spacing", "detector_offset"} & set(case)
    fan = "source_distance" in keys
    expected, image = case["sinogram_clean"], torch.tensor(case["target"], device=device)
    geometry = (FanBeam if fan else ParallelBeam)(case["angles_deg"], expected.shape[1:], **{k: case[k] for k in keys})
    projected = Projector(geometry, image.shape, case.get("pixel_size", 1.0))(image)
    assert error(projected, expected) < (0.02 if fan else 2e-5)


@st.composite
def scans(draw):
    """Geometry, image shape and pixel size: thin images, fine and coarse detectors, near sources, rays that miss."""
    ndim = draw(st.sampled_from([2, 3]))

    def several(values, count):
        return tuple(draw(values) for _ in range(count))

    shape, sizes = several(st.integers(1, 70 if ndim == 2 else 20), ndim), several(st.floats(0.4, 2.5), ndim)
    angles = draw(st.lists(st.integers(-360, 360) | st.sampled_from([45, 90, 135]), min_size=1, max_size=4))
    bins = several(st.integers(1, 70 if ndim == 2 else 24), ndim - 1)
    detector = several(st.floats(0.05, 6), ndim - 1), several(st.floats(-15, 15), ndim - 1)
    if draw(st.booleans()):
        geometry = ParallelBeam(angles, bins, *detector)
    else:
        source = np.hypot(*np.multiply(shape, sizes)[-2:]) * draw(st.floats(0.51, 5))
        geometry = (FanBeam if ndim == 2 else ConeBeam)(angles, bins, source, draw(st.floats(0, 50)), *detector)
    change = draw(st.sampled_from(["none", "flip", "tilt"]))
    if change != "none":
        vectors = geometry.to_vectors()
        table = np.array(vectors.vectors)
        if change == "flip":
            table[:, -ndim:] *= -1
        else:
            table[:, ndim:] *= np.random.default_rng(0).uniform(0.8, 1.2, table[:, ndim:].shape)
            table[:, -ndim:] += 0.01
        geometry = VectorBeam(table, bins, vectors.beam)
    return geometry, shape, sizes


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(scans())
def test_adjoint_is_exact(device, strategy, scan):
    image = torch.empty(2, *scan[1], dtype=torch.float64, device=device)
    assert check_adjoint(Projector(*scan), image) < 1e-10


@settings(max_examples=150)
@given(scans(), st.sampled_from([torch.float32, torch.float64]))
def test_strategies_and_instruction_sets_agree(scan, dtype):
    rays, cpu, library = Rays.of(*scan), torch.device("cpu"), kernel.load_library()
    plans = [Sampled(rays, dtype, cpu)]
    for width in (16, 32, 64):
        if library is not None and width <= library.vector_bytes():
            plans.append(kernel.Kernel(rays, dtype))
            plans[-1].scan.vector_bytes = width
    reference = Matrix(rays, torch.float64, cpu)
    for name, shape in (("forward", rays.image_shape), ("adjoint", rays.sinogram_shape)):
        stack = torch.rand(2, *shape, dtype=dtype)
        expected = getattr(reference, name)(stack.double())
        tolerance = 1000 * torch.finfo(dtype).eps * max(1, expected.max())
        for plan in plans:
            assert (getattr(plan, name)(stack) - expected).abs().max() <= tolerance


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spacing", [0.2, 0.62, 1.45, 4.0])
@pytest.mark.parametrize("source", [90, 160, 4000])
def test_wide_fans_and_tall_cones_match_the_plain_projector(source, spacing, dtype):
    """The kernel has other loops for rays that lie close, and works through tall volumes in runs."""
    angles, bins = [0, 17, 44, 45, 90, 133, 200, 290], round(200 / spacing)
    rounding = 1000 * torch.finfo(dtype).eps + source * torch.finfo(torch.float64).eps
    for geometry, shape in [
        (FanBeam(angles, bins, source, source / 2, spacing, 7.3), (99, 130)),
        (ConeBeam(angles[:3], (3 * bins, 3), 9 * source, 4 * source, spacing), (560, 4, 5)),
    ]:
        projector, plain = (
            Projector(geometry, shape),
            Sampled(Rays.of(geometry, shape, (1.0,) * len(shape)), torch.float64, torch.device("cpu")),
        )
        image, sinogram = torch.rand(1, *shape, dtype=dtype), torch.rand(1, *projector.sinogram_shape, dtype=dtype)
        for ours, expected in [
            (projector(image), plain.forward(image.double())),
            (projector.adjoint(sinogram), plain.adjoint(sinogram.double())),
        ]:
            assert (ours - expected).abs().max() <= rounding * expected.max()


@pytest.mark.parametrize(
    ("geometry", "shape"),
    [
        (ParallelBeam(ANGLES, 400), (1, 300, 290)),
        (FanBeam(ANGLES, 200, 300, 50), (1, 130, 150)),
        (ParallelBeam(ANGLES, 60), (21, 40, 41)),
        (ConeBeam(ANGLES, (40, 50), 90, 20), (2, 30, 33, 35)),
        (ConeBeam(ANGLES, (70, 40), 30, 0), (1, 30, 33, 35)),
    ],
)
def test_results_do_not_depend_on_the_number_of_threads(geometry, shape):
    if kernel.load_library() is None:
        pytest.skip("the compiled kernel is not built")
    projector, image = Projector(geometry, shape[1:]), torch.rand(shape)
    results = []
    for threads in (1, 3):
        with using_threads(threads):
            results.append(projector.adjoint(projector(image)))
    assert torch.equal(*results)


def test_strategy_follows_the_kernel_and_the_memory(strategy):
    projector = Projector(ParallelBeam(ANGLES, 8), (8, 8))
    projector(torch.ones(8, 8))
    (plan,) = projector._map.plans.values()
    assert type(plan).__name__.lower() == strategy


def test_each_item_has_its_own_angles(device):
    angles = np.stack([ANGLES, ANGLES + 10, -ANGLES])
    projector = Projector(FanBeam(angles, 12, 30, 10), (8, 9))
    images = torch.rand(3, 2, 8, 9, device=device)
    sinograms = projector(images)
    assert (projector.batch_size, projector.sinogram_shape, projector.coarsen((4, 4)).batch_size) == (3, (7, 12), 3)
    torch.testing.assert_close(Projector(projector.geometry.to_vectors(), (8, 9))(images), sinograms)
    for item in range(3):
        alone = Projector(FanBeam(angles[item], 12, 30, 10), (8, 9))
        assert projector.select(item).geometry == alone.geometry
        torch.testing.assert_close(sinograms[item], alone(images[item]))
        torch.testing.assert_close(projector.adjoint(sinograms)[item], alone.adjoint(sinograms[item]))
    with pytest.raises(ValueError, match="select"):
        projector(images[0, 0])


@pytest.mark.parametrize("as_vectors", [False, True])
@pytest.mark.parametrize(
    ("geometry", "shape", "coarse_shape", "bins"),
    [
        (ParallelBeam(ANGLES, 97, 1.0, 2.5), (61, 80), (31, 40), (49,)),
        (ParallelBeam(ANGLES, 20, 5.0), (61, 80), (31, 40), (20,)),
        (FanBeam(ANGLES, 320, 200, 200, 0.5, -3.0), (64, 80), (32, 40), (40,)),
        (ParallelBeam(ANGLES, (40, 60)), (40, 44, 48), (20, 22, 24), (20, 30)),
        (ConeBeam(ANGLES, (60, 64), 100, 50, 1.5, (2, -1)), (40, 44, 48), (20, 22, 24), (30, 32)),
    ],
)
def test_coarse_projector_fits_the_averaged_data(device, geometry, shape, coarse_shape, bins, as_vectors):
    axes = coordinates(shape, [1] * len(shape))
    image = torch.tensor(np.exp(-sum((x - 3) ** 2 for x in axes) / (min(shape) / 4) ** 2), device=device)
    fine = Projector(geometry.to_vectors() if as_vectors else geometry, shape)
    coarse = fine.coarsen(coarse_shape)
    assert coarse.sinogram_shape == (7, *bins)
    assert error(coarse(resize(image, coarse_shape)), resize(fine(image), coarse.sinogram_shape)) < 0.015


@pytest.mark.parametrize(
    ("method", "shape", "message"),
    [
        ("adjoint", (12, 7), "transposed"),
        ("adjoint", (6, 12), "6 views for 7 angles"),
        ("adjoint", (7, 13), "detector_shape"),
        ("forward", (9, 8), "transposed"),
        ("forward", (72,), r"needs \(8, 9\)"),
    ],
)
def test_wrong_shapes_are_explained(method, shape, message):
    with pytest.raises(ValueError, match=message):
        getattr(Projector(ParallelBeam(ANGLES, 12), (8, 9)), method)(torch.ones(shape))


def test_other_kinds_of_input(device, strategy):
    projector = Projector(ParallelBeam(ANGLES, 12), (8, 9))
    image = torch.randint(9, (8, 9), device=device)
    expected = projector(image.float())
    torch.testing.assert_close(projector(image), expected)
    torch.testing.assert_close(projector(image.half()), expected.half())
    torch.testing.assert_close(projector(image.float().T.contiguous().T.expand(2, 1, 8, 9))[1, 0], expected)
    torch.testing.assert_close(projector(image.flip(0).cpu().numpy().astype(">f4")[::-1]), expected.cpu())
    assert projector(torch.ones(0, 8, 9, device=device)).shape == (0, 7, 12)
    with pytest.raises(ValueError, match="real"):
        projector(image * 1j)


def test_identity(device):
    image = torch.rand(3, 4, device=device)
    assert torch.equal(Identity().coarsen((3, 4)).adjoint(Identity()(image)), image)
