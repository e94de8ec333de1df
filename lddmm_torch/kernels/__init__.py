"""The kernels in C++ and Triton, and the choice between them and plain PyTorch."""

from lddmm_torch.kernels.choice import FailedKernelWarning, MissingKernelWarning, tuned_for_cpu

__all__ = ["FailedKernelWarning", "MissingKernelWarning", "tuned_for_cpu"]
