"""The density ratio, the level and its cures, on simulated populations with a known answer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats

import bayes_agglo as ba
from bayes_agglo.distributions import agglomerate_fraction
from bayes_agglo.estimation.joint.cures import update, with_label_allowance
from bayes_agglo.estimation.joint.density_ratio import Samples, _Model, first_guess, fit_ratio
from bayes_agglo.estimation.joint.groups import Groups, polynomial_terms
from bayes_agglo.estimation.joint.level import Level, reading_of_pure_regions, with_hidden_share
from bayes_agglo.estimation.joint.step_likelihood import ClassCounts, Steps
from bayes_agglo.estimation.joint.trend import drift_p_value, trend_test
from bayes_agglo.experiment import Feed

TIMES = np.linspace(0, 1, 12)
FRACTIONS = agglomerate_fraction(TIMES, 0.08, 0.7, 0.15)
GRID = np.array(np.meshgrid(np.linspace(-3, 3, 15), np.linspace(-3, 3, 9))).reshape(2, -1).T


def on_grid(mean, sd):
    density = stats.norm.pdf(GRID, mean, sd).prod(axis=1)
    return density / density.sum()


PP, AGG = on_grid([-0.7, 0.3], 0.8), on_grid([0.9, -0.4], 0.9)


def expected_samples(fractions, n=5000):
    counts = n * (PP + fractions[:, None] * (AGG - PP))
    return Samples(counts, np.zeros((2, *counts.shape)), GRID[:, 0], TIMES)


def particles(is_agglomerate, rng, hidden=0.0, gap=1.0):
    """A `hidden` share of the primary particles has the agglomerates' size and aspect ratio, but not their solidity."""
    looks = is_agglomerate | (rng.random(is_agglomerate.size) < hidden)
    return {
        "diameter": np.exp(2 + gap * looks + rng.laplace(0, 0.2, looks.size)),
        "aspect_ratio": special.expit(rng.normal(1.2 - 0.8 * looks, 0.5)),
        "solidity": special.expit(rng.normal(3 - 2 * is_agglomerate, 0.5)),
    }


def run(fractions=FRACTIONS, *, solidity=False, labels=0, feed=None, seed=0, **populations):
    """`feed` is the feed sample's true share of agglomerates."""
    rng, step = np.random.default_rng(seed), np.repeat(np.arange(TIMES.size), 500)
    is_agglomerate = rng.random(step.size) < fractions[step]

    def columns(members):
        drawn = particles(members, rng, **populations)
        further = {"solidity": drawn.pop("solidity")}
        return drawn | {"descriptors": further if solidity else {}}

    population = np.where(rng.permutation(step.size) < labels, is_agglomerate, np.nan)
    in_run, sample = columns(is_agglomerate), None if feed is None else Feed(**columns(rng.random(2000) < feed))
    return ba.Experiment("run", "run", TIMES[step], **in_run, population=population, feed=sample)


def fitted(experiment):
    """A few families keep these tests quick."""
    fit = ba.fit(ba.Study((experiment,)), families=["lognorm", "johnsonsb"], copulas=["frank"], progress=False)
    bounds = fit.summary(0.99).query("method == 'mle'").set_index("parameter")
    return fit["run"].mle, bounds, {warning.code: warning.message for warning in fit.warnings}


def holds(bounds, **truth):
    return all(bounds.loc[name, "lower"] <= value <= bounds.loc[name, "upper"] for name, value in truth.items())


def test_the_ratio_of_two_normal_populations_gives_their_fractions():
    samples = expected_samples(FRACTIONS, n=1e5)
    fit = fit_ratio(samples, GRID, 2, 0, first_guess(samples, GRID))
    np.testing.assert_allclose(fit.fractions, FRACTIONS, atol=0.003)
    np.testing.assert_allclose([fit.pp[0], fit.agg[0]], [PP, AGG], atol=3e-4)


