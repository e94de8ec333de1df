"""What is particular to the Triton kernels: their binaries, their offsets, and the check at first use."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import lddmm_torch as lt
from benchmark.launches import count_launches
from lddmm_torch.kernels import FailedKernelWarning, choice
from lddmm_torch.kernels.course import Course
from lddmm_torch.report.kernels import describe_kernels


@pytest.mark.slow
def test_every_kernel_compiles_for_ampere_and_hopper(triton, tmp_path):
    from lddmm_torch.kernels import gpu

    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, Path(__file__).with_name("compile_triton.py"), "80", "90"]
    lines = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    sources = "".join(path.read_text(encoding="utf-8") for path in Path(gpu.__file__).parent.glob("*.py"))
    names = [rest.partition("(")[0] for rest in sources.split("@kernel\ndef ")[1:]]
    assert {tuple(line.split()[:2]) for line in lines} == {(name, arch) for name in names for arch in ("80", "90")}


def test_offsets_hold_beyond_32_bits(triton):
    from lddmm_torch.kernels import gpu

    shape = 6, 2**14, 2**15 + 1
    if triton.type == "cpu":  # a sparse file, of which a few pages are touched
        with tempfile.TemporaryFile() as file:
            huge = torch.from_numpy(np.memmap(file, np.float32, "w+", shape=shape))
    elif torch.cuda.mem_get_info(triton)[0] > 5 * np.prod(shape):
        huge = torch.zeros(shape, device=triton)
    else:
        pytest.skip("the device has too little memory")
    huge[5, 9000, 7] = 3
    points = torch.tensor([[[5.0], [9000], [7]]], device=triton)
    assert gpu.read(huge[None, None], points, 1).item() == 3
    assert gpu.read(huge[:, None], points[:, 1:].expand(6, -1, -1), 1).flatten().tolist() == [0, 0, 0, 0, 0, 3]
    course = Course(1, 1.0, (1.0, 0.0), (0.0, 7.0))
    assert gpu.follow(huge.view(3, 1, 2, *shape[1:]), points[:, 1:].expand(3, -1, -1), course)[:, 1, 0].tolist() == [
        7,
        7,
        10,
    ]

    frames = torch.tensor([[[[1, 0, 0], [0, 9000, 7], [0, 1, 0], [0, 0, 1]]]], device=triton).double()
    ray, axes = huge.new_empty(1, 1, 1, 1), frames.new_ones(2, 3)
    for adjoint in False, True:
        gpu.project(huge[None], ray, frames, axes, False, adjoint)
    assert huge[:, 9000, 7].tolist() == [3, 3, 3, 3, 3, 6]


def test_the_benchmark_counts_fewer_launches_with_triton(triton):
    plain, fused = count_launches(True, triton)
    assert plain["of_triton"] == 0 < fused["of_triton"] < fused["launches"] < plain["launches"]
    assert 0 < fused["waits"] <= plain["waits"]


def refuse(*_):
    raise RuntimeError("no compiler")


@pytest.mark.parametrize("fault", [refuse, lambda images, sinograms, *_: sinograms.fill_(1)], ids=["raises", "wrong"])
def test_a_solve_warns_once_of_a_failed_kernel_and_goes_on_without_it(triton, fault, monkeypatch):
    template, truth = (torch.tensor(array, device=triton) for array in lt.datasets.random_pair((12, 12)))
    projector = lt.Projector(lt.ParallelBeam([0, 60, 120], 16), (12, 12))

    def solve():
        return lt.reconstruct(template, projector(truth), projector, weight=1000).image

    assert describe_kernels(triton)["warp"] == "triton"
    choice._passes.cache_clear()
    monkeypatch.setattr("lddmm_torch.kernels.gpu.project", fault)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = solve()
    assert sum(warning.category is FailedKernelWarning for warning in caught) == 1
    assert describe_kernels(triton)["warp"].startswith("plain")
    monkeypatch.setenv("LDDMM_KERNELS", "device")
    torch.testing.assert_close(found, solve(), rtol=0, atol=1e-3)


def test_the_check_is_blind_to_the_callers_modes_and_leaves_the_random_numbers(triton):
    choice._passes.cache_clear()
    image, positions, state = torch.ones(4, 5, device=triton), torch.ones(2, 4, 5, device=triton), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast(triton.type), torch.device("meta"):
        found = lt.Transport("linear")(image, positions)
    assert torch.equal(found, image)
    assert torch.equal(torch.get_rng_state(), state)


def test_cuda_takes_triton_unless_it_is_missing_or_unwanted(monkeypatch):
    cuda = torch.device("cuda", 0)
    monkeypatch.setattr(choice, "has_triton", lambda: True)
    for mode, device, engine in ("", cuda, "triton"), ("off", cuda, "plain"), ("", torch.device("mps"), "plain"):
        monkeypatch.setenv("LDDMM_KERNELS", mode)
        assert choice.engine_for(device) == engine
    with monkeypatch.context() as patch:
        patch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
        assert choice.engine_for(cuda) == "plain"
    monkeypatch.setattr(choice, "has_triton", lambda: False)
    assert choice.engine_for(cuda) == "plain"
    monkeypatch.setenv("LDDMM_KERNELS", "triton")
    with pytest.raises(ImportError):
        choice.engine_for(cuda)


def test_the_cpu_refuses_triton_without_its_interpreter(triton, monkeypatch):
    monkeypatch.setenv("TRITON_INTERPRET", "0")
    with pytest.raises(ValueError, match="TRITON_INTERPRET"):
        choice.engine_for(torch.device("cpu"))
