"""Two drawn radiographs of a hand."""

import math
from typing import NamedTuple

import numpy as np

from lddmm_torch.datasets.canvas import Canvas, cell_centers, coverage


class _Digit(NamedTuple):
    base: tuple[float, float]  # (up, right) from the middle of the wrist
    lengths: tuple[float, ...]  # of the bones, from the palm to the tip
    radius: float  # of the flesh at the knuckle


class _Pose(NamedTuple):
    wrist: tuple[float, float]  # (y, x) in the picture
    turn_deg: float
    length: float
    width: float
    headings_deg: tuple[tuple[float, ...], ...]  # of each bone of each digit, clockwise from up


_DIGITS = (
    _Digit((0.105, -0.088), (0.150, 0.108, 0.078), 0.048),
    _Digit((0.140, -0.048), (0.222, 0.138, 0.082, 0.060), 0.043),
    _Digit((0.145, 0.000), (0.222, 0.152, 0.095, 0.064), 0.043),
    _Digit((0.138, 0.043), (0.200, 0.142, 0.090, 0.062), 0.041),
    _Digit((0.126, 0.080), (0.180, 0.112, 0.066, 0.055), 0.037),
)
# (up, right) of both ends, and the radius
_CARPALS = (
    (0.052, -0.034, 0.072, -0.058, 0.020),
    (0.048, 0.006, 0.048, 0.016, 0.020),
    (0.058, 0.052, 0.072, 0.066, 0.019),
    (0.108, -0.040, 0.116, -0.044, 0.019),
    (0.090, -0.002, 0.118, 0.000, 0.022),
    (0.094, 0.040, 0.110, 0.052, 0.021),
)
_FIRST = _Pose(
    wrist=(0.86, 0.54),
    turn_deg=0,
    length=1.0,
    width=1.04,
    headings_deg=((-48, -36, -30), (-15, -13, -11, -10), (-3, -2, -1, -1), (9, 9, 8, 7), (20, 22, 20, 18)),
)
_SECOND = _Pose(
    wrist=(0.815, 0.335),
    turn_deg=24,
    length=1.02,
    width=0.92,
    headings_deg=((-41, -27, -20), (-13, -12, -11, -10), (-2, -1, 0, 0), (9, 11, 11, 10), (21, 27, 26, 25)),
)


def _draw_hand(size: int, pose: _Pose) -> np.ndarray:
    canvas = Canvas(cell_centers((size, size)))
    cos, sin = math.cos(math.radians(pose.turn_deg)), math.sin(math.radians(pose.turn_deg))

    def place(up: float, right: float, radius: float) -> np.ndarray:
        up, right = up * pose.length, right * pose.width
        y, x = pose.wrist[0] - cos * up + sin * right, pose.wrist[1] + sin * up + cos * right
        return np.array([y, x, radius * pose.width])

    fingers, bones, knuckles = [], [], []
    for digit, headings in zip(_DIGITS, pose.headings_deg, strict=True):
        up, right = digit.base
        joints = [place(up, right, digit.radius)]
        for index, (length, heading) in enumerate(zip(digit.lengths, np.radians(headings), strict=True)):
            up, right = up + length * math.cos(heading), right + length * math.sin(heading)
            joints.append(place(up, right, digit.radius * (1 - 0.115 * index)))
            start, end = joints[-2:]
            # A bone is a thin shaft with flared ends, which stop short of the joints.
            head = 0.30 if index == len(headings) - 1 else 0.50
            first, last = (0.50 * start[2] + 0.002) / length, 1 - (head * end[2] + 0.002) / length
            profile = (0.0, 0.50), (0.25, 0.34), (0.7, 0.30), (1.0, head)
            bones.append([(start + (first + t * (last - first)) * (end - start)) * (1, 1, r) for t, r in profile])
        joints[-1][:2] += 0.2 * (joints[-2] - joints[-1])[:2]
        fingers.append(joints)
        knuckles.append(joints[1:3])
    bones += [[place(up0, right0, radius), place(up1, right1, radius)] for up0, right0, up1, right1, radius in _CARPALS]
    bones += [
        [place(-0.08, -0.020, 0.034), place(-0.010, -0.022, 0.042)],
        [place(0.010, -0.050, 0.020), place(0.000, -0.002, 0.026)],
        [place(-0.08, 0.052, 0.018), place(0.004, 0.056, 0.022)],
    ]

    arm = [place(-0.10, 0.0, 0.104), place(0.04, 0.002, 0.104), place(0.16, 0.0, 0.130), place(0.26, 0.008, 0.125)]
    webs = [0.72 * knuckle + 0.28 * following for knuckle, following in knuckles[1:]]
    palm = [arm, webs, [place(0.12, 0.07, 0.06), webs[-1]], [place(0.10, -0.05, 0.07), knuckles[0][0]]]
    palm += [[place(0.2, 0.0, 0.085), web] for web in webs]
    palm += [[knuckles[0][0], place(up, -0.07, 0.06)] for up in (0.2, 0.27)]
    finger_depth, palm_depth = canvas.strokes(fingers), canvas.strokes(palm)
    flesh = np.maximum(finger_depth, palm_depth) + np.maximum(0.012 - abs(finger_depth - palm_depth), 0) ** 2 / 0.048
    bone = canvas.strokes(bones, reach=0.01)

    up = (pose.wrist[0] - canvas.y) * cos + (canvas.x - pose.wrist[1]) * sin
    bulk = np.clip(1 - up / (0.72 * pose.length), 0, 1)  # a hand thickens towards the wrist
    image = (0.32 + 0.28 * bulk) * np.sqrt(1 - np.exp(-np.maximum(flesh, 0) / 0.03))
    marrow = np.clip((bone - 0.004) / 0.008, 0, 1)
    image += coverage(bone, math.hypot(canvas.pixel, 0.004)) * (0.30 + 0.10 * bulk) * (1 - 0.33 * marrow)
    return 255 * image * coverage(up + 0.045 * pose.length, math.hypot(canvas.pixel, 0.02))


def draw_hands(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw an upright hand, and a slimmer one that is turned, spreads its fingers otherwise and is half as bright."""
    return _draw_hand(size, _FIRST), 0.5 * _draw_hand(size, _SECOND)
