"""The refined image beside what users would take instead, on real images."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmark import real_cases
from lddmm_torch import baselines, datasets, io
from lddmm_torch.model.distances import NCC
from lddmm_torch.tensors import to_tensor

WEIGHTS, ITERATIONS = (1e-5, 1e-4, 1e-3), 400


def compare_methods(quick: bool, data: Path | None) -> list[dict[str, Any]]:
    """The mean PSNR of each group of cases. TV and PICCS get each case's best weight against the truth."""
    if quick:
        return [_row("drawn", [real_cases.scanned(*datasets.random_pair((24, 24)), real_cases.SCANS[0])], 30)]
    folder = real_cases.required(data)
    gel = dict(np.load(folder / "measured" / "gel.npz"))
    groups = {
        f"pairs, {scan[0]} views": dict(real_cases.pairs(folder, [scan])).values() for scan in real_cases.SCANS[::2]
    }
    rows = [_row(name, cases, ITERATIONS) for name, cases in groups.items()]
    for views in 3, 12:
        frames = (real_cases.few_views(gel, frame, views, 180) for frame in (4, 10, 16))
        rows.append(_row(f"gel, {views} views", frames, ITERATIONS))
    return rows


def _row(name: str, cases: Iterable[io.Case], iterations: int) -> dict[str, Any]:
    scores = [_scores(case, iterations) for case in cases]
    leads = [each["refined"] - max(each["tv"], each["piccs"]) for each in scores]
    means = {method: float(np.mean([each[method] for each in scores])) for method in scores[0]}
    return {"cases": name, **means, "least_lead": min(leads)}


def _scores(case: io.Case, iterations: int) -> dict[str, float]:
    projector, result = real_cases.projector_of(case), real_cases.solve(case, refine=True)
    scan, template = (case.sinogram, projector), to_tensor(case.template)
    template = template * NCC().intensity_scale(projector(template), to_tensor(case.sinogram))
    images: dict[str, list[Any]] = {
        "template": [template],
        "fbp": [baselines.fbp(*scan)],
        "tv": [baselines.tv(*scan, weight, iterations=iterations) for weight in WEIGHTS],
        "piccs": [baselines.piccs(template, *scan, weight, iterations=iterations) for weight in WEIGHTS],
        "deformed": [result.image],
        "refined": [result.refined],
    }
    return {method: max(real_cases.psnr(image, case) for image in each) for method, each in images.items()}
