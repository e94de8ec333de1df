"""Reading and writing images, scans, tables and case files, as NumPy arrays."""

from lddmm_torch.io.case import Case, read_case, write_case
from lddmm_torch.io.displacement import write_displacement
from lddmm_torch.io.image import Image, read_image
from lddmm_torch.io.image_writer import write_image
from lddmm_torch.io.points import read_points, write_points
from lddmm_torch.io.scan import Scan
from lddmm_torch.io.scan_reader import read_scan
from lddmm_torch.io.tables import angle_range, read_angles, read_vectors

__all__ = [
    "Case",
    "Image",
    "Scan",
    "angle_range",
    "read_angles",
    "read_case",
    "read_image",
    "read_points",
    "read_scan",
    "read_vectors",
    "write_case",
    "write_displacement",
    "write_image",
    "write_points",
]
