"""The compiled CPU kernels of the public modules. The Triton kernels of the same names describe them."""

import ctypes
import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch.kernels import library
from lddmm_torch.kernels.course import Course
from lddmm_torch.kernels.library import KIND, Count, Lender, Pointer, fields, kind_of

MOST_PARTS = 8  # each thread that adds to an item's array needs a copy of its own


class _FlowJob(ctypes.Structure):
    _fields_ = (
        *KIND,
        *fields(Count, "items count steps times parts shared_fields shared_points"),
        ("cells", Count * 3),
        *fields(ctypes.c_double * 3, "scale offset"),
        ("duration", ctypes.c_double),
        *fields(Pointer, "fields points pulls results by_fields"),
    )


class _SplineJob(ctypes.Structure):
    _fields_ = (
        *KIND,
        *fields(Count, "items count degree parts"),
        ("shape", Count * 3),
        *fields(Pointer, "points images weights results"),
    )


def follow(velocities: Tensor, points: Tensor, course: Course) -> Tensor:
    ends = points.new_empty(points.shape)
    _flow(velocities, points, course, _threads_for_each(len(points)), None, ends, None)
    return ends


def pull_flow(velocities: Tensor, points: Tensor, course: Course, pulls: Tensor) -> tuple[Tensor, Tensor]:
    items, times, ndim, *cells = velocities.shape
    parts = min(_threads_for_each(items), MOST_PARTS)
    by_fields, by_points = points.new_zeros(parts, items, times, *cells, _lanes(ndim)), points.new_empty(points.shape)
    _flow(velocities, points, course, parts, pulls, by_points, by_fields)
    return _total(by_fields)[..., :ndim].movedim(-1, 2), by_points


def read(coefficients: Tensor, points: Tensor, degree: int) -> Tensor:
    values = points.new_empty(*coefficients.shape[:2], points.shape[2])
    _splines(coefficients[0], degree, 1, points, coefficients, None, values)
    return values


def pull_spline(coefficients: Tensor, points: Tensor, weights: Tensor, degree: int) -> Tensor:
    pulls = points.new_empty(points.shape)
    _splines(coefficients[0], degree, 1, points, coefficients, weights, pulls)
    return pulls


def spread(masses: Tensor, points: Tensor, shape: Sequence[int], degree: int) -> Tensor:
    parts = min(_threads_for_each(math.prod(masses.shape[:2])), MOST_PARTS)
    images = points.new_empty(parts, *masses.shape[:2], *shape)
    _splines(images[0, 0], degree, parts, points, None, masses, images)
    return _total(images)


def _flow(velocities: Tensor, points: Tensor, course: Course, parts: int, *others: Tensor | None) -> None:
    (items, times, ndim, *cells), lend = velocities.shape, Lender(points.dtype)
    velocities, points = (array[:1] if array.stride(0) == 0 else array for array in (velocities, points))
    packed = pad(velocities.movedim(2, -1), (0, _lanes(ndim) - ndim))
    sizes = items, points.shape[2], course.steps, times, parts, len(velocities) == 1, len(points) == 1, tuple(cells)
    arrays = map(lend, (packed, points, *others))
    _run("follow", _FlowJob(*kind_of(velocities[0, 0]), *sizes, course.scale, course.offset, course.duration, *arrays))


def _splines(image: Tensor, degree: int, parts: int, points: Tensor, *others: Tensor | None) -> None:
    sizes, lend = (len(points), points.shape[2], degree, parts, image.shape[1:]), Lender(points.dtype)
    _run("splines", _SplineJob(*kind_of(image), *sizes, *map(lend, (points, *others))))


def _run(name: str, job: ctypes.Structure) -> None:
    getattr(library.load_library(), name)(ctypes.byref(job))


def _lanes(ndim: int) -> int:
    """The numbers that a cell's vector takes."""
    return 2 if ndim == 2 else 4


def _threads_for_each(tasks: int) -> int:
    """So many parts of each task share the threads evenly."""
    threads = library.thread_count()
    return 1 if tasks >= 4 * threads else threads // math.gcd(threads, tasks)


def _total(parts: Tensor) -> Tensor:
    return parts[0] if len(parts) == 1 else parts.sum(0)
