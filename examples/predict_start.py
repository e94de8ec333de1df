"""A small network learns to predict the starting velocity, and so saves Gauss–Newton steps.

torchrun --standalone --nproc-per-node=2 examples/predict_start.py
"""

import json

import torch
import torch.distributed as dist
from torch import Tensor, nn

import lddmm_torch as lt
from lddmm_torch import datasets

SHAPE, CELLS, STEPS = (32, 32), 8, 300
GRIDS = lt.Discretization(time_cells=0)
SOLVER = lt.GaussNewton(cg_tolerance=0.01)  # accurate steps, so that their number measures the start alone
TEMPLATE = torch.from_numpy(datasets.random_pair(SHAPE, seed=1)[0])
PROJECTOR = lt.Projector(lt.ParallelBeam(angles_deg=[0, 30, 60, 90, 120, 150], detector_shape=48), SHAPE)
WARP = lt.Warp(SHAPE, steps=1, padding=GRIDS.padding)


def random_scans(count: int) -> Tensor:
    """Noisy sinograms of the template under random smooth deformations."""
    sinograms = PROJECTOR(WARP(TEMPLATE, 0.07 * torch.randn(count, 1, 2, 4, 4)))
    return sinograms + 0.02 * sinograms.std() * torch.randn_like(sinograms)


class StartNet(nn.Module):
    """From sinograms (B, views, bins) to stationary velocities (B, 1, 2, CELLS, CELLS)."""

    def __init__(self) -> None:
        super().__init__()
        self.reference = nn.Buffer(PROJECTOR(TEMPLATE))
        self.layers = nn.Sequential(nn.Linear(self.reference.numel(), 128), nn.GELU(), nn.Linear(128, 2 * CELLS**2))

    def forward(self, sinograms: Tensor) -> Tensor:
        change = (sinograms - self.reference) / self.reference.std()
        return 0.1 * self.layers(change.flatten(1)).view(-1, 1, 2, CELLS, CELLS)


def main() -> None:
    dist.init_process_group("gloo")
    torch.manual_seed(dist.get_rank())
    network = nn.parallel.DistributedDataParallel(StartNet())
    optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)
    grid = WARP.grid.padded(GRIDS.padding, (CELLS, CELLS))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        # The loss is the reconstruction's own objective, so training needs no true image.
        sinograms = random_scans(16)
        velocities = network(sinograms)
        distance = lt.NCC()(PROJECTOR(WARP(TEMPLATE, velocities)), sinograms, ndim=2)
        loss = (1e6 * distance + 100 * lt.Regularizer()(velocities, grid)).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()

    if dist.get_rank() == 0:
        with torch.no_grad():
            unseen, report = random_scans(12), {}
            for name, initial in {"cold": None, "predicted": network.module(unseen)}.items():
                result = lt.reconstruct(
                    TEMPLATE, unseen, PROJECTOR, weight=100, solver=SOLVER, discretization=GRIDS, initial=initial
                )
                report[f"{name}_steps"] = sum(map(len, result.history)) / len(unseen)
                report[f"{name}_misfit"] = sum(result.misfit) / len(unseen)
        print(json.dumps(report))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
