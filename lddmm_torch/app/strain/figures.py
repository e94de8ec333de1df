"""A strain field in a few numbers: each part's rigid motion and mean strain, and what happens between parts."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from lddmm_torch import StrainField
from lddmm_torch.app.strain.maps import components
from lddmm_torch.app.tables import Table, write_csv
from lddmm_torch.report.strain import SURE, Measures

Row = dict[str, Any]


def _of_part(measures: Measures, index: int) -> dict[str, float]:
    """Turns follow the right hand in (x, y, z), which is the mirror image of the array axes."""
    ndim, strain = len(measures.strain), measures.mean_strain[index]
    turns = (-measures.turn_deg[index]).tolist()
    return {
        **{f"shift_{axis}": each for axis, each in zip("zyx"[-ndim:], measures.shift[index].tolist(), strict=True)},
        **{f"turn_{axis}_deg": each for axis, each in zip("zyx", turns, strict=False)},
        "volumetric": float(measures.mean_volumetric[index]),
        **{f"strain_{axes}": float(strain[entry]) for axes, entry in components(ndim).items()},
    }


def _of_interface(measures: Measures, index: int) -> dict[str, float]:
    return {"opening": float(measures.opening[index]), "slip": float(measures.slip[index])}


def figures_of(field: StrainField, unit: str) -> Row:
    """For `metrics.json`. A name that ends in `_sd` is the standard deviation of the one before it."""
    assert field.deviation is not None
    deviation = field.deviation

    def row(read: Callable[[Measures, int], dict[str, float]], index: int) -> Row:
        values, spreads = read(field.value, index), read(deviation, index)
        return {
            key: each for name in values for key, each in ((name, values[name]), (f"{name}_sd", abs(spreads[name])))
        }

    beyond = (field.value.strain.abs() > SURE * deviation.strain)[..., field.inside]
    return {
        "unit": unit,
        "gauge": field.nodes.gauge,
        "nodes": field.nodes.shape,
        "typical_sd": float(deviation.strain[..., field.inside].nanmedian()),
        "beyond_error_bars": float(beyond.float().mean()),
        "parts": [{"part": label, **row(_of_part, index)} for index, label in enumerate(field.labels)],
        "interfaces": [
            {"first": each.labels[0], "second": each.labels[1], "area": each.area, **row(_of_interface, index)}
            for index, each in enumerate(field.interfaces)
        ],
    }


def write_figures(folder: Path, frames: Sequence[Row]) -> None:
    """`rigid_motion.csv` and `interfaces.csv`, from the figures of one solve, or those of frames with their times."""
    for name, key in (("rigid_motion.csv", "parts"), ("interfaces.csv", "interfaces")):
        rows = [{k: own[k] for k in ("frame", "time") if k in own} | row for own in frames for row in own[key]]
        if rows:
            write_csv(folder / name, rows)


def _readable(row: Row, unit: str, words: Sequence[str]) -> dict[str, str]:
    """The columns that start with one of `words`, each with its deviation and its unit."""
    cells = {}
    for name in (name for name in row if name.startswith(tuple(words)) and f"{name}_sd" in row):
        is_strain = name.startswith(("volumetric", "strain"))
        factor, sign = (100, "%") if is_strain else (1, "°" if name.endswith("_deg") else unit)
        title = name.removesuffix("_deg").replace("_", " ")
        cells[title] = f"{factor * row[name]:z.3g} ± {factor * row[f'{name}_sd']:.2g} {sign}".strip()
    return cells


def _short_unit(figures: Row) -> str:
    return figures["unit"] if figures["unit"] in ("mm", "pixels") else ""


def strain_tables(metrics: Mapping[str, Any]) -> dict[str, Table]:
    """For the page, by their titles."""
    if (figures := metrics.get("strain")) is None:
        return {}
    unit, when = _short_unit(figures), f" in frame {figures['frame']}" if "frame" in figures else ""
    return {
        f"Rigid motion{when}": [{"part": r["part"], **_readable(r, unit, ["shift", "turn"])} for r in figures["parts"]],
        f"Mean strain{when}": [{"part": r["part"], **_readable(r, unit, ["vol", "strain"])} for r in figures["parts"]],
        f"Between parts{when}": [
            {"parts": [r["first"], r["second"]], **_readable(r, unit, ["opening", "slip"])}
            for r in figures["interfaces"]
        ],
    }


def strain_lines(metrics: Mapping[str, Any]) -> list[str]:
    """The tables as text, for the terminal."""
    lines = []
    for title, rows in strain_tables(metrics).items():
        for (kind, label), *cells in (row.items() for row in rows):
            which = f", {kind} {label}" if len(metrics["strain"]["parts"]) > 1 else ""
            lines.append(f"{title.lower()}{which}: {', '.join(map(' '.join, cells))}")
    return lines


def precision_line(figures: Row) -> str:
    gauge = f"{figures['gauge']:.3g} {_short_unit(figures)}".strip()
    return (
        f"strain over a gauge of {gauge} has a typical standard deviation of {100 * figures['typical_sd']:.2g} %; "
        f"{figures['beyond_error_bars']:.0%} of its components exceed {SURE:g} of theirs"
    )
