"""The interface of torch-radon 3 on the CPU, with its limits, for testing the adapter. It shares no code with either.

Like the real one it samples along rays going forward, and is pixel-driven going backward.
"""

import numpy as np
import torch
from scipy.ndimage import map_coordinates


class Volume2D:
    def __init__(self):
        self.shape = None

    def set_size(self, height, width):
        self.shape = (height, width)


class Volume3D(Volume2D):
    def set_size(self, depth, height, width):
        self.shape = (depth, height, width)


def centered(count):
    return np.arange(count) - (count - 1) / 2


class _Radon:
    """A 2D scan is one slice seen by one detector row. `up` is the direction of y along the image rows."""

    def __init__(self, angles, volume, counts, spacings, distances, up):
        if isinstance(angles, tuple) and len(angles) == 3:
            angles = np.linspace(*angles, endpoint=False)
        self.angles, self.volume, self.up = np.asarray(angles, dtype=float), volume, up
        self.counts, self.spacings, self.distances = counts, spacings, distances

    def _arrays(self, tensor):
        if tensor.dtype != torch.float32 or not tensor.is_contiguous() or tensor.requires_grad:
            raise RuntimeError("the input must be a contiguous float32 tensor, and cannot be differentiated twice")
        if self.volume.shape is None:
            raise AssertionError("the volume has no size")
        if len(self.volume.shape) == 2 and len(tensor) > 2048:
            raise SystemExit("too many texture layers")
        return tensor.numpy().astype(float)

    def _magnification(self, depth):
        return np.ones_like(depth) if self.distances is None else sum(self.distances) / (self.distances[0] + depth)

    def forward(self, images):
        shape = (1, *self.volume.shape)[-3:]
        depth = centered(3 * max(shape)) / 2
        v, u = np.meshgrid(*(centered(n) * h for n, h in zip(self.counts, self.spacings, strict=True)), indexing="ij")
        z, across = (axis[..., None] / self._magnification(depth) for axis in (v, u))
        length = 0.5 if self.distances is None else 0.5 * np.sqrt(1 + (u**2 + v**2) / sum(self.distances) ** 2)
        views = []
        for image in self._arrays(images).reshape(-1, *shape):
            for cos, sin in zip(np.cos(self.angles), np.sin(self.angles), strict=True):
                point = z, self.up * (across * sin + depth * cos), across * cos - depth * sin
                index = [axis + (n - 1) / 2 for axis, n in zip(point, shape, strict=True)]
                views.append(map_coordinates(image, index, order=1, mode="grid-constant").sum(-1) * length)
        return torch.tensor(np.array(views)).float().view(len(images), -1, *self.counts[1 - len(self.volume.shape) :])

    def backward(self, sinograms):
        if sinograms.shape[1] > (2048 if sinograms.ndim == 4 else 4096):
            raise SystemExit("too many views")
        shape = (1, *self.volume.shape)[-3:]
        z, y, x = np.meshgrid(centered(shape[0]), self.up * centered(shape[1]), centered(shape[2]), indexing="ij")
        images = np.zeros((len(sinograms), *shape))
        for image, sinogram in zip(images, self._arrays(sinograms), strict=True):
            for view, cos, sin in zip(sinogram, np.cos(self.angles), np.sin(self.angles), strict=True):
                zoom = self._magnification(y * cos - x * sin)
                axes = zip((z, x * cos + y * sin), self.spacings, self.counts, strict=True)
                index = [zoom * axis / h + (n - 1) / 2 for axis, h, n in axes]
                density = zoom ** (len(self.volume.shape) - 1) / np.prod(self.spacings)
                image += density * map_coordinates(view.reshape(self.counts), index, order=1, mode="grid-constant")
        return torch.tensor(images).float().view(-1, *self.volume.shape)


class ParallelBeam(_Radon):
    def __init__(self, det_count, angles, det_spacing=1.0, volume=None):
        super().__init__(angles, volume, (1, det_count), (1, det_spacing), None, -1)


class FanBeam(_Radon):
    def __init__(self, det_count, angles, src_dist, det_dist, det_spacing, volume=None):
        super().__init__(angles, volume, (1, det_count), (1, det_spacing), (src_dist, det_dist), -1)


class ConeBeam(_Radon):
    def __init__(
        self, det_count_u, angles, src_dist, det_dist, det_count_v, det_spacing_u, det_spacing_v, *, volume=None
    ):
        counts, spacings = (det_count_v, det_count_u), (det_spacing_v, det_spacing_u)
        super().__init__(angles, volume, counts, spacings, (src_dist, det_dist), 1)
