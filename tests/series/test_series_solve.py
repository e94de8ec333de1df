from dataclasses import replace

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.datasets import moving_object


def solve(truth, **options):
    return lt.reconstruct_series(truth.template, truth.sinograms, truth.projector(), **options)


def subset(truth, frames):
    arrays = {name: getattr(truth, name)[frames] for name in ("sinograms", "angles_deg", "times", "targets", "tracks")}
    return replace(truth, **arrays)


def test_follows_a_compression_to_half(squeezed, solved, errors):
    series = solved[0]
    assert errors(series, squeezed).mean() < 0.15
    assert series.status == "converged" and min(series.min_jacobians) > 0 and not series.diagnose()
    assert np.corrcoef(series.coefficients[:, 0], squeezed.times)[0, 1] > 0.99
    found, unmoved = (
        np.linalg.norm(image - squeezed.targets[-1]) for image in (series[-1].image.numpy(), squeezed.template)
    )
    assert found < unmoved / 5


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_follows_a_quarter_turn_in_large_steps_wherever_the_template_lies(order, errors):
    truth = subset(moving_object("turn", size=32, frames=5, views=3), order)
    assert errors(solve(truth), truth).max() < 0.3


def test_a_sudden_jump_does_not_reach_earlier_frames(errors):
    wholes = (moving_object("squeeze", size=32, frames=24, views=2, seed=seed) for seed in range(3))
    truths = (subset(whole, [0, 1, 2, 3, 4, 15, 16, 17]) for whole in wholes)
    assert np.mean([errors(solve(truth), truth)[:5].max() for truth in truths]) < 0.1  # the jump is 2 pixels


def test_an_object_at_rest_stays():
    truth = moving_object(size=32, frames=5, views=2)
    still = truth.projector()(torch.from_numpy(truth.template).expand(5, -1, -1))
    for noise in (0, 0.03):
        series = solve(replace(truth, sinograms=lt.datasets.add_noise(still.numpy(), noise)))
        assert np.abs(series.tracks(truth.points).numpy() - truth.points).mean() < 0.05


def test_missing_and_unequal_views_at_uneven_times(errors):
    counts, worst = [3, 1, 2, 3, 0, 3, 2], []
    for seed in range(2):
        truth = subset(moving_object("turn", size=32, frames=12, views=3, seed=seed), [0, 1, 2, 5, 6, 7, 9])
        sinograms = [views[:count] if count else None for views, count in zip(truth.sinograms, counts, strict=True)]
        projectors = [
            lt.Projector(lt.ParallelBeam(angles[:count], 40), (32, 32)) if count else None
            for angles, count in zip(truth.angles_deg, counts, strict=True)
        ]
        listed = lt.reconstruct_series(truth.template, sinograms, projectors, truth.times)
        worst.append(errors(listed, truth).max())
    assert np.mean(worst) < 0.3
    assert np.isnan(listed.misfits[4]) and "frame 4" in listed.diagnose()[0]

    padded = np.where(np.arange(3)[:, None] < np.array(counts)[:, None, None], truth.sinograms, np.nan)
    marked = solve(replace(truth, sinograms=padded), times=truth.times)
    assert torch.allclose(marked.tracks(truth.points), listed.tracks(truth.points), atol=0.05)


def test_a_signal_bridges_frames_without_data(errors):
    order = [0, 3, 1, 2, 0, 3, 0, 1]
    truth = subset(moving_object("squeeze", size=32, frames=12, views=3), order)
    truth.sinograms[5] = np.nan
    assert errors(solve(truth, signal=order), truth)[5] < 0.2 < 0.5 < errors(solve(truth), truth)[5]


def test_mass_is_kept_by_the_continuity_equation(errors):
    truth = subset(moving_object("squeeze", size=32, frames=6, views=3), slice(4))
    series = solve(truth, pde="continuity")
    assert float(series[-1].image.sum()) == pytest.approx(truth.template.sum(), rel=1e-3)
    assert errors(series, truth).max() < 0.6


@pytest.mark.parametrize(("kernels", "dtype", "unit"), [("device", "f4", 1.0), ("", "f8", 1.0), ("", "f4", 1e-12)])
def test_other_paths_types_and_units(kernels, dtype, unit, monkeypatch, errors):
    truth = subset(moving_object("squeeze", size=24, frames=8, views=3), slice(3))
    if kernels:
        monkeypatch.setenv("LDDMM_KERNELS", kernels)
    with torch.inference_mode():
        series = solve(replace(truth, sinograms=truth.sinograms.astype(dtype) * unit))
    assert errors(series, truth).max() < 0.25 and series[0].image.numpy().dtype == dtype
    assert series.intensity_scales.numpy() / unit == pytest.approx(1, rel=0.05)


def test_a_checkpoint_resumes_to_the_same_series(squeezed, solved, tmp_path):
    series, checkpoints = solved
    checkpoints[0].save(tmp_path / "checkpoint.npz")
    resumed = solve(squeezed, initial=lt.SeriesCheckpoint.load(tmp_path / "checkpoint.npz"))
    assert (resumed.tracks(squeezed.points) - series.tracks(squeezed.points)).norm(dim=-1).mean() < 0.1
    with pytest.raises(ValueError, match="checkpoint is of 8 frames"):
        solve(subset(squeezed, slice(3)), initial=checkpoints[0])
    with pytest.raises(ValueError, match="another shape"):
        solve(moving_object(size=16, frames=8, ndim=3), initial=checkpoints[0])


