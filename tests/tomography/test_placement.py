import pickle

import numpy as np
import pytest
import torch

from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector

ANGLES = [[0, 35, 100, 250], [10, 90, 170, 300]]
SCANS = {
    "parallel": (ParallelBeam(ANGLES, 30), (9, 12), (1.0, 0.75)),
    "fan": (FanBeam(ANGLES, 30, 40, 20, 1.5), (9, 12), (1.0, 0.75)),
    "slices": (ParallelBeam(ANGLES, (12, 30)), (6, 9, 12), (1.5, 1.0, 0.75)),
    "cone": (ConeBeam(ANGLES, (12, 30), 40, 20, 1.5), (6, 9, 12), (1.5, 1.0, 0.75)),
    "vectors": (ConeBeam(ANGLES, (12, 30), 40, 20, 1.5).to_vectors(), (6, 9, 12), (1.5, 1.0, 0.75)),
}


@pytest.mark.parametrize("name", SCANS)
def test_an_isocenter_is_the_center_of_a_padded_image(name, strategy):
    geometry, shape, pixel_size = SCANS[name]
    before, after = np.array([3, 0, 5])[-len(shape) :], np.array([0, 4, 2])[-len(shape) :]
    image = torch.rand(2, *shape, dtype=torch.float64)
    padded = torch.tensor(np.pad(image.cpu(), [(0, 0), *zip(before, after, strict=True)]))
    placed = Projector(geometry, shape, pixel_size, isocenter=(after - before) / 2 * pixel_size)
    torch.testing.assert_close(placed(image), Projector(geometry, padded.shape[1:], pixel_size)(padded))
    assert placed._padded(before, after).isocenter == (0,) * len(shape)


@pytest.mark.parametrize("name", SCANS)
def test_derived_projectors_keep_the_isocenter(name):
    isocenter = (1.0, -2.0, 0.5)[: len(SCANS[name][1])]
    projector = Projector(*SCANS[name], isocenter=isocenter)
    for other in projector.select(1), projector.coarsen([4] * len(isocenter)), pickle.loads(pickle.dumps(projector)):
        assert other.isocenter == isocenter
        assert f"isocenter={isocenter}" in repr(other)
    image = torch.rand(2, *projector.image_shape)
    for views in [3, 0], slice(1, 3), torch.tensor([True, False, False, True]):
        torch.testing.assert_close(projector._take_views(views)(image), projector(image)[:, views])
        torch.testing.assert_close(projector.select(1)._take_views(views)(image[1]), projector(image)[1, views])


def test_bad_isocenters_are_named():
    with pytest.raises(ValueError, match="isocenter must be 2 numbers"):
        Projector(*SCANS["fan"], isocenter=(1, 2, 3))
    with pytest.raises(ValueError, match="isocenter must be finite"):
        Projector(*SCANS["fan"], isocenter=(1, float("nan")))
    Projector(FanBeam([0], 8, 40, 20), (8, 8), isocenter=(40, 0))
    with pytest.raises(ValueError, match="source lies inside"):
        Projector(FanBeam([0], 8, 40, 20), (8, 8), isocenter=(-40, 0))
