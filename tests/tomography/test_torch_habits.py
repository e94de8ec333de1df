import copy
import io
import pickle
import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector

SCANS = {
    "fan": (FanBeam([0, 50, 110], 5, 9, 3, 1.3, 0.2), (3, 4)),
    "slices": (ParallelBeam([10, 70], (3, 4), 0.8), (2, 3, 3)),
    "cone": (ConeBeam([10, 70], (3, 4), 9, 3), (2, 3, 3)),
}


@pytest.fixture(params=SCANS)
def projector(request):
    return Projector(*SCANS[request.param])


@pytest.fixture
def image(projector, device):
    return torch.rand(projector.image_shape, dtype=torch.float64, device=device)


def test_gradcheck_in_both_modes_and_twice(projector, image, strategy):
    for function, point in ((projector, image), (projector.adjoint, projector(image))):
        point = point.clone().requires_grad_()
        options = {"check_batched_grad": True, "nondet_tol": 1e-12, "fast_mode": True}
        assert torch.autograd.gradcheck(function, point, check_forward_ad=True, **options)
        assert torch.autograd.gradgradcheck(function, point, check_fwd_over_rev=True, **options)


def test_torch_func(projector, image, strategy):
    tangent, stack = torch.rand_like(image), torch.stack([image, image**2], -1)
    pushed = torch.func.jvp(projector, (image,), (tangent,))[1]  # the first call, so the plan is built in a transform
    torch.testing.assert_close(pushed, projector(tangent))
    torch.testing.assert_close(torch.func.vjp(projector, image)[1](pushed)[0], projector.adjoint(pushed))
    torch.testing.assert_close(torch.func.vmap(projector, -1)(stack), projector(stack.movedim(-1, 0)))
    hessian = torch.func.hessian(lambda x: projector(x).square().sum() / 2)(image)
    torch.testing.assert_close(torch.tensordot(hessian, tangent, image.ndim), projector.adjoint(pushed))


@pytest.mark.filterwarnings("ignore")
def test_tracing_does_not_freeze_the_result(device):
    projector = Projector(*SCANS["fan"])
    image, other = torch.rand(2, 3, 4, device=device)
    torch.testing.assert_close(torch.func.linearize(projector, image)[1](other), projector(other))
    torch.testing.assert_close(torch.jit.trace(projector, image)(other), projector(other))


def test_output_may_be_changed_in_place(projector, image):
    image.requires_grad_()
    sinogram = projector(image).mul_(2)
    sinogram.sum().backward()
    torch.testing.assert_close(image.grad, projector.adjoint(torch.full_like(sinogram, 2)))


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compile_without_graph_breaks(device, backend):
    projector = Projector(*SCANS["cone"])

    def normal(image):
        return projector.adjoint(projector(image))

    torch.compiler.reset()
    compiled = torch.compile(normal, fullgraph=True, backend=backend)
    for count in (2, 3):
        image, weights = torch.rand(2, count, 2, 3, 3, device=device)
        result = compiled(image.requires_grad_())
        torch.testing.assert_close(result, normal(image))
        torch.testing.assert_close(torch.autograd.grad(result, image, weights)[0], normal(weights))


def test_to_leaves_no_cache_behind(projector, image):
    single = projector(image.float().cpu())
    assert projector.to(image.device).double() is projector
    assert not projector._map.plans
    torch.testing.assert_close(projector(image).float().cpu(), single)
    assert projector.to("meta")(image.to("meta")).shape == single.shape


def test_copies_and_state_dict(projector, image, strategy):
    expected, file = projector(image), io.BytesIO()
    torch.save(projector.state_dict(), file)
    file.seek(0)
    for other in (copy.deepcopy(projector), pickle.loads(pickle.dumps(projector))):
        torch.testing.assert_close(other(image), expected)
    other.load_state_dict(torch.load(file, weights_only=True))
    torch.testing.assert_close(other(image), expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_data_loader_workers(start):
    if start not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {start}")
    projector, images = Projector(ParallelBeam(range(0, 180, 9), 128), (128, 128)), torch.rand(2, 128, 128)
    expected = projector(images)  # so the parent's threads exist before the fork
    loader = torch.utils.data.DataLoader(
        images, batch_size=None, collate_fn=projector, num_workers=1, multiprocessing_context=start, timeout=120
    )
    torch.testing.assert_close(torch.stack(list(loader)), expected)


def test_autocast_keeps_full_precision(projector, image, strategy):
    with torch.autocast(image.device.type, torch.bfloat16):
        result = projector.adjoint(projector(image.float()))
    torch.testing.assert_close(result, projector.adjoint(projector(image)).float())


def test_cache_from_inference_mode_works_outside(projector, image, strategy):
    with torch.inference_mode():
        expected = projector.adjoint(projector(image))
    (projector(image.requires_grad_()).square().sum() / 2).backward()
    torch.testing.assert_close(image.grad, expected)


def test_default_device_is_not_used(projector, image, strategy):
    with torch.device("meta"):
        other = Projector(projector.geometry, projector.image_shape)
        result = other.adjoint(other(image))
    torch.testing.assert_close(result, projector.adjoint(projector(image)))


@pytest.mark.parametrize("strategy", ["matrix", "sampled"], indirect=True)
def test_products_do_not_wait_for_the_device(projector, image, strategy):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            tags.update(function.tags)
            names.add(function.overloadpacket.__name__)
            return function(*args, **(kwargs or {}))

    tags, names = set(), set()
    projector.adjoint(projector(image))
    (plan,) = projector._map.plans.values()
    with Watch():
        plan.adjoint(plan.forward(image[None]))
    assert names
    assert not names & {"_to_copy", "lift_fresh"}
    assert not tags & {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


def test_sparse_matrix_gives_no_warning(monkeypatch):
    monkeypatch.setenv("LDDMM_KERNELS", "off")
    projector = Projector(ParallelBeam([0, 30], 8), (8, 8))
    torch.set_warn_always(True)  # or PyTorch would warn only once in a process
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            projector.adjoint(projector(torch.ones(2, 8, 8)))
    finally:
        torch.set_warn_always(False)
    assert not caught
