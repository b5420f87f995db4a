"""The agglomerate fraction of a set of particles, with the two components given."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from bayes_agglo.support.arrays import Array

LOG_DENSITY_FLOOR = -200.0  # a particle outside both supports says nothing about the fraction


def evenly_mixed_share(log_pp: Array, log_agg: Array) -> Array:
    """Each particle's probability of being an agglomerate, were the fraction ½. It is all that the fraction needs."""
    return expit(np.clip(np.maximum(log_agg, LOG_DENSITY_FLOOR) - np.maximum(log_pp, LOG_DENSITY_FLOOR), -30, 30))


def agglomerate_probability(share: Array, fraction: Array | float) -> Array:
    """Each particle's probability of being an agglomerate at this fraction."""
    return fraction * share / (fraction * share + (1 - fraction) * (1 - share))


def most_likely_fraction(share: Array, weight: Array) -> float:
    """The maximum-likelihood fraction in [0, 1]."""

    def score(fraction: float) -> float:
        return float(weight @ ((2 * share - 1) / (fraction * share + (1 - fraction) * (1 - share))))

    if score(0.0) <= 0:
        return 0.0
    return 1.0 if score(1.0) >= 0 else brentq(score, 0.0, 1.0, xtol=1e-10)
