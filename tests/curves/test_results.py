"""Results whose runs follow other curves than the paper's rise. All data are simulated, but for the jar test."""

import re
import runpy
from pathlib import Path
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_agglo as ba
from bayes_agglo.bayes.compat import arviz
from bayes_agglo.distributions import Component, Copula, Marginal, agglomerate_fraction
from bayes_agglo.distributions.component import sample_mixture
from bayes_agglo.estimation.copula_fit import DEFAULT_COPULAS
from bayes_agglo.estimation.fit_settings import FitSettings
from bayes_agglo.estimation.mle.estimator import fit_mle
from bayes_agglo.reporting.analysis import Analysis
from bayes_agglo.reporting.answer import doubts
from bayes_agglo.reporting.course import size_sentence
from bayes_agglo.reporting.findings import findings

QUICK = {"draws": 250, "tune": 150, "chains": 2, "jobs": 1, "progress": False}
TIMES = np.linspace(0, 1000, 21)
COURSES = {
    "falls": lambda t: agglomerate_fraction(t / 1000, 0.8, 0.1, 0.05),
    "lags": lambda t: 0.04 + 0.7 * expit((t - 450) / 70),
    "peaks": lambda t: np.interp(t, [0, 400, 1000], [0.04, 0.69, 0.35]),
}


def fit_of(courses):
    pp = Component(Marginal("lognorm", (0.3,), 0, 8), Marginal("johnsonsb", (-1.5, 1.6), 0, 1), Copula("frank", -2.0))
    agg = Component(Marginal("lognorm", (0.3,), 0, 22), Marginal("johnsonsb", (-0.5, 1.5), 0, 1), Copula("frank", -1.0))
    time, rng = np.repeat(TIMES, 600), np.random.default_rng(0)
    runs = [ba.Experiment(name, name, time, *sample_mixture(pp, agg, f(time), rng)) for name, f in courses.items()]
    options = {"families": ["lognorm", "johnsonsb"], "copulas": ["frank"], "jobs": 1, "progress": False}
    return ba.fit(ba.Study(runs, "µm", "s", simulated=True), **options)


@pytest.mark.slow
def test_a_turn_in_size_is_told_without_a_model_and_only_where_there_is_one(fit):
    analysis = Analysis(SimpleNamespace(fit=fit), 0.95, None, {})
    assert [size_sentence(analysis, name) for name in ("falls", "lags")] == [None, None]
    sentence, run = size_sentence(analysis, "peaks"), fit.study["peaks"]
    peak = float(re.search(r"s, (\d+)", sentence).group(1))
    assert peak == pytest.approx(400, abs=100)
    assert f"grew and then shrank: at 0\xa0s, {peak:g}\xa0s and 1000\xa0s" in sentence
    assert f", {run.diameter[run.time == peak].mean():.1f} and " in sentence


def told(result):
    analysis = Analysis(result, 0.95, None, {})
    return " ".join([*doubts(analysis), *findings(analysis)]).replace("\xa0", " ")


@pytest.fixture(scope="module")
def fit():
    return fit_of(COURSES)


@pytest.fixture(scope="module")
def chosen(fit, sampled_once):
    return sampled_once(fit).sample(**QUICK)


@pytest.fixture(scope="module")
def forced(fit, sampled_once):
    return sampled_once(fit, curve="paper").sample(**QUICK)


@pytest.mark.slow
def test_the_fit_says_which_curve_it_used_and_keeps_an_empty_row_for_lambda(fit):
    assert {e.name: e.mle.curve for e in fit} == {"falls": "paper", "lags": "lag", "peaks": "free"}
    assert [w.experiment for w in fit.warnings if w.code == "other_curve"] == ["lags", "peaks"]
    assert "Curve of peaks: free" in repr(ba.HierarchicalModel(fit))
    table = fit.summary().set_index(["experiment", "method", "parameter"])
    assert table.loc[("lags", "mle", "lambda"), ["estimate", "lower", "upper"]].isna().all()
    assert "has no λ" in table.loc[("lags", "mle", "lambda"), "caution"]
    assert "do not follow the paper curve" in table.loc[("peaks", "paper", "b"), "caution"]
    assert table.loc[("peaks", "mle", "b"), "caution"] == ""


@pytest.mark.slow
def test_the_papers_curve_falls_and_is_forecast(forced):
    assert np.median(forced.draws("a")[:, 0]) == pytest.approx(0.8, abs=0.04)
    assert np.median(forced.draws("b")[:, 0]) == pytest.approx(0.1, abs=0.04)
    rows = ba.process.forecast(forced, "falls", prob=0.99).set_index("parameter")
    eta = np.log(0.05 / 0.95)
    truth = {"plateau": 0.8 + 0.7 / np.expm1(eta), "time_to_fraction": 1000 * np.log1p(3 / 7 * np.expm1(eta)) / eta}
    for name, value in truth.items():
        assert rows.loc[name, "lower"] < value < rows.loc[name, "upper"]
    assert "In falls the agglomerate fraction fell from" in told(forced)


@pytest.mark.slow
def test_all_that_rests_on_a_rejected_curve_carries_a_caution(forced):
    tables = [
        forced.summary().query("method == 'bayes' and parameter in ('a', 'b', 'lambda')"),
        forced.compare().query("parameter == 'b'"),
        *(table.query("method == 'bayes'") for table in (forced.fractions(), forced.progress())),
        forced.predict([500]),
        ba.process.forecast(forced),
        ba.process.new_repeat(forced).query("parameter == 'm'").rename(columns={"condition": "experiment"}),
    ]
    for table in tables:
        assert table["caution"].str.contains("poor fit").equals(table["experiment"] != "falls")
    assert ba.process.contrasts(forced).query("parameter == 'b'")["caution"].str.contains("poor fit").all()
    assert {w.experiment for w in forced.warnings if w.code == "poor_fit"} == {"lags", "peaks"}
    assert "misses part of the data in lags and peaks" in told(forced)
    assert "fits poorly" in ba.plots.kinetics(forced, "peaks").axes[0].get_title("left").replace("\n", " ")


