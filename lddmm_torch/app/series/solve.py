"""One timed solve of a series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import lddmm_torch as lt
from lddmm_torch.app.checkpoints import Checkpoints
from lddmm_torch.app.schema import Config
from lddmm_torch.app.series.problem import SeriesProblem
from lddmm_torch.app.settings import choose_device, choose_dtype, model_arguments
from lddmm_torch.app.solve import projector_of, watching


@dataclass(frozen=True)
class SeriesSolution:
    """A series, and what it was made from. The lists hold None for a frame without views; `projector` has all."""

    series: lt.Series
    sinograms: list[Tensor | None]
    weights: list[Tensor | None]
    projectors: list[lt.Projector | None]
    projector: lt.Projector
    seconds: float
    resumed: bool


def _lent(array: np.ndarray, config: Config) -> Tensor:
    """Without a copy if that can be, since the library makes its own."""
    tensor = torch.from_numpy(np.require(array, requirements=["C", "W"]))
    return tensor.to(choose_device(config.device), choose_dtype(config.dtype))


def solve_series(config: Config, problem: SeriesProblem, refine: bool, checkpoints: Checkpoints) -> SeriesSolution:
    case = problem.whole.case
    template, sinogram = _lent(case.template, config), _lent(case.sinogram, config)
    weighting = None if case.weights is None else _lent(case.weights, config)
    cuts = [cut if cut.stop > cut.start else None for cut in problem.cuts]
    sinograms: Any = [None if cut is None else sinogram[cut] for cut in cuts]
    weights: Any = [None if cut is None or weighting is None else weighting[cut] for cut in cuts]
    initial = checkpoints.load(lt.SeriesCheckpoint)
    with watching(checkpoints, refine) as watch:
        whole = projector_of(config, case)
        projectors = [None if cut is None else whole._take_views(cut) for cut in cuts]
        series = lt.reconstruct_series(
            template,
            sinograms,
            projectors,
            problem.times,
            refine,
            signal=problem.signal,
            data_weights=weights,
            pde=config.pde.name,
            parts=problem.whole.parts,
            corrections=model_arguments(config, case.template.shape)["corrections"],
            initial=initial,
            callback=watch,
        )
        seconds = watch.seconds(template.device)
    return SeriesSolution(series, sinograms, weights, projectors, whole, seconds, initial is not None)
