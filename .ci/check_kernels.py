"""Fails unless every kernel loads. They are optional, so a failed build would only make their tests skip."""

import sys

from lddmm_torch.kernels import choice, library
from lddmm_torch.tomography import kernel

if not (kernel.load_library() and all(map(library.open_build, library.runnable_builds()))):
    sys.exit("a kernel did not build")
if sys.argv[1:] == ["triton"] and not choice.has_triton():
    sys.exit("Triton is not installed")
