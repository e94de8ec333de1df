"""A series at a glance: summary.png and animation.gif, both from the small copies that report.html shows."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

import lddmm_torch as lt
from lddmm_torch.app.drawing import Sheet
from lddmm_torch.app.report.layers import spread
from lddmm_torch.app.report.preview import DEFORMED, REFINED, TEMPLATE, TRUTH, Preview
from lddmm_torch.app.summary import grid_lines
from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.placement import Placement

_COLUMNS = 4
_PANEL, _CAPTION = 192, 16  # pixels
_GRAYS = 24  # few, which keeps the file small; the grid's gold comes after them
_GRID_LINES = 11
_GOLD = (255, 200, 0)
_FRAME_MS, _PAUSE_MS = 120, 900


def draw_summary(
    path: Path,
    description: str,
    preview: Preview,
    extent: Sequence[float],
    times: Sequence[float],
    plotted: Mapping[str, Sequence[float]],
    placement: Placement | None,
    point: Sequence[float],
) -> None:
    """Some frames, each above its departure from the deformed template and its truth; then the `plotted` curves.

    Volumes are cut through the `point`, in shares of their sides.
    """
    images, gray = preview.images, preview.gray_range()
    shape, chosen = images[TEMPLATE][0].shape, spread(len(preview.frames), _COLUMNS)
    best = REFINED if REFINED in images else DEFORMED
    sides, middle = np.divide(extent, shape).tolist(), np.multiply(point, shape).astype(int).tolist()
    rows = 1 + (REFINED in images) + (TRUTH in images)
    sheet = Sheet(rows * len(chosen) + 1 + len(plotted), len(chosen), description, placement)

    def show(title: str, image: np.ndarray, limits: tuple[float, float] = gray, colors: str = "gray") -> None:
        sheet.sections(title, image, sides, middle, limits, colors)

    for k in chosen:
        show(f"{best}\nframe {preview.frames[k]['index']}, time {preview.frames[k]['time']:.6g}", images[best][k])
    limit = (gray[1] - gray[0]) / 3
    for k in chosen if REFINED in images else ():
        title = f"Refined minus deformed template\nblue {-limit:.3g}, red {limit:+.3g}"
        show(title, images[REFINED][k] - images[DEFORMED][k], (-limit, limit), "RdBu_r")
    for k in chosen if TRUTH in images else ():
        show(TRUTH, images[TRUTH][k])
    show(TEMPLATE, images[TEMPLATE][0])
    for title, values in plotted.items():
        axes = sheet.axes(f"{title}\nover time", margin=0.4)
        axes.plot(times, values, ".-")
        axes.tick_params(labelsize=8)
    sheet.save(path)


def draw_animation(
    path: Path, preview: Preview, series: lt.Series, counts: Sequence[int], extent: Sequence[float]
) -> None:
    """The truth if it is known, the result, and a grid that moves with it. Of a volume, the middle slice."""
    images, (low, high), shape = preview.images, preview.gray_range(), tuple(series.template.shape)
    height, width = (max(1, round(_PANEL * side / max(extent[-2:]))) for side in extent[-2:])
    best = REFINED if REFINED in images else DEFORMED
    names = [TRUTH] * (TRUTH in images) + [best, best]
    palette = [round(255 * level / (_GRAYS - 1)) for level in range(_GRAYS) for _ in range(3)] + list(_GOLD)

    def panel(image: np.ndarray) -> Image.Image:
        plane = image[len(image) // 2] if image.ndim == 3 else image
        resized = np.asarray(Image.fromarray(plane).resize((width, height), Image.Resampling.BILINEAR))
        levels = ((resized - low) / (high - low or 1.0)).clip(0, 1) * (_GRAYS - 1)
        return Image.fromarray(np.nan_to_num(levels).round().astype(np.uint8))

    pictures = []
    for k, frame in enumerate(preview.frames):
        panels = [panel(images[name][k]) for name in names]
        lines = grid_lines(series[frame["index"]].deformation, shape, shape[0] // 2, _GRID_LINES)
        for line in ((lines + 0.5) / shape[-2:] * (height, width))[..., ::-1]:
            ImageDraw.Draw(panels[-1]).line(line.ravel().tolist(), fill=_GRAYS)
        picture = Image.new("L", (len(panels) * _PANEL, _CAPTION + height))
        pen = ImageDraw.Draw(picture)
        views = counts[frame["index"]]
        titles = [*names[:-2], f"From {views} view{'s' * (views != 1)}", f"Motion, frame {frame['index']}"]
        for column, title in enumerate(titles):
            picture.paste(panels[column], (column * _PANEL + (_PANEL - width) // 2, _CAPTION))
            pen.text((column * _PANEL + (_PANEL - pen.textlength(title)) / 2, 2), title, fill=_GRAYS - 1)
        picture.putpalette(palette)
        pictures.append(picture)
    durations = [_FRAME_MS] * (len(pictures) - 1) + [_PAUSE_MS]
    with atomic_path(path) as scratch:
        pictures[0].save(scratch, save_all=True, append_images=pictures[1:], duration=durations, loop=0)
