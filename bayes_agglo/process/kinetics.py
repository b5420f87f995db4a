"""Each experiment's curve carried on in time: its plateau, its rate, and when it reaches a fraction."""

from numbers import Real

import numpy as np
import pandas as pd

from bayes_agglo.curves.paper import curve
from bayes_agglo.errors import InputError, Names
from bayes_agglo.intervals import summarise
from bayes_agglo.process.arguments import check_question, experiment_numbers
from bayes_agglo.process.cautions import curve_caution, joined
from bayes_agglo.result import Result
from bayes_agglo.support.arrays import Array

Curve = tuple[Array, Array, Array]  # draws of a, b and η = logit λ


def curve_draws(result: Result, index: int) -> Curve:
    return result.draws("a")[:, index], result.draws("b")[:, index], result.draws("experiment_level")[:, index, 2]


def plateau(a: Array, b: Array, eta: Array) -> Array:
    """The fraction that the curve tends to, or 1 if it runs into 1 without levelling off."""
    with np.errstate(divide="ignore"):
        return np.where(eta < 0, np.minimum(a - (b - a) / np.expm1(eta), 1), 1.0)


def elapsed_at(fraction: Array | float, a: Array, b: Array, eta: Array) -> Array:
    """The share of the window after which the curve is at `fraction` or above: 0 if it starts there, inf if never."""
    progress = np.maximum(fraction - a, 0) / (b - a)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(eta == 0, progress, np.log1p(np.maximum(progress * np.expm1(eta), -1)) / eta)


def _forecast(result: Result, index: int, prob: float, fraction: float, levelled: float) -> list[dict[str, object]]:
    fit, (start, end) = result.fit.experiments[index], result.fit.settings.window
    a, _, eta = draws = curve_draws(result, index)
    last, top = fit.experiment.times[-1], plateau(*draws)
    at_last = np.minimum(curve(result.fit.settings.elapsed(last), *draws), 1)
    completed, has_plateau = (at_last - a) / (top - a), top < 1
    to_level = np.where(has_plateau, start + (end - start) * elapsed_at(a + levelled * (top - a), *draws), np.inf)
    to_fraction = start + (end - start) * elapsed_at(fraction, *draws)
    tail, unit = (1 - prob) / 2, result.fit.study.time_unit or ""
    shares = {"time_to_level": levelled, "time_to_fraction": fraction}
    units = dict.fromkeys(shares, unit) | {"rate": unit and f"1/{unit}"}

    def possible(event: Array) -> bool:
        """Whether so many draws have it that the interval reaches into them."""
        return bool(np.mean(event) >= tail)

    def row(parameter: str, values: Array, exists: Array, lack: str, *cautions: str | bool) -> dict[str, object]:
        unbounded = possible(~exists) and f"unbounded by the data: {lack}"
        return (
            {"experiment": fit.name, "parameter": parameter, "share": shares.get(parameter, np.nan)}
            | {"unit": units.get(parameter, "")}
            | summarise(values, prob)
            | {"p_exists": np.mean(exists), "p_levelled": np.mean(to_level <= last)}
            | {"caution": joined(curve_caution(fit), unbounded, *cautions)}
        )

    no_plateau, beyond = "the curve may have no plateau below 1", "extrapolation beyond the last step"
    still_rising = possible(to_level > last) and beyond
    later = possible(np.isfinite(to_fraction) & (to_fraction > last)) and beyond
    earlier = possible(a >= fraction) and "the fraction may have been reached before the window"
    return [
        row("plateau", top, has_plateau, no_plateau, still_rising),
        row("rate", -eta / (end - start), eta < 0, "the rise may not be slowing"),
        row("completed", completed, has_plateau, no_plateau, still_rising),
        row("time_to_level", to_level, has_plateau, no_plateau, still_rising),
        row("time_to_fraction", to_fraction, np.isfinite(to_fraction), "it may never be reached", later, earlier),
    ]


def forecast(
    result: Result, experiment: Names = None, *, fraction: float = 0.5, levelled: float = 0.9, prob: float = 0.95
) -> pd.DataFrame:
    """Whether each experiment had levelled off, where it was heading, and how fast.

    For λ < ½ the curve is first-order kinetics. All that lies beyond the last step assumes that it stays so.

    Parameters
    ----------
    result
        A sampled model.
    experiment
        One name or several. The default is all.
    fraction
        The agglomerate fraction by number that ``time_to_fraction`` refers to.
    levelled
        The share of the rise from a to the plateau after which a run counts as levelled off.
    prob
        The probability of the equal-tailed credible intervals.

    Returns
    -------
    DataFrame
        For each `experiment`, a row for each `parameter`:

        - ``plateau``: the fraction that the curve tends to; 1 where it has no plateau below 1.
        - ``rate``: the rate constant, per time unit of the study; negative where the rise speeds up.
        - ``completed``: the share of the rise from a to the plateau that was made by the last step.
        - ``time_to_level``, ``time_to_fraction``: times on the study's clock, from the window's start on.
          Infinity means never. `share` holds the `levelled` or `fraction` that they refer to.

        `p_exists` is the probability that there is such a plateau, positive rate or time. `p_levelled` is the
        probability that the experiment had levelled off by its last step.
    """
    check_question(result, prob)
    for name, value in (("fraction", fraction), ("levelled", levelled)):
        if not (isinstance(value, Real) and 0 < value < 1):
            raise InputError(f"{name} is one share between 0 and 1, as in 0.9 for 90%. Got {value}.")
    return pd.DataFrame(
        row
        for index in experiment_numbers(result, experiment)
        for row in _forecast(result, index, prob, fraction, levelled)
    )
