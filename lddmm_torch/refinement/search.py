"""Find a prior's weight by the error on held-out measurements, and keep every image met on the way."""

import math
from dataclasses import dataclass

from torch import Tensor

from lddmm_torch.refinement.edges import Edges
from lddmm_torch.refinement.measurements import Measurements
from lddmm_torch.refinement.prior import Prior, Recipe
from lddmm_torch.refinement.solver import STRIDE, State, descend
from lddmm_torch.refinement.stacking import Candidates

RATIO = 2.7  # between neighboring weights; blending fills in between
MOST_MOVES = 5  # in one direction
WORTH_A_MOVE = 0.995  # the error must fall to this share
FEW_VIEWS, MOST_WEIGHT = 10, 3.0  # so few views cannot justify a weight of more times the noise, which ignores them
FIRST_FITS, NEXT_FITS = 4, 3  # of a new prior, and of the same prior at the next weight


@dataclass(frozen=True)
class Trial:
    error: float
    weight: float
    state: State


class Search:
    """Images are (1 + splits, frames, *shape), and stay above `floor` if there is one."""

    def __init__(self, data: Measurements, edges: Edges, floor: Tensor | None, next_fits: int = NEXT_FITS) -> None:
        self.data, self.edges, self.floor, self.next_fits = data, edges, floor, next_fits
        self.candidates = Candidates(data)
        self.most_weight = MOST_WEIGHT * data.noise if 0 < data.imaging.views < FEW_VIEWS else math.inf

    def start(self, images: Tensor, weight: float) -> Trial:
        """The images as they are, which are candidates too."""
        images = (images if self.floor is None else images.maximum(self.floor)).contiguous()
        return Trial(self.candidates.add(images, False), weight, State.at(images, self.data, len(self.edges.offsets)))

    def follow(
        self,
        recipe: Recipe,
        guide: Tensor,
        start: Trial,
        moves: int = MOST_MOVES,
        fits: int = FIRST_FITS,
        stride: float = STRIDE,
        ceiling: Tensor | None = None,
    ) -> Trial:
        """Solve at the start's weight, then at lower ones while that helps, or else at higher ones."""
        prior = Prior(recipe, guide.contiguous(), self.edges)

        def attempt(state: State, weight: float, fits: int) -> Trial:
            state = state.copy()
            images = descend(state, self.data, prior, weight, fits, (self.floor, ceiling), stride)
            return Trial(self.candidates.add(images), weight, state)

        best = attempt(start.state, start.weight, fits)
        for factor in 1 / RATIO, RATIO:
            for _ in range(moves):
                if best.weight * factor > self.most_weight:
                    break
                trial = attempt(best.state, best.weight * factor, self.next_fits)
                if not trial.error < WORTH_A_MOVE * best.error:
                    break
                best = trial
            if best.weight != start.weight:
                break
        return best
