"""The strain as scalar maps, by the names that files give them. x, y and z run along columns, rows and slices."""

from itertools import combinations

from torch import Tensor

from lddmm_torch.report.strain import Measures


def components(ndim: int) -> dict[str, tuple[int, int]]:
    """The entries of a symmetric tensor, the diagonal first."""
    axes, entries = "zyx"[-ndim:], [*((i, i) for i in range(ndim)), *combinations(range(ndim), 2)]
    return {axes[i] + axes[j]: (i, j) for i, j in entries}


def strain_maps(measures: Measures) -> dict[str, Tensor]:
    """Green–Lagrange strain, and after it the same of the small strain."""
    ndim, maps = len(measures.strain), dict[str, Tensor]()
    for kind in ("", "small_"):
        tensor, principal = getattr(measures, f"{kind}strain"), getattr(measures, f"{kind}principal")
        own = {"volumetric": getattr(measures, f"{kind}volumetric"), "greatest": principal[-1]}
        own |= {"middle": principal[1]} if ndim == 3 else {}
        own |= {"least": principal[0], "deviatoric": getattr(measures, f"{kind}deviatoric")}
        own |= {f"strain_{axes}": tensor[entry] for axes, entry in components(ndim).items()}
        maps |= {kind + name: each for name, each in own.items()}
    return maps


def titles(ndim: int) -> dict[str, str]:
    """Of the maps that pictures show, in percent."""
    own = {
        "volumetric": f"{'Volume' if ndim == 3 else 'Area'} change",
        "greatest": "Greatest principal strain",
        "least": "Least principal strain",
        "deviatoric": "Deviatoric strain",
    }
    small = {f"small_{name}": f"Small strain: {title.lower()}" for name, title in own.items()}
    return own | {f"strain_{axes}": f"Strain {axes}" for axes in components(ndim)} | small
