"""The entries for a series of frames, and for one scan during which the object moved."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lddmm_torch.api import frames as inputs
from lddmm_torch.api import inputs as single_inputs
from lddmm_torch.api.parts import parts_of
from lddmm_torch.api.single import reconstruct
from lddmm_torch.model.corrections import Corrections
from lddmm_torch.model.task import Task
from lddmm_torch.motion.flow import FlowSpace, Layout
from lddmm_torch.precision import solver_mode
from lddmm_torch.report.frames import series_of, series_of_one, shared_motion
from lddmm_torch.report.progress import Callback, Progress
from lddmm_torch.report.series import Series, SeriesCheckpoint
from lddmm_torch.solve.corrector import Corrector, corrected_once
from lddmm_torch.solve.discretization import plan_series
from lddmm_torch.solve.growth import RANK, likelier_start, start_from
from lddmm_torch.solve.key_frames import follow, key_frames, some_frames
from lddmm_torch.solve.levels import Listener, Solver
from lddmm_torch.solve.memory import items_at_once
from lddmm_torch.solve.solution import Solution, Step
from lddmm_torch.solve.tracking import SERIES_SOLVER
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
    parts: ArrayLike | None = None,
    corrections: Corrections | None = None,
    initial: SeriesCheckpoint | None = None,
    callback: Callback | None = None,
) -> Series:
    """Deform `template` to each frame of a moving object, from a few views a frame, down to one.

    Frame k's velocity is Σ_j c_j(t_k) v_j. The fields v_j, their curves c_j and every variance come from the
    data, and a series of one frame is a single solve. A long series fits its fields to 48 key frames, and only the
    curves to the others. The result is not differentiable.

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
        parts, corrections: as in `reconstruct`.
        initial: a checkpoint to resume.
        callback: receives a `Progress` after every step and level, and stops the solve by returning True.
    """
    corrections = inputs.check_model(pde, corrections)
    single_inputs.check_model((), None, None, {"A series' refine": refine})
    single_inputs.check_callback(callback)
    if not (initial is None or isinstance(initial, SeriesCheckpoint)):
        raise ValueError(f"initial must be a SeriesCheckpoint, not {type(initial).__name__}.")
    with torch.inference_mode(False), torch.no_grad():
        image, frames = inputs.split_frames(template, sinograms, projector, data_weights)
    instants, signals = inputs.check_times(times, len(frames)), inputs.check_signal(signal, len(frames))
    with solver_mode(image.device):
        image = image.detach().clone()
        if len(frames) == 1:
            return _one_frame(image, frames[0], instants, pde, parts, corrections, refine, callback)
        whole = inputs.task_of(image, frames, pde, corrections)
        keys, clock = key_frames(whole), np.array(instants)
        layouts = plan_series(whole.grid, whole.bin_width, len(keys), parts_of(parts, image))
        task = whole.coarsened(layouts[-1].image.shape)
        if not refine:  # nothing else needs the views in full, which may take gigabytes
            whole = replace(task, template=whole.template, grid=whole.grid)
        guides = clock[keys], None if signals is None else signals[keys]
        solution, corrector = _solve(some_frames(task, keys), layouts, *guides, initial, callback)
        if len(keys) < len(frames):
            solution, corrector = follow(solution, keys, task, clock, signals)
        return series_of(solution, corrector, whole, instants, pde, refine)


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
    parts: ArrayLike | None = None,
    corrections: Corrections | None = None,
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
        parts=parts,
        corrections=corrections,
        initial=initial,
        callback=callback,
    )


def _solve(
    task: Task,
    layouts: list[Layout],
    times: np.ndarray,
    signals: np.ndarray | None,
    initial: SeriesCheckpoint | None,
    callback: Callback | None,
) -> tuple[Solution, Corrector]:
    items_at_once(task, layouts[-1])
    space = FlowSpace(layouts[-1 if initial else 0], task.regularizer, task.affine, task.template)
    if initial is None:
        motion, start = likelier_start(corrected_once(task, space), space, times, signals)
    else:
        motion, start = start_from(*_resumed(initial, task, space), space, times, signals)
    solver = Solver(replace(task, motion=motion), layouts, SERIES_SOLVER, listener=callback and _listener(callback))
    solver.corrector.follow_cut_ends(space.deformation(motion.flows(space, start.blocks)))
    if initial is not None:
        solver.histories, start = [list(initial.history)], replace(start, level=initial.level)
    return solver.run(start), solver.corrector


def _one_frame(
    template: torch.Tensor,
    views: inputs.Views,
    times: tuple[float, ...],
    pde: str,
    parts: ArrayLike | None,
    corrections: Corrections,
    refine: bool,
    callback: Callback | None,
) -> Series:
    def listen(progress: Progress) -> bool:
        return callback is not None and callback(replace(progress, checkpoint=None)) is True

    options: dict[str, Any] = {"pde": pde, "corrections": corrections, "refine": refine, "callback": listen}
    result = reconstruct(template, views.data, views.projector, data_weights=views.weights, parts=parts, **options)
    return series_of_one(result, template, times, pde)


def _resumed(start: SeriesCheckpoint, task: Task, space: FlowSpace) -> tuple[torch.Tensor, list[int]]:
    """The flows of the frames with views, and which those are."""
    seen, modes = [index for index, count in enumerate(task.frames) if count], start.motion.modes
    if len(start.motion) != len(seen) or start.motion.curves is None:
        raise ValueError(f"The checkpoint is of {len(start.motion)} frames with data, but there are {len(seen)}.")
    if modes.grid.ndim != task.grid.ndim or not np.allclose(modes.grid.extent, task.grid.extent):
        raise ValueError("The checkpoint is of a template with another shape or pixel size: start without it.")
    return start.motion.curves.to(task.data) @ space.point_of(modes), seen


def _listener(callback: Callback) -> Listener:
    def listen(_: int, step: Step, solver: Solver, level_ends: bool) -> bool:
        checkpoint: Any = None
        if level_ends:
            model = solver.iterate.problem.model
            flows = model.flows(solver.iterate.point)[0, list(model.operators)]
            motion = shared_motion(flows, model.space, RANK, model.space.layout.image)
            checkpoint = SeriesCheckpoint(
                step.level, motion, (step.weight,), (step.misfit,), tuple(solver.histories[0])
            )
        return callback(Progress(step, len(solver.layouts), checkpoint)) is True

    return listen
