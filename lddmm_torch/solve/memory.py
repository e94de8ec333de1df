"""Whether a solve will fit in memory."""

import math

from lddmm_torch.kernels.library import library_for
from lddmm_torch.memory import available_memory
from lddmm_torch.model.task import Task
from lddmm_torch.motion.flow import Layout

# Numbers held at the peak, from measured runs, for each pixel of the finest level that is solved.
PER_PIXEL = {"compiled": {"transport": 16, "continuity": 60}, "plain": {"transport": 40, "continuity": 150}}
PER_SOURCE_PIXEL, PER_TERM_PIXEL = 25, 30
HELD_SHARE = 0.6  # of the peak, which each frame of a series holds
PER_RESULT_PIXEL = 10  # of the template's own grid, for the final warp
PER_MEASUREMENT = {"compiled": 14, "plain": 24}
PER_STAGE_POINT = {"compiled": 10, "plain": 60}
PER_PAIR_OF_FLOWS, MOST_FIELDS = 12, 8  # for each unknown of one flow; of a series
LOCKSTEP_SHARE = 0.5  # of the free memory; training code needs the rest


def bytes_needed(task: Task, layout: Layout) -> int:
    """For one item, on the path that will run."""
    compiled = library_for(task.template) is not None and not layout.smooth
    path, pde = "compiled" if compiled else "plain", "continuity" if task.pde.pushes_forward else "transport"
    pixels, channels = math.prod(layout.image.shape), task.template.shape[1]
    stage_points = 4 * layout.steps * (math.prod(layout.particles) + math.prod(layout.cells))
    solve: float = (PER_PIXEL[path][pde] + PER_SOURCE_PIXEL * task.source) * channels * pixels
    solve += PER_STAGE_POINT[path] * task.grid.ndim * stage_points
    solve *= 2 * len(layout.parts) if layout.parts else 1
    solve += PER_TERM_PIXEL * task.corrections.intensity * channels * pixels
    solve *= max(1, HELD_SHARE * len(task.frames))
    if layout.parts:  # each part's variances have a spectrum over the unknowns of all
        flows = (len(layout.parts) + 2) * min(max(1, len(task.frames)), MOST_FIELDS)
        solve += PER_PAIR_OF_FLOWS * flows**2 * layout.nodes * task.grid.ndim * math.prod(layout.cells)
    numbers = (
        max(int(solve), PER_RESULT_PIXEL * task.template[0].numel()) + PER_MEASUREMENT[path] * task.data[0].numel()
    )
    return numbers * task.template.element_size()


def items_at_once(task: Task, layout: Layout) -> int:
    """How many items go in lockstep. The compiled kernels keep the cores busy with one, and waste no step on it."""
    needed, available = bytes_needed(task, layout), available_memory(task.template.device)
    if needed > available:
        raise MemoryError(
            f"This solve needs about {needed / 2**30:.1f} GiB, and {task.template.device} has {available / 2**30:.1f} "
            "free: bin the template and the detector, use float32, or lower the discretization's cells and particles."
        )
    return 1 if library_for(task.template) else max(1, int(LOCKSTEP_SHARE * available / needed))
