import pytest
import torch

from lddmm_torch.deformation import sampling


@pytest.mark.parametrize("outside", ["zeros", "border"])
@pytest.mark.parametrize("cells", [(3, 4), (2, 3, 4)])
def test_second_derivatives_need_no_help_from_pytorch(monkeypatch, device, cells, outside):
    monkeypatch.setattr(sampling, "HAS_DOUBLE_BACKWARD", False)
    array = torch.rand(2, len(cells), *cells, dtype=torch.float64, device=device, requires_grad=True)
    points = (2.4 * torch.rand(2, len(cells), 5, dtype=torch.float64, device=device) - 1.2).requires_grad_()

    def two_steps(array, points):
        """As in a flow, the later points depend on the array."""
        for _ in range(2):
            points = sampling.sample_linear(array, points, outside).add_(points)
        return points

    def energy(points):
        return two_steps(array, points).square().sum()

    options = {"fast_mode": True, "nondet_tol": 1e-12}
    assert torch.autograd.gradcheck(two_steps, (array, points), check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(two_steps, (array, points), **options)
    assert torch.autograd.gradgradcheck(lambda points: two_steps(array.detach(), points), points, **options)
    slow, fast = (torch.autograd.grad(energy(points), (array, points), create_graph=graph) for graph in (True, False))
    torch.testing.assert_close(slow, fast)
    hessian = torch.func.jacrev(torch.func.grad(energy))(points)
    torch.testing.assert_close(hessian, torch.autograd.functional.hessian(energy, points))
