"""The runs of a sweep as one table."""

import argparse
import json
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from lddmm_torch.app.errors import one_line_errors
from lddmm_torch.app.folder import recording_outputs
from lddmm_torch.app.tables import write_table
from lddmm_torch.io.names import in_order

_COLUMNS = ("status", "weight", "misfit", "min_jacobian", "trust", "psnr", "ssim", "refined_psnr", "solve_seconds")


def _row(run: Path, sweep: Path) -> dict[str, Any]:
    row: dict[str, Any] = {"run": run.relative_to(sweep).as_posix()}
    if (run / ".hydra/overrides.yaml").exists():
        for override in OmegaConf.load(run / ".hydra/overrides.yaml"):
            option, _, value = str(override).partition("=")
            row[option.lstrip("+")] = value
    if (run / "error.txt").exists():
        return row | {"status": "failed", "message": (run / "error.txt").read_text(encoding="utf-8").splitlines()[0]}
    if not (run / "metrics.json").exists():
        return row | {"status": "dry run" if (run / "dry_run.png").exists() else "unfinished"}
    metrics = json.loads((run / "metrics.json").read_text(encoding="utf-8"))
    row |= {column: metrics[column] for column in _COLUMNS if column in metrics}
    return row | {"message": " ".join(metrics.get("warnings", ()))}


def gather(sweep: Path) -> list[dict[str, Any]]:
    """Print one row for each run below `sweep`, failed and unfinished ones too, and write `sweep.csv` and `.md`."""
    runs = {path.parent for marker in (".hydra", "metrics.json") for path in sweep.rglob(marker)}
    if not runs:
        raise FileNotFoundError(f"{sweep} holds no runs; give the folder of a sweep, such as multirun/<date>")
    rows = [_row(run, sweep) for run in in_order(runs)]
    with recording_outputs(sweep):
        print(write_table(sweep / "sweep", rows), f"Table: {sweep / 'sweep.csv'}", sep="\n")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the sweep's folder; the table is written there")
    folder = parser.parse_args().folder
    with one_line_errors():
        gather(folder)
