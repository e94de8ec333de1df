import locale
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import lddmm_torch as lt
from lddmm_torch import datasets
from lddmm_torch.kernels import library

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

if not torch.cuda.is_available():  # Triton reads this when it is imported
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def shared_data():
    folder = os.environ.get("LDDMM_TEST_DATA")
    if not folder:
        pytest.skip("LDDMM_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture
def plain_pytorch(monkeypatch):
    """Take away the compiled model, which leaves the code that runs on a GPU."""
    monkeypatch.setattr(library, "load_library", lambda: None)


@pytest.fixture(params=["compiled", "plain"])
def either_model(request):
    if request.param == "plain":
        request.getfixturevalue("plain_pytorch")
    elif library.load_library() is None:
        pytest.skip("the compiled model is not built")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _keep_the_locale():
    """A compiled library may reset it to ASCII, and PyTorch then cannot read its own templates."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


@pytest.fixture
def scan(device):
    """A function that gives a random template, a noisy sinogram, its projector and the true image."""

    def build(shape=(32, 32), views=8, seed=1, noise=0.01, dtype=torch.float32, change=None, span=180):
        template, target = (torch.tensor(a, dtype=dtype, device=device) for a in datasets.random_pair(shape, seed))
        target = target if change is None else change(template, target)
        geometry = lt.ParallelBeam([span * view / views for view in range(views)], (*shape[:-2], max(shape) * 3 // 2))
        projector = lt.Projector(geometry, shape)
        clean = projector(target)
        draw = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed)).to(clean)
        return template, clean + noise * clean.std() * draw, projector, target

    return build


@pytest.fixture
def gain():
    """The decibels by which an image is nearer to the target than the template is."""

    def decibels(image, template, target):
        return float(20 * torch.log10((template - target).norm() / (image - target).norm()))

    return decibels
