"""The stored grid of cells, the two populations on it, and their uncertainty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_agglo.storage.earlier.steps import Steps, error_slopes
from bayes_agglo.support.arrays import Array

SMOOTHED_CELLS = 2.0  # a population's share of a cell is taken to be as precise as from this many cells' particles


@dataclass(frozen=True, eq=False)
class Cells:
    """One experiment's particles, counted in a grid of diameter and aspect ratio.

    Attributes
    ----------
    diameter_edges, ratio_edges
        Diameters are in multiples of `unit`.
    counts
        Weighted counts, by step, diameter cell and aspect-ratio cell.
    diameter_moments, ratio_moments
        For each cell of that descriptor, the mean of the recorded values' first, second and third powers, by row.
    elapsed
        Each step's elapsed share of the time window.
    """

    diameter_edges: Array
    ratio_edges: Array
    counts: Array
    diameter_moments: Array
    ratio_moments: Array
    unit: float
    elapsed: Array

    @property
    def edges(self) -> tuple[Array, Array]:
        return self.diameter_edges, self.ratio_edges

    @property
    def shape(self) -> tuple[int, int]:
        return self.counts.shape[1], self.counts.shape[2]

    @property
    def flat(self) -> Array:
        """Counts by step and cell."""
        return self.counts.reshape(len(self.counts), -1)

    @property
    def n(self) -> Array:
        """Each step's effective number of particles."""
        return self.counts.sum(axis=(1, 2))


def cell_quantiles(shares: Array, edges: Array, level: float) -> Array:
    """The quantile of cell `shares`, which add up to 1 on the last axis, taking each cell as evenly filled."""
    before = np.cumsum(shares, axis=-1) - shares
    return edges[0] + np.clip((level - before) / np.maximum(shares, 1e-300), 0, 1) @ np.diff(edges)


@dataclass(frozen=True, eq=False)
class Evidence:
    """The populations, and how their standard normal errors move the steps' fractions and three traits.

    Attributes
    ----------
    components
        The cell probabilities of pp and of agg, as two rows.
    effective_counts
        The numbers of particles that they are as precise as. Infinite in stored format 1: see `loadings`.
    steps
        The steps' likelihoods under those components.
    traits, trait_root
        atanh τ of pp and of agg, and the agglomerates' mean log diameter (in multiples of the cells' unit). The true
        values are ``traits + trait_root @ errors[:3]``.
    shifts, stretches
        Of the shapes (step, error) and (error,): how the errors distort the steps' fractions. See `Distortion`.
    loadings
        The change of `components` for each error. Stored format 1 has further rows, for the cells' own noise.
    shared_trait_shifts
        Of the shape (trait, shared error). The errors past the first six are common to the repeats of a condition,
        and add ``shared_trait_shifts @ errors[6:]`` to the traits.
    """

    components: Array
    effective_counts: Array
    steps: Steps
    traits: Array
    trait_root: Array
    shifts: Array
    stretches: Array
    loadings: Array
    shared_trait_shifts: Array

    @property
    def step_level_sd(self) -> Array:
        """The standard deviation that the components' errors add to each step's fraction."""
        return np.linalg.norm(error_slopes(self.shifts, self.stretches, self.steps.estimate), axis=1)

    @property
    def trait_sd(self) -> Array:
        return np.linalg.norm(np.hstack([self.trait_root, self.shared_trait_shifts]), axis=1)

    def draw_components(self, errors: Array, rng: np.random.Generator) -> Array:
        """Cell probabilities by draw, component and cell, for rows of `errors`."""
        others = rng.standard_normal((len(errors), len(self.loadings) - errors.shape[1]))
        cells = np.maximum(self.components + np.tensordot(np.hstack([errors, others]), self.loadings, 1), 1e-12)
        if np.isfinite(self.effective_counts).all():
            # A cell's count is noisy. The populations' shares in it are less so, as they come from a smooth fit.
            count = self.effective_counts[:, None] * self.components
            # Each noise factor is Gamma(k)/k, with mean 1 and variance 1/k.
            in_cell = count.sum(axis=0) + 1
            in_share = SMOOTHED_CELLS * (count + 1)
            cells *= rng.gamma(in_cell, size=(len(errors), 1, in_cell.size)) / in_cell
            cells *= rng.gamma(in_share, size=cells.shape) / in_share
        return cells / cells.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Drift:
    """How the agglomerates change in time.

    Attributes
    ----------
    factors
        (step, cell): a step's agglomerates have the whole run's cell probabilities times these.
    log_size, log_size_sd
        (step,): their mean log diameter in multiples of the cells' unit, and its standard error.
    """

    factors: Array
    log_size: Array
    log_size_sd: Array

    def agglomerates_by_step(self, agg: Array) -> Array:
        """Cell probabilities with a step axis before the last, from those of the whole run on the last axis."""
        by_step = agg[..., None, :] * self.factors
        return by_step / by_step.sum(axis=-1, keepdims=True)
