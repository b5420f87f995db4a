"""Each step's likelihood as a function of its fraction alone, and its link to the curve.

With the populations fixed, a step's log-likelihood is Σ log(1 + (m − c) r) over its particles, where c is a centre
and r = (f_agg − f_pp)/f_c is the particle's score there. Two classes of particles stand in for all of them: those that
look like agglomerates, and those that do not. That is the familiar model of a count with misclassification,

    k ~ Binomial(n, p_pp + (p_agg − p_pp) m).

The two classes are given the variance and the skew that the scores have under the model at c, and k the value at which
the scores' sum is the observed one, so k need not be whole. This is exact for populations that do not overlap. It
keeps the likelihood's skew where a step is small or m is near 0 or 1, as a Gaussian would not.

Functions that take `xp` are written once for NumPy and for ``pytensor.tensor``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, roots_hermitenorm

from bayes_agglo.curves.base import inside_unit
from bayes_agglo.estimation.fractions import most_likely_fraction
from bayes_agglo.estimation.joint.distortion import Distortion
from bayes_agglo.support.arrays import Array

POLE = 0.02  # below this the logarithm goes on as a parabola, so that it is finite for every fraction
_HERMITE = roots_hermitenorm(9)


class Binomial(NamedTuple):
    """By step: `k` of `n` particles look like agglomerates, as a primary particle does with the probability `p_pp`."""

    n: Array
    k: Array
    p_pp: Array
    p_agg: Array


@dataclass(frozen=True, eq=False)
class ClassCounts:
    """Each step's `counts` in some classes, and the classes' probabilities in `pp` and `agg`. All are (step, class)."""

    counts: Array
    pp: Array
    agg: Array

    @classmethod
    def of(cls, binomial: Binomial) -> ClassCounts:
        n, k, p_pp, p_agg = binomial
        return cls(*(np.column_stack(pair) for pair in ((n - k, k), (1 - p_pp, p_pp), (1 - p_agg, p_agg))))

    def score_bounds(self, estimate: Array, z: float) -> Array:
        """The least and greatest fractions, as two rows, whose score is within `z` standard deviations of 0.

        They are found by bisection from the `estimate` outwards. For two classes this is Wilson's interval.
        """
        inside, outside = np.array([estimate, estimate]), np.array([0 * estimate, 0 * estimate + 1])
        gap = self.agg - self.pp
        n = self.counts.sum(axis=1)
        for _ in range(20):
            middle = (inside + outside) / 2
            scores = gap / (self.pp + middle[..., None] * gap)
            total_score = (self.counts * scores).sum(axis=-1)
            information_each = (scores * gap).sum(axis=-1)  # of one particle
            accepted = total_score**2 < z**2 * n * information_each
            inside, outside = np.where(accepted, middle, inside), np.where(accepted, outside, middle)
        return outside


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps' likelihoods. Fields have the shape (step,), unless stated.

    Attributes
    ----------
    centre, constant
        The fraction at which each likelihood is expanded, and its log there.
    scores, weights
        Of the shape (class, step): each class's score r, and its count. Curve fits of stored format 1 have three.
    estimate, sd
        A Gaussian approximation. It guides quadrature and sampling, and never stands for the likelihood.
    """

    centre: Array
    constant: Array
    scores: Array
    weights: Array
    estimate: Array
    sd: Array

    @classmethod
    def of(cls, counts: Array, pp: Array, agg: Array) -> Steps:
        """From `counts` by step and class, and the populations' class probabilities, by class or by step and class."""
        pp, agg = np.broadcast_to(pp, counts.shape), np.broadcast_to(agg, counts.shape)
        size = counts.sum(axis=1)
        best = np.array(list(map(most_likely_fraction, agg / (pp + agg), counts)))
        centre = (size * best + 0.5) / (size + 1)
        mixture = pp + centre[:, None] * (agg - pp)
        scores = (agg - pp) / mixture
        variance = np.maximum((mixture * scores**2).sum(axis=1), 1e-12)
        skew = (mixture * scores**3).sum(axis=1) / variance**1.5
        total = (counts * scores).sum(axis=1)
        information = size * variance

        n = np.maximum(np.rint(size), 1)
        k, q = _two_classes(n, total / np.sqrt(information), skew)
        slope = np.sqrt(information / n * q * (1 - q))  # p_agg − p_pp, at which the Binomial has this information
        return cls(
            centre=centre,
            constant=log_binomial(k, n, q),
            scores=np.array([-slope / (1 - q), slope / q]),
            weights=np.array([n - k, k]),
            estimate=centre + total / (information + 1),
            sd=(information + 1) ** -0.5,
        )

    def at_level(self, ends: Array) -> Steps:
        """The same likelihoods as functions of m = (1 − q) u + q v, for `ends` = (u, v) and the present fraction q."""
        n, k, p_pp, p_agg = self.binomial
        u, span = ends[0], ends[1] - ends[0]
        slope = (p_agg - p_pp) / span
        estimate = u + span * self.estimate
        centre = np.clip(u + span * self.centre, 0.5 / (n + 1), 1 - 0.5 / (n + 1))
        q = np.clip(p_pp + slope * (centre - u), 1e-12, 1 - 1e-12)
        scores = np.array([-slope / (1 - q), slope / q])
        return Steps(centre, log_binomial(k, n, q), scores, self.weights, estimate, span * self.sd)

    @property
    def binomial(self) -> Binomial:
        """The same likelihood as a count with misclassification."""
        low, high = self.scores
        others, k = self.weights
        q = low / (low - high)  # the second class's probability at the centre, where the mean score is 0
        p_pp = q * (1 - self.centre * high)
        p_agg = q * (1 + (1 - self.centre) * high)
        return Binomial(np.rint(others + k), k, p_pp, p_agg)

    def log_likelihood(self, apparent: Array) -> Array:
        """Less `constant`, at the fractions that the steps would have if the estimated components were exact."""
        ratio = 1 + (apparent - self.centre)[..., None, :] * self.scores
        wall = 0.0
        if len(self.scores) == 2:  # no class gets a probability above 1, however far an error shifts the fraction
            most = 1 - self.scores / self.scores[::-1]  # 1 over each class's probability at the centre
            wall = log_wall(self.weights.sum(axis=0), ratio[..., 1, :] / most[1])
            ratio = np.minimum(ratio, most)
        below = np.minimum(ratio / POLE - 1, 0)
        log_ratio = np.log(np.maximum(ratio, POLE)) + below - below * below / 2  # to second order below POLE
        return wall + (self.weights * log_ratio).sum(axis=-2)

    def guide(self, median: Array, distortion: Distortion, scatter: Array | float) -> tuple[Array, Array]:
        """`guided` for each step's logit fraction, which is normal around that of `median`."""
        between = (median + np.clip(distortion.true(self.centre), 0, 1)) / 2
        slope = between * (1 - between)
        return guided(distortion.true(self.estimate) - median, scatter * slope, distortion.span * self.sd)

    def integrated(self, on_curve: Array, distortion: Distortion, scatter: Array | float) -> Array:
        """`log_likelihood` with each step's scatter around the curve integrated out, by adaptive quadrature.

        This is log ∫ L(m) φ(z) dz, with logit m = logit(curve) + scatter × z. The Gauss-Hermite nodes are moved to the
        integrand's mode (`offset`) and scaled to its `width`.
        """
        median = inside_unit(on_curve)
        offset, width = self.guide(median, distortion, scatter)
        estimate, sd = distortion.true(self.estimate), distortion.span * self.sd
        for _ in range(2):  # Gauss-Newton steps to the mode: with much scatter, the guide misses it by several widths
            m = scattered(median, scatter * offset)
            slope = scatter * m * (1 - m)
            offset, width = guided(estimate - m + slope * offset, slope, sd)
        nodes, weights = (column.reshape(-1, *[1] * offset.ndim) for column in _HERMITE)
        z = offset + width * nodes
        terms = self.log_likelihood(distortion.apparent(scattered(median, scatter * z))) + (nodes**2 - z**2) / 2
        return np.logaddexp.reduce(terms + np.log(weights), axis=0) + np.log(width / np.sqrt(2 * np.pi))


