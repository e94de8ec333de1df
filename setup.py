"""Lists the packages and builds the optional CPU kernels. Everything else is declared in pyproject.toml.

The kernels are plain shared libraries that ctypes loads. They use nothing of Python, so one wheel serves all versions.
"""

import shutil
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

WINDOWS = sys.platform == "win32"
X86 = sysconfig.get_platform().endswith(("x86_64", "amd64"))
SUFFIX = ".dll" if WINDOWS else ".so"  # as in lddmm_torch/kernels/native.py

FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
CPP_FLAGS = ["-std=c++17", "-ffp-contract=fast", "-fvisibility=hidden", "-Wno-psabi"]
# MinGW's GCC does not align the stack for AVX. Its runtime is linked in, since it is not on a user's path.
MINGW_FLAGS, MINGW_LINK_FLAGS = ["-Wa,-muse-unaligned-vector-move"], ["-static"]
AVX2 = ["-mavx2", "-mfma"]
# The model's kernel is built once for each instruction set, and the best that a processor has is loaded.
X86_BUILDS = {"warp_avx2": AVX2, "warp_avx512": [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw"]}
BUILDS = {"warp": [], **(X86_BUILDS if X86 else {})}


class BuildLibraries(build_ext):
    def get_ext_filename(self, name: str) -> str:
        return str(Path(*name.split("."))) + SUFFIX

    def get_export_symbols(self, extension: Extension) -> None:
        """No `PyInit_` function. Without a list, MinGW exports every function."""

    def get_libraries(self, extension: Extension) -> list[str]:
        return extension.libraries


class WheelForEveryPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


def kernel(package: str, source: str, flags: list[str]) -> Extension:
    folder = Path(*package.split("."), "csrc")
    return Extension(
        f"{package}._{Path(source).stem}",
        sources=[(folder / source).as_posix()],
        depends=sorted(path.as_posix() for path in folder.iterdir()),
        extra_compile_args=[*FLAGS, *flags, *(MINGW_FLAGS if WINDOWS else [])],
        extra_link_args=MINGW_LINK_FLAGS if WINDOWS else [],
        libraries=["m"],
        optional=True,  # without a compiler everything runs in plain PyTorch
    )


KERNELS = [
    kernel("lddmm_torch.tomography", "joseph.c", []),
    *(kernel("lddmm_torch.kernels", f"{name}.cpp", CPP_FLAGS + flags) for name, flags in BUILDS.items()),
]
# MSVC lacks the vector types that the kernels are written in, so Windows needs MinGW-w64.
BUILDABLE = not WINDOWS or (X86 and shutil.which("g++") is not None)

setup(
    packages=[*find_packages(include=["lddmm_torch*"]), "lddmm_torch.configs"],
    ext_modules=KERNELS if BUILDABLE else [],
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": WheelForEveryPython},
    options={"build_ext": {"parallel": 3, **({"compiler": "mingw32"} if WINDOWS else {})}},
)
