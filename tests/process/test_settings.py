from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import bayes_agglo as ba
from bayes_agglo import process


def redesigned(result, settings=("dose", "ultrasound"), usable=range(8)):
    """The same draws under another design, for what depends on the design alone."""
    design = ba.HierarchicalModel(result.fit, predictors=settings)._design
    return replace(result, design=replace(design, pooled=np.isin(np.arange(8), usable)))


def test_known_effects_are_recovered(design_result):
    table = process.effects(design_result, prob=0.99, unbounded=True).set_index(["setting", "parameter"])
    true = pd.Series(0.0, table.index)
    true["dose", "b"], true["ultrasound", "a"] = 1.5, -1.0
    assert ((table["lower"] < true) & (true < table["upper"])).all()
    assert table.loc[("dose", "b"), "lower"] > 0 > table.loc[("ultrasound", "a"), "upper"]
    assert not table["caution"].str.contains("confounded|too small").any()


def test_effects_are_changes_of_the_quantities_themselves(design_result, design_truths):
    row = process.effects(design_result, prob=0.99).set_index(["setting", "parameter"]).loc["dose", "b"]
    true = np.mean([design_truths[f"dose3{u}"].b - design_truths[f"dose0{u}"].b for u in ("", "u")])
    assert (row["baseline"], row["value"]) == (0, 3)
    assert row["lower"] < true < row["upper"]


def test_a_text_setting_acts_like_the_switch_that_it_names(design_result):
    by_text, by_switch = process.effects(redesigned(design_result, ("dose", "probe"))), process.effects(design_result)
    assert by_text["estimate"].tolist() == pytest.approx(by_switch["estimate"].tolist())
    assert by_text.iloc[-1][["baseline", "value"]].tolist() == ["off", "on"]


@pytest.mark.parametrize(
    ("design", "caution"),
    [
        ({"settings": ("ultrasound", "probe")}, "confounded: the design cannot tell probe from ultrasound"),
        ({"usable": (0, 1, 2)}, "design too small"),
        ({"usable": (0, 2, 4, 6)}, "ultrasound does not vary"),
    ],
)
def test_a_poor_design_is_flagged(design_result, design, caution):
    assert caution in process.effects(redesigned(design_result, **design))["caution"].iloc[-1]


def test_the_ranking_follows_the_truth(design_result):
    table = process.rank_settings(design_result, {"b": (0.7, None), "a": (None, 0.12)})
    assert table.iloc[0][["rank", "dose", "ultrasound"]].tolist() == [1, 3, True]
    assert len(table) == 16 and table["p_target"].is_monotonic_decreasing
    assert (table["p_target"] <= table["p_within"]).all()
    assert not table["caution"].str.contains("extrapolation").any()


def test_a_candidate_has_both_spreads(design_result, with_draws):
    result = with_draws(design_result, study_level=-0.5, effect=0.0, condition_spread=0.3, repeat_spread=0.4)
    table = process.rank_settings(result, {"a": (None, 0.5)}, [{"dose": 1, "ultrasound": True}])
    assert table["p_target"].item() == pytest.approx(ndtr(1), abs=0.04)


def test_extrapolation_is_flagged(design_result):
    candidates = pd.DataFrame({"dose": [4, 3, 0.5], "ultrasound": [False, True, True]})
    result = redesigned(design_result, usable=(0, 1, 2, 3, 4, 6))
    cautions = process.rank_settings(result, {"b": (0.5, None)}, candidates).set_index("dose")["caution"]
    assert "outside the studied range of dose" in cautions[4]
    assert "a combination outside" in cautions[3]
    assert "extrapolation" not in cautions[0.5]


@pytest.mark.parametrize(
    ("target", "candidates", "message"),
    [
        ({}, None, "at least one quantity"),
        ({"lamda": (0, 0.5)}, None, "Did you mean 'lambda'"),
        ({"b": 0.6}, None, "is a pair"),
        ({"b": (60, None)}, None, "within 0 to 1"),
        ({"b": (0.6, None)}, [{"dose": 1}], "lacks 'probe'"),
        ({"b": (0.6, None)}, [{"dose": 1, "probe": "on", "speed": 3}], "Unknown predictor 'speed'"),
        ({"b": (0.6, None)}, [{"dose": "high", "probe": "on"}], "takes a number"),
        ({"b": (0.6, None)}, [{"dose": 1, "probe": "half"}], "Valid: off, on"),
        ({"b": (0.6, None)}, {"dose": 1, "probe": "on"}, "list of dicts"),
    ],
)
def test_bad_targets_and_candidates_are_refused(design_result, target, candidates, message):
    with pytest.raises(ba.InputError, match=message):
        process.rank_settings(redesigned(design_result, ("dose", "probe")), target, candidates)


def test_a_result_without_predictors_names_the_settings(small_result):
    with pytest.raises(ba.InputError, match="dissipation_w_kg, stirrer, ultrasound"):
        process.effects(small_result)
