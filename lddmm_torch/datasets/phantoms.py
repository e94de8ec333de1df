"""Drawn stand-ins for the paper's images. Each function returns (template, target) with `size` cells an axis."""

import math

import numpy as np

from lddmm_torch.datasets.canvas import Bump, Canvas, Point, cell_centers, coverage, displace

Pair = tuple[np.ndarray, np.ndarray]


def _folds(center: Point, radii: Point, count: int, length: float, radius: float, seed: int) -> list[list[Point]]:
    """Return winding lines that run inwards from the outline of an ellipse."""
    generator = np.random.default_rng(seed)
    lines = []
    for index in range(count):
        angle = math.tau * (index + generator.uniform(-0.25, 0.25)) / count
        y, x = center[0] + radii[0] * math.sin(angle), center[1] + radii[1] * math.cos(angle)
        step = length * generator.uniform(0.5, 1.3) / 4
        line: list[Point] = [(y, x, 1.5 * radius)]
        for _ in range(4):
            heading = angle + generator.uniform(-0.8, 0.8)
            y, x = y - step * math.sin(heading), x - step * math.cos(heading)
            line.append((y, x, radius * generator.uniform(0.7, 1.2)))
        lines.append(line)
    return lines


def _mirrored(lines: list[list[Point]]) -> list[list[Point]]:
    return lines + [[(y, 1 - x, radius) for y, x, radius in line] for line in lines]


def _brain(points: np.ndarray) -> np.ndarray:
    canvas = Canvas(points)
    head = canvas.oval((0.5, 0.5), (0.445, 0.33), waves=[(3, 0.006, -1.57), (4, -0.004, 0)])
    for inset, value in (0.0, 125), (0.016, 12), (0.036, 120), (0.046, 88):
        canvas.paint(head - inset, value, blur=0.005)
    midline: list[list[Point]] = [[(0.1, 0.5, 0.006), (0.28, 0.5, 0.003)], [(0.69, 0.5, 0.004), (0.9, 0.5, 0.007)]]
    sulci = canvas.strokes(_folds((0.5, 0.5), (0.405, 0.29), 26, 0.1, 0.004, seed=1) + midline)
    canvas.paint(np.minimum(head - 0.066, -sulci - 0.013), 55, blur=0.006)
    canvas.paint(np.minimum(head - 0.04, sulci), 165, blur=0.006)
    for side in (-1, 1):
        canvas.paint(canvas.oval((0.45, 0.5 + 0.105 * side), (0.06, 0.022), 14 * side), 78, blur=0.01)
        canvas.paint(canvas.oval((0.52, 0.5 + 0.04 * side), (0.045, 0.027)), 72, blur=0.01)
    front: list[Point] = [(0.335, 0.445, 0.008), (0.375, 0.477, 0.017), (0.45, 0.488, 0.006)]
    back: list[Point] = [(0.565, 0.462, 0.005), (0.61, 0.43, 0.016), (0.655, 0.415, 0.007)]
    canvas.paint(canvas.strokes(_mirrored([front, back])), 255, blur=0.008)
    return canvas.image


def draw_brain(size: int) -> Pair:
    """Draw an axial MR slice, and the same with a dent, a bulge and shifted ventricles."""
    points = cell_centers((size, size))
    bumps = [
        Bump((0.31, 0.24), (-0.012, -0.05), 0.06),
        Bump((0.78, 0.79), (-0.022, -0.032), 0.075),
        Bump((0.40, 0.52), (0.018, -0.008), 0.08),
    ]
    return _brain(points), _brain(displace(points, bumps))


