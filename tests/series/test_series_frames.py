from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import lddmm_torch as lt
from lddmm_torch.motion.shared import SharedMotion


def linear_series(series, generator, pixel_size=(2.0, 1.0)):
    """Frames at the times 0 and 4, with the maps exp(0) and exp(generator)."""
    affine = torch.tensor([[[*row, 0.0] for row in generator]])
    modes = lt.Deformation(lt.Grid.of_image((48, 48), pixel_size), torch.zeros(1, 1, 2, 4, 4), affine, 0.25, 2, (8, 8))
    return replace(series, times=(0.0, 4.0), motion=SharedMotion(modes, torch.tensor([[0.0], [1.0]])))


@pytest.mark.parametrize("generator", [[[-0.5, 0.2], [0.0, 0.1]], [[0.0, -1.0], [1.0, 0.0]]])
def test_strain_between_frames_is_that_of_the_linear_map(solved, generator):
    frame, gradient = linear_series(solved[0], generator).at(3), expm(0.75 * np.array(generator))
    wanted = (gradient.T @ gradient - np.eye(2)) / 2
    assert np.abs(frame.strain().numpy() - wanted[..., None, None]).max() < 1e-3
    assert frame.volume_change().numpy() == pytest.approx(np.linalg.det(gradient) - 1, abs=1e-3)


def test_the_measured_strain_of_a_compression_to_half(solved):
    assert float(solved[0][-1].strain()[0, 0, 18:30, 20:28].mean()) == pytest.approx((0.5**2 - 1) / 2, abs=0.02)


def test_tracks_at_times_in_between(solved, squeezed):
    middle = solved[0].tracks(squeezed.points, [2.5])[0].numpy()
    assert np.abs(middle - squeezed.tracks[2:4].mean(0)).mean() < 0.1


def test_frames_outside_the_series(solved):
    with pytest.raises(IndexError, match="no frame 8"):
        solved[0][8]
    with pytest.raises(ValueError, match="runs from 0 to 7"):
        solved[0].at(7.5)


def test_saving(solved, tmp_path):
    series = solved[0]
    series.save(tmp_path / "series.npz")
    loaded = lt.Series.load(tmp_path / "series.npz")
    assert torch.equal(loaded.at(1.5).image, series.at(1.5).image)
    assert (loaded.misfits, loaded.history, loaded.status) == (series.misfits, series.history, series.status)
    with pytest.raises(ValueError, match=r"Series\.load"):
        lt.Result.load(tmp_path / "series.npz")


def projector(angles, bins=60, shape=(48, 48)):
    return lt.Projector(lt.ParallelBeam(angles, bins), shape)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"projector": projector(np.tile([0, 60, 120], (7, 1)))}, "angles for 7 frames, but there are 8"),
        ({"projector": projector([0, 90])}, "3 views"),
        ({"projector": projector([0, 60, 120], shape=(32, 32))}, "template is"),
        ({"projector": [projector([0, 60, 120])] * 3}, "3 projectors for 8 frames"),
        ({"projector": lt.Identity()}, "must be an lt.Projector"),
        ({"sinograms": np.ones((8, 60))}, "reconstruct_scan"),
        ({"sinograms": []}, "one frame at least"),
        ({"sinograms": np.zeros((8, 3, 60))}, "Every frame is missing"),
        ({"template": np.zeros((48, 48))}, "empty"),
        ({"times": range(7)}, "there are 8 frames"),
        ({"times": [0, 1, 2, 2, 4, 5, 6, 7]}, "frame 3 is at 2"),
        ({"times": [np.nan] * 8}, "NaN"),
        ({"signal": [1, 2]}, "signal is"),
        ({"data_weights": np.ones((5, 3, 60))}, "data_weights has 5 frames"),
        ({"pde": "heat"}, "pde"),
    ],
)
def test_a_mismatch_is_named(squeezed, change, message):
    given = {"template": squeezed.template, "sinograms": squeezed.sinograms, "projector": squeezed.projector()}
    with pytest.raises(ValueError, match=message):
        lt.reconstruct_series(**(given | change))


def test_a_scan_is_cut_into_frames_at_their_mean_times(squeezed):
    views, scan = squeezed.sinograms[:2].reshape(6, -1)[:5].copy(), projector(squeezed.angles_deg[:2].ravel()[:5])
    with pytest.raises(ValueError, match="there are 5 views"):
        lt.reconstruct_scan(squeezed.template, views, scan, times=[0, 1], views_per_frame=3)
    views[0, 30] = np.nan
    with pytest.warns(UserWarning, match="1 measurements are NaN"):
        series = lt.reconstruct_scan(squeezed.template, views, scan, views_per_frame=3, data_weights=np.ones(60))
    assert series.times == (1.0, 3.5)
