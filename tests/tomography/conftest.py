import pytest

from lddmm_torch.tomography import kernel


@pytest.fixture(params=["kernel", "matrix", "sampled"])
def strategy(request, monkeypatch):
    """Make projectors take each strategy in turn, by turning off the compiled kernel and then the memory."""
    if request.param == "kernel":
        monkeypatch.delenv("LDDMM_KERNELS", raising=False)
        if kernel.load_library() is None:
            pytest.skip("the compiled kernel is not built")
    else:
        monkeypatch.setenv("LDDMM_KERNELS", "device")
        monkeypatch.setattr(
            "lddmm_torch.tomography.strategy.available_memory",
            lambda device: 1 << 40 if request.param == "matrix" else 0,
        )
    return request.param
