"""Each warning fires on simulated data with its fault, and stays quiet on sound data."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bayes_agglo as ba
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.checks.diagnostics import diagnose, sampler_warnings
from bayes_agglo.checks.fit_warnings import family_warnings, fit_warnings, limit_warnings
from bayes_agglo.checks.sensitivity import sensitivity_warnings
from bayes_agglo.distributions.component import rescaled
from bayes_agglo.estimation.marginal_fit import PAPER_FAMILIES
from bayes_agglo.simulation import published_truths, simulate

DV1 = published_truths(size=0.2, steps=12)["DV1"]
QUICK = {"draws": 500, "chains": 2, "jobs": 1, "progress": False}


def fitted(experiment, **options):
    fit = ba.fit(ba.Study((experiment,)), progress=False, **options)
    return fit, {warning.code for warning in fit.warnings}


def drawn(seed=1, **changes):
    return simulate([replace(DV1, **changes)], seed).experiments[0]


def holds(table, **truth):
    rows = table.query("method != 'paper'").set_index("parameter")
    return all(((rows.loc[p, "lower"] <= value) & (value <= rows.loc[p, "upper"])).all() for p, value in truth.items())


def test_sound_data_raise_none_but_about_the_papers_stop_and_the_priors(small_result):
    # UDV1's populations overlap most. With its 6,000 particles, the level's error lies at that warning's threshold.
    others = [w for w in small_result.warnings if (w.code, w.experiment) != ("uncertain_level", "UDV1")]
    assert {warning.code for warning in others} <= {
        "stopped_early",
        "prior_sensitive",
        "pooling_conflict",
    }
    assert "caution" not in small_result.summary()


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 0.3], ids=["one population", "no change"])
def test_without_a_trend_no_number_is_confident(level):
    fit, codes = fitted(drawn(a=level, b=level), bootstrap=40)
    assert {"no_trend", "weak_separation"} <= codes
    result = ba.HierarchicalModel(fit).sample(**QUICK)
    for table in (result.summary().query("parameter in ('a', 'b')"), result.fractions()):
        assert (table["upper"] - table["lower"]).min(skipna=False) > 0.5
        assert table["caution"].str.contains("not identified").all()


@pytest.mark.slow
def test_a_falling_series_is_reported_as_falling():
    fit, codes = fitted(drawn(a=0.7, b=0.1))
    assert "falling" in codes
    assert not {"no_trend", "weak_separation"} & codes
    assert (fit["DV1"].mle.a, fit["DV1"].mle.b) == pytest.approx((0.7, 0.1), abs=0.08)
    result = ba.HierarchicalModel(fit).sample(**QUICK)
    np.testing.assert_allclose(result.step_draws(0).mean(axis=0), replace(DV1, a=0.7, b=0.1).fractions(), atol=0.12)
    assert [result.draws(end).mean() for end in "ab"] == pytest.approx([0.7, 0.1], abs=0.08)
    assert set(result.summary().query("caution != ''")["method"]) == {"paper"}
    assert set(result.fractions().query("caution != ''")["method"]) == {"paper"}


@pytest.mark.slow
def test_components_that_nearly_coincide_are_weakly_separated():
    _, codes = fitted(drawn(agg=rescaled(DV1.pp, 1.12), counts=np.full(12, 1500)))
    assert "weak_separation" in codes
    assert "no_trend" not in codes


@pytest.mark.slow
def test_twenty_particles_a_step_warn_and_stay_honest():
    fit, codes = fitted(drawn(times=np.arange(30.0), counts=np.full(30, 20)))
    assert "few_particles" in codes
    assert holds(ba.HierarchicalModel(fit).sample(**QUICK).summary(0.999), a=DV1.a, b=DV1.b)


@pytest.mark.slow
def test_a_high_start_warns_and_stays_honest():
    fit, codes = fitted(drawn(a=0.4))
    assert "high_start" in codes
    assert holds(ba.HierarchicalModel(fit).sample(**QUICK).summary(0.999), a=0.4, b=DV1.b)


@pytest.mark.slow
def test_wrong_families_are_a_poor_fit():
    fit, codes = fitted(drawn(), families=["norm"], copulas=["frank"])
    assert "few_families" in codes
    assert any(w.code == "poor_fit" and "No family that was tried" in w.message for w in fit.warnings)


def test_a_short_list_of_families_warns(small_fit):
    def codes(families):
        return [warning.code for warning in family_warnings(replace(small_fit.settings, families=families))]

    assert (codes(("lognorm", "beta")), codes(PAPER_FAMILIES)) == (["few_families"], [])


@pytest.mark.slow
def test_a_lag_phase_gets_another_curve():
    e = drawn(times=np.arange(30.0), counts=np.full(30, 300), lam=0.5)
    fit, _ = fitted(replace(e, time=np.interp(e.time, [0, 3, 26, 29], [0, 40, 63, 100])))
    assert any(w.code == "other_curve" and "do not follow" in w.message for w in fit.warnings)


@pytest.mark.slow
def test_growing_agglomerates_are_drift():
    e = drawn(counts=np.full(12, 1500))
    _, codes = fitted(replace(e, diameter=np.where(e.diameter > 14, e.diameter * (1 + e.step / 8), e.diameter)))
    assert "components_drift" in codes


def test_stopped_early_needs_a_better_fit_far_away(small_fit):
    found = small_fit["DV1"]

    def fires(b, gain):
        changed = replace(found, paper=replace(found.paper, a=found.mle.a, b=b), mle=replace(found.mle, gain=gain))
        return "stopped_early" in {warning.code for warning in fit_warnings(changed, small_fit.settings)}

    assert [fires(found.mle.b + 0.15, 200), fires(found.mle.b + 0.01, 200), fires(found.mle.b + 0.15, 1)] == [
        True,
        False,
        False,
    ]


def test_unequal_detection_limits_warn(small_fit):
    first, *others = small_fit.study
    assert [w.code for w in limit_warnings(ba.Study((replace(first, min_diameter=0.1), *others)))] == ["unequal_limits"]


@pytest.mark.slow
def test_prior_sensitivity_follows_the_prior(small_fit):
    udv = replace(small_fit, study=ba.Study(small_fit.study.experiments[2:]), experiments=small_fit.experiments[2:])
    wide = {name: {"sd": 30} for name in QUANTITIES} | {"scatter": {"mean": 0}}
    wide["a"] = {"sd": 3}  # a wider one piles up at a = 0, which the data do not rule out, and so does matter
    many = QUICK | {"draws": 4000}  # with 1,000 draws the diagnostic's own noise reaches its threshold
    assert sensitivity_warnings(ba.HierarchicalModel(udv, wide, pooling="none").sample(**many)) == []
    tight = {"b": {"median": 0.3, "sd": 0.1, "condition_spread": 0, "repeat_spread": 0}}
    assert "prior_sensitive" in {w.code for w in ba.HierarchicalModel(udv, tight).sample(**QUICK).warnings}


def test_two_repeats_leave_their_spread_to_the_prior(small_result):
    assert any("repeat-to-repeat spread" in warning.message for warning in small_result.warnings)
    table = small_result.sensitivity().set_index(["parameter", "prior", "experiment"])
    assert table.loc[("repeat_spread_b", "repeat_spread", ""), "shift"] < 0  # more of that prior, less spread
    assert table.loc[("b", "all", "DV1"), "sensitivity"] < table.loc[("repeat_spread_b", "all", ""), "sensitivity"]


def test_sampler_warnings_name_each_fault():
    rng = np.random.default_rng(0)

    def messages(draws, energy, diverging):
        dims = ("chain", "draw")
        found = diagnose(
            xr.Dataset({"a": (dims, draws)}), xr.Dataset({"energy": (dims, energy), "diverging": (dims, diverging)})
        )
        return " ".join(warning.message for warning in sampler_warnings(found))

    noise, never = rng.normal(size=(4, 1000)), np.zeros((4, 1000), dtype=bool)
    assert messages(noise, noise, never) == ""
    faults = messages(noise + np.arange(4)[:, None], noise.cumsum(axis=1), noise > 3)
    assert all(word in faults for word in ("R-hat", "effective", "target_accept", "BFMI"))


def test_a_short_run_warns(small_fit):
    result = ba.HierarchicalModel(small_fit).sample(draws=30, tune=30, chains=2, progress=False)
    assert "sampler" in {warning.code for warning in result.warnings}
