"""The rule that sets the variances, and the algebra under it, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import optimize

import lddmm_torch as lt
from lddmm_torch.model.noise import Detector, ScannerNoise
from lddmm_torch.model.variances import Variances
from lddmm_torch.optim.block_cg import block_cg
from lddmm_torch.optim.recycling import Recycler
from lddmm_torch.solve.evidence import log_evidence, updated_variances
from lddmm_torch.solve.posterior import sample_flows
from lddmm_torch.solve.solution import variances_of


def test_the_update_ends_at_the_most_likely_levels():
    spectra = torch.stack([torch.ones(4000), 1 / (1 + (torch.arange(4000) / 300) ** 2)]).double()
    values = torch.randn(4000).double() * (torch.tensor([0.5, 40.0]).double() @ spectra).sqrt()

    def cost(logarithms):
        total = np.exp(logarithms) @ spectra.numpy()
        return (np.log(total) + values.numpy() ** 2 / total).sum()

    variances = Variances(spectra, torch.ones(1, 2).double())
    for _ in range(30):
        squares = torch.stack([values.square() / variances.total[0], torch.ones_like(values)])
        variances = variances.updated(squares[None], torch.ones(1, 1))
    np.testing.assert_allclose(variances.levels[0], np.exp(optimize.minimize(cost, [0, 0]).x), rtol=1e-3)


@pytest.mark.parametrize("recycles", [False, True])
def test_block_cg_solves_the_chosen_items(recycles, device):
    factors, rhs = torch.randn(2, 12, 40).double().to(device), torch.randn(2, 3, 40).double().to(device)
    matrices, ones = factors.mT @ factors + torch.eye(40, device=device), torch.ones_like(rhs[:, 0])
    x, steps = block_cg(lambda s: s @ matrices, rhs, ones, 50, [1e-20] * 2, [1], Recycler(ones) if recycles else None)
    torch.testing.assert_close(x[1], torch.linalg.solve(matrices[1], rhs[1].T).T)
    assert (steps[0], x[0].any()) == (0, False)


def test_block_cg_holds_in_single_precision_where_the_data_far_outweigh_the_prior():
    factors, rhs = torch.randn(30, 500) * torch.logspace(2.7, -1.5, 30)[:, None], torch.randn(1, 2, 30)
    rhs, exact = rhs @ factors, factors.double()
    x = block_cg(lambda s: s + s @ factors.T @ factors, rhs, torch.ones(1, 500), 24, [0])[0][0].double()
    matrix = exact.T @ exact + torch.eye(500)
    best = torch.linalg.solve(matrix, rhs[0].T.double()).T
    assert ((x - best) @ matrix * (x - best)).sum() < 1e-3 * (best @ matrix * best).sum()


@pytest.mark.parametrize("bins", [(40,), (12, 20)])
def test_the_noise_filter_has_its_transpose_and_its_determinant(bins, device):
    residual = torch.randn(1, 2 * int(np.prod(bins)), dtype=torch.float64, device=device)
    noise = ScannerNoise().on_level(Detector(2, bins, bins, residual.new_zeros(1, 1)), residual)
    identity = torch.eye(residual.shape[1]).to(residual)[None]
    matrix = noise.whiten(identity)[0]
    torch.testing.assert_close(noise.whiten(identity, transpose=True)[0], matrix.T)
    torch.testing.assert_close(noise.log_determinant()[0], -2 * matrix.slogdet()[1])


@pytest.fixture
def dense(scan):
    """A small solution, its iterate, and its Gauss–Newton matrix in standard deviations of the prior."""
    solution = lt.reconstruct(*scan((16, 16), 4, dtype=torch.float64)[:3], noise=lt.Noise())._solution
    iterate = solution.iterate()
    identity, deviations = torch.eye(iterate.residual.shape[1]).to(iterate.point), iterate.penalty.precision[0].rsqrt()
    rows = iterate.jacobian().transpose(identity[None])[0] * deviations
    return solution, iterate, rows.T @ rows + torch.eye(len(deviations)).to(rows)


def test_the_evidence_is_that_of_the_dense_gaussian(dense):
    _, iterate, matrix = dense
    volume = matrix.logdet() + iterate.problem.misfit.noise.log_determinant()[0]
    assert log_evidence(iterate)[0] == pytest.approx(-iterate.values[0] - float(volume) / 2, abs=0.01)


def test_the_samples_have_the_posteriors_variances(dense, monkeypatch):
    monkeypatch.setattr("lddmm_torch.solve.posterior.BLUR", 1e-3)  # the dense matrix has none
    monkeypatch.setattr("lddmm_torch.solve.posterior.PILOTS", 128)
    solution, iterate, matrix = dense
    first = variances_of(iterate.problem.model, iterate.point, solution.state.levels)
    fits = (1 - torch.linalg.inv(matrix).diag()).clamp(min=0).sqrt()[None, None]
    one = torch.ones_like(first.levels[:, :1])
    total = updated_variances(first, iterate, fits, one, 8 * one, fixed_motion=False).total[0]
    samples = sample_flows(solution, 256, seed=0)
    matrix = matrix + (first.total[0] / total - 1).diag()
    expected = (torch.linalg.inv(matrix).diag() * first.total[0])[: samples.shape[1]]
    assert (samples.var(0) / expected).log().abs().quantile(0.99) < 0.35