def test_gradient_and_information_of_the_ratio_match_differences():
    rng, terms = np.random.default_rng(0), polynomial_terms(GRID, 2)[0]
    in_time, x = np.column_stack([np.ones(12), TIMES]), rng.normal(0, 0.3, 24 + 2 * terms.shape[1])
    model = _Model(expected_samples(FRACTIONS), terms, in_time, 0.5 * np.eye(x.size))
    log_share, log_odds = model.probabilities(x)
    # At data that equal their expectation, the expected information is the observed one.
    labels = 0.1 * special.expit([-log_odds, log_odds])
    model = replace(model, samples=model.samples._replace(counts=30 * np.exp(log_share), labels=labels))
    curvature = optimize.approx_fprime(x, lambda at: model.local(at).gradient, 1e-7)
    np.testing.assert_allclose(model.local(x).information, -curvature, atol=5e-3)
    away = x + rng.normal(0, 0.2, x.size)
    slope = optimize.approx_fprime(away, lambda at: model.local(at).value, 1e-7)
    np.testing.assert_allclose(model.local(away).gradient, slope, atol=5e-3)


def test_pure_regions_give_the_ends_of_a_line_whose_scale_is_off():
    pp, agg = np.array([0.5, 0.3, 0.2, 0, 0]), np.array([0, 0, 0.2, 0.3, 0.5])
    counts, position = 1000 * (pp + FRACTIONS[:, None] * (agg - pp)), (FRACTIONS - 0.05) / 0.8
    # Each end cell is split, so that the purest particles fill more than one group.
    counts = np.repeat(counts, 10, axis=1) / 10
    np.testing.assert_allclose(reading_of_pure_regions(position, counts, np.arange(50.0)).ends, [0.05, 0.85])


def test_a_hidden_share_never_exceeds_the_least_fraction():
    exact = Level(np.array([0.0, 1.0]), np.zeros((2, 2)), np.zeros((2, 2)))
    for least in (0.001, 0.05, 0.4):
        level = with_hidden_share(exact, np.array([least, 0.8]), overlap=0.3, factor=1.0)
        assert -least / 2 < level.ends[0] < 0
        assert level.ends[1] == 1


def test_the_update_of_a_level_is_the_normal_posterior():
    level = Level(np.array([0.0, 1.0]), np.diag([1e-4, 4e-4]), np.diag([9e-4, 1e-4]))
    design, noise = np.array([[0.9, 0.1]]), 0.02
    updated, p_value = update(level, lambda ends: (design @ ends - 0.15) / noise, is_shared=False)
    variance = (design @ level.covariance @ design.T).item() + noise**2
    gain = level.covariance @ design[0] / variance
    np.testing.assert_allclose(updated.ends, level.ends + gain * 0.05, atol=1e-6)
    np.testing.assert_allclose(updated.covariance, level.covariance - variance * np.outer(gain, gain), atol=1e-8)
    assert p_value == pytest.approx(stats.chi2.sf(0.05**2 / variance, 1), rel=1e-3)


def test_steps_at_a_level_have_the_same_likelihood():
    counts = np.random.default_rng(0).poisson(expected_samples(FRACTIONS, n=300).counts).astype(float)
    steps, ends = Steps.of(counts, PP, AGG), np.array([-0.03, 1.1])
    moved = steps.at_level(ends)
    for q in (steps.centre + steps.sd, steps.centre - steps.sd):
        there = moved.log_likelihood(ends[0] + np.ptp(ends) * q) + moved.constant
        np.testing.assert_allclose(there, steps.log_likelihood(q) + steps.constant, atol=1e-6)


def test_score_bounds_of_separate_populations_are_wilsons():
    classes = ClassCounts(np.array([[33.0, 7]]), np.array([[1.0, 0]]), np.array([[0, 1.0]]))
    expected = stats.binomtest(7, 40).proportion_ci(method="wilson")
    np.testing.assert_allclose(classes.score_bounds(np.array([7 / 40]), 1.959964)[:, 0], expected, atol=1e-5)


def groups_of(counts):
    return Groups(GRID, GRID, GRID[:, 0], np.empty(0), counts, np.zeros(len(GRID)), np.zeros((2, *counts.shape)))


