import numpy as np
import pytest

from lddmm_torch.datasets import random_pair


@pytest.mark.parametrize("shape", [(64, 64), (45, 70), (300, 211), (24, 31, 40)])
@pytest.mark.parametrize("seed", range(4))
def test_object_lies_inside_the_field_and_is_deformed(shape, seed):
    template, target = random_pair(shape, seed)
    for image in template, target:
        assert (image.shape, image.dtype) == (shape, np.float32)
        assert image.min() == 0
        assert 0.9 < image.max() <= 1
        assert not any(image.take([0, -1], axis).any() for axis in range(len(shape)))
    assert 0.1 < np.linalg.norm(template - target) / np.linalg.norm(target) < 0.8


@pytest.mark.parametrize(("size", "ndim"), [(128, 2), (32, 3)])
def test_every_resolution_shows_the_same_pair(size, ndim):
    for coarse, fine in zip(random_pair((size,) * ndim, 5), random_pair((2 * size,) * ndim, 5), strict=True):
        blocks = fine.reshape((size, 2) * ndim).mean(axis=tuple(range(1, 2 * ndim, 2)))
        assert np.linalg.norm(coarse - blocks) < 0.08 * np.linalg.norm(blocks)


def test_seed_chooses_the_object_and_displacement_moves_only_the_target():
    template, target = random_pair((32, 32), 1, displacement=0)
    np.testing.assert_array_equal(template, target)
    np.testing.assert_array_equal(template, random_pair((32, 32), 1, displacement=0.1)[0])
    assert not np.array_equal(template, random_pair((32, 32), 2)[0])


@pytest.mark.parametrize("arguments", [(32,), ((32,),), ((0, 8),), ((8, 8), 0, 5)])
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match=r"shape must be|fraction of the field"):
        random_pair(*arguments)
