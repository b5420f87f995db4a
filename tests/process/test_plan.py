from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bayes_agglo as ba
from bayes_agglo.estimation.joint.expected_errors import expected_variances
from bayes_agglo.reporting.analysis import Analysis
from bayes_agglo.reporting.next_step import next_step


def planned(result, condition="DV", **design):
    return ba.process.plan(result, condition, **design).set_index("parameter")


def with_allowance(result, sd):
    """The result as if its level had this further error, which no count of particles removes."""
    fits = [replace(e, mle=replace(e.mle, readings=replace(e.mle.readings, one_population=sd))) for e in result.fit]
    draws = result.groups["posterior"]
    error = sd * np.random.default_rng(0).standard_normal((*draws["b"].shape[:2], 1))
    groups = result.groups | {"posterior": draws.assign(b=(draws["b"] + error).clip(0, 1))}
    return replace(result, fit=replace(result.fit, experiments=tuple(fits)), groups=groups)


def test_todays_design_gives_todays_widths(small_result):
    rows = small_result.summary(0.9).query("method == 'bayes' and experiment == 'UDV1'").set_index("parameter")
    table = planned(small_result, "UDV", prob=0.9)
    np.testing.assert_allclose(table["width"], (rows["upper"] - rows["lower"])[table.index], rtol=1e-3)
    assert table["p_decided"].isna().all() and planned(small_result, "UDV", repeats=2)["p_decided"].notna().all()


def test_todays_variances_are_those_of_the_fit(small_fit):
    """The fit has them from its errors' shifts, and the plan from the readings."""
    mle = small_fit["DV1"].mle
    expected = [*mle.kinetics.covariance.diagonal()[:3], *mle.evidence.trait_sd[:2] ** 2]
    np.testing.assert_allclose(np.sum(expected_variances(mle, mle.readings, 1, 0, 0), axis=0), expected, rtol=0.05)


def test_each_step_helps_where_it_can(small_result):
    today = planned(small_result)
    assert planned(small_result, particles=4).loc["lambda", "width"] < 0.7 * today.loc["lambda", "width"]
    assert (planned(small_result, particles=16)["p_decided"] > today["p_decided"]).all()
    assert (planned(small_result, repeats=6)["condition_width"] < today["condition_width"]).all()
    with_feed = planned(small_result, feed=2000)["width"] / today["width"]
    assert with_feed["a"] < 0.8 < with_feed["b"] and with_feed["lambda"] == pytest.approx(1)


def test_more_particles_are_not_promised_to_cure_an_uncertain_level(small_result):
    result = with_allowance(small_result, 0.15)
    today, particles, labels = (
        planned(result, **d).loc["b", "width"] for d in ({}, {"particles": 100}, {"labels": 200})
    )
    assert particles > 0.95 * today and labels < 0.4 * today
    assert "label 200 particles" in next_step(Analysis(result, 0.95, None, {}))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"condition": "DV1"}, "Did you mean 'DV'"),
        ({"particles": 0}, "multiple of today's count"),
        ({"particles": np.inf}, "multiple of today's count"),
        ({"repeats": 0}, "whole number from 1"),
        ({"labels": 0.5}, "whole number from 0"),
        ({"feed": True}, "whole number from 0"),
    ],
)
def test_a_wrong_plan_is_refused(small_result, design, message):
    with pytest.raises(ba.InputError, match=message):
        planned(small_result, **design)


def test_a_result_of_format_1_is_refused_with_the_fix():
    with pytest.raises(ba.InputError, match="Fit the study again"):
        planned(ba.load(Path(__file__).parents[1] / "stored" / "format_1.nc"))


@pytest.mark.slow
def test_the_plot_marks_the_caution_that_its_note_refers_to(small_result):
    one_run = ba.fit(small_result.fit.study.select("DV1"), previous=small_result.fit, progress=False)
    result = ba.HierarchicalModel(one_run).sample(draws=100, tune=100, progress=False)
    figure = ba.process.plots.plan(result, "DV", repeats=3)
    assert "† See the table's cautions" in figure.get_supxlabel().replace("\n", " ")
    assert figure.axes[0].get_title("left") == "DV†"


def test_the_plot_draws_each_option_s_table(small_result):
    widths = ba.process.plots.plan(small_result, "DV", particles=2, labels=100).axes[0].containers
    assert [bars.get_label() for bars in widths] == ["today", "2 × particles", "100 labels"]
    np.testing.assert_allclose(widths[2].datavalues, planned(small_result, labels=100)["width"])
