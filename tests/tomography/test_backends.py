import copy
import pickle
import sys
import types
from unittest import mock

import numpy as np
import pytest
import torch

from lddmm_torch.tomography import ConeBeam, FanBeam, ParallelBeam, Projector
from tests.tomography import torch_radon_stand_in

ANGLES = (10, 75, 200)  # torch-radon would misread a tuple of three
SCANS = {
    "parallel": (ParallelBeam(ANGLES, 70), (50, 61), 1.0),
    "parallel, off center": (ParallelBeam(ANGLES, 71, 0.22, -0.9), (50, 61), 0.2),
    "fan": (FanBeam(ANGLES, 80, 60, 30, 0.7, 1.6), (61, 50), 0.5),
    "slices": (ParallelBeam(ANGLES, (15, 40), (2.5, 0.5), (1, 0.75)), (12, 30, 33), (3, 0.5, 0.5)),
    "cone": (ConeBeam(ANGLES, (34, 40), 60, 30, (0.7, 0.75), (0.7, -1.5)), (26, 30, 33), 0.5),
}


@pytest.fixture(params=["torch", "astra", "stand-in", "torch_radon"])
def backend(request, monkeypatch):
    if request.param == "stand-in":
        monkeypatch.setitem(sys.modules, "torch_radon", torch_radon_stand_in)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
        if request.getfixturevalue("device").type != "cpu":
            pytest.skip("the stand-in runs on the CPU")
        return "torch_radon"
    pytest.importorskip(request.param)
    if request.param == "torch_radon" and not torch.cuda.is_available():
        pytest.skip("torch-radon needs CUDA")
    return request.param


def blob(shape, device):
    """Smooth, and off center by a different amount along each axis, so that any flip shows."""
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n, device=device) for n in shape), indexing="ij")
    return torch.exp(-6 * sum((x - shift) ** 2 for x, shift in zip(axes, (0.2, -0.15, 0.1), strict=False)))


def error(actual, expected):
    return (actual - expected).norm() / expected.norm()


