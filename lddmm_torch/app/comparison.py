"""The four methods of the paper's comparison, beside our result."""

import time
from pathlib import Path

from lddmm_torch import baselines
from lddmm_torch.app.drawing import Sheet, sections, value_range
from lddmm_torch.app.errors import dispensable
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

    scores = {name: {} if case.target is None else quality(image, case.target) for name, image in images.items()}
    rows = [{"method": _TITLES[name], **scores[name], "solve_seconds": seconds[name]} for name in images]
    captions = {name: "\n{psnr:.1f} dB, SSIM {ssim:.3f}".format_map(own) if own else "" for name, own in scores.items()}
    panels = {_TITLES[name] + captions[name]: image for name, image in images.items()}
    with dispensable("baselines.png"):
        sheet = Sheet(len(images) + (case.target is not None), 3, case.description)
        gray = value_range(images["ours"] if case.target is None else case.target)
        for title, image in (panels if case.target is None else panels | {"Truth": case.target}).items():
            sheet.image(title, sections(image, projector.pixel_size, [size // 2 for size in image.shape]), gray)
        sheet.save(folder / "baselines.png")
    return write_table(folder / "baselines", rows)
