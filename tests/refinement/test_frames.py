import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.refinement import moving, refine_series, series
from lddmm_torch.refinement.segments import segments

FRAMES, EVENT = 8, 5


def turned(shape, degrees):
    ndim = len(shape)
    affine = torch.zeros(ndim, ndim + 1)
    affine[-1, -3], affine[-2, -2] = math.radians(degrees), -math.radians(degrees)
    return lt.Deformation(lt.Grid.of_image(shape), torch.zeros(1, ndim, *[3] * ndim), affine, 0.25, 1, (8,) * ndim)


def sudden_spot(turn, shape=(32, 32)):
    """A turning object in which a spot appears at once. Frames have two or three views, and one has none."""
    template = torch.tensor(lt.datasets.random_pair(shape, seed=1)[0])
    spot = torch.zeros(shape)
    spot[10:15, 16:21] = 1
    deformations = [turned(shape, turn * frame) for frame in range(FRAMES)]
    targets = [each.warp_image(template + spot * (frame >= EVENT)) for frame, each in enumerate(deformations)]
    angles = [111.2 * frame + np.arange(2 + frame % 2) * 60 for frame in range(FRAMES)]
    projectors = [lt.Projector(lt.ParallelBeam(each, 48), shape) for each in angles]
    sinograms = [2 * projector(target) for projector, target in zip(projectors, targets, strict=True)]
    sinograms = [each + 0.05 * torch.randn_like(each) for each in sinograms]
    weights = [torch.zeros_like(sinograms[2]) if frame == 2 else None for frame in range(FRAMES)]
    return template, deformations, (sinograms, projectors, weights, range(FRAMES), torch.full([FRAMES], 2.0)), targets


def errors(changes, template, deformations, targets):
    """Of each frame, as a share of the spot."""
    images = [changes.apply(each.warp_image(template), each, frame) for frame, each in enumerate(deformations)]
    return [float((image - target).norm()) / 5 for image, target in zip(images, targets, strict=True)]


@pytest.mark.parametrize("long", [False, True])
def test_a_sudden_change_is_found_under_large_motion_and_not_smeared_back(long, monkeypatch):
    if long:
        monkeypatch.setattr(series, "SEGMENT_VOXELS", 3 * 32**2)
        monkeypatch.setattr(moving, "STORED_VOXELS", 0)
    template, deformations, views, targets = sudden_spot(turn=12)
    changes = refine_series(template, deformations, *views)
    each = errors(changes, template, deformations, targets)
    assert len(changes.fields[0]) == (3 if long else FRAMES)
    assert max(each[:EVENT]) < 0.1
    assert max(each[EVENT:]) < 0.4


def test_motion_that_the_views_do_not_bear_out_is_dropped():
    template, _, views, targets = sudden_spot(turn=0)
    wrong = [turned(template.shape, 8 * (-1) ** frame) for frame in range(FRAMES)]
    changes = refine_series(template, wrong, *views)
    assert max(errors(changes, template, wrong, targets)) < 0.4
    between = [replace(changes, signed=True).apply(template, wrong[0], position) for position in (4, 4.25, 5)]
    torch.testing.assert_close(between[1], between[0].lerp(between[2], 0.25))


@pytest.mark.parametrize("shape", [(9, 12), (5, 9, 12)])
def test_the_moving_views_have_an_exact_transpose_and_follow_the_deformation(shape):
    projectors = [lt.Projector(lt.ParallelBeam(angles, (*shape[:-2], 16)), shape) for angles in ([0], [30, 80])]
    deformations = [turned(shape, 20), turned(shape, -35)]
    views, images = moving.MovingViews(deformations, projectors, (0, 0)), torch.rand(2, 1, *shape)
    data = torch.rand_like(views.forward(images))
    torch.testing.assert_close((views.forward(images) * data).sum(), (views.backward(data, images) * images).sum())
    ramp = torch.arange(12.0).expand(shape)
    carried = moving.carry(ramp[None], moving.sampling_grid(deformations[0], shape))[0]
    torch.testing.assert_close(carried[..., 3:6, 4:8], (ramp + deformations[0].displacement()[-1])[..., 3:6, 4:8])


def test_runs_of_frames_end_at_a_jump_and_are_otherwise_even():
    runs = segments([1.0] * 10 + [math.nan] + [1.0] * 26 + [3.0] * 43, 4)
    assert 37 in [run.start for run in runs]
    assert [run.stop - run.start for run in runs] == pytest.approx([20] * 4, abs=2)
