"""Whether a solve will fit in memory."""

import math

from lddmm_torch.memory import available_memory
from lddmm_torch.objective.unknowns import Layout
from lddmm_torch.reconstruction.task import Task

# Numbers held at the peak, from measured runs.
PER_PIXEL = {"transport": 40, "continuity": 150}
PER_MEASUREMENT = 24
PER_STAGE_POINT = 30


def bytes_needed(task: Task, layout: Layout) -> int:
    per_pixel = PER_PIXEL["continuity" if task.pde.pushes_forward else "transport"] + 25 * task.source
    stage_points = 4 * layout.steps * (math.prod(layout.particles) + math.prod(layout.cells))
    numbers = per_pixel * task.template.numel() + PER_MEASUREMENT * task.data.numel()
    return (numbers + PER_STAGE_POINT * task.grid.ndim * stage_points) * task.template.element_size()


def check_memory(task: Task, layout: Layout) -> None:
    needed, available = bytes_needed(task, layout), available_memory(task.template.device)
    if needed > available:
        raise MemoryError(
            f"This solve needs about {needed / 2**30:.1f} GiB, and {task.template.device} has {available / 2**30:.1f} "
            "free: bin the template and the detector, use float32, or lower the discretization's cells and particles."
        )
