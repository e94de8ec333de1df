"""The code that a GPU runs, here on the CPU: lockstep, launches, single precision and TF32."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lddmm_torch as lt


@pytest.fixture(autouse=True)
def _device_path(monkeypatch):
    monkeypatch.setenv("LDDMM_KERNELS", "device")


class Watch(TorchDispatchMode):
    """Counts the operations that are no views, and collects those that MPS lacks. Small tensors may be the host's."""

    def __init__(self):
        super().__init__()
        self.launches, self.lacking = 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        self.launches += not function.is_view
        if "eigh" in name or (torch.is_tensor(result) and result.dtype == torch.float64 and result.numel() > 1024):
            self.lacking.add(name)
        return result


def batch_of(items):
    templates, sinograms = (torch.stack([item[k] for item in items]) for k in (0, 1))
    geometry = lt.ParallelBeam([item[2].geometry.angles_deg for item in items], sinograms.shape[-1])
    return templates, sinograms, lt.Projector(geometry, templates.shape[1:])


@pytest.mark.parametrize(
    "options", [{}, {"weight": 50, "source": True}, {"weight": 50, "pde": lt.Continuity(2)}], ids=str
)
def test_items_in_lockstep_end_where_they_would_alone(options, scan):
    settings = [(1, 0.01, 180), (2, 0.1, 120)]
    items = [scan((24, 24), 6, seed, noise, torch.float64, span=span) for seed, noise, span in settings]
    batch = lt.reconstruct(*batch_of(items), **options)
    for index, item in enumerate(items):
        alone = lt.reconstruct(*item[:3], **options)
        assert len(batch.history[index]) == len(alone.history)
        assert batch.weight[index] == pytest.approx(alone.weight, rel=1e-4)
        torch.testing.assert_close(batch.image[index], alone.image, rtol=0, atol=1e-4)


def test_only_the_item_that_needs_it_gets_an_intensity_map(scan):
    items = [scan(views=9), scan(views=9, change=lambda _, b: b * (1.3 - b))]
    batch = lt.reconstruct(*batch_of(items))
    assert [any(finding.name == "intensity" for finding in own) for own in batch.findings] == [False, True]
    torch.testing.assert_close(batch.image[0], lt.reconstruct(*items[0][:3]).image, rtol=0, atol=0.01)


def test_a_callback_stops_only_its_item(scan):
    items = [scan(seed=seed) for seed in (1, 2)]
    result = lt.reconstruct(*batch_of(items), weight=100, callback=lambda progress: progress.item == 0)
    assert result.status == ("interrupted", "converged")
    assert len(result.history[0]) == 1


def test_a_batch_and_its_gradients_take_about_the_launches_of_one_item(scan):
    def solve(seeds):
        templates, sinograms, projector = batch_of([scan((24, 24), seed=seed) for seed in seeds])
        with Watch() as forward:
            image = lt.reconstruct(templates, sinograms.requires_grad_(), projector, weight=100).image
        with Watch() as backward:
            image.square().sum().backward()
        return np.array([forward.launches, backward.launches]), sinograms.grad[0]

    (one, alone), (six, together) = solve([1]), solve(range(1, 7))
    assert (six < 2.5 * one).all()
    assert (together - alone).norm() < 0.1 * alone.norm()


def test_nothing_needs_what_mps_lacks(scan):
    template, sinogram, projector, _ = scan((24, 24), change=lambda _, b: b.sqrt())
    with Watch() as watch:
        result = lt.reconstruct(template, sinogram.requires_grad_(), projector, refine=True)
        result.image.square().sum().backward()
        result.uncertainty(2), result.diagnose(), lt.check_adjoint(projector, template)
    assert watch.lacking == set()


class Tf32(TorchDispatchMode):
    """Rounds the factors of matrix products to 11 bits, while PyTorch's setting allows that."""

    PRODUCTS = frozenset({"mm", "bmm", "addmm", "baddbmm", "baddbmm_"})

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in self.PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = *args[:-2], *(((a.view(torch.int32) + 4096) & -8192).view(torch.float32) for a in args[-2:])
        return function(*args, **(kwargs or {}))


@pytest.fixture
def _tf32():
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    before = [backend.fp32_precision for backend in backends]
    yield
    torch.set_float32_matmul_precision("highest")
    for backend, precision in zip(backends, before, strict=True):
        backend.fp32_precision = precision


@pytest.mark.usefixtures("_tf32")
@pytest.mark.parametrize("setting", ["older", "newer"])
def test_tf32_changes_nothing_and_stays_on(setting, scan):
    template, sinogram, projector, _ = scan()
    exact = lt.reconstruct(template, sinogram, projector, weight=100)
    square = template @ template
    if setting == "older":
        torch.set_float32_matmul_precision("high")
    else:
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    with Tf32():
        result = lt.reconstruct(template, sinogram, projector, weight=100)
        torch.testing.assert_close(result.image, exact.image, rtol=0, atol=1e-5)
        torch.testing.assert_close(result.deformation.warp_image(template), exact.image, rtol=0, atol=1e-5)
        assert (template @ template - square).abs().max() > 1e-4


class Elsewhere(torch.Tensor):
    """Like a GPU's tensor, it becomes a NumPy array only by force."""

    def __array__(self, *_, **__):
        raise TypeError("can't convert a device tensor to numpy")


def test_the_writers_take_tensors_of_any_device_and_with_a_graph(tmp_path, device):
    values = torch.rand(2, 4, 5, device=device)
    tensor, arrays = values.clone().requires_grad_().as_subclass(Elsewhere), values.cpu().numpy()
    like = lt.io.Image(arrays[0])
    np.testing.assert_array_equal(np.load(lt.io.write_image(tmp_path / "image", tensor[1], like)), arrays[1])
    ours, expected = (lt.io.write_displacement(tmp_path / f"{k}.mha", u, like) for k, u in enumerate([tensor, arrays]))
    assert ours.read_bytes() == expected.read_bytes()
