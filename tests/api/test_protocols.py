"""A term, a prior and a noise model of the user's."""

import pytest
import torch

import lddmm_torch as lt

ALONE = lt.Corrections.only()


class Gains(lt.Term):
    name, acts_on, shape = "gains", "views", (1, 8, 1)

    def at(self, array):
        return lambda values: 0.01 * values * array[:, None]


class NoRows(lt.Prior):
    def penalty(self, values, at):
        return 1e5 * values[:, :, 0].square().flatten(1).sum(1)


class ByView(lt.Noise):
    def spectra(self, detector, like):
        return torch.eye(detector.views).to(like).repeat_interleave(detector.bins[0], 1)


def test_a_term_takes_up_what_motion_would_imitate(scan, gain):
    template, sinogram, projector, target = scan()
    views = sinogram * torch.linspace(0.9, 1.1, 8).to(sinogram)[:, None]
    without, result = (lt.reconstruct(template, views, projector, corrections=ALONE, terms=t) for t in ([], [Gains()]))
    sound = lt.reconstruct(template, sinogram, projector, corrections=ALONE)
    assert gain(result.image, sound.image, target) > -0.5 > 1 + gain(without.image, sound.image, target)


@pytest.mark.parametrize("weight", ["auto", 100])
def test_a_prior_holds_what_it_penalizes(weight, scan):
    velocity = lt.reconstruct(*scan()[:3], weight=weight, prior=NoRows()).velocity
    assert velocity[:, 0].norm() < 0.1 * velocity[:, 1].norm()


def test_a_noise_model_learns_which_views_are_noisy(scan, gain):
    template, sinogram, projector, target = scan(noise=0.002)
    draws = sinogram.repeat(4, 1, 1)
    draws[:, ::2] += 0.2 * sinogram.std() * torch.randn_like(draws[:, ::2])
    white, own = (lt.reconstruct(template, draws, projector, corrections=ALONE, noise=n) for n in (None, ByView()))
    assert gain(own.image, white.image, target) > 1


@pytest.mark.parametrize(
    "wrong", [{"terms": Gains()}, {"terms": [Gains()] * 2}, {"prior": 1}, {"noise": "t"}, {"refine": "yes"}]
)
def test_an_argument_of_the_wrong_kind_is_refused(wrong, scan):
    with pytest.raises(ValueError, match=r"term|prior|noise|refine"):
        lt.reconstruct(*scan()[:3], **wrong)


def test_any_operator_gets_the_corrections_of_a_projector(scan):
    template, sinogram, projector, _ = scan()
    sinogram[3, 22] = 3 * sinogram.max()
    result = lt.reconstruct(template, sinogram, lambda image: projector(image))
    assert "outliers" in [finding.name for finding in result.findings]
    assert result.trust() < 1
