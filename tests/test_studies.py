"""Quick seeded slices of the studies in benchmarks/. They catch gross faults; the whole studies give the figures."""

from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["published", "scatter", "foreign"])
def test_intervals_mostly_hold_the_truth(study, scenario):
    table = pd.DataFrame(study("interval_coverage").simulate_batch(scenario, 0, size=5))
    table = table.query("method != 'paper' and not parameter.str.contains(' by ')")
    held = table["truth"].between(table["lower"], table["upper"])
    assert held.groupby([table["method"], table["parameter"] == "m_t"]).mean().min() > 0.75
    assert (table["upper"] - table["lower"])[table["parameter"].isin(["a", "b"])].median() < 0.15


@pytest.mark.slow
def test_ranks_of_the_truth_are_not_far_from_uniform(study):
    calibration = study("calibration")
    ranks = pd.DataFrame(row for number in range(25) for row in calibration.simulate_one(number))
    assert calibration.uniformity(ranks, bins=4)["p_value"].min() > 1e-4
    assert 0.04 < ranks.map(lambda rank: not 5 <= rank < 95).to_numpy().mean() < 0.18
