"""The entries for a series of frames, and for one scan during which the object moved."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lddmm_torch.optim import Status
from lddmm_torch.precision import solver_mode
from lddmm_torch.reconstruction import inputs as single_inputs
from lddmm_torch.reconstruction.progress import Callback
from lddmm_torch.refinement import refine_series
from lddmm_torch.series import inputs
from lddmm_torch.series.curves import Clock
from lddmm_torch.series.result import Series, SeriesCheckpoint
from lddmm_torch.series.solve import SharedSolve
from lddmm_torch.tensors import ArrayLike, to_tensor
from lddmm_torch.tomography import Projector


def reconstruct_series(
    template: ArrayLike,
    sinograms: ArrayLike,
    projector: Projector | list[Projector | None],
    times: ArrayLike | None = None,
    refine: bool = False,
    *,
    signal: ArrayLike | None = None,
    data_weights: ArrayLike | None = None,
    pde: str = "transport",
    initial: SeriesCheckpoint | None = None,
    callback: Callback | None = None,
) -> Series:
    """Deform `template` to each frame of a moving object, from a few views a frame, down to one.

    Frame k's velocity is Σ_j c_j(t_k) v_j. The fields v_j, their curves c_j, their number and every weight come from
    the data. The result is not differentiable.

    Args:
        template: (*image_shape), the object at any one time.
        sinograms: (frames, views, ...), with NaN for a missing view; or a list, with `None` for a missing frame.
        projector: its angles are (views,) or (frames, views). A list with one for each frame allows unequal views.
        times: a rising time for each frame, in any unit; 0, 1, 2 … by default.
        refine: also find the changes of intensity, shared over time, which give each frame's `refined`.
        signal: (frames,) or (frames, signals), such as a breathing belt or a load. It guides the curves as far as
            the views agree with it.
        data_weights: factors on the squared residuals; 0 masks a measurement out.
        pde: "transport" keeps intensities, and "continuity" keeps mass.
        initial: a checkpoint to resume.
        callback: receives a `Progress` after every step and level, and stops the solve by returning True.
    """
    inputs.check_pde(pde)
    if not (initial is None or isinstance(initial, SeriesCheckpoint)):
        raise ValueError(f"initial must be a SeriesCheckpoint, not {type(initial).__name__}.")
    with torch.inference_mode(False), torch.no_grad():
        image, frames = inputs.split_frames(template, sinograms, projector, data_weights)
    if refine and len(shapes := {views.data.shape[1:] for views in frames}) > 1:
        raise ValueError(f"With refine=True all frames need one detector shape, but they have {[*map(tuple, shapes)]}.")
    clock = Clock(np.array(inputs.check_times(times, len(frames))), inputs.check_signal(signal, len(frames)))
    with solver_mode(image.device):
        series = SharedSolve(image.detach().clone(), frames, clock, pde, callback).run(initial)
    return _refined(series, frames) if refine and series.status is not Status.INTERRUPTED else series


def reconstruct_scan(
    template: ArrayLike,
    sinogram: ArrayLike,
    projector: Projector,
    times: ArrayLike | None = None,
    refine: bool = False,
    *,
    views_per_frame: int = 1,
    signal: ArrayLike | None = None,
    data_weights: ArrayLike | None = None,
    pde: str = "transport",
    initial: SeriesCheckpoint | None = None,
    callback: Callback | None = None,
) -> Series:
    """One scan (views, ...) during which the object moved, as a series. `series.at(time)` is its sharp image then.

    `times` and `signal` have an entry for each view, and the default time is the view's index. Each frame takes
    `views_per_frame` views in a row, the last one the rest, and has their mean time. The other arguments are those
    of `reconstruct_series`.
    """
    if not isinstance(projector, Projector) or projector.batch_size is not None:
        raise ValueError(
            "A scan needs an lt.Projector with one angle for each view; for frames, use reconstruct_series."
        )
    if not isinstance(views_per_frame, int | np.integer) or views_per_frame < 1:
        raise ValueError(f"views_per_frame must be a whole number of at least 1, not {views_per_frame!r}.")
    data: Any = sinogram if hasattr(sinogram, "shape") else to_tensor(sinogram)
    single_inputs.check_sinogram(data.shape, projector.sinogram_shape, projector, False)
    if len(data.shape) != len(projector.sinogram_shape):
        raise ValueError(f"The sinogram is {tuple(data.shape)}, but one scan is (views, ...); use reconstruct_series.")
    weights = None if data_weights is None else single_inputs._weights(to_tensor(data_weights), data.shape)
    instants, signals = inputs.check_times(times, len(data), "view"), inputs.check_signal(signal, len(data), "view")
    cuts = [slice(start, start + views_per_frame) for start in range(0, len(data), views_per_frame)]
    return reconstruct_series(
        template,
        [data[cut] for cut in cuts],
        [projector._take_views(cut) for cut in cuts],
        [np.mean(instants[cut]) for cut in cuts],
        refine,
        signal=None if signals is None else [signals[cut].mean(0) for cut in cuts],
        data_weights=None if weights is None else [weights[cut] for cut in cuts],
        pde=pde,
        initial=initial,
        callback=callback,
    )


def _refined(series: Series, frames: list[inputs.Views]) -> Series:
    measured = [v.data for v in frames], [v.projector for v in frames], [v.weights for v in frames]
    changes = refine_series(
        series.template, series.motion, *measured, series.times, series.intensity_scales, series.pde
    )
    return replace(series, changes=changes)
