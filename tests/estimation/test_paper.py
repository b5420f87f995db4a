from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy import optimize, stats

import bayes_agglo as ba
from bayes_agglo.distributions import Mixture, agglomerate_fraction
from bayes_agglo.estimation.fit_settings import Particles
from bayes_agglo.estimation.fractions import evenly_mixed_share, most_likely_fraction
from bayes_agglo.estimation.least_squares import fit_curve
from bayes_agglo.estimation.paper.procedure import (
    Iteration,
    best_run,
    density_ratio,
    end_steps,
    fit_paper,
    has_settled,
    rank_sums,
)
from bayes_agglo.estimation.paper.removal import unmatched
from bayes_agglo.support.seeds import stream


def test_end_steps_follow_the_rule_while_counts_fall():
    assert end_steps(np.array([900, 700, 400, 300, 211, 210, 230, 200])) == (3, True)
    assert end_steps(np.full(16, 350)) == (2, False)
    assert end_steps(np.arange(100, 116)) == (2, False)


def test_removal_is_the_cheapest_assignment():
    rng = np.random.default_rng(0)
    points, sample = rng.normal(size=(7, 2)) * [10, 0.1], rng.normal(size=(4, 2)) * [10, 0.1]
    scale = points.std(axis=0, ddof=1)
    best = min(
        permutations(range(7), 4), key=lambda p: np.linalg.norm((points[list(p)] - sample) / scale, axis=1).sum()
    )
    assert set(np.flatnonzero(~unmatched(points, sample, rng))) == set(best)


def test_removal_in_parts_takes_nearly_the_same_particles():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.normal(0, 1, (600, 2)), rng.normal(6, 1, (400, 2))])
    left = unmatched(points, rng.normal(0, 1, (600, 2)), rng, max_pairs=50_000)
    assert left.sum() == 400
    assert left[600:].mean() > 0.93
    finely = unmatched(points, rng.normal(0, 1, (600, 2)), rng, max_pairs=15_000)
    assert (finely.sum(), finely[600:].mean() > 0.8) == (400, True)


def test_density_ratio_uses_scotts_kernel_estimate(small_fit):
    found = small_fit["DV1"]
    particles = replace(Particles.of(found.experiment, small_fit.settings), diameter=found.experiment.diameter)
    at = found.paper.pp.diameter.ppf(0.25)
    expected = stats.gaussian_kde(particles.diameter)(at).item() / found.paper.pp.diameter.pdf(at)
    assert density_ratio(particles, found.paper.pp, 0.25) == pytest.approx(expected)


def test_stopping_rules():
    creeping = np.array([[0.1, 0.5 - 0.0009 * j] for j in range(6)])
    assert not has_settled(creeping[:1], "published")
    assert has_settled(creeping[:2], "published")
    assert not has_settled(creeping, "strict")
    assert has_settled(creeping[[0] * 5], "strict")


def test_rank_sums_count_ties_against():
    assert rank_sums(np.array([[1.0, 9.0], [3.0, 7.0], [3.0, 8.0]])).tolist() == [4, 5, 4]


def test_a_particle_outside_both_supports_says_nothing():
    log_pp, log_agg = np.array([0, 0, 0, -np.inf, -np.inf]), np.array([-np.inf, -np.inf, -np.inf, 0, -np.inf])
    assert most_likely_fraction(evenly_mixed_share(log_pp, log_agg), np.ones(5)) == pytest.approx(0.25)


@pytest.mark.parametrize("truth", [(0.0, 0.8, 0.08), (0.2, 1.0, 0.5), (0.1, 0.3, 0.97)])
def test_least_squares_recovers_an_exact_curve(truth):
    x = np.sort(np.random.default_rng(0).random(15))
    a, b, eta = fit_curve(x, agglomerate_fraction(x, *truth))
    assert (a, b, 1 / (1 + np.exp(-eta))) == pytest.approx(truth, abs=1e-4)


def test_history_choice_fractions_and_error_follow_their_definitions(small_fit):
    for found in small_fit:
        paper, e = found.paper, found.experiment
        moves = np.abs(np.diff([(i.m_first, i.m_end) for i in paper.history], axis=0)).max(axis=1)
        assert (moves[:-1] >= 0.001).all()
        assert moves[-1] < 0.001 or paper.history[-1].j == 50
        chosen = min(paper.history, key=lambda iteration: iteration.rank_sum)
        assert paper.chosen == chosen.j - 1
        assert paper.fractions[0] == pytest.approx(chosen.m_first, abs=1e-6)

        step = e.diameter[e.step == 5], e.aspect_ratio[e.step == 5]
        best = optimize.minimize_scalar(
            lambda m, p=paper, s=step: -np.maximum(Mixture(p.pp, p.agg, m).logpdf(*s), -200).sum(), bounds=(0, 1)
        )
        assert paper.fractions[5] == pytest.approx(best.x, abs=1e-3)
        on_curve = agglomerate_fraction(np.linspace(0, 1, 12), paper.a, paper.b, paper.lam)
        assert paper.mse == pytest.approx(np.mean((paper.fractions - on_curve) ** 2), rel=1e-4)
        assert paper.rankings["agg diameter"][0].family == paper.agg.diameter.family


@pytest.mark.parametrize(
    ("log_likelihoods", "ranks", "best"),
    [
        ([(-1, -9), (-2, -3), (-3, -4), (-99, -5)], [5, 3, 5, 7], 1),
        ([(-1, -50), (-2, -51), (-3, -1), (-1.5, -60)], [3, 6, 5, 6], 0),  # not the greatest sum
        ([(-1, -9), (-2, -3)], [3, 3], 1),
    ],
)
def test_restarts_are_judged_by_rank_sum_and_ties_by_likelihood(small_fit, log_likelihoods, ranks, best):
    passed_over = Iteration(2, 0, 1, 0, 0, 9)
    runs = [
        replace(small_fit["DV1"].paper, b=number, history=(passed_over, Iteration(3, 0, 1, *pair, 2)), chosen=2)
        for number, pair in enumerate(log_likelihoods)
    ]
    found = best_run(runs)
    assert (found.b, [run.rank_sum for run in found.restarts]) == (best, ranks)
    assert f"best of {len(runs)} runs" in repr(found)


def test_restarts_begin_with_the_single_run(small_fit):
    single, settings = small_fit["DV1"], replace(small_fit.settings, restarts=3)
    found = fit_paper(Particles.of(single.experiment, settings), settings, stream(settings.seed, "paper", "DV1"))
    assert (found.restarts[0].a, found.restarts[0].b) == (single.paper.a, single.paper.b)
    assert len({run.b for run in found.restarts}) == 3
    assert next(run for run in found.restarts if run.b == found.b).rank_sum == min(r.rank_sum for r in found.restarts)


def test_printing_says_that_paper_depends_on_the_seed(small_fit):
    assert all("paper depends on the seed" in repr(shown) for shown in (small_fit, small_fit["DV1"].paper))


@pytest.mark.parametrize("restarts", [0, 2.5, True, "3"])
def test_restarts_are_a_count(small_fit, restarts):
    with pytest.raises(ba.InputError, match="from 1 up"):
        ba.fit(small_fit.study, restarts=restarts)
