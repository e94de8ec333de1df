"""Lists the packages and builds the optional CPU kernels. Everything else is declared in pyproject.toml."""

import platform
from pathlib import Path

from setuptools import Extension, find_packages, setup

FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
CPP_FLAGS = ["-std=c++17", "-ffp-contract=fast", "-fvisibility=hidden", "-Wno-psabi"]
AVX2 = ["-mavx2", "-mfma"]
# The model's kernel is built once for each instruction set, and the best that a processor has is loaded.
X86_BUILDS = {"warp_avx2": AVX2, "warp_avx512": [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]}
BUILDS = {"warp": [], **(X86_BUILDS if platform.machine() == "x86_64" else {})}


def kernel(package: str, source: str, flags: list[str]) -> Extension:
    folder = Path(*package.split("."), "csrc")
    return Extension(
        f"{package}._{Path(source).stem}",
        sources=[(folder / source).as_posix()],
        depends=sorted(path.as_posix() for path in folder.iterdir()),
        extra_compile_args=[*FLAGS, *flags],
        libraries=["m"],
        optional=True,  # without a compiler everything runs in plain PyTorch
    )


setup(
    packages=[*find_packages(include=["lddmm_torch*"]), "lddmm_torch.configs"],
    ext_modules=[
        kernel("lddmm_torch.tomography", "joseph.c", []),
        *(kernel("lddmm_torch.objective.compiled", f"{name}.cpp", CPP_FLAGS + flags) for name, flags in BUILDS.items()),
    ],
    options={"build_ext": {"parallel": 3}},
)