def _lobe(points: np.ndarray, center: Point, radii: Point, turn_deg: float, seed: int) -> np.ndarray:
    """Draw a piece of cortex. It is stretched to `radii` and turned clockwise, folds and all."""
    cos, sin = math.cos(math.radians(turn_deg)), math.sin(math.radians(turn_deg))
    y, x = points[0] - center[0], points[1] - center[1]
    canvas = Canvas(np.stack([(cos * y - sin * x) * (0.3 / radii[0]), (sin * y + cos * x) * (0.17 / radii[1])]))
    outline = canvas.oval((0, 0), (0.3, 0.17), waves=[(3, 0.01, seed), (4, -0.012, 0), (7, 0.006, 2 * seed)])
    tissue = np.minimum(outline, -canvas.strokes(_folds((0, 0), (0.32, 0.19), 12, 0.15, 0.006, seed), reach=0.06))
    cortex = np.exp(-((np.maximum(tissue, 0) / 0.036) ** 2))
    canvas.paint(tissue, 112 + 95 * cortex + 8 * canvas.texture(seed, 9), blur=0.006)
    return canvas.image


def draw_hnsp(size: int) -> Pair:
    """Draw a histological section in two pieces, and the same with the pieces moved in opposite directions."""
    points = cell_centers((size, size))
    bent = displace(points, [Bump((0.45, 0.3), (0.015, 0.02), 0.13), Bump((0.6, 0.75), (0.0, 0.02), 0.13)])
    template = _lobe(points, (0.5, 0.32), (0.32, 0.17), 10, 3) + _lobe(points, (0.5, 0.71), (0.29, 0.115), -16, 8)
    target = _lobe(bent, (0.37, 0.32), (0.305, 0.18), 14, 3) + _lobe(bent, (0.62, 0.74), (0.32, 0.105), -11, 8)
    return template, target


def draw_disk(size: int) -> Pair:
    """Draw a disk, and a shifted one with twice the radius and the same mass."""
    canvas = Canvas(cell_centers((size, size)))
    small = coverage(canvas.oval((0.465, 0.465), (0.078, 0.078)), canvas.pixel)
    large = coverage(canvas.oval((0.31, 0.31), (0.156, 0.156)), canvas.pixel)
    return 255 * small, 255 * large * (small.sum() / large.sum())


def _heart(points: np.ndarray) -> np.ndarray:
    def blob(center: Point, radii: Point, edge: float) -> np.ndarray:
        radius = np.sqrt(sum(((x - c) / r) ** 2 for x, c, r in zip(points, center, radii, strict=True)))
        return 0.5 + 0.5 * np.tanh((1 - radius) / edge)

    ventricle = blob((0.48, 0.5, 0.52), (0.24, 0.21, 0.17), 0.16) - blob((0.44, 0.49, 0.52), (0.19, 0.12, 0.085), 0.3)
    uptake = 225 + 250 * (points[2] - 0.5) - 120 * (points[1] - 0.5)
    neighbors = 42 * blob((0.42, 0.33, 0.4), (0.22, 0.14, 0.14), 0.4) + 22 * blob(
        (0.85, 0.4, 0.4), (0.2, 0.3, 0.3), 0.4
    )
    return uptake * ventricle + neighbors + 16 * blob((0.5, 0.5, 0.5), (0.9, 0.5, 0.5), 0.35)


def draw_mice3d(size: int) -> Pair:
    """Draw a PET volume of a contracted heart, and of the same heart relaxed, with equal total activity."""
    points = cell_centers((size,) * 3)
    bumps = [Bump((0.27, 0.5, 0.52), (-0.115, 0.0, 0.0), 0.17), Bump((0.48, 0.3, 0.5), (0.0, -0.1, 0.025), 0.15)]
    template, target = _heart(displace(points, bumps)), _heart(points)
    return template * (target.sum() / template.sum()), target


