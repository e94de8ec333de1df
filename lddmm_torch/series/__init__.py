"""A moving object from a few views a frame: a few spatial fields, times curves in time."""

from lddmm_torch.series.entry import reconstruct_scan, reconstruct_series
from lddmm_torch.series.live import LiveSeries
from lddmm_torch.series.result import Frame, Series, SeriesCheckpoint

__all__ = ["Frame", "LiveSeries", "Series", "SeriesCheckpoint", "reconstruct_scan", "reconstruct_series"]
