"""What a condition's intervals and verdicts would be with more particles, more repeats, a feed sample or labels.

The expected Fisher information gives each parameter's variance under today's design and under the planned one
(`information`). The promised width is today's posterior width times the ratio of the two widths that follow.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import singledispatch
from itertools import combinations
from numbers import Integral, Real

import numpy as np
import pandas as pd
from scipy import special

from bayes_agglo.bayes.quantities import QUANTITIES, SCALES, TOLERANCES
from bayes_agglo.checks.cautions import curve_doubt, joined
from bayes_agglo.checks.consistency import DECIDED, resolve_tolerances
from bayes_agglo.errors import InputError, chosen
from bayes_agglo.estimation.study_fit import absence, with_basis
from bayes_agglo.process.hierarchy import condition_values, informing_runs, repeat_caution
from bayes_agglo.process.information import Plan, expected_variances
from bayes_agglo.summaries.arguments import check_question
from bayes_agglo.summaries.sampled_model import SampledModel
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.intervals import summarise
from bayes_agglo.support.seeds import DEFAULT_SEED, stream

PLANNED = tuple(TOLERANCES)  # in the order of `expected_variances`
_MOST_PAIRED = 6  # runs whose pairs stand for all
_FRACTION_GRID = np.linspace(0.0005, 0.9995, 1000)
_OUTCOMES = 25  # of the planned run, over which a fraction's width is taken
_NO_CURVE = "cannot be foreseen: no run of this condition tells two populations apart"


@dataclass(frozen=True, eq=False)
class _Parameter:
    """One parameter of a condition's runs.

    Its *working* scale is that of `expected_variances`: a and b as they are, and the others on their unbounded scales.

    Attributes
    ----------
    draws
        By draw and run, on the working scale.
    deviations
        By draw and new run: deviations from the condition, on the working scale.
    spread
        The draws of the spread between repeats, on the working scale.
    """

    result: SampledModel
    name: str
    prob: float
    runs: Array
    draws: Array
    deviations: Array
    spread: Array

    @classmethod
    def of(cls, result: SampledModel, condition: str, runs: Array, name: str, prob: float) -> _Parameter:
        at, draws, rng = QUANTITIES.index(name), result.draws(name)[:, runs], stream(DEFAULT_SEED, "plan", name)
        slope = 1.0  # of the working scale by the hierarchy's
        if name in ("a", "b"):
            slope = float(np.median(draws) * (1 - np.median(draws)))
        else:
            draws = result.draws("experiment_level")[:, runs, at]
        spread = slope * result.draws("repeat_spread")
        new_sd = np.column_stack(
            [result.design.new_repeat_sd(spread, rng, condition)[:, at] for _ in range(_MOST_PAIRED)]
        )
        return cls(result, name, prob, runs, draws, new_sd * rng.standard_normal(new_sd.shape), spread[:, at])

    def _natural(self, working: Array) -> Array:
        return working if self.name in ("a", "b") else (special.expit if self.name == "lambda" else np.tanh)(working)

    def width(self, draws: Array, factor: float) -> float:
        """That of the `draws`' interval on the parameter's own scale, were they `factor` times as far apart."""
        median = np.median(draws, axis=0)
        bounds = summarise(self._natural(median + factor * (draws - median)), self.prob)
        return float(np.median(bounds["upper"] - bounds["lower"]))

    def _posterior_scale(self, variance: float) -> float:
        """In proportion to the width that an estimate with this variance leaves, under the prior."""
        at, priors = QUANTITIES.index(self.name), self.result.priors
        centre, prior_sd = priors.centres[at], priors.unpooled_sd[at]
        if self.name not in ("a", "b"):
            return (1 / variance + prior_sd**-2) ** -0.5
        # A fraction's posterior is cut off at 0 and 1, so it is worked out on a grid, for several estimates.
        grid, ranks = _FRACTION_GRID, (np.arange(_OUTCOMES) + 0.5) / _OUTCOMES
        estimates = np.median(self.draws) + np.sqrt(variance) * special.ndtri(ranks)
        log_prior = -(((special.logit(grid) - centre) / prior_sd) ** 2) / 2 - np.log(grid * (1 - grid))
        cdfs = special.softmax(log_prior - (grid - estimates[:, None]) ** 2 / (2 * variance), axis=1).cumsum(axis=1)
        tails = [(1 - self.prob) / 2, (1 + self.prob) / 2]
        return float(np.median([np.ptp(np.interp(tails, cdf, grid)) for cdf in cdfs]))

    def most_shared(self, own: float) -> float:
        """What today's interval without pooling leaves for the shared variance, beside a run's `own`.

        That a and b lie in [0, 1] limits the hidden shares, and so the error of τ, which the information does not show.
        For a and b themselves, `_posterior_scale` has those bounds.
        """
        if self.name in ("a", "b"):
            return np.inf
        levels = self.result.draws("experiment_level", unpooled=True)[:, self.runs, QUANTITIES.index(self.name)]
        bounds = summarise(levels, self.prob)
        sd = (bounds["upper"] - bounds["lower"]) / (2 * special.ndtri((1 + self.prob) / 2))
        return max(float(np.mean(sd**2)) - own, 0.0)

    def run_scale(self, own: float, shared: float, pooled_runs: int) -> float:
        """Pooling r runs leaves 1 − B + B/r of a run's own variance v, where B = v/(v + spread²)."""
        shrinkage = float(np.mean(own / (own + self.spread**2))) * (self.result.design.pooling != "none")
        return self._posterior_scale(own * (1 - shrinkage + shrinkage / pooled_runs) + shared)

    def condition_scale(self, own: float, shared: float, pooled_runs: int) -> float:
        """The mean of r runs has the variance (v + spread²)/r, besides the error that they share."""
        return self._posterior_scale((own + float(np.mean(self.spread**2))) / pooled_runs + shared)

    def p_decided(self, own: float, repeats: int, tolerance: float) -> float:
        """Over the pairs of runs. A pair's difference is measured with the variance 2v, since shared errors cancel."""
        runs = np.hstack([self.draws, self.draws.mean(axis=1, keepdims=True) + self.deviations])
        pairs = list(combinations(range(min(repeats, _MOST_PAIRED)), 2))
        if not pairs:
            return np.nan
        sd = np.sqrt(2 * own)
        if self.name.startswith("tau"):  # its verdict is on τ itself
            runs, sd = np.tanh(runs), sd * (1 - np.tanh(np.median(self.draws)) ** 2)
        true = np.column_stack([runs[:, first] - runs[:, second] for first, second in pairs])
        measured = true + sd * stream(DEFAULT_SEED, "verdicts").standard_normal(true.shape)
        p_within = special.ndtr((tolerance - measured) / sd) - special.ndtr((-tolerance - measured) / sd)
        return float(np.mean((p_within >= DECIDED) | (p_within <= 1 - DECIDED)))


