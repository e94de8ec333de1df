"""Small copies of a run's images, motion, strain and residuals, gathered a frame at a time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from torch import Tensor

import lddmm_torch as lt
from lddmm_torch.app.report.layers import PEAK, encode, fit, quantile, spread
from lddmm_torch.app.strain.maps import strain_maps, titles
from lddmm_torch.report.nodes import NODES_ACROSS, air_level
from lddmm_torch.report.strain import SURE
from lddmm_torch.separable import resize

# The names of the images. The page opens on the first of these that a run has.
REFINED, DEFORMED, TRUTH, TEMPLATE = "Refined image", "Deformed template", "Truth", "Template"
SOURCE, DEVIATION = "Source: what the template lacks", "Standard deviation"

# Bytes before compression. Base64 makes their sum 18.2 MB even for pure noise, which leaves room for the text.
_IMAGE_BYTES, _FIELD_BYTES, _VIEW_BYTES = 8_000_000, 4_400_000, 1_200_000
_FIELDS, _VIEW_LAYERS = {2: 27, 3: 34}, 4  # at most, for each frame
_MOST_FRAMES = {2: 100, 3: 24}  # more would leave too few pixels for each
_MOST_VIEWS = {2: 360, 3: 8}
_MOST_PIXELS = {2: 1024**2, 3: 200**3}  # no panel shows more
_MOST_CURVE_POINTS = 1000
_OUTLIERS = 1e-4  # the share of pixels, such as metal, that may not set the gray scale
_LEAST_DIFFERENCE = 0.1  # of the gray range. On a finer scale, rounding to bytes would show as structure.
_LEAST_STRAIN = 0.01  # likewise, so that a body that only shifts is not drawn in full color
_COLORS = {"gray": "gray", "signed": "RdBu_r", "heat": "viridis"}


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().float().cpu().numpy()


class Preview:
    """What the page shows of a run with `frames` frames, each of which brings `images` images.

    Call `add` for each index in `shown`. `unit` names the unit of `pixel_size`. `images` then holds each image's
    frames by its name, and `frames` their indices, times and views.
    """

    def __init__(self, template: Tensor, pixel_size: Sequence[float], unit: str, images: int, frames: int = 1) -> None:
        self._full, self._pixel_size, self._unit = tuple(template.shape), tuple(pixel_size), unit
        self._extent = np.multiply(self._full, pixel_size)
        self.shown = spread(frames, _MOST_FRAMES[template.ndim])
        count, ndim = len(self.shown), template.ndim
        self._shape = fit(self._full, pixel_size, min(_IMAGE_BYTES / (1 + images * count), _MOST_PIXELS[ndim]))
        self._most_cells = min(_FIELD_BYTES / (_FIELDS[ndim] * count), NODES_ACROSS[ndim] ** ndim)
        self._template = resize(template, self._shape)
        self._air = air_level(_array(self._template))
        self.images: dict[str, list[np.ndarray]] = defaultdict(list, {TEMPLATE: [_array(self._template)]})
        self._fields: dict[str, list[np.ndarray]] = defaultdict(list)
        self._views: dict[str, list[np.ndarray]] = defaultdict(list)
        self.frames: list[dict[str, Any]] = []
        self._curves: list[dict[str, Any]] = []
        self._detector: Sequence[float] = (1, 1)
        self.notes = []
        if self._shape != self._full:
            self.notes.append(f"This page shows the images averaged to {' × '.join(map(str, self._shape))} pixels.")
        if count < frames:
            self.notes.append(f"This page shows {count} of the {frames} frames.")

    def add(
        self,
        images: Mapping[str, Tensor],
        deformation: lt.Deformation,
        index: int = 0,
        time: float = 0.0,
        strain: lt.StrainField | None = None,
    ) -> None:
        """The next frame, with its images by the names above. `add_views` must follow.

        Without a measured `strain`, that of the deformation is shown without error bars.
        """
        self.frames.append({"index": index, "time": time, "views": [0]})
        for name, image in images.items():
            self.images[name].append(_array(resize(image, self._shape)))
        if strain is None:
            spacing = min(self._extent / fit(self._full, self._pixel_size, self._most_cells))
            strain = lt.measure_strain(deformation, self._template, self._pixel_size, spacing=spacing)
        value, shown = strain.value, titles(len(self._full))
        fields = {f"motion {axis}": each for axis, each in enumerate(value.displacement)}
        fields["nonrigid"] = value.nonrigid.norm(dim=0)
        if strain.deviation is not None:
            fields["distance sd"] = strain.deviation.displacement.norm(dim=0)
        for suffix, measures in (("", value), (" sd", strain.deviation)):
            maps = {} if measures is None else strain_maps(measures)
            fields |= {name + suffix: 100 * maps[name] for name in shown if name in maps}
        cells = fit(strain.nodes.shape, strain.nodes.spacing, self._most_cells)
        for name, each in fields.items():
            unknown = resize(each.isnan().float(), cells) > 0
            self._fields[name].append(_array(resize(each.nan_to_num(), cells).masked_fill(unknown, torch.nan)))

    def add_views(
        self, sinogram: Tensor | None, weights: Tensor | None, projector: lt.Projector | None, scale: float
    ) -> None:
        """The last frame's views, if it has any, and what each image leaves of them at the intensity `scale`."""
        names = [name for name in (REFINED, DEFORMED, TEMPLATE) if name in self.images]
        if sinogram is None or projector is None:
            for name in ("Measured", *names):
                self._views[name].append(np.full((1,) * len(self._full), np.nan))
            return
        views = self.frames[-1]["views"] = spread(len(sinogram), _MOST_VIEWS[sinogram.ndim])
        projector, measured = projector._take_views(views), sinogram[views]
        if self._shape != self._full:
            projector = projector.coarsen(self._shape)
        known = measured.isfinite() if weights is None else measured.isfinite() & (weights[views] > 0)
        if measured.ndim == 3:
            steps = np.reshape(projector.geometry.to_vectors().vectors, (-1, 4, 3))[0, :1:-1]
            self._detector = (np.linalg.norm(steps, axis=-1) * projector.sinogram_shape[1:]).tolist()
        cells = _VIEW_BYTES / (_VIEW_LAYERS * len(self.shown))
        if measured.ndim == 3:
            shape = (len(views), *fit(projector.sinogram_shape[1:], (1, 1), cells / len(views)))
        else:
            shape = (len(views), min(projector.sinogram_shape[1], int(cells / len(views))))
        share = resize(known.to(measured.dtype), shape)
        measured = torch.where(share > 0.5, resize(torch.where(known, measured, 0), shape) / share, torch.nan)
        self._views["Measured"].append(_array(measured))
        for name in names:
            predicted = projector(torch.as_tensor(self.images[name][-1]).to(measured))
            self._views[name].append(_array(measured - scale * resize(predicted, shape)))

    def add_curve(self, title: str, times: Sequence[float], values: Sequence[float]) -> None:
        """A figure for each frame, shown or not; NaN leaves a frame out."""
        points = np.array([times, values], dtype=float)
        points = points[:, np.isfinite(points[1])]
        if points.size:
            kept_times, kept_values = points[:, spread(points.shape[1], _MOST_CURVE_POINTS)].tolist()
            self._curves.append({"title": title, "times": kept_times, "values": kept_values})

    def gray_range(self) -> tuple[float, float]:
        """Black and white, for all images alike."""
        both = self.images[TEMPLATE], self.images.get(REFINED, self.images[DEFORMED])
        return min(quantile(each, _OUTLIERS) for each in both), max(quantile(each, 1 - _OUTLIERS) for each in both)

    def content(self) -> dict[str, Any]:
        """All that viewer.js needs."""
        layers: dict[str, Any] = {}
        panels = self._image_panels(layers) | self._field_panels(layers) | self._view_panel(layers)
        ramps = {
            name: colormaps[scheme](np.arange(256), bytes=True)[:, :3].tolist() for name, scheme in _COLORS.items()
        }
        return {
            "shape": self._full,
            "extent": self._extent.tolist(),
            "detector": self._detector,
            "template": TEMPLATE,
            "air": self._air,
            "sure": SURE,
            "components": [f"motion {axis}" for axis in range(len(self._full))],
            "frames": self.frames,
            "curves": self._curves,
            "colors": ramps,
            "panels": panels,
            "layers": layers,
        }

    def _image_panels(self, layers: dict[str, Any]) -> dict[str, Any]:
        images = self.images
        names = [name for name in (REFINED, DEFORMED, TRUTH, TEMPLATE) if name in images]
        low, high = self.gray_range()
        layers |= {name: encode(images[name], low, high, "gray") for name in names}
        least = _LEAST_DIFFERENCE * (high - low or 1.0)

        changes: list[dict[str, Any]] = []
        for first, second in ((REFINED, DEFORMED), (DEFORMED, TEMPLATE), (names[0], TRUTH)):
            if first in images and second in images:
                limit = quantile([np.abs(np.subtract(images[first], images[second]))], PEAK)
                title = f"{first} minus {second.lower()}"
                changes.append({"title": title, "layer": first, "minus": second, "limit": max(limit, least)})
        if SOURCE in images:
            limit = max(quantile([np.abs(images[SOURCE])], 1), least)
            layers[SOURCE] = encode(images[SOURCE], -limit, limit, "signed")
        if DEVIATION in images:
            layers[DEVIATION] = encode(images[DEVIATION], 0, quantile(images[DEVIATION], 1), "heat")
        return {
            "result": _choices(names),
            "compare": _choices(names[::-1]),
            "change": changes + _choices([name for name in (SOURCE, DEVIATION) if name in images]),
        }

    def _field_panels(self, layers: dict[str, Any]) -> dict[str, Any]:
        inside = _array(resize(self._template, self._fields["nonrigid"][0].shape)) > self._air

        def peak(frames: Any) -> float:
            return quantile([np.abs(frame[inside]) for frame in frames], PEAK)

        axes = ("slices", "rows", "columns")[-len(self._full) :]
        components = [self._fields[f"motion {axis}"] for axis in range(len(axes))]
        distances = list(np.linalg.norm(components, axis=0))
        farthest = max(quantile([frame[inside] for frame in distances], 1), min(self._pixel_size))
        layers["distance"] = encode(distances, 0, farthest, "heat")
        motion = [{"title": f"Motion in {self._unit}", "layer": "distance"}]
        for axis, name in enumerate(axes):
            layers[f"motion {axis}"] = encode(components[axis], -farthest, farthest, "signed")
            motion.append({"title": f"Motion to higher {name} in {self._unit}", "layer": f"motion {axis}"})
        for name, title in (("nonrigid", "Motion less the rigid motion"), ("distance sd", "Standard deviation")):
            if name in self._fields:
                layers[name] = encode(self._fields[name], 0, peak(self._fields[name]), "heat")
                motion.append({"title": f"{title} in {self._unit}", "layer": name})

        strains, deviations = [], []
        for name, title in titles(len(axes)).items():
            strains.append({"title": f"{title} in %", "layer": name})
            least = 100 * _LEAST_STRAIN
            if (sd := f"{name} sd") in self._fields:
                least = peak(self._fields[sd])
                layers[sd], strains[-1]["deviation"] = encode(self._fields[sd], 0, least, "heat"), sd
                deviations.append({"title": f"± of {title[0].lower()}{title[1:]} in %", "layer": sd})
            limit = max(peak(self._fields[name]), least)
            layers[name] = encode(self._fields[name], -limit, limit, "signed")
        return {"motion": motion, "strain": strains + deviations}

    def _view_panel(self, layers: dict[str, Any]) -> dict[str, Any]:
        measured = self._views["Measured"]
        layers["Measured views"] = encode(measured, quantile(measured, 0), quantile(measured, 1), "gray")
        residuals = {f"Residual of the {name.lower()}": self._views[name] for name in self._views if name != "Measured"}
        for title, frames in residuals.items():
            limit = quantile([np.abs(frame) for frame in frames], PEAK) or 1.0
            layers[title] = encode(frames, -limit, limit, "signed")
        return {"residual": _choices([*residuals, "Measured views"])}


def _choices(names: Sequence[str]) -> list[dict[str, Any]]:
    return [{"title": name, "layer": name} for name in names]
