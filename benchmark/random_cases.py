"""Scans of the benchmark's real images whose objects, views, arc and noise are drawn at random."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmark import patients, real_cases
from benchmark.accuracy import drawn_from_prior

IMAGE_SEED, VOLUME_SEED = 21, 7  # no rule or threshold was set on their cases
VIEWS = (3, 4, 5, 6, 8, 10, 15, 20, 30, 60)
SPANS = (180, 180, 180, 140, 120, 90, 60, 45)
NOISES = (0, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
SPREADS = (0.03, 0.1, 0.3, 1.0)  # of the known flows
MEASURED_STEP = 5  # degrees between the gel's views
MARGIN = 4  # pixels of air around a slice


def images(data: Path, seed: int = IMAGE_SEED) -> real_cases.Named:
    random = np.random.default_rng(seed)
    pairs = list(real_cases.image_pairs(data))
    for name, *both in pairs * 6:
        swapped, scan = bool(random.integers(2)), _scan(random)
        template, target = both[::-1] if swapped else both
        yield f"{name}{' swapped' * swapped}, {_words(scan)}", real_cases.scanned(template, target, scan)
    for name, _, template in pairs * 2:
        spread, scan = random.choice(SPREADS).item(), _scan(random)
        moved = drawn_from_prior(template.shape, int(random.integers(2**16)), spread=spread).warp_image(template)
        yield f"{name} by a flow of {spread}, {_words(scan)}", real_cases.scanned(template, moved.numpy(), scan)
    yield from _measured(data, "gel", 20, random)
    yield from _measured(data, "htc", 16, random)
    yield from _slices(data, 12, random)


def volumes(data: Path, seed: int = VOLUME_SEED) -> real_cases.Named:
    """Cone-beam scenes of the breathing lung, on the CT's own grid and on one that is half as fine."""
    random = np.random.default_rng(seed)
    for zoom in (1.0, 0.5) * 8:
        first, second = random.choice(10, 2, replace=False).tolist()
        scanner = patients.Scanner(*random.choice([(0, 0, 0), (0, 0, 0), (0.2, 0, 0), (0, 0.2, 0.02)]).tolist())
        views, arc = int(random.integers(3, 13)), float(random.choice(SPANS))
        yield from real_cases.lungs(
            data, [patients.Scene("breathing", (first, second), views, arc, scanner=scanner)], zoom
        )


def _scan(random: np.random.Generator) -> real_cases.Scan:
    return int(random.choice(VIEWS)), float(random.choice(SPANS)), float(random.choice(NOISES))


def _words(scan: real_cases.Scan) -> str:
    return "{} views in {:.0f}°, {:.1%} noise".format(*scan)


def _measured(data: Path, file: str, count: int, random: np.random.Generator) -> real_cases.Named:
    """Any frame of the gel can be the template, but of the discs only the solid one."""
    scans = dict(np.load(data / "measured" / f"{file}.npz"))
    for _ in range(count):
        earlier, later = np.sort(random.choice(len(scans["reference"]), 2, replace=False)).tolist()
        earlier, (views, span, _) = earlier * (file == "gel"), _scan(random)
        views = min(views, int(span / MEASURED_STEP))
        case = real_cases.few_views(scans, later, views, span, random.uniform(0, 360))
        template = scans["reference"][earlier].astype("f4")
        yield f"{file} {earlier} to {later}, {views} views in {span:.0f}°", replace(case, template=template)


def _slices(data: Path, count: int, random: np.random.Generator) -> real_cases.Named:
    """One slice of the breathing lung in two phases. Little moves within it, and much through it."""
    with np.load(data / "patients" / "breathing.npz") as file:
        phases = (1 + file["volumes"] / 1000).clip(0).astype("f4")
    for _ in range(count):
        first, second = random.choice(len(phases), 2, replace=False)
        height, scan = random.integers(phases.shape[1] // 4, 3 * phases.shape[1] // 4), _scan(random)
        template, target = (np.pad(phases[phase, height], MARGIN) for phase in (first, second))
        yield f"lung slice {height}, {first} to {second}, {_words(scan)}", real_cases.scanned(template, target, scan)
