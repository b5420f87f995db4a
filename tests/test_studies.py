"""Quick seeded slices of the studies in benchmarks/. They catch gross faults; the whole studies give the figures."""

from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module


@pytest.mark.long
def test_intervals_mostly_hold_the_truth(study):
    table = pd.DataFrame(study("interval_coverage").simulate_batch("scatter", 0, size=5))
    table = table.query("method != 'paper' and not parameter.str.contains(' by ')")
    held = table["truth"].between(table["lower"], table["upper"])
    assert held.groupby([table["method"], table["parameter"] == "m_t"]).mean().min() > 0.75
    assert (table["upper"] - table["lower"])[table["parameter"].isin(["a", "b"])].median() < 0.2


@pytest.mark.long
def test_ranks_of_the_truth_are_not_far_from_uniform(study):
    calibration = study("calibration")
    ranks = pd.DataFrame(calibration.simulate_one(0, runs=6))
    assert calibration.uniformity(ranks, bins=2)["p_value"].median() > 0.1
    assert ranks.map(lambda rank: not 2 <= rank < 48).to_numpy().mean() < 0.25  # 0.08 is expected
