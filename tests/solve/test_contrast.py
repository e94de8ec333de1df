"""A change of contrast that a large deformation could imitate."""

import numpy as np
import pytest
from scipy import ndimage

import lddmm_torch as lt
from benchmark import real_cases

SHIFT, BRIGHT = 0.06, 0.65


def head(shift, tissue, ventricles):
    y, x = np.mgrid[-1:1:64j, -1:1:64j] - np.reshape([0, shift], (2, 1, 1))
    outline, inside = (x / 0.6) ** 2 + (y / 0.8) ** 2 < 1, ((abs(x) - 0.18) / 0.09) ** 2 + (y / 0.35) ** 2 < 1
    return ndimage.gaussian_filter(np.where(inside, ventricles, tissue * outline), 0.7).astype("f4")


TEMPLATE, MOVED, INVERTED = head(0, 0.3, 1), head(SHIFT, 0.3, 1), head(SHIFT, 1, 0.3)


def is_mapped(result):
    return any(finding.name == "intensity" for finding in result.findings)


def scanned(target, views=12):
    return real_cases.scanned(TEMPLATE, target, (views, 180, 0.01))


@pytest.mark.parametrize("views", [5, 12])
def test_bright_parts_that_turn_dark_are_not_squeezed_away(views):
    result = real_cases.solve(scanned(INVERTED, views))
    assert is_mapped(result)
    assert (result.image > BRIGHT).sum() / (TEMPLATE > BRIGHT).sum() == pytest.approx(1, abs=0.1)
    assert real_cases.psnr(result.image, scanned(MOVED)) > 30


def test_the_right_motion_scores_under_an_imitation_against_another_contrast():
    case = scanned(INVERTED)
    imitation = real_cases.solve(case, 30)
    assert (imitation.image > BRIGHT).sum() < 0.5 * (TEMPLATE > BRIGHT).sum()
    assert real_cases.psnr(imitation.image, case) > real_cases.psnr(MOVED, case) + 3


def test_only_the_item_in_another_contrast_is_mapped():
    cases = scanned(MOVED), scanned(INVERTED)
    projector = lt.Projector(cases[0].geometry, TEMPLATE.shape)
    results = lt.reconstruct(TEMPLATE, np.stack([case.sinogram for case in cases]), projector)
    assert [is_mapped(result) for result in results] == [False, True]
    assert min(real_cases.psnr(result.image, cases[0]) for result in results) > 30
