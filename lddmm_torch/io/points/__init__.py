"""Points, with their names and other columns, as voxel indices or in physical space."""

from lddmm_torch.io.points.placing import Points, open_points, read_points
from lddmm_torch.io.points.writer import write_moved_points, write_points, write_tracks

__all__ = ["Points", "open_points", "read_points", "write_moved_points", "write_points", "write_tracks"]