def _lotus(points: np.ndarray) -> np.ndarray:
    canvas = Canvas(points)

    def spoke(turn: float, radius: float, width: float) -> Point:
        return 0.48 + 1.06 * radius * math.sin(math.tau * turn), 0.55 + 0.95 * radius * math.cos(math.tau * turn), width

    root = canvas.oval((0.48, 0.55), (0.43, 0.385), -15, waves=[(3, 0.012, 1), (4, 0.014, 2.5), (7, 0.006, 0)])
    canvas.paint(root, 0.034 + 0.012 * np.exp(-np.maximum(root, 0) / 0.04) + 0.001 * canvas.texture(2, 12))
    widths = 0.046, 0.05, 0.036, 0.058, 0.03, 0.044, 0.036, 0.05, 0.046, 0.038
    channels = [[spoke(i / 10, 0.16, 0.45 * w), spoke(i / 10, 0.25, w)] for i, w in enumerate(widths)]
    pores = [[spoke(i / 23, 0.325, 0.005), spoke(i / 23, 0.335 + 0.008 * (i % 3), 0.006)] for i in range(23)]
    core = [[spoke(i / 3, 0.04, 0.011), spoke(i / 3, 0.05, 0.013)] for i in range(3)]
    canvas.paint(canvas.strokes(channels + pores + core), 0.004)
    canvas.paint(canvas.oval(spoke(0.3, 0.24, 0), (0.056, 0.056)), 0.088)
    canvas.paint(canvas.strokes([[spoke(0.09, 0.235, 0.02), spoke(0.112, 0.26, 0.02)]]), 0.075)
    canvas.paint(canvas.strokes([[spoke(0.6 + 0.012 * i, 0.26 - 0.03 * abs(i), 0.011)] * 2 for i in (-1, 0, 1)]), 0.113)
    return canvas.image


def draw_lotus(size: int) -> Pair:
    """Draw a slice of a lotus root with dense objects in its channels, in 1/mm; the template is squeezed."""
    points = cell_centers((size, size))
    bumps = [Bump((0.55, 0.33), (0.02, -0.085), 0.155)]
    return _lotus(displace(points, bumps)), _lotus(points)


def _walnut(points: np.ndarray) -> np.ndarray:
    canvas = Canvas(points)
    shell = canvas.oval((0.5, 0.48), (0.365, 0.335), waves=[(13, 0.004, 0), (19, 0.003, 1), (3, 0.005, 2)])
    seam = [[(0.48, 0.48 + 0.32 * side, 0.055), (0.48, 0.48 + 0.385 * side, 0.018)] for side in (-1, 1)]
    canvas.paint(np.maximum(shell, canvas.strokes(seam)), 0.046 + 0.0015 * canvas.texture(4, 15))
    for inset, value in (0.03, 0.001), (0.044, 0.018), (0.051, 0.001):
        canvas.paint(shell - inset, value)
    wall: list[Point] = [(0.17, 0.49, 0.004), (0.35, 0.478, 0.003), (0.65, 0.48, 0.003), (0.84, 0.455, 0.004)]
    canvas.paint(canvas.strokes([wall]), 0.022)
    for side, seed in (-1, 5), (1, 6):
        center = 0.5, 0.48 + 0.135 * side
        kernel = canvas.oval(center, (0.215, 0.095), waves=[(4, -0.014, 0), (7, 0.014, seed), (10, 0.008, seed)])
        canvas.paint(kernel, 0.033 + 0.0006 * canvas.texture(seed, 12))
    canvas.paint(canvas.strokes([[(0.49, 0.4, 0.022), (0.49, 0.48, 0.012), (0.49, 0.56, 0.022)]]), 0.033)
    for row in (0.41, 0.57):
        canvas.paint(0.005 - abs(canvas.oval((row, 0.48), (0.04, 0.018))), 0.04)
    return canvas.image


def draw_walnut(size: int) -> Pair:
    """Draw a slice of a walnut, in 1/mm; the template has two dents."""
    points = cell_centers((size, size))
    bumps = [Bump((0.24, 0.69), (-0.045, 0.04), 0.07), Bump((0.77, 0.28), (0.03, -0.035), 0.075)]
    return _walnut(displace(points, bumps)), _walnut(points)
