"""The assumptions' tables of quantiles, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from bayes_agglo.likelihood.assumptions import KINDS, Assumption, hidden_share_tables, quantile_table
from bayes_agglo.support.quantile_tables import look_up

LEVELS = np.array([0.01, 0.1, 0.37, 0.5, 0.8, 0.99])
STUDENT = stats.t(4, 0.015, 0.025)


def quantiles(tables, row=0):
    return look_up(tables, row, stats.norm.ppf(LEVELS))


@pytest.mark.parametrize("has_feed", [False, True])
def test_the_hidden_share_is_students_and_a_feed_cuts_that_of_the_primary_particles_at_0(has_feed):
    tables = hidden_share_tables(quantile_table("hidden_share", Assumption(0.015, 0.025)), has_feed)
    cut = STUDENT.cdf(0) * has_feed
    np.testing.assert_allclose(quantiles(tables, 0), STUDENT.ppf(cut + (1 - cut) * LEVELS), atol=1e-4)
    np.testing.assert_allclose(quantiles(tables, 1), STUDENT.ppf(LEVELS), atol=1e-4)
    assert (tables[0].min() >= 0) == has_feed


def test_the_two_hidden_shares_never_add_up_to_1():
    assert 2 * quantile_table("hidden_share", Assumption(0.2, 1.0)).max() < 1


@pytest.mark.parametrize("name", sorted(set(KINDS) - {"hidden_share"}))
def test_the_other_assumptions_are_log_normal(name):
    found = quantiles(quantile_table(name, Assumption(0.05, 0.7)))
    np.testing.assert_allclose(found, stats.lognorm.ppf(LEVELS, 0.7, scale=0.05), rtol=1e-3)


@pytest.mark.parametrize("has_feed", [False, True])
def test_an_sd_of_0_fixes_the_hidden_share(has_feed):
    np.testing.assert_array_equal(hidden_share_tables(quantile_table("hidden_share", Assumption(0, 0)), has_feed), 0)