def _check_design(particles: object, **counts: object) -> None:
    if isinstance(particles, bool) or not isinstance(particles, Real) or not 0 < float(particles) < np.inf:
        raise InputError(f"particles is a multiple of today's count, above 0, such as 4. Got {particles!r}.")
    for name, count in counts.items():
        least = int(name == "repeats")
        if count is not None and (isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least):
            raise InputError(f"{name} is a count for the condition's plan: a whole number from {least}. Got {count!r}.")


def has_counts(result: SampledModel, condition: str) -> bool:
    """Whether counting limits any run of the condition. The noise of shares depends on no number of particles."""
    runs = informing_runs(result, condition)
    return not result.fit.study.kind.binned or any(result.fit.experiments[index].mle.cells.counted for index in runs)


def _row(parameter: _Parameter, condition: str, variances: dict[Plan, Array], now: Plan, planned: Plan) -> dict:
    """The two widths and the probability of a verdict."""
    result, name, at = parameter.result, parameter.name, PLANNED.index(parameter.name)
    # A quantity that the priors hold equal across conditions is pooled over the whole study.
    is_common = result.priors.quantities[name].condition_spread == 0
    others = max(int(result.design.pooled.sum()) - now.repeats, 0) * is_common
    most_shared = parameter.most_shared(variances[now][0, at])
    before, after = (
        (variances[one][0, at], min(variances[one][1, at], most_shared), one.repeats + others) for one in (now, planned)
    )
    level = condition_values(result, condition)[name]
    level = level if name in ("a", "b") else SCALES[name].link(np.clip(level, -1 + 1e-12, 1 - 1e-12))
    tolerance = resolve_tolerances(result.report_options.get("tolerances"))[name]
    return {
        "width": parameter.width(parameter.draws, parameter.run_scale(*after) / parameter.run_scale(*before)),
        "p_decided": parameter.p_decided(after[0], planned.repeats, tolerance),
        "condition_width": parameter.width(
            level, parameter.condition_scale(*after) / parameter.condition_scale(*before)
        ),
    }