def scattered(median: Any, move: Any, xp: Any = np) -> Any:
    """The fraction whose logit is that of `median` plus `move`."""
    return median / (median + (1 - median) * xp.exp(xp.minimum(-move, 50)))


def guided(distance: Any, sd: Any, guess_sd: Any, xp: Any = np) -> tuple[Any, Any]:
    """Where a normal variable lies, given a guess at this `distance` from its mean: offset and width, in its `sd`.

    They are the posterior mean and standard deviation of z ~ N(0, 1), given distance ~ N(sd × z, guess_sd²).
    """
    total = sd * sd + guess_sd * guess_sd
    return sd * distance / total, guess_sd / xp.sqrt(total)


def log_binomial(k: Any, n: Any, p: Any, xp: Any = np) -> Any:
    """The log of the Binomial probability, also for a `k` that is not whole."""
    log_gamma = gammaln if xp is np else xp.gammaln
    ways = log_gamma(n + 1) - log_gamma(k + 1) - log_gamma(n - k + 1)
    return ways + (k * xp.log(p) + (n - k) * xp.log1p(-p))


def log_wall(n: Any, p: Any, xp: Any = np) -> Any:
    """0 for a `p` from 0 to 1. Beyond, it falls by about 1 for each particle that the count n p is out of range.

    Errors of the level that put p there are impossible. Without this wall a count of 0 would allow them all.
    """
    beyond = n * (p - xp.minimum(xp.maximum(p, 0), 1))
    return 1 - xp.sqrt(1 + beyond * beyond)


def _two_classes(n: Array, z: Array, skew: Array) -> tuple[Array, Array]:
    """k and q = P(a particle looks like an agglomerate), for scores with this `skew` and the standardised sum `z`."""
    q = (1 - skew / np.sqrt(skew**2 + 4)) / 2  # a Bernoulli variable's skew is (1 − 2q)/√(q(1 − q))
    k = np.clip(n * q + z * np.sqrt(n * q * (1 - q)), 0, n)
    # Where k was clipped, q moves so that (k − nq)/√(nq(1 − q)) is z all the same. This is Wilson's root.
    q = (k + z**2 / 2 - z * np.sqrt(k * (n - k) / n + z**2 / 4)) / (n + z**2)
    return k, np.clip(q, 1e-12, 1 - 1e-12)
