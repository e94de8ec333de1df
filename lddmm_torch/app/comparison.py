"""The four methods of the paper's comparison, beside our result."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from lddmm_torch import baselines
from lddmm_torch.app.drawing import Sheet, sections, value_range
from lddmm_torch.app.outputs import save_array
from lddmm_torch.app.quality import quality
from lddmm_torch.app.schema import Config
from lddmm_torch.app.solve import Solution, as_array, as_tensor
from lddmm_torch.app.tables import write_table
from lddmm_torch.io import Case

_TITLES = {
    "fbp": "Filtered back-projection",
    "tv": "TV",
    "template_tv": "Template TV",
    "metamorphosis": "Metamorphosis",
    "ours": "This method",
    "refined": "This method, refined",
}


def compare(config: Config, case: Case, solution: Solution, folder: Path) -> str:
    """Write `baselines.png`, `.csv` and `.md`, and each image as `baselines/NAME.npy`; return the Markdown."""
    template, sinogram = as_tensor(case.template, config), as_tensor(case.sinogram, config)
    projector, weights = solution.projector, config.baselines
    methods = {
        "fbp": lambda: baselines.fbp(sinogram, projector, window="hann"),
        "tv": lambda: baselines.tv(sinogram, projector, weights.tv_weight),
        "template_tv": lambda: baselines.template_tv(template, sinogram, projector, weights.template_tv_weight),
        "metamorphosis": lambda: baselines.metamorphosis(
            template, sinogram, projector, weights.metamorphosis_weight, weights.metamorphosis_source_weight
        ),
    }
    images, seconds = {}, dict.fromkeys(["ours", "refined"], solution.seconds)
    for name, method in methods.items():
        print(f"baseline: {_TITLES[name]}", flush=True)  # on a volume, metamorphosis takes minutes to hours
        start = time.perf_counter()
        images[name] = as_array(method())
        seconds[name] = time.perf_counter() - start
        save_array(folder / "baselines" / f"{name}.npy", images[name])
    # The other methods work in the unit of the data.
    images["ours"] = as_array(solution.result.image * solution.result.intensity_scale)
    if solution.result.refined is not None:
        images["refined"] = as_array(solution.result.refined * solution.result.intensity_scale)

    sheet = Sheet(len(images) + (case.target is not None), 3, case.description)
    gray = value_range(images["ours"] if case.target is None else case.target)

    def show(title: str, image: np.ndarray) -> None:
        sheet.image(title, sections(image, projector.pixel_size, [size // 2 for size in image.shape]), gray)

    rows: list[dict[str, Any]] = []
    for name, image in images.items():
        scores = {} if case.target is None else quality(image, case.target)
        rows.append({"method": _TITLES[name], **scores, "solve_seconds": seconds[name]})
        show(_TITLES[name] + (f"\n{scores['psnr']:.1f} dB, SSIM {scores['ssim']:.3f}" if scores else ""), image)
    if case.target is not None:
        show("Truth", case.target)
    sheet.save(folder / "baselines.png")
    return write_table(folder / "baselines", rows)
