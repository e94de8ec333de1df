"""Builds the optional CPU kernel of the projector. Everything else is declared in pyproject.toml."""

from setuptools import Extension, setup

SOURCES = "lddmm_torch/tomography/csrc"

setup(
    ext_modules=[
        Extension(
            "lddmm_torch.tomography._joseph",
            sources=[f"{SOURCES}/joseph.c"],
            depends=[f"{SOURCES}/{name}.h" for name in ("variants", "vectors", "images", "volumes")],
            extra_compile_args=["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"],
            libraries=["m"],
            optional=True,  # without a compiler the projector runs in plain PyTorch
        )
    ]
)
