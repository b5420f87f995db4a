import numpy as np
import pytest
from scipy import optimize, special, stats

import bayes_agglo as ba
from bayes_agglo.curves import FreeCurve, LagCurve, PaperCurve, resolve_curve
from bayes_agglo.curves.waves import ROUGHNESSES, WAVES, log_marginal_likelihood, positions, wave_basis
from bayes_agglo.distributions import agglomerate_fraction
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.joint.step_likelihood import Steps
from bayes_agglo.reporting.course import turning_points

X = np.linspace(0, 1, 24)
PP, AGG = np.array([0.6, 0.3, 0.09, 0.01]), np.array([0.03, 0.12, 0.35, 0.5])
LOGISTIC = special.expit((X - 0.45) / 0.08)
COURSES = {
    "rise": ("paper", agglomerate_fraction(X, 0.03, 0.7, 0.1)),
    "fall": ("paper", agglomerate_fraction(X, 0.8, 0.1, 0.1)),
    "logistic": ("lag", 0.03 + 0.7 * (LOGISTIC - LOGISTIC[0]) / np.ptp(LOGISTIC)),
    "dead time": ("lag", 0.03 - 0.7 * np.expm1(-5 * np.maximum(X - 0.3, 0))),
    "peak": ("free", np.interp(X, [0, 0.4, 1], [0.03, 0.69, 0.35])),
    "regrowth": ("free", np.interp(X, [0, 0.4, 0.55, 1], [0.03, 0.75, 0.3, 0.6])),
}


def fitted(fractions, seed=0, curve=None, level_sd=0.005):
    counts = np.random.default_rng(seed).multinomial(800, PP + fractions[:, None] * (AGG - PP))
    shifts, stretches = np.tile([level_sd, 0], (X.size, 1)), np.array([level_sd, -level_sd])
    return Kinetics.fit(X, Steps.of(counts, PP, AGG), shifts, stretches, curve)


def test_the_lag_curve_is_logistic_at_an_onset_of_one():
    half_time = 0.08 * np.log(2 + np.exp(0.45 / 0.08))  # where 1 − logistic is half of its value at the start
    shape = {"log_half_time": np.log(half_time), "log_lag": np.log((half_time / 0.08 / np.log(2) - 1) / 2)}
    found = LagCurve().at(X, {"a": 0.03, "b": 0.73, "log_onset": 0.0} | shape)
    np.testing.assert_allclose(found, COURSES["logistic"][1], atol=1e-12)


def test_the_lag_curve_tends_to_a_dead_time_and_first_order_kinetics():
    half_life = np.log(2) / 5
    shape = {"log_half_time": np.log(0.3 + half_life), "log_lag": np.log(0.3 / half_life), "log_onset": -8.0}
    truth = COURSES["dead time"][1]
    np.testing.assert_allclose(LagCurve().at(X, {"a": truth[0], "b": truth[-1]} | shape), truth, atol=1e-3)


@pytest.mark.parametrize("log_onset", [-2.0, 0.0, 1.0])
def test_the_lag_curve_without_a_lag_is_the_papers(log_onset):
    shape = {"log_half_time": np.log(np.log(2) / 4), "log_lag": -25.0, "log_onset": log_onset}
    first_order = 0.1 + 0.7 * np.expm1(-4 * X) / np.expm1(-4)
    np.testing.assert_allclose(LagCurve().at(X, {"a": 0.1, "b": 0.8} | shape), first_order, atol=1e-9)


def test_the_free_curve_has_a_and_b_at_the_ends_of_a_window_within_the_run():
    curve, waves = (
        FreeCurve(tuple(np.linspace(-0.3, 1.4, 15)), 1.0),
        np.random.default_rng(0).normal(size=(50, 1, WAVES)),
    )
    found = curve.at(np.array([0, 1, -0.2, 0.5, 1.3]), {"a": 0.01, "b": 0.6, "waves": waves})
    np.testing.assert_allclose(found[:, :2], [[0.01, 0.6]] * 50, atol=1e-8)
    assert found[:, 2:].std(axis=0).min() > 0.1
    assert 0 < found.min() < found.max() < 1


