import warnings
from types import SimpleNamespace

import pytest
import torch

from lddmm_torch.kernels import FailedKernelWarning, choice, library, points
from lddmm_torch.tomography import kernel

TRITON_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"  # the CPU has Triton's interpreter


@pytest.fixture
def triton(monkeypatch):
    """The device on which the Triton kernels now run. A kernel that fails its check is an error."""
    pytest.importorskip("triton")
    monkeypatch.setenv("LDDMM_KERNELS", "triton")
    with warnings.catch_warnings():
        warnings.simplefilter("error", FailedKernelWarning)
        warnings.filterwarnings("ignore", category=RuntimeWarning)  # NumPy's, of the interpreter's idle lanes
        yield torch.empty(0, device=TRITON_DEVICE).device
    if choice.failures:
        choice.failures.clear()
        choice._passes.cache_clear()


@pytest.fixture(params=["compiled", "triton"])
def engine(request, monkeypatch):
    """Each kind of kernel in turn: its `device`, its `calls` so far, and `plainly(function)`, which runs without it."""
    calls, device = [], torch.device("cpu")

    def watch(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(name) or original(*a, **k))

    if request.param == "triton":
        device = request.getfixturevalue("triton")
        from lddmm_torch.kernels.gpu import flow, joseph, spline

        for module in flow, joseph, spline:
            watch(module, "launch")
    else:
        monkeypatch.delenv("LDDMM_KERNELS", raising=False)
        if library.load_library() is None:
            pytest.skip("the compiled kernels are not built")
        watch(points, "_run"), watch(kernel.Kernel, "_run"), watch(library.load_library(), "evaluate")

    def plainly(function):
        before = len(calls)
        with monkeypatch.context() as patch:
            patch.setenv("LDDMM_KERNELS", "off")
            found = function()
        assert len(calls) == before
        return found

    return SimpleNamespace(device=device, calls=calls, plainly=plainly)
