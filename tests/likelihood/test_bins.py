"""Cells from bins, the choice of their law, and the law of shares."""

import numpy as np
import pytest
from scipy import stats

from bayes_agglo.data.bins import Bins
from bayes_agglo.errors import InputError
from bayes_agglo.likelihood.binning import cells_of_bins, dispersion
from bayes_agglo.likelihood.cells import unbounded
from bayes_agglo.likelihood.cores import marginal, normal_score
from bayes_agglo.likelihood.shares import draw_roots, draw_shares, log_density, root_law

ELAPSED = np.linspace(0, 1, 12)
P, NOISE = np.array([0.1, 0.4, 0.3, 0.15, 0.05]), np.array([np.log(0.05), np.log(0.02), 0.8])


def covariance():
    sd, distance = np.sqrt(0.05**2 * P + 0.02**2) / 2, np.abs(np.subtract.outer(range(5), range(5)))
    return np.outer(sd, sd) * np.tanh(0.8) ** distance


@pytest.mark.parametrize("used", [5, 3])
def test_the_roots_of_shares_have_scipys_multivariate_normal_density(used):
    roots = np.sqrt([0.12, 0.38, 0.31, 0.19, 0.0])
    expected = stats.multivariate_normal(np.sqrt(P[:used]), covariance()[:used, :used]).logpdf(roots[:used])
    assert log_density(roots, *root_law(P, NOISE), np.arange(5) < used) == pytest.approx(expected)


def test_drawn_roots_have_that_covariance():
    roots = draw_roots(*root_law(np.tile(P, (40_000, 1)), NOISE), np.ones(5), np.random.default_rng(0))
    np.testing.assert_allclose(roots.mean(axis=0), np.sqrt(P), atol=4e-4)
    np.testing.assert_allclose(np.cov(roots.T), covariance(), atol=0.03 * covariance().max())


def test_ranges_join_whole_bins_and_lose_nothing(kinds):
    counts = np.random.default_rng(0).multinomial(800, kinds.probabilities(kinds.FRACTIONS))
    cells = cells_of_bins(Bins(kinds.EDGES, counts), None, ELAPSED)
    assert cells.counted and cells.shape == (18, 1, 1)
    edges = np.unique(cells.diameter_edges)
    assert np.isclose(edges[:, None], kinds.EDGES).any(axis=1).all()
    centres = np.sqrt(kinds.EDGES[1:] * kinds.EDGES[:-1])
    expected = [np.histogram(centres, edges, weights=row)[0] for row in counts]
    np.testing.assert_array_equal(cells.counts[:, : edges.size - 1], expected)
    assert cells.counts.sum() == counts.sum()


@pytest.mark.parametrize("ends", [(0, np.inf), (4, 30)], ids=["open", "closed"])
def test_a_range_has_the_difference_of_the_distribution_function_given_the_instruments_range(ends):
    edges, law = np.array([ends[0], 6, 8, 11, 15, 20, ends[1]], dtype=float), stats.lognorm(0.6, scale=10)
    cells = cells_of_bins(Bins(edges, np.tile([20, 15, 21, 19, 10, 15], (12, 1))), None, ELAPSED)
    found = marginal(normal_score(cells.size_edges, np.log(10 / cells.unit), np.log(0.6), 0.0, 0.0, np), np)
    np.testing.assert_allclose(found[:6], np.diff(law.cdf(edges)) / np.ptp(law.cdf(edges)), rtol=1e-6)


def test_the_dispersion_of_multinomial_counts_is_chi_squared(kinds):
    rng, p = np.random.default_rng(1), kinds.probabilities(kinds.FRACTIONS, np.geomspace(4, 45, 16))
    found = np.array([dispersion(rng.multinomial(1000, p)) for _ in range(300)])
    assert (found[:, 1] == 18).all()  # six pairs of steps, with four polynomials less the line
    assert stats.kstest(found.prod(axis=1), stats.chi2(18).cdf).pvalue > 0.01


def test_counts_times_1000_are_shares_that_scatter_like_the_counts_behind_them(kinds):
    counts = np.random.default_rng(2).multinomial(1000, kinds.probabilities(kinds.FRACTIONS))
    cells = cells_of_bins(Bins(kinds.EDGES, 1000 * counts), None, ELAPSED)
    assert not cells.counted
    assert 500 < cells.n[0] < 2500  # the 95% range of 1000 × 18/χ² with 18 degrees of freedom is 570 to 2190


def test_quantiles_of_bins_are_those_of_the_distribution(kinds):
    levels = np.array([0.1, 0.5, 0.9])
    found = Bins(kinds.EDGES, kinds.probabilities([0, 1])).quantiles(levels)
    np.testing.assert_allclose(found, stats.lognorm.ppf(levels, kinds.SIGMA, scale=kinds.MEDIANS[:, None]), rtol=0.006)


@pytest.mark.parametrize(
    ("edges", "amounts", "message"),
    [
        ([1, 2, 2, 4], [1, 1, 1], "edges that rise"),
        ([1, 2, 3, 4], [1, 1], "need 3 amounts"),
        ([1, 2, 3, 4], [1, -1, 1], "not below 0"),
        ([1, 2, 3, 4], [[1, 1, 1], [0, 0, 0]], "some above 0"),
    ],
)
def test_impossible_bins_are_refused(edges, amounts, message):
    with pytest.raises(InputError, match=message):
        Bins(edges, amounts)


@pytest.mark.parametrize("run", [[0.2, 0.5, 1], [3, 40, 900], [0, 2, 700], [-50, 20, 900], [-9, -4, -1]], ids=str)
def test_any_descriptor_gets_a_finite_rising_scale_also_beyond_the_runs_values(run):
    run = np.array(run, dtype=float)
    below, *found, above = unbounded("signal", np.array([-1e9, *run, 1e9]), run)
    assert below == found[0] < found[1] == 0 < found[2] == above < np.inf


def test_drawn_shares_add_up_to_one_even_where_the_noise_can_hide_a_whole_sample():
    p, noise, used = np.tile(P, (500, 1)), np.array([-3.0, 1.0, 3.0]), np.ones(5)
    assert (draw_roots(*root_law(p, noise), used, np.random.default_rng(0)) <= 0).all(axis=1).mean() > 0.1
    np.testing.assert_allclose(draw_shares(p, noise, used, np.random.default_rng(0)).sum(axis=1), 1)
