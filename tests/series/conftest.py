import numpy as np
import pytest

import lddmm_torch as lt


@pytest.fixture(scope="session")
def squeezed():
    return lt.datasets.moving_object("squeeze", size=48, frames=8, views=3)


@pytest.fixture(scope="session")
def solved(squeezed):
    """The series of `squeezed`, and the checkpoints on the way."""
    reports = []
    series = lt.reconstruct_series(squeezed.template, squeezed.sinograms, squeezed.projector(), callback=reports.append)
    return series, [report.checkpoint for report in reports if report.checkpoint is not None]


@pytest.fixture(scope="session")
def errors():
    """Each frame's mean distance from the true tracks, in pixels."""
    return lambda series, truth: np.linalg.norm(series.tracks(truth.points).numpy() - truth.tracks, axis=-1).mean(1)
