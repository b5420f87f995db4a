"""The largest particles, which hold much of the volume: how heavy their tail is, and whose it is."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, softmax

from bayes_agglo.support.arrays import Array

_LEAST = 10  # particles that a tail index is estimated from
_SLOPE_SD = 6.0  # of the prior on the difference between the two components' tail indices
_SLOPES = _SLOPE_SD * np.linspace(-3.5, 3.5, 85)


def tail_index_draws(diameter: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws of α in P(D > d) ∝ d^−α, around Hill's estimate. The k-th moment exists only if α > k.

    The largest √n particles are used, or the largest quarter of those if their tail is heavier: one component's
    bulk can hide the other's tail. If the k largest log diameters exceed the next one by e on average, Hill's estimate
    is 1/e, and the draws are Gamma with the shape k and the rate k e.
    """
    logs = np.sort(np.log(diameter))[::-1]
    depth = int(np.sqrt(diameter.size))
    excess, used = max((np.mean(logs[:k] - logs[k]), k) for k in (depth, max(depth // 4, _LEAST)))
    with np.errstate(divide="ignore"):  # all of one size: the tail ends there
        return rng.gamma(used, size=count) / (used * excess)


def top_membership_draws(
    log_diameter: Array, weight: Array, enrichment: Array, mean: float, at: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draws of the probability that a particle of the top cell is an agglomerate, at the log diameters `at`.

    The likelihood sees only the cell's `mean` probability. Within the cell the logit is taken as linear in log
    diameter, as it is for two Pareto tails, and its slope is learnt from when the largest particles were recorded.
    `enrichment` has a row for each component: its share at each particle's step, over its share in the whole run.
    """
    centre = np.average(log_diameter, weights=weight)

    def intercept(slope: float) -> float:
        tilt = slope * (log_diameter - centre)
        reach = np.abs(tilt).max() + 30
        return brentq(lambda c: np.average(expit(c + tilt), weights=weight) - mean, -reach, reach)

    intercepts = np.array(list(map(intercept, _SLOPES)))[:, None]
    agg = expit(intercepts + np.outer(_SLOPES, log_diameter - centre))
    log_likelihood = np.log((1 - agg) * enrichment[0] + agg * enrichment[1]).sum(axis=1)
    posterior = softmax(log_likelihood - (_SLOPES / _SLOPE_SD) ** 2 / 2)  # on the grid of slopes
    drawn = rng.choice(_SLOPES.size, count, p=posterior)
    return expit(intercepts + np.outer(_SLOPES, at - centre))[drawn]