@pytest.mark.parametrize("name", SCANS)
def test_contract(backend, name, device):
    if backend == "astra" and name == "cone" and not sys.modules["astra"].use_cuda():
        with pytest.raises(ValueError, match="CUDA"):
            Projector(*SCANS[name], backend)
        return
    projector, reference = Projector(*SCANS[name], backend), Projector(*SCANS[name])
    image = blob(projector.image_shape, device).double()
    sinogram = projector(image)
    assert (sinogram.dtype, sinogram.device) == (image.dtype, image.device)
    assert error(sinogram, reference(image)) < 0.02
    back = projector.adjoint(sinogram)
    assert back.flatten() @ image.flatten() == pytest.approx(float(sinogram.square().sum()), rel=0.01)
    # Discretizations differ in the fine ripple of a back-projection, so compare what another projection keeps.
    assert error(reference(back), reference(reference.adjoint(sinogram))) < 0.04

    torch.testing.assert_close(projector(torch.stack([image, 2 * image])[None])[0, 1], 2 * sinogram)
    torch.testing.assert_close(torch.func.jvp(projector, (image,), (image,))[1], sinogram)
    torch.testing.assert_close(torch.func.vmap(projector)(image[None])[0], sinogram)
    point = image.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(projector(point).square().sum() / 2, point, create_graph=True)
    torch.testing.assert_close(torch.autograd.grad(gradient, point, image)[0], back)
    torch.testing.assert_close(pickle.loads(pickle.dumps(copy.deepcopy(projector)))(image), sinogram)
    for shape in (image.shape, [n // 2 for n in image.shape]):
        small = blob(shape, device)
        assert error(projector.coarsen(shape)(small), reference.coarsen(shape)(small)) < 0.02
    assert projector.coarsen(image.shape).backend == backend


@pytest.mark.parametrize("name", SCANS)
def test_isocenter(backend, name, device):
    if backend == "astra" and name == "cone" and not sys.modules["astra"].use_cuda():
        pytest.skip("ASTRA's cone beam needs CUDA")
    isocenter = (1.3, -2.0, 0.9)[-len(SCANS[name][1]) :]
    projector, reference = (Projector(*SCANS[name], choice, isocenter) for choice in (backend, "torch"))
    image = blob(projector.image_shape, device)
    sinogram = reference(image)
    assert error(projector(image), sinogram) < 0.02 < error(Projector(*SCANS[name])(image), sinogram) / 3
    assert error(reference(projector.adjoint(sinogram)), reference(reference.adjoint(sinogram))) < 0.04


def test_items_with_their_own_views(backend, device):
    geometry = FanBeam([ANGLES, (0, 30, 120)], 80, 60, 30, 0.7)
    image = blob((40, 45), device)
    images = torch.stack([image, image.flip(0)])
    projector, reference = (Projector(geometry, (40, 45), 0.5, choice) for choice in (backend, "torch"))
    sinograms = reference(images)
    assert error(projector(images), sinograms) < 0.02
    assert error(reference(projector.adjoint(sinograms)), reference(reference.adjoint(sinograms))) < 0.04


@pytest.mark.parametrize(("version", "kind"), [("2.4.1", np.ndarray), ("2.5.0", torch.Tensor)])
def test_astra_works_in_the_memory_of_tensors_where_it_can(monkeypatch, version, kind):
    astra = pytest.importorskip("astra", "2.5")
    monkeypatch.setattr(astra, "__version__", version)
    image = blob((50, 61), "cpu")
    with mock.patch.object(astra.data2d, "link", wraps=astra.data2d.link) as link:
        assert error(Projector(*SCANS["parallel"], "astra")(image), Projector(*SCANS["parallel"])(image)) < 1e-4
    linked = link.call_args_list[0].args[2]
    assert isinstance(linked, kind)
    assert torch.as_tensor(linked).data_ptr() == image.data_ptr()


@pytest.mark.parametrize("fan", [False, True])
def test_agrees_with_astra_called_directly(device, fan):
    astra = pytest.importorskip("astra")
    angles, image = np.arange(0, 360, 22.5), blob((50, 71), device) + 0.1
    if fan:
        geometry, views = FanBeam(angles, 90, 150, 60, 1.3, 3.25), ("fanflat", 1.3, 90, np.deg2rad(angles), 150, 60)
    else:
        geometry, views = ParallelBeam(angles, 90, 1.3, 3.25), ("parallel", 1.3, 90, np.deg2rad(angles))
    shifted = astra.geom_postalignment(astra.create_proj_geom(*views), 3.25 / 1.3)
    theirs = astra.create_projector("line_fanflat" if fan else "linear", shifted, astra.create_vol_geom(50, 71))
    expected = torch.tensor(astra.OpTomo(theirs).FP(image.cpu().numpy()), device=device)
    astra.projector.delete(theirs)
    assert error(Projector(geometry, (50, 71))(image), expected) < 0.02


@pytest.mark.parametrize("geometry", [ParallelBeam(ANGLES, 70, 0.6, 1), FanBeam(ANGLES, 70, 80, 30, 0.9, 1)])
def test_astra_with_pixels_that_are_not_square(device, geometry):
    pytest.importorskip("astra")
    image = blob((50, 61), device)
    results = [Projector(geometry, (50, 61), (0.8, 0.5), backend)(image) for backend in ("astra", "torch")]
    assert error(*results) < 0.02


@pytest.mark.parametrize(
    ("name", "command"), [("astra", "pip install astra-toolbox"), ("torch_radon", "conda install")]
)
def test_missing_backend_fails_at_once_with_the_install_command(monkeypatch, name, command):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=command):
        Projector(*SCANS["fan"], name)


def test_old_torch_radon_names_the_right_release(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_radon", types.SimpleNamespace(Radon=None, RadonFanbeam=None))
    with pytest.raises(ImportError, match="carterbox-torch-radon"):
        Projector(*SCANS["fan"], "torch_radon")


def test_torch_radon_without_tkinter_names_it(monkeypatch, tmp_path):
    (tmp_path / "torch_radon.py").write_text("import tkinter")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torch_radon", raising=False)
    monkeypatch.setitem(sys.modules, "tkinter", None)
    with pytest.raises(ImportError, match="python3-tk"):
        Projector(*SCANS["fan"], "torch_radon")


def test_torch_radon_says_what_it_cannot_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_radon", torch_radon_stand_in)
    geometry = ParallelBeam(ANGLES, 8)
    with pytest.raises(ValueError, match="equal pixel sizes"):
        Projector(geometry, (8, 8), (1, 2), "torch_radon")
    with pytest.raises(ValueError, match="per-view vectors"):
        Projector(geometry.to_vectors(), (8, 8), backend="torch_radon")
    many = Projector(ParallelBeam(np.linspace(0, 180, 4097), 2), (2, 2), backend="torch_radon")
    with pytest.raises(ValueError, match="at most 4096 views"):
        many.adjoint(torch.ones(4097, 2))
    cone = Projector(ConeBeam(np.linspace(0, 180, 2049), (2, 2), 9, 9), (2, 2, 2), backend="torch_radon")
    with pytest.raises(ValueError, match="2048"):
        cone.adjoint(torch.ones(2049, 2, 2))


@pytest.mark.parametrize("backend", ["stand-in"], indirect=True)
def test_torch_radon_takes_a_batch_of_more_images_than_a_texture_has_layers(backend, device):
    projector, images = Projector(ParallelBeam([30], 2), (2, 2), backend=backend), torch.rand(2049, 2, 2)
    torch.testing.assert_close(projector.adjoint(projector(images))[-2:], projector.adjoint(projector(images[-2:])))
