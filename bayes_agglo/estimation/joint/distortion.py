"""How the errors of the fitted populations turn a step's true fraction into the one that it appears to have.

If the two fitted populations are not quite the pure ones, each is a blend of them. The fraction that a step has between
the fitted ones, its *apparent* fraction, is then a straight line in the true fraction m:

    apparent_t = (m_t + shift_t) / span,    shift_t = d̄ᵀε + span (d_t − d̄)ᵀε,    span = 1 + sᵀε.

Here ε are the standard normal errors of `evidence`, d_t their `shifts` and s their `stretches`. This is exact, however
large the errors are, so they change the level of a curve and never its shape. The d_t differ from their mean d̄ only
where the agglomerates drift. That part bends the apparent fractions slightly, by the same amount at any span.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bayes_agglo.support.arrays import Array

LEAST_SPAN = 0.05  # the normal errors' tails reach a span of 0, at which the populations would change places


class Distortion(NamedTuple):
    """`shift` and `span` are arrays of NumPy or PyTensor that broadcast against the fractions."""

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
