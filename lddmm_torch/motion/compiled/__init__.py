"""The model's compiled CPU kernel, in `kernels/csrc`. A function gives `None` where it does not apply."""

from lddmm_torch.motion.compiled.function import CompiledFunction
from lddmm_torch.motion.compiled.similarity import moved_images
from lddmm_torch.motion.compiled.warp import compiled_warp

__all__ = ["CompiledFunction", "compiled_warp", "moved_images"]
