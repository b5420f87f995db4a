import numpy as np
import pytest
from scipy.special import expit, logit

import bayes_agglo as ba
from bayes_agglo import process


@pytest.fixture
def forecast_of(small_result, with_draws):
    def forecast(a, b, eta, **options):
        result = with_draws(small_result, a=a, b=b, **{"lambda": expit(eta)})
        return process.forecast(result, **options).query("experiment == 'DV1'").set_index("parameter")

    return forecast


def test_first_order_kinetics_are_recovered(forecast_of, small_fit):
    start, end = small_fit.settings.window
    rate = 3 / (end - start)
    table = forecast_of(0.1, 0.7 - 0.6 * np.exp(-3), -3.0, fraction=0.4)
    expected = [0.7, rate, 1 - np.exp(-3), start + np.log(10) / rate, start + np.log(2) / rate]
    assert table["estimate"].tolist() == pytest.approx(expected)
    assert (table[["p_exists", "p_levelled"]] == 1).all(axis=None)
    assert (table["caution"] == "").all()


def test_a_fraction_above_the_plateau_is_never_reached(forecast_of):
    row = forecast_of(0.1, 0.5, -3.0, fraction=0.9).loc["time_to_fraction"]
    assert row["lower"] == np.inf and row["p_exists"] == 0
    assert "never" in row["caution"]


def test_a_fraction_below_a_was_there_from_the_start(forecast_of, small_fit):
    row = forecast_of(0.3, 0.5, -3.0, fraction=0.2).loc["time_to_fraction"]
    assert row["estimate"] == small_fit.settings.window[0]
    assert "before the window" in row["caution"]


@pytest.mark.parametrize("eta", [-0.2, 0.0, 1.5])
def test_a_curve_that_runs_into_one_has_no_plateau(forecast_of, small_fit, eta):
    table = forecast_of(0.1, 0.5, eta, fraction=0.8)
    assert table.loc["plateau", ["estimate", "p_exists", "p_levelled"]].tolist() == [1, 0, 0]
    assert "unbounded by the data" in table.loc["plateau", "caution"]
    reached = table.loc["time_to_fraction"]
    elapsed = small_fit.settings.elapsed(reached["estimate"])
    assert ba.distributions.agglomerate_fraction(elapsed, 0.1, 0.5, 1 / (1 + np.exp(-eta))) == pytest.approx(0.8)
    assert "extrapolation" in reached["caution"]


def test_true_plateaus_are_covered(design_result, design_truths):
    table = process.forecast(design_result, prob=0.99).query("parameter == 'plateau'")
    true = [t.a + (t.b - t.a) / (1 - np.exp(logit(t.lam))) for t in design_truths.values()]
    assert ((table["lower"] <= true) & (true <= table["upper"])).sum() >= 7


@pytest.mark.parametrize("fraction", [50, [0.3, 0.4]])
def test_a_percentage_or_a_list_is_refused(small_result, fraction):
    with pytest.raises(ba.InputError, match="fraction is one share"):
        process.forecast(small_result, fraction=fraction)