@pytest.mark.slow
def test_predictions_hold_each_course_between_the_steps(chosen):
    times = TIMES[:-1] + 20
    for name, rows in chosen.predict(times).groupby("experiment"):
        truth = COURSES[name](times)
        assert np.mean((rows["lower"] <= truth) & (truth <= rows["upper"])) >= 0.85
        assert np.sqrt(np.mean((rows["estimate"] - truth) ** 2)) < 0.03
    beyond = chosen.predict(2000).set_index("experiment")
    assert beyond.loc["peaks", ["lower", "upper"]].tolist() == [0, 1]
    assert beyond["caution"].str.contains("extrapolation").all()


@pytest.mark.slow
def test_arviz_prefers_the_chosen_curves(chosen, forced):
    assert arviz().compare({"paper": forced.idata, "auto": chosen.idata}).index[0] == "auto"


@pytest.mark.slow
def test_tables_sentences_and_the_saved_file_know_the_curves(chosen, tmp_path):
    assert re.search("In peaks the agglomerate fraction rose from [^;]*?, then fell to", told(chosen))
    assert chosen.summary().query("method == 'bayes' and parameter == 'lambda'")["estimate"].isna().tolist() == [
        0,
        1,
        1,
    ]
    plateau = ba.process.forecast(chosen, prob=0.99).query("parameter == 'plateau'").set_index("experiment")
    assert plateau.loc["lags", "lower"] < 0.74 < plateau.loc["lags", "upper"]
    assert np.isnan(plateau.loc["peaks", "estimate"]) and "no forecast" in plateau.loc["peaks", "caution"]
    assert ba.process.contrasts(chosen).query("parameter == 'lambda'")["estimate"].isna().all()
    new = ba.process.new_repeat(chosen, "peaks").query("parameter == 'm'").set_index("time")["estimate"]
    assert new.idxmax() == pytest.approx(400, abs=100)
    chosen.save(tmp_path / "result.nc")
    loaded = ba.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.predict([5, 333]), chosen.predict([5, 333]))
    loaded.report(tmp_path / "report.html")
    assert "smooth curve of free shape" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_the_worked_own_curve_recovers_its_rate_and_survives_saving(tmp_path):
    second_order = runpy.run_path(Path(__file__).parents[2] / "models" / "own_curve.py")["SecondOrder"]
    fit = fit_of({"run": lambda t: 0.04 + 0.7 * 7 * t / (1000 + 6 * t)})
    result = ba.HierarchicalModel(fit, curve=second_order()).sample(**QUICK)
    log_rate = result.draws("log_rate")[:, 0]
    assert abs(log_rate.mean() - np.log(6)) < 3 * log_rate.std() < 0.6
    result.save(tmp_path / "own.nc")
    loaded = ba.load(tmp_path / "own.nc")
    before, after = result.predict([125, 777]), loaded.predict([125, 777])
    np.testing.assert_allclose(after["estimate"], before["estimate"], atol=0.002)
    assert after["caution"].str.contains("interpolated").all()
    loaded.report(tmp_path / "report.html")
    assert "rest on second-order kinetics" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_an_own_curve_may_guess_only_its_shape_and_gets_no_forecast_where_it_overflows():
    class Overflowing(ba.Curve):
        name = "overflowing"
        parameters = MappingProxyType({"log_rate": (2.5, 0.1)})

        def value(self, x, xp, a, b, log_rate):
            def logistic(x):
                return xp.exp(xp.exp(log_rate) * x) / (1 + xp.exp(xp.exp(log_rate) * x))  # ∞/∞ from x = 60 on

            return a + (b - a) * (logistic(x) - 0.5) / (logistic(1.0) - 0.5)

        def start(self, x, fractions):
            return {"log_rate": 2.5}

    fit = fit_of({"run": lambda t: 0.04 + 0.6 * np.tanh(6 * t / 1000)})
    result = ba.HierarchicalModel(fit, curve=Overflowing()).sample(**QUICK)
    table = ba.process.forecast(result)
    assert table["estimate"][:4].isna().all() and table["caution"][:4].str.contains("overflows").all()
    assert table["estimate"][4] == pytest.approx(1000 * np.arctanh(0.46 / 0.6) / 6, rel=0.3)  # within the run


@pytest.mark.slow
def test_the_real_jar_tests_quick_rise_does_not_pass_for_scatter(real_data):
    """Its mean diameter rises from 0.66 to 1.03 mm within 8 of its 178 minutes, and then falls."""
    study = ba.read_study(real_data / "jar_test" / "particles.csv.gz")
    mle = fit_mle(study.experiments[0], FitSettings(0, ("lognorm",), DEFAULT_COPULAS, "published", (2.0, 180.0), 0))
    assert mle.curve == "free" and mle.a == pytest.approx(mle.fractions[0], abs=0.05) and mle.a < mle.b


@pytest.mark.long
def test_the_real_jar_test_grew_and_then_shrank_and_is_told_with_a_caution(real_data):
    fit = ba.fit(ba.read_study(real_data / "jar_test" / "particles.csv.gz"), jobs=1, progress=False)
    text = told(ba.HierarchicalModel(fit).sample(**QUICK))
    assert re.search("fraction rose from [^;]*?, then fell to", text)
    assert "the error there may exceed the intervals" in text
