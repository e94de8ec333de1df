import pytest
import torch

from lddmm_torch.tomography import check_adjoint, check_derivative


class Shift(torch.nn.Module):
    def __init__(self, back, scale):
        super().__init__()
        self.back, self.scale = back, scale

    def forward(self, image):
        return image.roll(1, -1)

    def adjoint(self, data):
        return self.scale * data.roll(self.back, -1)


def test_check_adjoint_tells_right_from_wrong_at_any_size(device):
    image, state = torch.empty(300, 300, dtype=torch.float64, device=device), torch.get_rng_state()
    assert check_adjoint(Shift(-1, 1), image) < 1e-13
    assert check_adjoint(Shift(-1, 2), image) == pytest.approx(0.5, rel=0.05)
    assert check_adjoint(Shift(1, 1), image) > 0.3
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(ValueError, match="no adjoint"):
        check_adjoint(torch.nn.Tanh(), image)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-3)])
def test_check_derivative_tells_right_from_wrong(device, dtype, tolerance):
    image = torch.rand(20, 20, dtype=dtype, device=device)
    with torch.inference_mode():
        assert check_derivative(lambda x: torch.exp(-x.mean(0)), image) < tolerance
    assert check_derivative(lambda x: x * x.detach(), image) > 0.1
    with pytest.raises(ValueError, match="no gradient"):
        check_derivative(torch.Tensor.detach, image)
