import warnings

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lddmm_torch.kernels import MissingKernelWarning, choice, library
from lddmm_torch.report.kernels import describe_kernels
from lddmm_torch.tensors import using_threads
from lddmm_torch.tomography import (
    ConeBeam,
    FanBeam,
    ParallelBeam,
    Projector,
    check_adjoint,
    check_derivative,
    corrected_vectors,
    estimate_detector_offset,
    kernel,
)

CPU = torch.device("cpu")
SCANS = {
    "parallel": (lambda angles: ParallelBeam(angles, 50), (40, 33)),
    "fan": (lambda angles: FanBeam(angles, 50, 60, 20), (40, 33)),
    "slices": (lambda angles: ParallelBeam(angles, (7, 12), 0.8), (5, 8, 9)),
    "cone": (lambda angles: ConeBeam(angles, (7, 12), 30, 10), (5, 8, 9)),
    "steep cone": (lambda angles: ConeBeam(angles, (7, 12), 7, 0, (3, 1)), (5, 8, 9)),
}


def with_items(name, items, views=3):
    geometry, shape = SCANS[name]
    return Projector(geometry(np.random.default_rng(0).uniform(0, 360, (items, views))), shape)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes = [], set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view:
            self.names.append(function.overloadpacket.__name__)
        self.dtypes.update(leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor))
        return result


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize(("views", "axes"), [(1, ()), (3, (2, 2))])
def test_a_batch_is_its_items(name, views, axes, strategy):
    projector = with_items(name, 7, views)
    images = torch.rand(7, *axes, *projector.image_shape)
    with using_threads(2):
        sinograms = projector(images)
        backs = projector.adjoint(sinograms)
    for item in range(7):
        torch.testing.assert_close(sinograms[item], projector.select(item)(images[item]))
        torch.testing.assert_close(backs[item], projector.select(item).adjoint(sinograms[item]))
    torch.testing.assert_close(torch.func.vmap(projector)(torch.stack([images, -images]))[1], -sinograms)


@pytest.mark.parametrize("strategy", ["matrix", "sampled"], indirect=True)
@pytest.mark.parametrize("name", SCANS)
def test_launches_do_not_grow_with_the_items_and_none_is_float64_or_a_dense_product(name, strategy):
    """A GPU may round the factors of a dense product to ten bits, and Apple's has no float64."""
    launches = []
    for items in (2, 16):
        projector = with_items(name, items, views=8)
        images = torch.rand(items, *projector.image_shape)
        with Operations() as seen:
            plan = projector._map.plan(images.dtype, CPU)
            plan.adjoint(plan.forward(images))
        launches.append(len(seen.names))
        assert torch.float64 not in seen.dtypes
        assert (strategy == "matrix" and name == "slices") or not {"mm", "bmm", "addmm"} & set(seen.names)
    assert launches[0] == launches[1]


def test_checks_and_derivatives_make_no_float64(monkeypatch):
    monkeypatch.setenv("LDDMM_KERNELS", "device")
    geometry = ParallelBeam(range(0, 360, 30), 16)
    projector, image = Projector(geometry, (8, 8)), torch.rand(8, 8)
    with Operations() as seen:
        assert check_adjoint(projector, image) < 1e-5
        assert check_derivative(lambda x: projector(x).sin(), image) < 1e-2
        assert abs(estimate_detector_offset(projector(image), geometry)) < 0.1
        projector(image, corrected_vectors(geometry, torch.zeros(12, requires_grad=True))).sum().backward()
    assert torch.float64 not in seen.dtypes
    assert not {"mm", "bmm", "addmm"} & set(seen.names)


def test_a_projector_follows_the_variable_after_its_first_use(monkeypatch):
    monkeypatch.setattr("lddmm_torch.tomography.strategy.available_memory", lambda device: 0)
    projector, plans, results = with_items("cone", 2), {}, []
    for mode in "", "off", "device":
        monkeypatch.setenv("LDDMM_KERNELS", mode)
        results.append(projector.adjoint(projector(torch.ones(2, *projector.image_shape))))
        plans[mode] = projector._map.plan(torch.float32, CPU)
    torch.testing.assert_close(results[1:], results[:-1])
    assert isinstance(plans[""], kernel.Kernel) == (kernel.load_library() is not None)
    assert plans["off"].plans[0].samples_at_once < plans["device"].samples_at_once


@pytest.fixture
def no_kernels(monkeypatch):
    """As in a new process, on a machine where the build failed."""
    caches = kernel.load_library, library.load_library, library.open_build, choice.warn_of_missing_kernels
    monkeypatch.setattr("lddmm_torch.kernels.native.SUFFIX", ".missing")
    monkeypatch.delenv("LDDMM_KERNELS", raising=False)
    for function in caches:
        function.cache_clear()
    yield
    for function in caches:
        function.cache_clear()


def use_both_kernels(device):
    image = torch.ones(4, 4, device=device)
    Projector(ParallelBeam([0], 4), (4, 4))(image)
    library.library_for(image)
    return describe_kernels(image.device)


def test_missing_kernels_give_one_warning_with_the_remedy(no_kernels):
    with pytest.warns(MissingKernelWarning, match="install GCC or Clang") as caught:
        assert use_both_kernels("cpu") == {"projector": "plain: not built", "warp": "plain: not built"}
    assert len(caught) == 1


@pytest.mark.parametrize(("mode", "device", "reason"), [("off", "cpu", "LDDMM_KERNELS=off"), ("", "meta", "meta")])
def test_kernels_that_would_not_run_are_not_missed(no_kernels, monkeypatch, mode, device, reason):
    monkeypatch.setenv("LDDMM_KERNELS", mode)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert set(use_both_kernels(device).values()) == {f"plain: {reason}"}


@pytest.mark.parametrize("strategy", ["kernel"], indirect=True)
def test_built_kernels_are_described(strategy):
    assert use_both_kernels("cpu")["projector"] == f"compiled, {kernel.load_library().vector_bytes()}-byte vectors"
