"""trajectory.png: the target on the mid-position image, and its way through the scan."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lddmm_torch.app.drawing import save_figure
from lddmm_torch.app.patient.figure import TITLES, Sections
from lddmm_torch.app.patient.trajectories import AXES, Trajectory


def draw_trajectory(
    path: Path, sections: Sections, trajectory: Trajectory, times: np.ndarray, signal: np.ndarray
) -> None:
    figure = Figure(figsize=(10, 5.6), dpi=100)
    left = figure.add_gridspec(3, 1, left=0.01, right=0.27, top=0.94, bottom=0, height_ratios=[4, 4, 1], hspace=0.2)
    for index in 1, 2:
        sections.show(axes := figure.add_subplot(left[index - 1]), index, is_close=True)
        axes.set_title(f"{TITLES[index]}, mid-position", size=9)
    sections.name_structures(figure.add_subplot(left[2]))

    right = figure.subplots(4, sharex=True, gridspec_kw={"left": 0.34, "right": 0.99, "top": 0.94, "bottom": 0.09})
    found, errors = trajectory.found, np.nan_to_num(trajectory.errors)
    low, high = (found - errors).min(0), (found + errors).max(0)
    reach = 0.55 * (high - low).max() or 1.0
    for index, (axis, axes) in enumerate(zip(AXES, right, strict=False)):
        axes.fill_between(times, (found - errors)[:, index], (found + errors)[:, index], alpha=0.3, linewidth=0)
        axes.plot(times, found[:, index], linewidth=1)
        axes.set(ylabel=f"{axis}, mm", ylim=(low + high)[index] / 2 + np.array([-reach, reach]))
    right[0].set_title(f"{trajectory.name} from its planned place, with 90 % intervals", size=9, parse_math=False)
    right[3].plot(times, signal, color="C2", linewidth=1)
    right[3].set(ylabel="breathing\nsignal, mm", xlabel="time")
    save_figure(figure, path)
