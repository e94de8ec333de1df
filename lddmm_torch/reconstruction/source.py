"""The solve with a source term, and the choice of its weight."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from lddmm_torch._separable import resize
from lddmm_torch.objective.penalty import SPARSITY, Penalty, SmoothnessAndSparsity
from lddmm_torch.optim import GaussNewton, Status
from lddmm_torch.reconstruction.multilevel import Multilevel
from lddmm_torch.reconstruction.progress import Checkpoint


class MultilevelWithSource(Multilevel):
    pass
