"""The units of length and time leave a, b and λ as they were."""

import numpy as np
import pytest

import bayes_agglo as ba
from bayes_agglo.simulation.particles import published_truths, simulate

TOLERANCE = 1e-3


def curves(table):
    summary = ba.fit(ba.read_study(table), seed=1).summary()
    return summary[summary["parameter"].isin(["a", "b", "lambda"])].set_index(["method", "parameter"])["estimate"]


@pytest.fixture(scope="module")
def simulated():
    table = simulate([published_truths(size=0.15, steps=8)["DV1"]], seed=1).to_frame(bare=True)
    return table, curves(table)


# The units go unstated, so that the reader cannot convert them back and the fit itself meets other numbers.
@pytest.mark.parametrize("seed", [1, 2])
def test_any_units_give_the_same_curve(simulated, seed):
    length, time = 10 ** np.random.default_rng(seed).uniform([-6, -5], [3, 3])
    table, expected = simulated
    found = curves(table.assign(diameter=table["diameter"] * length, time=table["time"] * time))
    assert len(found) == 6
    np.testing.assert_allclose(found, expected, atol=TOLERANCE)
