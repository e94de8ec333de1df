"""The Triton kernels. Importing this needs Triton.

A lane is one ray or point of one item, so a batch is one launch. Offsets have 64 bits. Where arrays have different
numbers of items, each of the fewer serves so many of the others in a row.
"""

from lddmm_torch.kernels.gpu.flow import follow, pull_flow, push_flow, trace
from lddmm_torch.kernels.gpu.joseph import project
from lddmm_torch.kernels.gpu.spline import multiply, pull_spline, read, read_with_slopes, spread

__all__ = [
    "follow",
    "multiply",
    "project",
    "pull_flow",
    "pull_spline",
    "push_flow",
    "read",
    "read_with_slopes",
    "spread",
    "trace",
]
