"""A strain field for ParaView and for spam."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lddmm_torch import StrainField
from lddmm_torch.app.strain.maps import strain_maps
from lddmm_torch.io.node_table import write_node_table
from lddmm_torch.io.vtk import write_vti


def write_field(stem: Path, field: StrainField, pixels: Sequence[int]) -> None:
    """Write `stem.vti` and `stem.tsv`. The template's file has `pixels`, of which the first is the origin."""
    nodes, arrays = field.nodes, dict[str, np.ndarray]()
    for suffix, measures in (("", field.value), ("_sd", field.deviation)):
        if measures is not None:
            own = {"displacement": measures.displacement, "nonrigid_displacement": measures.nonrigid}
            arrays |= {name + suffix: each.numpy() for name, each in (own | strain_maps(measures)).items()}
    voxel = np.multiply(nodes.spacing, nodes.shape) / pixels
    body = {"template": field.template.numpy(), "object": field.inside.byte().numpy(), "part": field.parts.numpy()}
    write_vti(stem.with_suffix(".vti"), arrays | body, ((nodes.spacing - voxel) / 2).tolist(), nodes.spacing)

    voxel = voxel.reshape(-1, *[1] * len(pixels))
    gradient = field.value.gradient.numpy() * voxel / voxel[:, None]
    more = {name: each for name, each in arrays.items() if each.shape == nodes.shape and "small" not in name}
    if field.deviation is not None:
        axes = [f"{axis}disp_sd" for axis in "ZYX"[-len(pixels) :]]
        more |= dict(zip(axes, arrays["displacement_sd"] / voxel, strict=True))
    positions, valid = nodes.indices(pixels).movedim(-1, 0).numpy(), field.inside & field.value.volumetric.isfinite()
    write_node_table(stem.with_suffix(".tsv"), positions, arrays["displacement"] / voxel, gradient, valid.numpy(), more)