def test_the_callback_stops_the_solve(squeezed):
    series = solve(subset(squeezed, slice(2)), callback=lambda progress: True)
    assert series.status == "interrupted" and len(series.history) == 1 and series[1].image.shape == (48, 48)


def test_a_live_series_follows_a_compression_to_half(errors):
    worst = []
    for seed in range(3):
        truth = moving_object("squeeze", size=48, frames=8, views=3, seed=seed)
        live = lt.LiveSeries(truth.template)
        for index, sinogram in enumerate(truth.sinograms):
            live.add(sinogram, truth.projector().select(index))
        worst.append(errors(live.series(), truth).max())
    assert np.mean(worst) < 0.35  # the motion is over 8 pixels


def test_a_live_series_survives_a_bad_frame(squeezed):
    live, projector = lt.LiveSeries(squeezed.template), squeezed.projector()
    for index, sinogram in enumerate(squeezed.sinograms[:2]):
        frame = live.add(sinogram, projector.select(index))
        with pytest.raises(ValueError, match="views"):
            live.add(sinogram[:2], projector.select(index))
    series = live.series()
    assert len(series) == 2 and torch.equal(frame.image, series[-1].image)
    with pytest.raises(ValueError, match="times must rise"):
        live.add(sinogram, projector.select(7), time=1)
    assert torch.allclose(live.add(sinogram * np.nan, projector.select(7)).image, frame.image, atol=1e-3)


def test_a_live_series_of_single_views_moves_as_its_start_did(errors):
    truth = moving_object("breathe", size=40, frames=14, views=3)
    later, live = subset(truth, slice(8, None)), lt.LiveSeries(truth.template, solve(subset(truth, slice(8))))
    for sinogram, angles in zip(later.sinograms, later.angles_deg, strict=True):
        live.add(sinogram[:1], lt.Projector(lt.ParallelBeam(angles[:1], 50), (40, 40)))
    series, moved = live.series(), np.linalg.norm(later.tracks - later.points, axis=-1).mean()
    assert series.times[0] == 8 and errors(series, later).mean() < moved / 4


def test_a_crack_is_refined_into_its_own_frames_only(tmp_path):
    truth = moving_object("crack", size=40, frames=7, views=6, noise=0.005)
    truth.sinograms[1] = np.nan
    solve(truth, refine=True).save(tmp_path / "series.npz")
    series, gap = lt.Series.load(tmp_path / "series.npz"), np.s_[10:15, 19:21]
    found, true = (
        np.array([float(image[gap].mean()) for image in images])
        for images in ([f.refined for f in series], truth.targets)
    )
    depth = true[3] - true[4]  # it opens between these frames
    assert np.abs(found - true)[:4].max() < depth / 6 and found[3] - found[4] > depth / 2


def test_a_level_that_is_too_large_is_left_out(squeezed, monkeypatch, errors):
    monkeypatch.setattr("lddmm_torch.solve.discretization.MOST_VOXELS", 24**2)
    truth = subset(squeezed, slice(3))
    series = solve(truth)
    assert series.history[-1].shape == (24, 24) and series[0].image.shape == (48, 48)
    assert errors(series, truth).max() < 0.4


def test_a_single_view_is_not_stretched_along_its_rays(errors):
    truth = moving_object("breathe", size=24, frames=10, views=1)
    assert errors(solve(truth), truth).max() < 0.45


def test_a_series_of_one_frame_is_a_single_solve(scan):
    template, sinogram, projector, _ = scan()
    single = lt.reconstruct(template, sinogram, projector, refine=True)
    frame = lt.reconstruct_series(template, sinogram[None], projector, refine=True)[0]
    torch.testing.assert_close(frame.image, single.image)
    torch.testing.assert_close(frame.refined, single.refined)
    torch.testing.assert_close(frame.sample_deformations(4).velocity, single.sample_deformations(4).velocity)


@pytest.mark.parametrize("live", [False, True])
def test_the_frames_error_bars_cover_their_tracks(live):
    sample = lt.datasets.moving_object("breathe", 48, 5, 3)
    if live:
        following, projector = lt.LiveSeries(sample.template), sample.projector()
        frames = [following.add(views, projector.select(k)) for k, views in enumerate(sample.sinograms)]
    else:
        frames = list(lt.reconstruct_series(sample.template, sample.sinograms, sample.projector()))
    errors = torch.stack([f.deformation.points_to_result(sample.points) for f in frames]) - torch.tensor(sample.tracks)
    spreads = torch.stack([f.sample_deformations().points_to_result(sample.points).std(0) for f in frames])
    assert (errors.abs() < 1.645 * spreads).float().mean() > 0.7
    assert spreads.mean() < 5 * errors.abs().mean()
    assert frames[-1].uncertainty(4).shape == sample.template.shape


def test_a_long_series_follows_the_frames_between_its_keys(monkeypatch, errors):
    monkeypatch.setattr("lddmm_torch.solve.key_frames.KEY_FRAMES", 4)
    truth = moving_object("squeeze", size=24, frames=14, views=3)
    truth.sinograms[6] = np.nan
    series = solve(truth, refine=True)
    assert errors(series, truth).max() < np.linalg.norm(truth.tracks[-1] - truth.points, axis=-1).mean() / 5
    assert [line.name for line in series.diagnose()] == ["missing_frames"] and series[5].refined.shape == (24, 24)
    spreads = np.stack([frame.sample_deformations().points_to_result(truth.points).std(0) for frame in series])
    assert (np.abs(series.tracks(truth.points).numpy() - truth.tracks) < 1.645 * spreads).mean() > 0.8
    assert spreads[5].mean() < spreads[6].mean()
