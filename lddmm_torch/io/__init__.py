"""Reading and writing images, scans, tables and case files."""

from lddmm_torch.io.case import Case, read_case, write_case

__all__ = ["Case", "read_case", "write_case"]
