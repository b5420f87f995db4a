"""Counts of particles in a grid of diameter and aspect-ratio cells, step by step."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bayes_agglo.estimation.fit_settings import Particles
from bayes_agglo.estimation.samples import boundaries
from bayes_agglo.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Cells:
    """The data as the joint likelihood sees them.

    Edges lie between recorded values, so a rounded value counts as its interval. The outer edges enclose just the
    recorded range and the likelihood is conditional on it, so a detection limit needs no declaring.

    Attributes
    ----------
    diameter_edges, ratio_edges
        Diameters are in multiples of `unit`.
    counts
        Weighted counts, by step, diameter cell and aspect-ratio cell.
    diameter_moments, ratio_moments
        For each cell of that descriptor, the mean of the recorded values' first, second and third powers, by row.
    """

    diameter_edges: Array
    ratio_edges: Array
    counts: Array
    diameter_moments: Array
    ratio_moments: Array
    unit: float

    @classmethod
    def of(cls, particles: Particles) -> Cells:
        bulk = int(np.clip(1.3 * len(particles) ** (1 / 3), 6, 28))
        diameter_edges = _edges(particles.diameter, bulk, upper_cells=7)  # a few large ones hold much of the volume
        ratio_edges = _edges(particles.aspect_ratio, max(4, bulk // 2))
        diameter_cell = _cell_of(particles.diameter, diameter_edges)
        ratio_cell = _cell_of(particles.aspect_ratio, ratio_edges)
        shape = (particles.elapsed.size, diameter_edges.size - 1, ratio_edges.size - 1)
        entry = np.ravel_multi_index((particles.step, diameter_cell, ratio_cell), shape)
        counts = np.bincount(entry, particles.weight, np.prod(shape)).reshape(shape)
        diameter_moments = _moments(particles.diameter, diameter_cell, particles.weight)
        ratio_moments = _moments(particles.aspect_ratio, ratio_cell, particles.weight)
        return cls(diameter_edges, ratio_edges, counts, diameter_moments, ratio_moments, particles.unit)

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
    def log_diameter(self) -> Array:
        """The log of each cell's mean diameter, flat."""
        return np.repeat(np.log(self.diameter_moments[0]), self.shape[1])

    @property
    def n(self) -> Array:
        """Each step's effective number of particles."""
        return self.counts.sum(axis=(1, 2))

    def cell_of(self, particles: Particles) -> Array:
        """Each particle's index into the flat cells."""
        by_size = _cell_of(particles.diameter, self.diameter_edges)
        return by_size * self.shape[1] + _cell_of(particles.aspect_ratio, self.ratio_edges)


def block_members(n: Array, most: int, least_size: float = 250) -> Array:
    """Runs of neighbouring steps of about equal size, as a 0/1 matrix (block, step), for steps of `n` particles.

    A sum of mixtures of two populations is again one, so blocks lose almost nothing about the populations, and they
    keep small steps from each bringing a free fraction to be overfitted.
    """
    count = int(np.clip(n.sum() // least_size, 3, most))
    mid_rank = (np.cumsum(n) - n / 2) / n.sum()  # of each step's particles among all, from 0 to 1
    _, block = np.unique((mid_rank * count).astype(int), return_inverse=True)  # numbered without gaps
    return (block == np.arange(block.max() + 1)[:, None]).astype(float)


def kendall_tau(cells: Array) -> tuple[float, Array]:
    """Kendall's τ of a grid of cell probabilities, with ties counting as 0, and its derivative by each cell, flat.

    τ = Σ p_ij p_kl sign(i − k) sign(j − l), over all pairs of cells (i, j) and (k, l).
    """
    by_row, by_column = (np.sign(np.subtract.outer(np.arange(n), np.arange(n))) for n in cells.shape)
    concordance = (by_row @ cells @ by_column.T).ravel()
    return float(cells.ravel() @ concordance), 2 * concordance


def cell_quantiles(shares: Array, edges: Array, level: float) -> Array:
    """The quantile of cell `shares`, which add up to 1 on the last axis, taking each cell as evenly filled."""
    before = np.cumsum(shares, axis=-1) - shares
    return edges[0] + np.clip((level - before) / np.maximum(shares, 1e-300), 0, 1) @ np.diff(edges)


def _edges(values: Array, bulk: int, upper_cells: int = 4) -> Array:
    """Edges at quantiles that crowd towards both tails, where one population is told from the other."""
    distinct, counts = np.unique(values, return_counts=True)
    levels = ndtr(np.linspace(-1.5, 1.5, bulk - 1))
    tail = levels[0] / 2.2 ** np.arange(1, 8)
    tail = tail[tail * values.size >= 8]
    levels = np.concatenate([levels, tail[:4], 1 - tail[:upper_cells]])
    before = np.cumsum(counts) - counts / 2
    cuts = np.unique([0, *np.searchsorted(before, levels * values.size), distinct.size])
    if cuts.size < 5:  # one value dominates
        cuts = np.unique(np.linspace(0, distinct.size, 6).astype(int))
    return boundaries(distinct)[cuts]


def _cell_of(values: Array, edges: Array) -> Array:
    return np.searchsorted(edges[1:-1], values)


def _moments(values: Array, cell: Array, weight: Array) -> Array:
    return np.array([np.bincount(cell, weight * values**power) for power in (1, 2, 3)]) / np.bincount(cell, weight)
