"""report.html: one run or series in one file, which needs no network and stays under 20 MB."""

from lddmm_torch.app.report.page import write_page
from lddmm_torch.app.report.preview import Preview

__all__ = ["Preview", "write_page"]