@pytest.mark.slow
def test_the_tests_of_change_and_drift_keep_their_level():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(400):
        scattered, n = rng.uniform(0.2, 0.5, 12), rng.integers(200, 900, 12)
        level = rng.multinomial(n, PP + scattered[:, None] * (AGG - PP)).astype(float)
        rising = rng.multinomial(n, PP + FRACTIONS[:, None] * (AGG - PP)).astype(float)
        drift = drift_p_value(expected_samples(FRACTIONS)._replace(counts=rising), FRACTIONS, GRID)
        p_values.append((trend_test(groups_of(level), TIMES).p_value, drift))
    # Both use Bonferroni's bound, so they lie between half the level and the level, up to the noise of 400 trials.
    for p in np.array(p_values).T:
        assert 0.03 < np.mean(p < 0.1) < 0.13
        assert np.sum(p < 0.005) <= 6


def test_a_peak_and_a_change_of_shape_alone_are_changes():
    rng, rounder = np.random.default_rng(0), on_grid([-0.7, 1.2], 0.8)
    for fractions, other in ((0.1 + 0.5 * np.sin(np.pi * TIMES), AGG), (FRACTIONS, rounder)):
        counts = rng.multinomial(400, PP + fractions[:, None] * (other - PP)).astype(float)
        assert trend_test(groups_of(counts), TIMES).changes


def test_a_course_of_no_listed_shape_is_a_change():
    times = np.linspace(0, 1, 48)
    fractions = 0.4 + 0.3 * np.sin(8 * np.pi * times)
    counts = np.random.default_rng(0).multinomial(400, PP + fractions[:, None] * (AGG - PP)).astype(float)
    assert trend_test(groups_of(counts), times).changes


def test_populations_of_no_offered_family_get_their_fractions():
    mle, bounds, _ = fitted(run())
    assert mle.basis.family_weight < 0.3
    assert holds(bounds, a=0.08, b=0.7, **{"lambda": 0.15})
    assert (mle.a, mle.b) == pytest.approx((0.08, 0.7), abs=0.045)


def test_a_hidden_share_leaves_lambda_right_and_the_warning_names_the_cures():
    mle, bounds, warnings = fitted(run(hidden=0.2))
    assert mle.a > 0.18  # no method could know better
    assert holds(bounds, **{"lambda": 0.15})
    assert all(flag in warnings["uncertain_level"] for flag in ("--feed", "--labels", "--descriptor"))


