"""What one experiment's particles say, reduced to a form that the curve fit and the hierarchical model share.

The near-tied, corrected fits are merged into one Gaussian for the two components. An error in the components moves
every step's apparent fraction, smoothly in m. A few standard normal *errors* carry all of that: the first three are
tied to the traits (both τ and the agglomerates' size), and the rest span what is left of the shifts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes_agglo.estimation.joint.correction import Corrected
from bayes_agglo.estimation.joint.grid import Cells
from bayes_agglo.estimation.joint.step_likelihood import Steps
from bayes_agglo.support.arrays import Array

TRAITS = ("tau_pp", "tau_agg", "size_agg")
FREE_ERRORS = 3
ERRORS = len(TRAITS) + FREE_ERRORS
_OTHER_ERRORS = 40  # they change the components' cells but no fraction or trait
_UNKNOWN = 1e3  # a standard deviation that leaves a fraction or a trait to the prior


@dataclass(frozen=True, eq=False)
class Evidence:
    """The reduced likelihood of one experiment.

    Attributes
    ----------
    components
        The cell probabilities of pp and of agg, as two rows.
    steps
        The steps' likelihoods under those components.
    traits, trait_root
        atanh τ of pp and of agg, and the agglomerates' mean log diameter (in multiples of the cells' unit). The true
        values are ``traits + trait_root @ errors[:3]``.
    shifts
        A step's apparent fraction is its true one plus ``shifts @ errors``.
    loadings
        The change of `components` for each error, and for further ones that leave fractions and traits alone.
    shared_trait_shifts
        Of the shape (trait, shared error). The errors past the first six are common to the repeats of a condition,
        and add ``shared_trait_shifts @ errors[6:]`` to the traits.
    """

    components: Array
    steps: Steps
    traits: Array
    trait_root: Array
    shifts: Array
    loadings: Array
    shared_trait_shifts: Array

    @property
    def overlap(self) -> float:
        """The share of probability that the two components have in common."""
        return float(self.components.min(axis=0).sum())

    @property
    def level_sd(self) -> float:
        """The largest standard deviation that the components' errors add to a step's fraction."""
        return float(np.linalg.norm(self.shifts, axis=1).max())

    def silenced(self) -> Evidence:
        """Evidence that says nothing: for components whose split rests on the families' shapes alone."""
        steps = replace(self.steps, weights=0 * self.steps.weights, sd=np.full_like(self.steps.sd, _UNKNOWN))
        return replace(self, steps=steps, trait_root=_UNKNOWN * np.eye(len(TRAITS)), shifts=0 * self.shifts)

    def draw_components(self, errors: Array, rng: np.random.Generator) -> Array:
        """Cell probabilities by draw, component and cell, for rows of `errors`."""
        others = rng.standard_normal((len(errors), len(self.loadings) - errors.shape[1]))
        cells = np.maximum(self.components + np.tensordot(np.hstack([errors, others]), self.loadings, 1), 1e-12)
        return cells / cells.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Average:
    """The Gaussian with the mean and covariance of a weighted set of corrected fits."""

    components: Array
    taus: Array
    factor: Array

    @classmethod
    def of(cls, members: list[tuple[Corrected, float]]) -> Average:
        mean = np.sum([weight * fit.mean for fit, weight in members], axis=0)
        factor = np.hstack([np.sqrt(w) * np.column_stack([fit.factor, fit.mean - mean]) for fit, w in members])
        return cls(mean[:-2].reshape(2, -1), np.clip(mean[-2:], -0.98, 0.98), factor)


def _shift_factor(average: Average, fractions: Array) -> Array:
    """How each column of the factor moves the apparent fraction of steps that have these fractions."""
    pp, agg = average.components
    scores = (agg - pp) / (pp + fractions[:, None] * (agg - pp))
    scores /= scores @ (agg - pp)[:, None] + 1e-12
    return np.hstack([(1 - fractions[:, None]) * scores, fractions[:, None] * scores]) @ average.factor[:-2]


def _leading_factor(factor: Array, rank: int) -> Array:
    """A factor of this rank with nearly the same covariance, by a randomised range finder (Halko et al.)."""
    sketch = factor @ np.random.default_rng(0).standard_normal((factor.shape[1], rank))
    basis = np.linalg.qr(factor @ (factor.T @ sketch))[0]
    return basis @ np.linalg.qr(factor.T @ basis)[1].T


def reduce(cells: Cells, average: Average, steps: Steps, fractions: Array) -> Evidence:
    """Build the evidence around smoothed `fractions`."""
    by_cell = average.factor[:-2].reshape(2, -1, average.factor.shape[1])
    traits = np.append(np.arctanh(average.taus), average.components[1] @ cells.log_diameter)
    by_trait = np.vstack([average.factor[-2:] / (1 - average.taus[:, None] ** 2), cells.log_diameter @ by_cell[1]])
    by_shift = _shift_factor(average, np.clip(fractions, 1 / (cells.n + 2), 1 - 1 / (cells.n + 2)))

    trait_axes, triangle = np.linalg.qr(by_trait.T)
    rest = (by_shift - by_shift @ trait_axes @ trait_axes.T) / steps.sd[:, None]
    axes = np.hstack([trait_axes, np.linalg.svd(rest, full_matrices=False)[2][:FREE_ERRORS].T])
    tied = by_cell @ axes
    scale = np.sqrt(average.components)[:, :, None]
    others = _leading_factor(((by_cell - tied @ axes.T) / scale).reshape(-1, len(axes)), _OTHER_ERRORS)
    loadings = np.concatenate([tied, others.reshape(2, scale.shape[1], -1) * scale], axis=2)
    shifts, no_shared = by_shift @ axes, np.empty((len(TRAITS), 0))
    return Evidence(average.components, steps, traits, triangle.T, shifts, np.moveaxis(loadings, 2, 0), no_shared)
