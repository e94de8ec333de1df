"""The forward model against the values of the authors' program."""

import numpy as np
import pytest
import torch

import lddmm_torch as lt


@pytest.fixture(params=[2, 3])
def oracle(request, shared_data, device):
    with np.load(shared_data / "oracles" / f"forward_model_{request.param}d.npz") as file:
        arrays = {name: torch.tensor(array, device=device) for name, array in file.items()}
    grid = lt.Grid.of_image(arrays["image"].shape)
    return arrays, grid, grid.padded(0.5, arrays["velocity"].shape[2:])


def assert_equal(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def test_points(oracle):
    arrays, grid, padded = oracle
    flow, centers = lt.Flow(padded, steps=5), grid.centers(arrays["image"])
    assert_equal(flow(arrays["velocity"], centers), arrays["points_forward"].flatten(1))
    assert_equal(flow(arrays["velocity"], centers, 1.0, 0.0), arrays["points_backward"].flatten(1))


def test_images(oracle):
    arrays, grid, _ = oracle
    inputs = arrays["image"], arrays["velocity"]
    assert_equal(lt.Warp(grid.shape, steps=5, padding=0.5)(*inputs), arrays["transported"])
    assert_equal(
        lt.Warp(grid.shape, lt.Continuity(subdivisions=1), steps=5, padding=0.5)(*inputs), arrays["pushed_forward"]
    )


def test_regularizers(oracle):
    arrays, _, padded = oracle

    def value(order, time_weight):
        return lt.Regularizer(order, time_weight, l2_weight=0)(arrays["velocity"], padded)

    assert_equal(value(1, 0), arrays["diffusion"])
    assert_equal(value(2, 0), arrays["curvature"])
    assert_equal(value(1, 1) - value(1, 0), arrays["temporal"])
