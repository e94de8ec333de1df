"""The air beside the object, whose line integrals are 0 if the flats fit the views."""

import warnings

import numpy as np

_RIM = 1 / 16  # of the detector's width
_LEVEL = 0.03  # of the object's contrast: a slope that air may have, and an error in the air that matters
_LEAST = 0.015  # an error of the beam's intensity that every real scan has
_SURE = 5.0  # standard deviations
_MEND = "set normalize=true to scale each view by its air"


def air_levels(sinogram: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Each view's line integral in the air, and the least change of it that counts; None if no air is in sight.

    A side of the detector shows air if the views run level there, and are nowhere much lower.
    """
    lines = sinogram.reshape(len(sinogram), -1, sinogram.shape[-1])
    profiles = np.stack([np.median(view, axis=0) for view in lines]).astype(float)
    count = profiles.shape[1]
    width = max(1, round(count * _RIM / 2))
    if count < 8 * width:
        return None
    lowest, highest = np.percentile(profiles, [2, 98], axis=1)
    contrast = float(np.mean(highest - lowest))
    found = []
    for side in (profiles, profiles[:, ::-1]):
        outer, inner = np.median(side[:, :width], axis=1), np.median(side[:, width : 2 * width], axis=1)
        noise = float(np.median(np.abs(np.diff(side[:, : 2 * width]))))
        is_level = np.median(np.abs(inner - outer)) <= _LEVEL * contrast + 2 * noise / np.sqrt(width)
        if is_level and np.median(outer - lowest) <= _LEVEL * contrast + 3 * noise:
            found.append(((outer + inner) / 2, noise / np.sqrt(2 * width)))
    if not found:
        return None
    levels, noise = np.array([level for level, _ in found]), max(noise for _, noise in found)
    # The object may reach one side in some views.
    agree = np.ptp(levels, axis=0) <= _SURE * noise
    return np.where(agree, levels.mean(0), levels.min(0)), max(_LEAST, _LEVEL * contrast, _SURE * noise)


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
