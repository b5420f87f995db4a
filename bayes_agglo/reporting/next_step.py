"""The one step that would help a study most, as the sentence that ends the report's findings."""

from __future__ import annotations

from functools import singledispatch

import pandas as pd

from bayes_agglo.checks.shortcomings import Shortcoming
from bayes_agglo.data.study import Study
from bayes_agglo.process.planning import has_counts, plan, usual_options
from bayes_agglo.reporting.analysis import CURVE, Analysis
from bayes_agglo.summaries.sampled_model import SampledModel
from bayes_agglo.support.text import listed
from bayes_agglo.support.wording import symbol

_MOST_PLANNED = 6  # conditions; in a larger study, those with the widest interval of b stand for all
_NOTABLE = 0.1  # a smaller gain is not named
_WIDTH_UNIT = 0.1  # narrowing a, b and λ by this much counts like making every verdict on repeats certain
_STEPS = {
    "particles": "measure four times as many particles",
    "repeats": "run each condition twice more",
    "feed": "measure 2,000 particles of the pure feed (--feed)",
    "labels": "label 200 particles of each run (--labels)",
}
_OPTIONS = {"particles": "more particles", "repeats": "more repeats", "feed": "a feed sample", "labels": "labels"}


@singledispatch
def can_plan(result: SampledModel) -> bool:
    """Whether `plan` can read this result. Some that an early release stored lack what it needs."""
    return True


def labelling_advice(study: Study) -> str:
    """The step of labelling, with a command that asks for no particle twice."""
    command = f"bayes-agglo label --count {200 * len(study)}"
    if all(experiment.population is None for experiment in study):
        return f"label 200 particles of each run (for frames, {command})"
    return f"label 200 more particles of each run (for frames, {command}, with --labels for each file so far)"


def _steps(analysis: Analysis) -> dict[str, str]:
    """Each step in the words that suit these data."""
    result, steps = analysis.result, dict(_STEPS)
    if analysis.kind.has_shapes:
        steps["labels"] = labelling_advice(analysis.study)
    if not all(has_counts(result, condition) for condition in result.design.conditions):
        steps["feed"] = "measure the pure feed with the same instrument (--feed)"
    return steps


def _without_fraction(analysis: Analysis, steps: dict[str, str]) -> str:
    """For a study in which no run has one."""
    if not analysis.kind.binned:
        return f"Next step: {steps['labels']}. Labels give a fraction even where nothing changes in time."
    if any(analysis.study[name].feed is None for name in analysis.named(Shortcoming.FLAT)):
        return f"Next step: {steps['feed']}. A feed that differs from the run gives a fraction without any change."
    return "Quote the measured sizes. Whether there are two populations, only images of single particles could tell."


def _gains(analysis: Analysis) -> pd.DataFrame:
    """By step and parameter, the mean over the conditions of the width and the chance of a verdict, today and then."""
    result, sound = analysis.result, analysis.posterior("b").loc[analysis.quotable]
    widest = sound.eval("lower - upper").sort_values(kind="stable").index
    rows = []
    for condition in list(dict.fromkeys(analysis.study[name].condition for name in widest))[:_MOST_PLANNED]:
        today = plan(result, condition, prob=analysis.prob)
        for step, option in usual_options(result, condition).items():
            then = plan(result, condition, prob=analysis.prob, **option)
            # A verdict is a gain only where there are repeats to judge today.
            then["p_decided"] = then["p_decided"].where(today["p_decided"].notna())
            rows.append(then.assign(step=step, width_today=today["width"], p_today=today["p_decided"]))
    return analysis.present(pd.concat(rows)).groupby(["step", "parameter"], sort=False).mean(numeric_only=True)


def next_step(analysis: Analysis) -> str:
    """The step with the greatest mean narrowing of a, b and λ plus mean gain in the chance of a verdict on repeats.

    Costs are ignored. A study without repeats is advised to make some, unless another step gains 0.02 in width.
    """
    if not can_plan(analysis.result):
        return ""
    steps = _steps(analysis)
    if not analysis.quotable:
        return _without_fraction(analysis, steps)
    gains = _gains(analysis)
    now, then = (gains[column].unstack()[list(CURVE)] for column in ("width_today", "width"))
    narrower, decided = 1 - then / now, gains[["p_today", "p_decided"]].groupby("step").mean()
    scores = (now - then).mean(axis=1) / _WIDTH_UNIT + (decided["p_decided"] - decided["p_today"]).fillna(0)
    best = scores.idxmax()
    if decided["p_today"].isna().all() and scores[best] < 2 * _NOTABLE:
        return f"Next step: {steps['repeats']}, since nothing yet shows how well a run can be reproduced."
    effects = []
    if shares := [f"{symbol(name)} by {share:.0%}" for name, share in narrower.loc[best].items() if share > _NOTABLE]:
        effects.append(f"narrow the interval of {listed(shares)}")
    if (chances := decided.loc[best]).diff().iloc[-1] > _NOTABLE / 2:
        effects.append("raise the chance of a verdict on repeats from {:.0%} to {:.0%}".format(*chances))
    outcome = f"That should {', and '.join(effects)}." if effects else "No single step would change much."
    options = [words for name, words in _OPTIONS.items() if name in scores]
    lead = f"Of {listed(options)}, this would do most for the intervals and verdicts" if options[1:] else "Next step"
    advice = f"{lead}: {steps[best]}. {outcome}"
    if not analysis.kind.binned and not any(experiment.descriptors for experiment in analysis.study):
        advice += " If a further descriptor such as solidity was measured, try that first (--descriptor)."
    return advice
