"""Compile the Triton kernels with no GPU and no driver, and print a line for each binary.

    python tests/kernels/compile_triton.py [--all] 80 90

Each kernel is built in 3D and float32, in the forms that reach all its lines. `--all` builds every form there is.
"""

import itertools
import sys
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from lddmm_torch.kernels import gpu
from lddmm_torch.kernels.course import Course


def calls(ndim, dtype, every):
    shape, course = (4,) * ndim, Course(2, 1.0, (1.0,) * ndim, (0.0,) * ndim)
    images, points, masses = (torch.zeros(1, *sizes, dtype=dtype) for sizes in ((1, *shape), (ndim, 5), (1, 5)))
    fields, vectors = torch.zeros(1, 1, ndim, *shape, dtype=dtype), torch.zeros(1, 4, ndim + 1, ndim).double()
    for adjoint in False, True:
        gpu.project(images[0], images[0], vectors, vectors, True, adjoint)
    gpu.pull_flow(fields, points, course, points)
    gpu.push_flow(fields, points, course, fields, points)
    gpu.multiply(points[None], points)
    gpu.read_with_slopes(images, points, 3)
    gpu.pull_spline(images, points, masses, 2)
    gpu.spread(masses, points, shape, 1)
    gpu.spread(masses, points, shape, 2, points)
    if every:
        gpu.follow(fields, points, course)
        gpu.push_flow(fields, points, course, fields, None)
        for degree in 1, 2, 3:
            gpu.read(images, points, degree), gpu.read_with_slopes(images, points, degree)
            gpu.pull_spline(images, points, masses, degree), gpu.spread(masses, points, shape, degree)


def main(*words):
    every, built, run = "--all" in words, {}, triton.JITFunction.run

    def only_compile(function, *arguments, grid, warmup):
        binary = run(function, *arguments, grid=grid, warmup=True)
        built[binary.hash] = binary

    triton.JITFunction.run = only_compile
    for arch in (int(word) for word in words if word.isdigit()):
        driver = SimpleNamespace(
            get_current_device=lambda arch=arch: arch,
            get_current_stream=lambda _: 0,
            get_current_target=lambda arch=arch: GPUTarget("cuda", arch, 32),
        )
        triton.runtime.driver.set_active(driver)
        for ndim, dtype in itertools.product((2, 3), (torch.float32, torch.float64)) if every else [(3, torch.float32)]:
            calls(ndim, dtype, every)
    for binary in built.values():
        print(binary.name, binary.metadata.target.arch, len(binary.asm["cubin"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
