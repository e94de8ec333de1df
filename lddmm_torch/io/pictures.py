"""PNG, JPEG and BMP files, and what they share with TIFF: gray, palettes, orientation and resolution."""

import warnings
from pathlib import Path

import numpy as np

from lddmm_torch.atomic import atomic_path
from lddmm_torch.io.files import parsing, require
from lddmm_torch.io.stored import Frame, Stored

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
ORIENTATION_TAG = 274
INCH = 25.4
_JPEG_CHROMA_NOISE = 4  # gray levels by which compression may part the channels of a gray picture
_FLIPS: dict[int, tuple[int, ...]] = {2: (-1,), 3: (-2, -1), 4: (-2,), 6: (-1,), 7: (-2, -1), 8: (-2,)}
_FINEST_PRINT = 1200  # dots per inch


def to_gray(path: Path, pixels: np.ndarray, tolerance: int = 0) -> np.ndarray:
    """The one channel of a gray picture stored with several on the last axis; what is transparent becomes black."""
    has_alpha = pixels.shape[-1] in (2, 4)
    colors = pixels[..., :-1] if has_alpha else pixels
    if np.any(np.ptp(colors, axis=-1) > tolerance):
        raise ValueError(f"{path} is a color picture, and its colors are no measured values; export it in grayscale")
    gray = colors[..., colors.shape[-1] // 2]
    if has_alpha and pixels.dtype.kind == "u":
        return np.rint(gray * (pixels[..., -1] / np.iinfo(pixels.dtype).max)).astype(pixels.dtype)
    return gray


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The last two axes as they are to be shown, by the Orientation tag of TIFF and Exif."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(-1, -2)
    return np.flip(pixels, _FLIPS.get(orientation, ()))


def orientation_notes(path: Path, orientation: int) -> tuple[str, ...]:
    return (f"{path.name} was turned or flipped as its Orientation tag says",) if 2 <= orientation <= 8 else ()


def spacing_from_dpi(path: Path, rows: float, columns: float) -> tuple[tuple[float, float] | None, tuple[str, ...]]:
    """The pixel size in mm that dots per inch state, unless they are a drawing program's setting; and notes.

    Such settings are whole numbers. Those that come from round sizes in mm are multiples of 127.
    """
    if not (1 < min(rows, columns) <= max(rows, columns) < np.inf) or np.allclose([rows, columns], INCH, rtol=1e-3):
        return None, ()
    whole = round(columns)
    if np.allclose([rows, columns], whole, rtol=0, atol=0.02) and whole % 127 and whole <= _FINEST_PRINT:
        note = f"the {whole} dots per inch of {path.name} look like a setting for print, and are no pixel size"
        return None, () if whole in (72, 96) else (note,)
    return (INCH / rows, INCH / columns), (f"the pixel size of {path.name} is taken from its dots per inch",)


def picture_array(path: Path, is_labels: bool = False) -> Stored:
    """A PNG, JPEG or BMP file. Labels with a palette of colors are its indices."""
    import PIL.Image

    with parsing(path), PIL.Image.open(path) as picture, path.open("rb") as file:
        shape, mode, format = picture.size[::-1], picture.mode, picture.format
        is_16_bit = format == "PNG" and file.read(25)[24] == 16
        count, (across, down) = getattr(picture, "n_frames", 1), map(float, picture.info.get("dpi", (0, 0)))
        orientation = int(picture.getexif().get(ORIENTATION_TAG, 1)) if "exif" in picture.info else 1
    is_gray = mode in ("1", "L", "F") or mode.startswith("I")
    spacing, notes = spacing_from_dpi(path, down, across)
    if count > 1:
        notes += (f"{path.name} holds {count} pictures, of which the first is read",)
    if orientation in (5, 6, 7, 8):
        shape, spacing = shape[::-1], spacing and spacing[::-1]

    def gray() -> np.ndarray:
        with parsing(path), PIL.Image.open(path) as picture:
            pixels = np.asarray(picture if is_gray else picture.convert("RGBA"))
            if is_labels and mode == "P" and np.ptp(np.reshape(picture.getpalette() or (), (-1, 3)), axis=1).any():
                return np.asarray(picture)
            if is_16_bit and not is_gray:  # Pillow keeps only the upper 8 bits of these
                sitk = require("SimpleITK", "reading a 16-bit PNG with several channels")
                pixels = sitk.GetArrayFromImage(sitk.ReadImage(str(path)))
        return pixels if is_gray else to_gray(path, pixels, _JPEG_CHROMA_NOISE if format == "JPEG" else 0)

    if is_labels and format == "JPEG":
        warnings.warn(f"{path} is a JPEG, whose compression changes labels; save them as PNG.", stacklevel=1)
    frame = Frame(path, "png", shape, np.dtype(np.uint16 if is_16_bit else np.uint8), spacing=spacing)
    return Stored(frame, lambda: upright(gray(), orientation), notes=notes + orientation_notes(path, orientation))


def write_png(path: Path, pixels: np.ndarray, spacing: tuple[float, ...] | None) -> None:
    """Write 8 or 16 bits of gray, with the pixel size if PNG's whole pixels per meter can hold it."""
    import PIL.Image

    is_held = spacing is not None and all(1e-6 < size < 10 for size in spacing)
    with atomic_path(path) as scratch:
        PIL.Image.fromarray(pixels).save(
            scratch, dpi=[INCH / size for size in spacing[::-1]] if spacing and is_held else None
        )
