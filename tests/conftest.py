import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def shared_data():
    folder = os.environ.get("LDDMM_TEST_DATA")
    if not folder:
        pytest.skip("LDDMM_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
