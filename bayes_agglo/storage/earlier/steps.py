"""Each step's likelihood as a function of its fraction alone.

With the populations fixed, a step's log-likelihood is Σ w log(1 + (m − c) r) over a few classes of particles, where c
is a centre, w the class's count and r = (f_agg − f_pp)/f_c its score at c.

The populations' uncertainty is a vector ε of standard normal *errors*. They turn a step's true fraction m into its
*apparent* one, by way of their `shifts` d_t and their `stretches` s:

    apparent_t = (m_t + shift_t) / span,    shift_t = d̄ᵀε + span (d_t − d̄)ᵀε,    span = 1 + sᵀε.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from bayes_agglo.curves.base import inside_unit
from bayes_agglo.support.arrays import Array

LEAST_SPAN = 0.05  # the normal errors' tails reach a span of 0, at which the populations would change places
POLE = 0.02  # below this the logarithm goes on as a parabola, so that it is finite for every fraction
_HERMITE = roots_hermitenorm(9)


class Distortion(NamedTuple):
    """`shift` and `span` are arrays that broadcast against the fractions."""

    shift: Any = 0.0
    span: Any = 1.0

    @classmethod
    def of(cls, shifts: Array, stretches: Array, errors: Array) -> Distortion:
        """From arrays of the shapes (step, error), (error,) and (..., error)."""
        span, mean = np.maximum(1 + errors @ stretches, LEAST_SPAN)[..., None], shifts.mean(axis=0)
        return cls((errors @ mean)[..., None] + span * (errors @ (shifts - mean).T), span)

    def apparent(self, true: Any) -> Any:
        return (true + self.shift) / self.span

    def true(self, apparent: Any) -> Any:
        return apparent * self.span - self.shift


def error_slopes(shifts: Array, stretches: Array, apparent: Array) -> Array:
    """By step and error: how far an error lowers the true fraction of steps with these `apparent` ones."""
    return shifts - np.outer(np.clip(apparent, 0, 1), stretches)


@dataclass(frozen=True, eq=False)
class ClassCounts:
    """Each step's `counts` in some classes, and the classes' probabilities in `pp` and `agg`. All are (step, class)."""

    counts: Array
    pp: Array
    agg: Array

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


def scattered(median: Any, move: Any) -> Any:
    """The fraction whose logit is that of `median` plus `move`."""
    return median / (median + (1 - median) * np.exp(np.minimum(-move, 50)))


def guided(distance: Any, sd: Any, guess_sd: Any) -> tuple[Any, Any]:
    """Where a normal variable lies, given a guess at this `distance` from its mean: offset and width, in its `sd`.

    They are the posterior mean and standard deviation of z ~ N(0, 1), given distance ~ N(sd × z, guess_sd²).
    """
    total = sd * sd + guess_sd * guess_sd
    return sd * distance / total, guess_sd / np.sqrt(total)


def log_wall(n: Any, p: Any) -> Any:
    """0 for a `p` from 0 to 1. Beyond, it falls by about 1 for each particle that the count n p is out of range.

    Errors of the level that put p there are impossible. Without this wall a count of 0 would allow them all.
    """
    beyond = n * (p - np.minimum(np.maximum(p, 0), 1))
    return 1 - np.sqrt(1 + beyond * beyond)
