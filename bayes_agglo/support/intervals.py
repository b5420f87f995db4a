"""Intervals from draws, with their probability and kind stated beside them."""

from numbers import Real
from typing import Any

import numpy as np

from bayes_agglo.errors import InputError, unknown_name
from bayes_agglo.support.arrays import Array

KINDS = {"eti": "equal-tailed", "hdi": "highest-density"}
PREDICTIVE = "equal-tailed predictive"


def open_ends(low: float | None, high: float | None) -> tuple[float, float]:
    """A range as users give it, with infinity in place of None."""
    return -np.inf if low is None else low, np.inf if high is None else high


def check_prob(prob: float) -> None:
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise InputError(f"An interval's probability lies between 0 and 1, as in 0.95. Got {prob!r}.")


def interval_columns(estimate: Any, lower: Any, upper: Any, prob: float, interval: str) -> dict[str, Any]:
    """The columns that every table of estimates ends with."""
    return {"estimate": estimate, "lower": lower, "upper": upper, "prob": prob, "interval": interval}


def summarise(draws: Array, prob: float, kind: str = "eti") -> dict[str, Any]:
    """The median and a credible interval over the first axis of `draws`, as `interval_columns`."""
    check_prob(prob)
    if kind not in KINDS:
        raise unknown_name("kind of interval", kind, KINDS)
    ordered = np.sort(draws, axis=0)
    if kind == "eti":
        # Interpolating would turn infinite draws, which stand for "never", into NaN.
        lower, upper = np.quantile(ordered, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="inverted_cdf")
    else:
        span = int(prob * len(ordered))
        finite = np.nan_to_num(ordered, posinf=1e300, neginf=-1e300)
        start = np.argmin(finite[span:] - finite[: len(finite) - span], axis=0)[None]
        lower, upper = (np.take_along_axis(ordered, start + offset, axis=0)[0][()] for offset in (0, span))
    return interval_columns(np.median(ordered, axis=0), lower, upper, prob, KINDS[kind])


def chance(draws: Array, event: Array) -> float:
    """The share of draws in which the `event` holds. It is NaN if the `draws` are, for lack of that parameter."""
    return np.nan if np.isnan(draws).any() else float(np.mean(event))


def predicted(draws: Array, prob: float) -> dict[str, Any]:
    """`summarise` for draws of what new data or a new run would give."""
    return summarise(draws, prob) | {"interval": PREDICTIVE}
