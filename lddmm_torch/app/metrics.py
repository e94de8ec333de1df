"""What a run says of itself: on the terminal, and in `report.txt`, `report.html` and `metrics.json`."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

import lddmm_torch as lt
from lddmm_torch.app.errors import collect_warnings, dispensable
from lddmm_torch.app.inputs import without_paths
from lddmm_torch.app.patient.outputs import patient_lines
from lddmm_torch.app.report import Preview, write_page
from lddmm_torch.app.resolution import resolution_lines
from lddmm_torch.app.schema import Config
from lddmm_torch.app.strain.figures import precision_line, strain_lines, strain_tables
from lddmm_torch.app.tables import write_text
from lddmm_torch.report.kernels import describe_kernels


def heading(description: str, notes: Sequence[str]) -> str:
    """What is being reconstructed, and what was assumed while reading it."""
    return "\n".join([description, *(f"note: {note}" for note in notes)])


def solve_metrics(result: lt.Result | lt.Series, seconds: float, resumed: bool, device: torch.device) -> dict[str, Any]:
    """How the solve went."""
    return {
        "status": str(result.status),
        "solve_seconds": seconds,
        "resumed": resumed,
        "steps": len(result.history),
        "device": str(device),
        "kernels": describe_kernels(device),
    }


def _outcome(metrics: Mapping[str, Any]) -> list[str]:
    is_series = "frames" in metrics
    model = f"motion of rank {metrics['rank']}, mean" if is_series else f"weight {metrics['weight']:.3g},"
    lines = [
        f"{metrics['status']} after {metrics['steps']} steps "
        f"and {metrics['solve_seconds']:.2f} s on {metrics['device']}",
        f"{model} misfit {metrics['misfit']:.2%}, intensity scale "
        f"{metrics['intensity_scale']:.3g}, least Jacobian determinant {metrics['min_jacobian']:.3g}",
        *resolution_lines(metrics),
    ]
    if not math.isnan(metrics.get("trust", math.nan)):
        lines.append(f"trust: the error on held-out views is {metrics['trust']:.2g} times the unchanged template's")
    if "psnr" in metrics:
        others = {"refined_": "the refined image", "template_": "the template"}
        parts = [f"{'mean ' * is_series}PSNR {metrics['psnr']:.2f} dB and SSIM {metrics['ssim']:.3f}"]
        parts += [
            f"{name} has {metrics[prefix + 'psnr']:.2f} dB and {metrics[prefix + 'ssim']:.3f}"
            for prefix, name in others.items()
            if prefix + "psnr" in metrics
        ]
        lines.append("; ".join(parts))
    if "strain" in metrics:
        lines.append(precision_line(metrics["strain"]))
    if "image_time" in metrics:
        lines.append(f"the sharp image shows the time {metrics['image_time']:.12g}")
    return lines


def report(metrics: Mapping[str, Any]) -> str:
    """The short summary of a run."""
    findings = [f"found: {finding['text']}" for finding in metrics["findings"]]
    warned = [f"warning: {text}" for text in metrics["warnings"]]
    return "\n".join([*_outcome(metrics), *strain_lines(metrics), *patient_lines(dict(metrics)), *findings, *warned])


def write_reports(folder: Path, config: Config, metrics: Mapping[str, Any], preview: Callable[[], Preview]) -> None:
    """`metrics.json` comes last, and so marks a whole folder. None of the three names an input."""

    def to_pass_on() -> dict[str, Any]:
        return {**metrics, **{name: without_paths(metrics[name], config) for name in ("notes", "warnings")}}

    couch = [metrics["couch_shift"]] if "couch_shift" in metrics else []
    tables = {"Couch shift": couch, "Structures": metrics.get("structures", []), **strain_tables(metrics)}
    tables["Breathing"] = metrics.get("breathing", [])
    with collect_warnings(metrics["warnings"]), dispensable("report.html"):
        write_page(folder / "report.html", to_pass_on(), _outcome(metrics), preview(), tables)
    public = to_pass_on()
    write_text(folder / "report.txt", f"{heading(public['description'], public['notes'])}\n{report(public)}")
    # JSON has no infinity, which is the PSNR of a perfect image, and no NaN.
    finite = json.loads(json.dumps(public), parse_constant=lambda _: None)
    write_text(folder / "metrics.json", json.dumps(finite, indent=2))
