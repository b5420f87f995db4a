"""Each step's likelihood as a function of its fraction alone, and its link to the curve.

With the components fixed, a step's log-likelihood is Σ n log(1 + (m − c) r) over its particles, where c is a centre
and r the particle's score there. Three weighted scores, the Gauss nodes of all of them, match its first five
derivatives at c. So the likelihood keeps its skew where a step is small or m is near 0 or 1, as a Gaussian would not.

Functions that take `xp` are written once for NumPy and for ``pytensor.tensor``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import rel_entr, roots_hermitenorm

from bayes_agglo.estimation.fractions import most_likely_fraction
from bayes_agglo.support.arrays import Array

NODES = 3
POLE = 0.02  # below this the logarithm goes on as a parabola, so that it is finite for every fraction
CURVE_MARGIN = 1e-4
_HERMITE = roots_hermitenorm(9)


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps' likelihoods. Fields are arrays by step, or PyTensor variables of them.

    Attributes
    ----------
    centre, constant
        The fraction at which each likelihood is expanded, and its log there, less that of the step's own counts.
    scores, weights
        The Gauss nodes, by node and step.
    estimate, sd
        A Gaussian approximation. It guides quadrature and sampling, and never stands for the likelihood.
    """

    centre: Any
    constant: Any
    scores: Any
    weights: Any
    estimate: Any
    sd: Any

    @classmethod
    def of(cls, counts: Array, pp: Array, agg: Array) -> Steps:
        """From counts by step and cell, and the two components' cell probabilities."""
        n = counts.sum(axis=1)
        centre = (n * [most_likely_fraction(agg / (pp + agg), row) for row in counts] + 0.5) / (n + 1)
        mixture = pp + centre[:, None] * (agg - pp)
        scores = (agg - pp) / mixture
        information = n * (scores @ (agg - pp)) + 1
        estimate = centre + (counts * scores).sum(axis=1) / information
        constant = -rel_entr(counts, n[:, None] * mixture).sum(axis=1)
        return cls(centre, constant, *_gauss_rule(scores, counts), estimate, information**-0.5)

    def log_likelihood(self, apparent: Any, xp: Any = np) -> Any:
        """Less `constant`, at the fractions that the steps would have if the estimated components were exact."""
        ratio = 1 + (apparent - self.centre)[..., None, :] * self.scores
        below = xp.minimum(ratio / POLE - 1, 0)
        return (self.weights * (xp.log(xp.maximum(ratio, POLE)) + below - below * below / 2)).sum(axis=-2)

    def guide(self, median: Any, shift: Any, scatter: Any, xp: Any = np) -> tuple[Any, Any]:
        """`guided` for the steps' logit fractions, which are normal around that of `median`."""
        between = (median + self.centre) / 2
        slope = between * (1 - between)
        return guided(self.estimate - shift - median, scatter * slope, self.sd, xp)

    def integrated(self, on_curve: Array, shift: Array, scatter: Array | float) -> Array:
        """`log_likelihood` with each step's scatter around the curve integrated out, by adaptive quadrature."""
        median = inside_unit(on_curve)
        offset, width = self.guide(median, shift, scatter)
        for _ in range(2):  # Gauss-Newton steps to the mode: with much scatter, the guide misses it by several widths
            m = scattered(median, scatter * offset)
            slope = scatter * m * (1 - m)
            offset, width = guided(self.estimate - shift - m + slope * offset, slope, self.sd)
        nodes, weights = (column.reshape(-1, *[1] * offset.ndim) for column in _HERMITE)
        z = offset + width * nodes
        terms = self.log_likelihood(scattered(median, scatter * z) + shift) + (nodes**2 - z**2) / 2
        top = terms.max(axis=0)
        return top + np.log((weights * np.exp(terms - top)).sum(axis=0) * width / np.sqrt(2 * np.pi))


def inside_unit(x: Any, xp: Any = np, margin: Any = CURVE_MARGIN) -> Any:
    """`x` bent smoothly into (0, 1), over about `margin` at each end. Outside the time window the curve needs it."""
    x = xp.clip(x, -10, 10)
    return (1 + xp.sqrt(x * x + margin**2) - xp.sqrt((1 - x) ** 2 + margin**2)) / 2


def scattered(median: Any, move: Any, xp: Any = np) -> Any:
    """The fraction whose logit is that of `median` plus `move`."""
    return median / (median + (1 - median) * xp.exp(-xp.clip(move, -50, 50)))


def guided(distance: Any, sd: Any, guess_sd: Any, xp: Any = np) -> tuple[Any, Any]:
    """Where a normal variable lies, given a guess at this `distance` from its mean: offset and width, in its `sd`."""
    total = sd * sd + guess_sd * guess_sd
    return sd * distance / total, guess_sd / xp.sqrt(total)


def _gauss_rule(values: Array, masses: Array) -> tuple[Array, Array]:
    """Nodes and weights of each row's discrete distribution, by the Lanczos recurrence (Golub and Welsch)."""
    total = masses.sum(axis=1, keepdims=True)
    jacobi = np.zeros((len(values), NODES + 1, NODES + 1))
    previous, vector = np.zeros_like(values), np.sqrt(masses / total)
    for k in range(NODES):
        jacobi[:, k, k] = (values * vector**2).sum(axis=1)
        rest = (values - jacobi[:, k, k, None]) * vector - jacobi[:, k, k - 1, None] * previous
        norm = np.linalg.norm(rest, axis=1)
        jacobi[:, k + 1, k] = np.where(norm > 1e-7, norm, 0)  # fewer distinct values than nodes leave zero weights
        previous, vector = vector, rest / np.where(norm > 1e-7, norm, np.inf)[:, None]
    nodes, vectors = np.linalg.eigh(jacobi[:, :NODES, :NODES])
    return nodes.T, (total * vectors[:, 0] ** 2).T
