import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import torch

from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector, VectorBeam, skimage_geometry


def test_geometries_are_immutable_values():
    angles = np.array([0.0, 30.0])
    geometry = ConeBeam(angles, [4, 5], np.float32(20), 10, detector_offset=np.array(0.5))
    angles[0] = 7
    assert geometry == ConeBeam(torch.tensor([0, 30]), (4, 5), 20, 10, (1, 1), (0, 0.5))
    assert len({geometry, pickle.loads(pickle.dumps(geometry)), dataclasses.replace(geometry)}) == 1
    assert dataclasses.replace(geometry, angles_deg=[[0, 10, 20]] * 2).sinogram_shape == (3, 4, 5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        geometry.source_distance = 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ParallelBeam([], 8), "views > 0"),
        (lambda: ParallelBeam([0, np.nan], 8), "finite"),
        (lambda: ParallelBeam([[0, 10], [20]], 8), "regular array"),
        (lambda: ParallelBeam(torch.zeros(2, requires_grad=True), 8), "detach"),
        (lambda: ParallelBeam([0], 7.5), "whole number"),
        (lambda: ParallelBeam([0], 0), "positive"),
        (lambda: ParallelBeam([0], 8, detector_spacing=0), "detector_spacing"),
        (lambda: ParallelBeam([0], 8, detector_offset=(1, 2)), "detector_offset"),
        (lambda: FanBeam([0], (8, 8), 10, 10), "FanBeam"),
        (lambda: ConeBeam([0], 8, 10, 10), "ConeBeam"),
        (lambda: FanBeam([0], 8, None, 10), "source_distance"),
        (lambda: FanBeam([0], 8, 10, -1), "from the rotation axis"),
        (lambda: VectorBeam(np.ones((3, 12)), 8), r"\(views, 6\)"),
        (lambda: VectorBeam([[1, 0, 0, 0, 1, 0]], 8, "parallel"), "along the detector"),
        (lambda: VectorBeam([[0, 1, 0, 0, 1, 0]], 8, "fan"), "'cone'"),
        (lambda: Projector(ParallelBeam([0], 8), (8, 8, 8)), "does not suit"),
        (lambda: Projector(ParallelBeam([0], 8), (8, 8), (1, 1, 1)), "pixel_size"),
        (lambda: Projector(ParallelBeam([0], 8), (8, 8), backend="odl"), "backend"),
        (lambda: Projector([0, 90], (8, 8)), "geometry must be"),
        (lambda: Projector(FanBeam([0], 8, 54, 9), (128, 128)), "same unit"),
    ],
)
def test_bad_arguments_get_one_line(build, message):
    with pytest.raises(ValueError, match=message) as caught:
        build()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("angles", "cause"),
    [
        (np.deg2rad([0, 15, 30]), "rad2deg"),
        (np.linspace(0, 2 * np.pi, 90, dtype=np.float32), "rad2deg"),
        (np.rad2deg(np.arange(180)), "leave out the conversion"),
        (np.rad2deg(np.linspace(0, 180, 8)), "leave out the conversion"),
    ],
)
def test_wrong_angle_unit_warns_once_at_the_caller(angles, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        Projector(ParallelBeam(angles, 8), (8, 8)).coarsen((4, 4))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("angles", [[0.3], [0, 1, 2, 3], np.linspace(-7.5, 7.5, 15), np.arange(50) * 137.508])
def test_plausible_degrees_do_not_warn(angles):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ParallelBeam(angles, 8)


def test_vectors_are_those_of_astra():
    astra = pytest.importorskip("astra")
    angles = np.array([0, 25.0, 200])
    fan = astra.geom_2vec(astra.create_proj_geom("fanflat", 1.5, 9, np.deg2rad(angles), 30, 20))
    np.testing.assert_allclose(FanBeam(angles, 9, 30, 20, 1.5).to_vectors().vectors, fan["Vectors"], atol=1e-12)
    # In 3D ASTRA's y runs with the rows, so its orbit is the mirror image of ours.
    cone = astra.geom_2vec(astra.create_proj_geom("cone", 1.5, 0.5, 7, 9, np.deg2rad(angles), 30, 20))
    ours = np.array(ConeBeam(angles, (7, 9), 30, 20, (0.5, 1.5)).to_vectors().vectors)
    np.testing.assert_allclose(ours * np.tile([1, -1, 1], 4), cone["Vectors"], atol=1e-12)


@pytest.mark.parametrize("circle", [True, False])
@pytest.mark.parametrize("shape", [(48, 48), (49, 49), (48, 57), (51, 48), (49, 54)])
def test_skimage_geometry(shape, circle):
    transform = pytest.importorskip("skimage.transform")
    rows, columns = np.indices(shape)
    image = np.maximum(0, 1 - ((rows - 20) ** 2 + (columns - 29) ** 2) / 12**2) ** 2
    angles = np.arange(0, 360, 27.0)
    expected = 0.2 * transform.radon(image, angles, circle=circle).T
    projected = Projector(skimage_geometry(angles, shape, circle, 0.2), shape, 0.2)(image).numpy()
    assert np.linalg.norm(projected - expected) < 0.005 * np.linalg.norm(expected)  # half a pixel off gives 0.05