@pytest.mark.slow
@pytest.mark.parametrize("cure", [{"solidity": True}, {"feed": 0.0}, {"labels": 400}], ids=str)
def test_each_cure_alone_finds_a_hidden_share(cure):
    mle, bounds, _ = fitted(run(hidden=0.2, **cure))
    assert holds(bounds, a=0.08, b=0.7)
    assert mle.a == pytest.approx(0.08, abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("cure", [{"feed": 0.0}, {"labels": 300}], ids=str)
def test_labels_or_a_feed_give_a_fraction_that_does_not_change(cure):
    mle, bounds, warnings = fitted(run(np.full(12, 0.4), **cure))
    assert mle.identified
    assert "no_trend" in warnings
    assert holds(bounds, a=0.4, b=0.4)
    assert bounds.loc["b", "upper"] - bounds.loc["b", "lower"] < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(("fraction", "labels"), [(0.4, 40), (0.03, 100)], ids=["few in all", "few of a kind"])
def test_too_few_labels_give_no_fraction_that_does_not_change(fraction, labels):
    mle, bounds, warnings = fitted(run(np.full(12, fraction), labels=labels))
    assert not mle.identified
    assert bounds.loc["a", ["lower", "upper"]].tolist() == [0, 1]
    assert "that takes 50 or more, at least 5 of each kind" in warnings["no_trend"]


def test_sound_cures_raise_no_conflict():
    mle, _, warnings = fitted(run(feed=0.0, labels=200))
    assert (mle.basis.feed, mle.basis.labels) == ("agrees", "agrees")
    assert not {"feed_conflict", "labels_conflict"} & set(warnings)


@pytest.mark.slow
def test_a_handful_of_labels_neither_widens_the_level_nor_hides_a_doubt():
    high = agglomerate_fraction(TIMES, 0.45, 0.8, 0.15)
    (alone, _, _), (few, _, warnings) = fitted(run(high)), fitted(run(high, labels=3))
    assert few.evidence.level_sd == pytest.approx(alone.evidence.level_sd, rel=0.05)
    assert "--labels" in warnings["high_start"]
    assert "high_start" not in fitted(run(high, labels=200))[2]


def test_the_allowance_for_labels_is_at_most_what_they_took_away():
    before, after = (
        Level(np.array([0.0, 1.0]), np.diag(sd) ** 2, np.zeros((2, 2))) for sd in ([0.01, 0.1], [0.009, 0.03])
    )
    allowed = with_label_allowance(before, after, has_further_descriptors=False)
    assert np.sqrt(allowed.covariance.diagonal()) == pytest.approx([0.01, np.hypot(0.03, 0.022)])


def _swapped(e):
    return replace(e, population=1 - e.population)


def _shuffled(e):
    return replace(e, population=np.random.default_rng(0).permutation(e.population))


def _all_primary(e):
    return replace(e, population=0 * e.population)


def _other_material(e):
    return replace(e, feed=replace(e.feed, diameter=0.6 * e.feed.diameter))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "spoil", "code"),
    [
        ({"labels": 200}, _swapped, "labels_conflict"),
        ({"labels": 200}, _shuffled, "labels_conflict"),
        ({"labels": 30}, _all_primary, "labels_conflict"),
        ({"feed": 0.3}, lambda e: e, "feed_conflict"),
        ({"feed": 0.0}, _other_material, "feed_conflict"),
    ],
    ids=["swapped labels", "shuffled labels", "a few labels of one kind", "agglomerated feed", "feed of other sizes"],
)
def test_cures_that_contradict_the_run_warn_and_are_not_used(options, spoil, code):
    _, bounds, warnings = fitted(spoil(run(**options)))
    assert "not used" in warnings[code]
    assert holds(bounds, a=0.08, b=0.7)


def test_one_particle_of_feed_one_label_and_a_constant_descriptor_do_no_harm():
    e = run(labels=1)
    feed = Feed([7.0], [0.8], descriptors={"constant": [1.0]})
    assert holds(fitted(replace(e, descriptors={"constant": np.ones(len(e))}, feed=feed))[1], a=0.08, b=0.7)


@pytest.mark.slow
def test_populations_of_one_size_are_named_by_time():
    rng, e = np.random.default_rng(1), run(solidity=True, gap=0.0)
    _, bounds, warnings = fitted(replace(e, diameter=e.diameter * rng.lognormal(0, 0.01, len(e))))
    assert "similar_sizes" in warnings
    assert holds(bounds, a=0.08, b=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("growth", [0.2, 0.6])
def test_one_population_that_grows_gives_no_confident_level(growth):
    e = run(np.zeros(12))
    diameter = np.random.default_rng(0).lognormal(2, 0.3, len(e)) * (1 + growth * e.time)
    _, bounds, warnings = fitted(replace(e, diameter=diameter))
    assert "one population that changes" in warnings["weak_separation"]
    width = bounds["upper"] - bounds["lower"]
    assert width["a"] > 0.4
    assert width["b"] > 0.1  # its estimate is at 1, so it has one side only
    assert bounds.loc[["a", "b"], "caution"].str.startswith("rough level").all()


@pytest.mark.slow
def test_growing_agglomerates_get_their_fractions_and_sizes():
    gap = 0.7 + 0.9 * TIMES
    mle, bounds, warnings = fitted(run(gap=np.repeat(gap, 500)))
    assert "components_drift" in warnings
    assert holds(bounds, a=0.08, b=0.7)
    assert np.sqrt(np.mean((mle.fractions - FRACTIONS) ** 2)) < 0.05
    log_size = mle.drift.log_size + np.log(mle.cells.unit)
    assert (np.abs(log_size - (2 + gap)) < 3 * mle.drift.log_size_sd).all()
    assert np.median(mle.drift.log_size_sd) < 0.1
