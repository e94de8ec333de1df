import importlib.util

import pytest

from benchmark.projectors import compare_projectors


@pytest.mark.slow
def test_table_has_every_beam_and_skips_missing_peers(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *rest: None if name == "astra" else find(name, *rest))
    rows = compare_projectors(quick=True)
    assert {row["beam"] for row in rows if row["library"] == "lddmm_torch"} == {"parallel", "fan", "cone"}
    assert "ASTRA" not in {row["library"] for row in rows}
    assert all(row.keys() == rows[0].keys() and 0 < row["adjoint_with_setup_ms"] < float("inf") for row in rows)
