"""Learn the template and the weight through the solve, from pairs of a sinogram and its true image.

python examples/learn_template.py
"""

import json

import torch
from torch import Tensor

import lddmm_torch as lt
from lddmm_torch import datasets

SHAPE = (32, 32)
OBJECT = torch.from_numpy(datasets.random_pair(SHAPE, seed=1)[0])
PROJECTOR = lt.Projector(lt.ParallelBeam(angles_deg=[0, 30, 60, 90, 120, 150], detector_shape=48), SHAPE)


def random_pairs(count: int) -> tuple[Tensor, Tensor]:
    """Noisy sinograms of the object under random smooth deformations, and those images."""
    images = lt.Warp(SHAPE)(OBJECT, 0.04 * torch.randn(count, 1, 2, 5, 5))
    sinograms = PROJECTOR(images)
    return sinograms + 0.02 * sinograms.std() * torch.randn_like(sinograms), images


def main() -> None:
    torch.manual_seed(0)
    blurred = torch.nn.functional.avg_pool2d(OBJECT[None], 3, stride=1, padding=1)[0]
    template = torch.nn.Parameter(blurred)
    layer = lt.ReconstructionLayer(PROJECTOR, weight=3000, learn_weight=True)
    optimizer = torch.optim.Adam([{"params": [template], "lr": 0.02}, {"params": layer.parameters(), "lr": 0.1}])
    unseen = random_pairs(6)

    def error(sinograms: Tensor, images: Tensor) -> Tensor:
        return (layer(template, sinograms) - images).square().mean()

    with torch.no_grad():
        before = error(*unseen).item()
    for _ in range(20):
        optimizer.zero_grad()
        error(*random_pairs(2)).backward()
        optimizer.step()
    with torch.no_grad():
        print(json.dumps({"error_before": before, "error_after": error(*unseen).item(), "weight": layer.weight.item()}))


if __name__ == "__main__":
    main()
