import numpy as np
import pytest
from scipy.special import expit, ndtr

from bayes_agglo import process
from bayes_agglo.process.tail import tail_index_draws, top_membership_draws

# The design's diameters are lognormal, so by volume they are lognormal too, with a median greater by exp(3σ²).
MEDIANS, SIGMA = np.array([8.0, 22.0]), 0.3


def shares(truths, power):
    """Each step's true shares of the two components in the sum of this power of the diameter."""
    m = np.concatenate([truth.fractions() for truth in truths.values()])
    totals = np.column_stack([1 - m, m]) * MEDIANS**power
    return totals / totals.sum(axis=1, keepdims=True)


def covered(table, true):
    return np.mean((table["lower"] <= true) & (true <= table["upper"]))


def test_volume_fractions_match_the_closed_form(design_result, design_truths):
    table = process.volume_fractions(design_result)
    volume, true = table.query("basis == 'volume'"), shares(design_truths, 3)[:, 1]
    assert covered(volume, true) > 0.8
    assert np.abs(volume["estimate"] - true).mean() < 0.02
    by_number = design_result.fractions().query("method == 'bayes'")
    assert table.query("basis == 'number'")["estimate"].tolist() == by_number["estimate"].tolist()


def test_quantiles_match_the_closed_form(design_result, design_truths):
    grid = np.geomspace(2, 100, 2000)
    for (basis, name), rows in process.size_quantiles(design_result).groupby(["basis", "quantile"]):
        power = 3 * (basis == "volume")
        cdfs = shares(design_truths, power) @ ndtr(np.log(grid / MEDIANS[:, None]) / SIGMA - power * SIGMA)
        true = np.array([np.interp(int(name[1:]) / 100, cdf, grid) for cdf in cdfs])
        assert covered(rows, true) > 0.75
        assert np.abs(rows["estimate"] / true - 1).mean() < 0.04


def test_a_heavy_tail_is_flagged_by_volume_only(small_result):
    table = process.volume_fractions(small_result)  # the published primary particles have one
    heavy = (table["basis"] == "volume") & (table["tail_index"] <= 6)
    assert heavy.any()
    assert (table["caution"].str.contains("heavy tail") == heavy).all()


@pytest.mark.parametrize("index", [2.0, 5.0])
def test_the_tail_index_of_a_pareto_sample(index):
    rng = np.random.default_rng(1)
    draws = tail_index_draws(1 + rng.pareto(index, 100_000), 2000, rng)
    assert abs(draws.mean() - index) < 3 * draws.std() < 0.4 * index


def test_the_steps_tell_whose_the_largest_particles_are():
    rng = np.random.default_rng(1)
    m = rng.choice([0.05, 0.95], 3000)
    logs = rng.exponential(1 / np.where(rng.random(m.size) < m, 9, 3))  # Pareto tails with indices 9 and 3
    at = np.array([0.0, 0.3, 0.8])
    draws = top_membership_draws(logs, np.ones(m.size), 2 * np.array([1 - m, m]), 0.5, at, 500, rng)
    assert draws.mean(axis=0) == pytest.approx(expit(np.log(3) - 6 * at), abs=0.05)
