"""The extra spread of a condition whose few repeats disagree.

Student's tails let a run stand apart once it is many standard errors from the others. Two or three repeats that are
only a few standard errors apart are still pulled together, even where the check on repeats calls them inconsistent.
There the model takes the check's side, and gives their condition the spread that their own estimates have.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.special import logit, ndtr

from bayes_agglo.bayes.quantities import QUANTITIES, TOLERANCES
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.joint.evidence import ERRORS, TRAITS, Evidence
from bayes_agglo.support.arrays import Array

_MOST_REPEATS = 3  # more of them tell their spread themselves
_GAPS = 2.0, 5.0  # in standard errors: a smaller one may be chance, and a larger one stands apart by itself
_MOST_WITHIN = 0.1  # twice the check's 0.05, since this Gaussian approximation must not miss what the check finds


def _estimates(kinetics: Kinetics, evidence: Evidence, rising: bool) -> dict[str, tuple[float, float, float]]:
    """For each quantity that is checked: the estimate and its standard error as checked, and its unbounded level."""
    covariance = kinetics.given(kinetics.index["errors"][ERRORS:])  # a shared error cancels between repeats
    a, b = (float(np.clip(kinetics.estimate(end), 0.01, 0.99)) for end in ("a", "b"))
    floor = a if rising else 0.0  # of b, as in `quantities.natural`
    levels = {"a": logit(a), "b": logit(max(b - floor, 0.01) / (1 - floor)), "eta": kinetics.estimate("eta")}
    found = {
        "lambda" if name == "eta" else name: (kinetics.estimate(name), float(covariance[at, at]) ** 0.5, levels[name])
        for name, at in kinetics.index.items()
        if name in levels
    }
    for name, level, row in zip(TRAITS, evidence.traits, evidence.trait_root, strict=True):
        if name in TOLERANCES:
            tau = np.tanh(level)
            tau_sd = np.linalg.norm(row) * (1 - tau**2)  # by the delta method, from that of atanh τ
            found[name] = tau, tau_sd, level
    return found


def extra_spread(repeats: Sequence[tuple[Kinetics, Evidence, bool]]) -> Array:
    """By quantity, for one condition. Each of its `repeats` is a curve fit, its evidence and whether it rises."""
    spread = np.zeros(len(QUANTITIES))
    if not 2 <= len(repeats) <= _MOST_REPEATS:
        return spread
    runs = [_estimates(*repeat) for repeat in repeats]
    for name, tolerance in TOLERANCES.items():
        rows = [run[name] for run in runs if name in run]
        for (first, first_sd, _), (second, second_sd, _) in combinations(rows, 2):
            gap = abs(first - second)
            sd = np.hypot(first_sd, second_sd)
            # P(|difference| < tolerance), for a true difference that is Normal(gap, sd)
            p_within = ndtr((tolerance - gap) / sd) - ndtr((-tolerance - gap) / sd)
            if p_within < _MOST_WITHIN and _GAPS[0] < gap / sd < _GAPS[1]:
                spread[QUANTITIES.index(name)] = np.std([level for _, _, level in rows], ddof=1)
    return spread