@singledispatch
def plan_table(
    result: SampledModel,
    condition: str,
    particles: float,
    repeats: int | None,
    labels: int | None,
    feed: int | None,
    prob: float,
) -> pd.DataFrame:
    """The table of `plan`, for arguments that have been checked."""
    runs = informing_runs(result, condition)
    runs = runs[result.design.informed[runs]]
    kind = result.fit.study.kind
    no_curve = _NO_CURVE + ", which labels would" * (not kind.binned)
    rows = {name: {"parameter": name, "caution": absence(kind, name) or no_curve} for name in PLANNED}
    if runs.size:
        now, planned = Plan(1, runs.size), Plan(particles, repeats or runs.size, labels, feed)
        variances = {}
        for one in {now, planned}:
            by_run = [expected_variances(result.fit.experiments[i].mle, result.priors, one, prob) for i in runs]
            variances[one] = np.ma.masked_invalid(by_run).mean(axis=0).filled(np.nan)
        for at, name in enumerate(PLANNED):
            if absence(kind, name):
                continue
            having = runs[~result.design.lacks(name)[runs]]
            doubts = [curve_doubt(result.design, index, name) for index in runs]
            if having.size and np.isfinite(variances[now][0, at]):
                parameter = _Parameter.of(result, condition, having, name, prob)
                rows[name] |= _row(parameter, condition, variances, now, planned)
                doubts.append(repeat_caution(result) if planned.repeats > now.repeats else "")
                if name == "b" and result.design.follows_rates[having].any():
                    doubts.append("rests on the prior: under the rates, the spread of b between repeats is not fitted")
            rows[name]["caution"] = joined(*doubts)
    return pd.DataFrame(rows.values(), columns=["parameter", "width", "p_decided", "condition_width", "caution"])


def plan(
    result: SampledModel,
    condition: str,
    *,
    particles: float = 1,
    repeats: int | None = None,
    labels: int | None = None,
    feed: int | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """What to expect if a condition were measured with more particles, more repeats, labels or a feed sample.

    Parameters
    ----------
    result
        A sampled model.
    condition
        Its name.
    particles
        The number of particles at each step, as a multiple of today's. Shares in bins have no such number.
    repeats, labels, feed
        The number of runs of the condition, of labelled particles in each run, and of particles in a sample of the pure
        feed. These are totals, and each defaults to what the study has. Binned sizes take no labels. For shares, any
        `feed` above 0 stands for one measurement of it.
    prob
        The probability of the intervals.

    Returns
    -------
    DataFrame
        A row for each `parameter` that repeats are judged by. `width` is the expected width of one run's interval, as
        ``summary()`` gives it for ``bayes``. `p_decided` is the probability that a pair of repeats is called consistent
        or inconsistent, and is empty for a single run. `condition_width` is the width for the condition's median run,
        on which contrasts rest. A `caution` says why a row is empty or in doubt.

    Notes
    -----
    A promised width is today's, times the ratio of the two designs' widths under the likelihood's expected Fisher
    information at the maximum of ``mle``. `information.expected_variances` has the equations. Unlabelled particles say
    almost nothing about the hidden shares, so more particles or repeats leave that part of the variance of a and b.
    It cancels in a verdict on repeats. The bounds of a and b narrow today's intervals beyond what the information
    shows, so the shared variance of λ and τ is capped at what those intervals leave.

    The plan assumes that the runs stay as they were, with today's step scatter and drift, and that labels are a random
    sample with the fitted share of wrong ones. A result that was stored in format 1 must be fitted again first.

    Examples
    --------
    >>> ba.process.plan(result, "DV", particles=4)
    >>> ba.process.plan(result, "DV", labels=200, feed=2000)
    """
    check_question(result, prob)
    _check_design(particles, repeats=repeats, labels=labels, feed=feed)
    chosen("condition", [str(condition)], result.design.conditions)
    kind = result.fit.study.kind
    kind.require(not (labels and kind.binned), "A plan with labels", "single particles")
    if particles != 1 and not has_counts(result, condition):
        raise InputError(
            f"The sizes of {condition} were fitted as shares, whose noise depends on no number of particles. "
            "Plan repeats, or a measurement of the feed with feed=1."
        )
    return with_basis(plan_table(result, condition, particles, repeats, labels, feed, prob), kind)


@singledispatch
def usual_options(result: SampledModel, condition: str) -> dict[str, dict[str, int]]:
    """Keywords of `plan` by name, for each step that its data allow beyond the condition's least equipped run."""
    runs = [result.fit.experiments[index].mle.cells for index in informing_runs(result, condition)]
    options = {"repeats": len(runs) + 2}
    if has_counts(result, condition):
        options = {"particles": 4} | options | {"feed": min(int(cells.feed.sum()) for cells in runs) + 2000}
    elif not all(cells.feed.any() for cells in runs):
        options["feed"] = 1
    if not result.fit.study.kind.binned:
        options["labels"] = min(int(cells.labels.sum()) for cells in runs) + 200
    return {name: {name: value} for name, value in options.items()}
