"""Second derivatives by differences, against those of autograd."""

from dataclasses import replace

import pytest
import torch

import lddmm_torch as lt
from lddmm_torch.solve.differenced import warp_by_differences


@pytest.mark.parametrize("pde", [lt.Transport(), lt.Continuity(2)], ids=["transport", "continuity"])
@pytest.mark.parametrize("shape", [(12, 10), (6, 7, 8)])
def test_a_gradient_is_differentiated_in_the_template_and_the_data_for_items_of_any_size(shape, pde, device):
    ndim, like = len(shape), {"dtype": torch.float64, "device": device}
    velocity, affine = 0.03 * torch.randn(2, 2, ndim, *[5] * ndim, **like), torch.zeros(2, ndim, ndim + 1, **like)
    deformation = lt.Deformation(lt.Grid.of_image(shape), velocity.requires_grad_(), affine, 0.25, 2, shape)
    deformation = replace(deformation, affine=0.03 * torch.randn_like(affine))
    template, data = (torch.rand(2, 1, *shape, **like).requires_grad_() for _ in range(2))
    direction = torch.randn_like(velocity) * velocity.new_tensor([1e-6, 1e3]).view(2, *[1] * (ndim + 2))

    def derivatives(image):
        (gradient,) = torch.autograd.grad((image - data).square().sum(), velocity, create_graph=True)
        return torch.stack(torch.autograd.grad(gradient, (template, data), direction), 1)

    ours = derivatives(warp_by_differences(deformation, template, pde))
    for own, exact in zip(ours, derivatives(deformation.warp_image(template, pde=pde)), strict=True):
        assert (own - exact).norm() < 1e-3 * exact.norm()
