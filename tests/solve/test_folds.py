"""Folds that only the cubics between the particles make, and those that a start brings."""

import math
from dataclasses import replace

import torch

import lddmm_torch as lt
from lddmm_torch.report.result import stack
from lddmm_torch.solve.folding import strains

SHAPE, CELLS = (64, 64), 48
PROJECTOR = lt.Projector(lt.ParallelBeam([15.0 * view for view in range(12)], 96), SHAPE)
TEMPLATE = torch.as_tensor(lt.datasets.random_pair(SHAPE)[0])


def push(particles, zoom):
    """A zoom, and then a strong push on the middle. The zoom changes where the particles of the forward map meet it."""
    offsets = torch.arange(CELLS) - (CELLS - 1) / 2
    velocity = torch.zeros(2, 2, CELLS, CELLS)
    velocity[:, 0] = 0.3 * torch.exp(-(offsets[:, None] ** 2 + offsets**2) / 50)
    grid = lt.Grid.of_image(SHAPE)
    return lt.Deformation(grid, velocity, math.log(zoom) * torch.eye(2, 3), 0.25, 2, (particles, particles))


def solve_from(answer):
    grids = lt.Discretization(velocity_cells=CELLS, particles=answer.particles[0], levels=1)
    sinogram, start = PROJECTOR(answer.warp_image(TEMPLATE)), lt.Checkpoint(0, answer, 1e-3, None, ())
    return lt.reconstruct(TEMPLATE, sinogram, PROJECTOR, weight=1e-3, initial=start, discretization=grids)


def test_a_map_that_folds_only_in_the_direction_that_was_not_solved_gets_more_particles():
    answer = push(particles=11, zoom=0.8)
    assert answer.jacobian_determinant().min() < 0 < answer.jacobian_determinant(inverse=True).min()
    result = solve_from(answer)
    assert result.status != "folded"
    assert result.min_jacobian == result.deformation.jacobian_determinant().min() > 0
    assert result.deformation.jacobian_determinant(inverse=True).min() > 0
    torch.testing.assert_close(result.image, result.deformation.warp_image(TEMPLATE))
    assert strains(result._solution.iterate())[0] < 30  # so the weight is not held up

    beside_a_whole_one = stack([solve_from(push(particles=11, zoom=1)), result])
    assert beside_a_whole_one.deformation.jacobian_determinant().min() > 0


def test_more_particles_do_not_hide_that_the_solved_map_folds():
    answer = push(particles=8, zoom=1)
    assert replace(answer, particles=(16, 16)).jacobian_determinant(inverse=True).min() > 0
    assert solve_from(answer).status == "folded"


def test_the_default_solve_unfolds_a_start_that_folds():
    wild = 0.1 * torch.randn(2, 2, 24, 24, generator=torch.Generator().manual_seed(0))
    start = replace(push(particles=32, zoom=1), velocity=wild)
    assert start.jacobian_determinant().min() < 0
    sinogram = lt.datasets.add_noise(PROJECTOR(TEMPLATE.roll(2, 0)).numpy(), 0.02)
    assert lt.reconstruct(TEMPLATE, sinogram, PROJECTOR, initial=wild).min_jacobian > 0
