import numpy as np
import pytest
from skimage.draw import polygon2mask

from lddmm_torch.io.radiotherapy.regions import Region, fill, trace

SHAPE = (12, 30, 40)


def circle(plane, radius, center=(14.3, 20.6)):
    turn = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    return np.c_[np.full(200, plane), center[0] + radius * np.sin(turn), center[1] + radius * np.cos(turn)]


def filled(outlines, **options):
    region = fill(outlines, 0, SHAPE, **options)
    whole = np.zeros(SHAPE)
    whole[region.box] = region.coverage
    return whole


def test_a_tangled_polygon_agrees_with_scikit_image():
    corners = np.random.default_rng(0).uniform(-3, 42, (9, 2))
    fine = polygon2mask((600, 800), (corners + 0.5) * 20 - 0.5).reshape(30, 20, 40, 20).mean((1, 3))
    difference = np.abs(filled([np.insert(corners, 0, 4, 1)])[4] - fine)
    assert difference.max() < 0.15
    assert difference.mean() < 0.003


def test_holes_islands_and_keyholes():
    nested = filled([circle(3, 12), circle(3, 8)[::-1], circle(3, 3)])
    assert nested.sum() == pytest.approx(np.pi * (144 - 64 + 9), rel=3e-3)
    assert nested[3, 14, [21, 26, 31, 36]] == pytest.approx([1, 0, 1, 0])
    outer, inner = circle(3, 12), circle(3, 8)
    keyhole = np.concatenate([outer, outer[:1], inner[:1], inner[::-1]])
    np.testing.assert_allclose(filled([keyhole]), filled([outer, inner]), atol=1e-6)


@pytest.mark.parametrize(
    ("planes", "expected"),
    [
        ([3.01, 3.99, 5], {3: 1, 4: 1, 5: 1}),
        ([1, 2, 3, 8], {1: 1, 2: 1, 3: 1, 8: 1}),
        ([1, 4, 10], {1: 1, 4: 1, 10: 1}),
        ([2, 4, 6], {1: 0.5, 2: 1, 3: 1, 4: 1, 5: 1, 6: 1, 7: 0.5}),
        ([2.25, 2.75, 3.25], {2: 0.5, 3: 1}),
        ([2.75, 3.25], {3: 1}),
    ],
    ids=["rounded", "two parts", "three spots", "every second slice", "finer than the slices", "two fine planes"],
)
def test_each_plane_stands_for_its_slab(planes, expected):
    profile = filled([circle(plane, 5) for plane in planes])[:, 14, 20]
    assert profile == pytest.approx([expected.get(index, 0) for index in range(12)])


def test_planes_follow_the_slices_that_were_scanned():
    slices = np.array([0, 1, 2, 3, 5, 7, 9, 10, 11.0])
    profile = filled([circle(plane, 5) for plane in slices[2:6]], slices=slices)[:, 14, 20]
    assert profile == pytest.approx([0, 0, 1, 1, 1, 1, 1, 1, 0.5, 0, 0, 0])


def test_outlines_that_cross_unite_unless_their_type_says_otherwise():
    left, right = circle(3, 6, (14, 16)), circle(3, 6, (14, 22))
    lens = 36 * (2 * np.pi / 3 - np.sqrt(3) / 2)
    assert filled([left, right]).sum() == pytest.approx(72 * np.pi - lens, rel=5e-3)
    assert filled([left, right], is_xor=True).sum() == pytest.approx(72 * np.pi - 2 * lens, rel=5e-3)
    assert filled([left, left[::-1], circle(3, 2, (14, 12))]).sum() == pytest.approx(32 * np.pi, rel=5e-3)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_tracing_gives_the_outlines_back(axis):
    order = np.insert([1, 2], axis, 0)
    outlines, shape = [circle(5, radius)[:, order] for radius in (6, 11)], np.array(SHAPE)[order]
    traced = [line[:, np.argsort(order)] for line in trace(fill(outlines, axis, shape), axis)]
    for line, radius in zip(sorted(traced, key=len), (6, 11), strict=True):
        assert np.all(line[:, 0] == 5)
        assert np.abs(np.hypot(line[:, 1] - 14.3, line[:, 2] - 20.6) - radius).max() < 0.15


def test_thin_and_cut_structures_keep_an_outline():
    (speck,) = trace(fill([circle(2, 0.3, (7, 9))], 0, SHAPE), 0)
    assert speck.mean(0) == pytest.approx([2, 7, 9], abs=0.01)
    (rim,) = trace(Region((0, 0, 0), np.ones((1, 3, 4), np.float32)), 0)
    assert np.ptp(rim, axis=0).tolist() == [0, 3, 4]
    assert not filled([circle(20, 5)]).any()
    assert not filled([circle(2, 5, (-30, 4))]).any()
