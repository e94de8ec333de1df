"""The air beside the object, whose line integrals are 0 if the flats fit the views."""

import warnings

import numpy as np

_RIM = 1 / 16  # of the detector's width
_LEVEL = 0.01  # of the object's contrast: how uneven air may be
_MATTERS = 0.03  # of the object's contrast: an error in the air that changes the image
LEAST_DRIFT = 0.015  # an error of the beam's intensity that every real scan has
_SURE = 4.0  # standard deviations
_MEND = "set normalize=true to scale each view by its air"


def _profiles(sinogram: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    """Each view's mean row, the width of a block of its columns, and the median of each block."""
    profiles = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1]).mean(axis=1, dtype=float)
    width = max(1, round(profiles.shape[1] * _RIM / 2))
    windows = np.lib.stride_tricks.sliding_window_view(profiles, width, axis=1)
    return profiles, width, np.median(windows[:, ::width], axis=-1)


def air_levels(sinogram: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Each view's line integral in the air, and the least change of it that counts; None if no air is in sight.

    A side of the detector shows air if the views run level there and are nowhere lower. An object that is wider than
    the detector may pass for that on one side, so the other must agree, or else lie deep in the object.
    """
    profiles, width, blocks = _profiles(sinogram)
    views, count = profiles.shape
    if count < 8 * width:
        return None
    lowest, contrast = blocks.min(axis=1), float(np.ptp(blocks, axis=1).mean())

    def rim(side: np.ndarray) -> tuple[np.ndarray, float, bool]:
        outer, inner = np.median(side[:, :width], axis=1), np.median(side[:, width : 2 * width], axis=1)
        # The median of a second difference is 1.65 standard deviations, and a median is 1.25 times as noisy as a mean.
        noise = float(np.median(np.abs(np.diff(side[:, : 2 * width + 1], 2)))) / 1.65 * 1.25 / np.sqrt(width)
        slope, allowed = inner - outer, _LEVEL * contrast
        is_level = abs(np.median(slope)) <= allowed + _SURE * noise / np.sqrt(views)
        is_level &= np.median(np.abs(slope)) <= allowed + 2 * noise
        return outer, noise, bool(is_level and np.percentile(outer - lowest, 75) <= 3 * allowed + _SURE * noise)

    (left, left_noise, left_is_air), (right, right_noise, right_is_air) = rim(profiles), rim(profiles[:, ::-1])
    noise, apart = max(left_noise * left_is_air, right_noise * right_is_air), np.abs(left - right)
    agree = apart <= 3 * _LEVEL * contrast + _SURE * noise
    is_half_fan = (left_is_air or right_is_air) and np.median(apart) > contrast / 3 and noise < _LEVEL * contrast
    if not (is_half_fan or (left_is_air and right_is_air and agree.mean() > 0.5)):
        return None
    # The object may reach one side in some views.
    levels = np.where(apart <= _SURE * noise, (left + right) / 2, np.minimum(left, right))
    return levels, max(LEAST_DRIFT, _MATTERS * contrast, _SURE * noise)


def check_air(sinogram: np.ndarray) -> None:
    """Warn if the beam was not as bright as in the flats."""
    if (air := air_levels(sinogram)) is None:
        return
    levels, margin = air
    low, high = np.percentile(levels, [10, 90])
    if high - low > margin:
        message = f"The beam's intensity drifts by {np.expm1(np.ptp(levels)):.0%} from view to view"
        warnings.warn(f"{message}, going by the air beside the object; {_MEND}.", stacklevel=3)
    elif abs(level := float(np.median(levels))) > margin:
        message = f"The flats are {np.exp(level):.3g} times as bright as the air beside the object"
        warnings.warn(f"{message}, so they had another exposure; {_MEND}.", stacklevel=3)


def normalize_air(sinogram: np.ndarray, must: bool) -> tuple[str, ...]:
    """Bring the air of each view to 0, in place, and say so."""
    if (air := air_levels(sinogram)) is None:
        if must:
            raise ValueError(
                "no side of the detector shows air, so the views cannot be scaled by it; leave out normalize="
            )
        return ()
    sinogram -= air[0].reshape(-1, *[1] * (sinogram.ndim - 1)).astype(sinogram.dtype)
    return (f"each view was scaled by its air, by {np.exp(air[0].min()):.3g} to {np.exp(air[0].max()):.3g}",)


def zero_air(sinogram: np.ndarray) -> tuple[str, ...]:
    """`normalize_air` for a complete scan, whose object lies in the field even if the air beside it is uneven.

    The air is then the thinnest part of the views. One level serves them all, since the object may fill some.
    """
    if notes := normalize_air(sinogram, must=False):
        return notes
    level = float(np.percentile(_profiles(sinogram)[2].min(axis=1), 10))
    sinogram -= level
    return (f"the thinnest part of the views, {level:.3g}, was taken for air; normalize=false prevents that",)
