"""Whether a simpler method would have given a better image than the refined one."""

from itertools import islice
from pathlib import Path
from typing import Any

import lddmm_torch as lt
from benchmark import random_cases, real_cases

TV_WEIGHTS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


def against_simpler_methods(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """The refined image's lead in dB on the template, the deformed template, and TV at its best weight."""
    rows = []
    for name, case in islice(random_cases.images(real_cases.required(data)), 1 if quick else None):
        result = real_cases.solve(case, refine=True)
        projector = real_cases.projector_of(case)
        smoothed = [lt.baselines.tv(case.sinogram, projector, weight) for weight in TV_WEIGHTS[:: 3 if quick else 1]]
        rivals: dict[str, list[Any]] = {"template": [case.template], "deformed": [result.image], "tv": smoothed}
        psnr = real_cases.psnr(result.refined, case)
        leads = {
            f"over_{key}": psnr - max(real_cases.psnr(image, case) for image in own) for key, own in rivals.items()
        }
        rows.append({"case": name, "psnr": psnr, **leads, "over_best": min(leads.values())})
    return rows