def test_the_evidence_for_waves_is_a_mixture_of_gaussian_densities():
    rng, sd, m = np.random.default_rng(0), np.full(X.size, 0.02), np.full(X.size, 0.4)
    residuals, design = rng.normal(0, 0.03, X.size) + 0.05 * np.sin(7 * X), np.column_stack([1 - X, X])
    scatters = stats.gamma(0.5, scale=0.3).ppf(np.linspace(0.0025, 0.9975, 200))

    def by_scipy(roughness):
        smooth = np.column_stack([design, roughness * wave_basis(positions(X, X))])
        covariances = (smooth @ smooth.T + np.diag(sd**2 + (s * m * (1 - m)) ** 2) for s in scatters)
        return special.logsumexp([stats.multivariate_normal.logpdf(residuals, cov=c) for c in covariances])

    alone, by_roughness = log_marginal_likelihood(X, residuals, sd, m, design)
    assert by_roughness[8] - alone == pytest.approx(by_scipy(ROUGHNESSES[8]) - by_scipy(0), abs=0.05)


@pytest.mark.parametrize("course", COURSES)
def test_the_choice_follows_the_course_and_finds_its_ends(course):
    name, truth = COURSES[course]
    found = fitted(truth)
    (a_low, a_high), (b_low, b_high), eta = found.intervals(0.99)
    assert found.curve.name == name
    assert a_low < truth[0] < a_high and b_low < truth[-1] < b_high
    assert np.sqrt(np.mean((found.on_curve - truth) ** 2)) < 0.03
    assert np.isnan(eta).all() == (name != "paper")
    assert not found.rejected
    assert fitted(truth, curve=PaperCurve()).rejected == (name != "paper")


def test_scatter_alone_seldom_rejects_the_papers_curve():
    rng, on_curve = np.random.default_rng(0), special.logit(COURSES["rise"][1])
    names = [fitted(special.expit(rng.normal(on_curve, 0.25)), seed).curve.name for seed in range(20)]
    assert names.count("paper") >= 18


def test_the_lag_fit_is_the_penalised_binomial_maximum():
    counts = np.rint(2000 * COURSES["logistic"][1])
    separate = np.array([1 - 1e-12, 1e-12]), np.array([1e-12, 1 - 1e-12])
    found = Kinetics.fit(
        X, Steps.of(np.column_stack([2000 - counts, counts]), *separate), np.empty((X.size, 0)), np.empty(0)
    )
    means, sds = np.array(list(LagCurve.parameters.values())).T

    def loss(p):
        curve = LagCurve().at(X, dict(zip(("a", "b", *LagCurve.parameters), p, strict=True)))
        return -stats.binom.logpmf(counts, 2000, curve).sum() - stats.norm.logpdf(p[2:], means, sds).sum()

    best = optimize.minimize(loss, [0.03, 0.73, 0.45, -1.7, -0.3], method="Nelder-Mead", options={"maxiter": 5000})
    np.testing.assert_allclose(found.x, best.x, atol=0.01)


def test_progress_stays_sharp_when_the_level_is_uncertain():
    truth = 0.2 + 0.7 * COURSES["rise"][1]
    sharp, vague = (fitted(truth, level_sd=level_sd) for level_sd in (0.001, 0.2))
    assert vague.covariance[0, 0] > 50 * sharp.covariance[0, 0]
    progress, sd = vague.progress()
    assert sd.mean() < 1.1 * sharp.progress()[1].mean()
    assert np.abs((progress - (truth - truth[0]) / np.ptp(truth)) / sd).max() < 3.5


@pytest.mark.parametrize(
    ("course", "turns"), [("rise", [0, 23]), ("fall", [0, 23]), ("peak", [0, 9, 23]), ("regrowth", [0, 9, 13, 23])]
)
def test_turning_points_ignore_noise_and_an_uncertain_level(course, turns):
    rng = np.random.default_rng(0)
    draws = COURSES[course][1] + rng.normal(0, 0.02, (4000, X.size)) + rng.normal(0, 0.3, (4000, 1))
    assert turning_points(draws - np.median(draws - COURSES[course][1], axis=0)) == turns
    assert turning_points(draws - COURSES[course][1]) == []


def own(**attributes):
    return type("Own", (ba.Curve,), {"value": lambda self, x, xp, a, b, **_: a + (b - a) * x} | attributes)()


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ("lagg", "Did you mean 'lag'"),
        (np.exp, "subclass of bayes_agglo.Curve"),
        (ba.Curve(), "with a method value"),
        (own(name="paper"), "name of its own"),
        (own(parameters={"m": (0, 1)}), "already has a variable 'm'"),
        (own(parameters={"waves": (0, 1)}), "already has a variable 'waves'"),
        (own(parameters={"rate": 1.0}), r"needs a prior \(mean, sd\)"),
        (own(value=lambda self, x, xp, a, b: a + b * x), "a at x = 0 and b at x = 1"),
    ],
)
def test_a_bad_curve_is_refused(curve, message):
    with pytest.raises(ba.InputError, match=message):
        resolve_curve(curve)
