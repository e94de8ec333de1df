"""What a run says of itself: on the terminal, and in `report.txt`, `report.html` and `metrics.json`."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lddmm_torch.app.report import Preview, write_page
from lddmm_torch.app.tables import Table, write_text


def heading(description: str, notes: Sequence[str]) -> str:
    """What is being reconstructed, and what was assumed while reading it."""
    return "\n".join([description, *(f"note: {note}" for note in notes)])


def _outcome(metrics: Mapping[str, Any]) -> list[str]:
    lines = [
        f"{metrics['status']} after {metrics['steps']} steps "
        f"and {metrics['solve_seconds']:.2f} s on {metrics['device']}",
        f"weight {metrics['weight']:.3g}, misfit {metrics['misfit']:.2%}, intensity scale "
        f"{metrics['intensity_scale']:.3g}, least Jacobian determinant {metrics['min_jacobian']:.3g}",
    ]
    if "psnr" in metrics:
        lines.append(
            f"PSNR {metrics['psnr']:.2f} dB and SSIM {metrics['ssim']:.3f}; "
            f"the template has {metrics['template_psnr']:.2f} dB and {metrics['template_ssim']:.3f}"
        )
    return lines


def report(metrics: Mapping[str, Any]) -> str:
    """The short summary of a run."""
    findings = [f"found: {finding['text']}" for finding in metrics["findings"]]
    return "\n".join([*_outcome(metrics), *findings, *(f"warning: {text}" for text in metrics["warnings"])])


def _finite(value: Any) -> Any:
    """JSON has no infinity, which is the PSNR of a perfect image, and no NaN."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def mark_unfinished(folder: Path) -> None:
    """Take away what an earlier run left to say how it ended."""
    for name in ("metrics.json", "error.txt"):
        (folder / name).unlink(missing_ok=True)


def write_reports(folder: Path, metrics: Mapping[str, Any], preview: Preview, tables: Mapping[str, Table]) -> None:
    """`metrics.json` comes last, and so marks a whole folder."""
    write_page(folder / "report.html", metrics, _outcome(metrics), preview, tables)
    write_text(folder / "report.txt", f"{heading(metrics['description'], metrics['notes'])}\n{report(metrics)}")
    write_text(folder / "metrics.json", json.dumps(_finite(metrics), indent=2))
