"""Networks as priors, photon counts, and arguments of the wrong type."""

import pytest
import torch
from torch import nn
from torch.nn import functional

import lddmm_torch as lt


def test_a_network_prior_forbids_what_it_sees(scan):
    template, sinogram, projector, _ = scan()
    along_rows = nn.Conv2d(2, 1, 1, bias=False).to(template)
    along_rows.weight.data = template.new_tensor([1e3, 0]).view(1, 2, 1, 1)
    free, held = (
        lt.reconstruct(template, sinogram, projector, affine=False, prior=prior).velocity.square().mean((0, 2, 3))
        for prior in (None, lt.NetworkPrior(along_rows))
    )
    assert held[0] < 0.05 * free[0] and held[1] > 0.3 * free[1]


class Scaled(lt.Regularizer):
    def __init__(self, parameter):
        super().__init__()
        self.gain = parameter

    def spectrum(self, space, time):
        return super().spectrum(space, time) * self.gain.exp()


@pytest.mark.parametrize("kind", ["regularizer", "prior"])
def test_a_layer_learns_its_regularizer_and_its_prior(scan, kind):
    template, sinogram, projector, target = scan((16, 16), dtype=torch.float64)
    network = nn.Sequential(nn.Conv2d(2, 1, 1, bias=False), nn.Tanh()).to(template)
    network[0].weight.data.fill_(30)
    parameter = nn.Parameter(template.new_zeros(())) if kind == "regularizer" else network[0].weight
    part = Scaled(parameter) if kind == "regularizer" else lt.NetworkPrior(network)
    layer = lt.ReconstructionLayer(projector, affine=False, solver=lt.GaussNewton(tolerance=1e-10), **{kind: part})
    assert [each is parameter for each in layer.parameters()] == [True]

    def loss(change):
        with torch.no_grad():
            parameter.add_(change)
        return (layer(template, sinogram) - target).square().sum()

    loss(0).backward()
    with torch.no_grad():
        slope = (loss(0.05) - loss(-0.1)) / 0.1
    assert float(parameter.grad.sum()) == pytest.approx(float(slope), rel=0.15)


def test_a_denoiser_is_the_prior_of_the_refinement(scan, gain):
    def with_a_hole(_, target):
        target[12:18, 13:19] = 0
        return target

    template, sinogram, projector, target = scan(views=16, change=with_a_hole)

    def median(images):
        return functional.unfold(functional.pad(images, [1] * 4), 3).median(1)[0].view_as(images).lerp(images, 0.7)

    told, blind = (
        lt.reconstruct(template, sinogram, projector, refine=each) for each in (lambda x: x.lerp(target, 0.5), median)
    )
    assert gain(blind.refined, blind.image, target) > 2
    assert gain(told.refined, blind.refined, target) > 6
    with pytest.raises(ValueError):
        lt.reconstruct(template, sinogram, projector, refine=lambda images: images[..., 1:])


def test_counts_give_an_unbiased_image_from_a_few_photons(scan, gain):
    template, _, projector, target = scan(views=60)
    unit = 3 / projector(target).max()
    template, target = unit * template, unit * target
    counts = torch.poisson(20 * (-projector(target)).exp())
    assert (counts == 0).any()
    result = lt.reconstruct_counts(template, counts, 20, projector)
    plain = lt.reconstruct(template, (20 / counts.clamp(min=0.5)).log(), projector)
    assert gain(result.intensity_scale * result.image, plain.intensity_scale * plain.image, target) > 1
    assert float((result.intensity_scale * result.image).sum() / target.sum()) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("counts", "flat"), [(-1, 10), (1, 0), (1, float("nan")), (1, [1, 2, 3])])
def test_impossible_counts_are_refused(scan, counts, flat):
    template, sinogram, projector, _ = scan()
    with pytest.raises(ValueError):
        lt.reconstruct_counts(template, torch.full_like(sinogram, counts), flat, projector)


SINGLE = "pde distance regularizer weight solver discretization data_weights affine source refine corrections channels"
SERIES = "times refine signal data_weights pde corrections initial callback"


@pytest.mark.parametrize("wrong", ["yes", object(), {"a": 1}], ids=["text", "object", "dict"])
def test_an_argument_of_the_wrong_type_is_refused(scan, wrong):
    template, sinogram, projector, _ = scan((16, 16))
    calls = [
        (lt.reconstruct, sinogram, name) for name in [*SINGLE.split(), "initial", "callback", "terms", "prior", "noise"]
    ]
    calls += [(lt.reconstruct_series, sinogram.expand(2, -1, -1), name) for name in SERIES.split()]
    passed = []
    for solve, views, name in calls:
        try:
            solve(template, views, projector, **{name: wrong})
            passed.append((solve.__name__, name))
        except (ValueError, TypeError):
            pass
        except Exception as error:
            passed.append((solve.__name__, name, error))
    assert not passed
