"""The two populations at the final level: their cell probabilities, Kendall's τ, and the agglomerates' size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_agglo.estimation.fit_settings import Particles
from bayes_agglo.estimation.fractions import agglomerate_probability
from bayes_agglo.estimation.joint.grid import Cells
from bayes_agglo.estimation.joint.groups import Groups
from bayes_agglo.estimation.joint.level import Level, pure_positions
from bayes_agglo.estimation.joint.line import Line
from bayes_agglo.support.arrays import Array

_TRACE = 0.02  # of a probability is kept where moving along the line would take it to 0 or below


def moved_along_line(pp: Array, agg: Array, ends: Array) -> Array:
    """The pure populations, stacked, if `pp` and `agg` really hold the agglomerate shares `ends` = (u, v)."""
    moved = np.array([pp + position * (agg - pp) for position in pure_positions(ends)])
    moved = np.maximum(moved, _TRACE * np.minimum(pp, agg))
    return moved / moved.sum(axis=-1, keepdims=True)


def even_share(populations: Array) -> Array:
    """The probability of being an agglomerate were the fraction ½, from stacked pp and agg."""
    return populations[1] / populations.sum(axis=0)


def shared_out(particles: Particles, cells: Cells, membership: Array) -> Array:
    """Each population's count in each cell, as (population, cell), from each particle's agglomerate `membership`."""
    cell = cells.cell_of(particles)
    return np.array(
        [np.bincount(cell, particles.weight * w, cells.flat.shape[1]) for w in (1 - membership, membership)]
    )


def ratio_membership(particles: Particles, groups: Groups, line: Line, level: Level, fractions: Array) -> Array:
    """Each particle's probability of being an agglomerate by the density ratio, given the steps' `fractions`."""
    share = line.by_step(even_share(moved_along_line(line.ratio.pp, line.ratio.agg, level.ends)))
    return agglomerate_probability(share[particles.step, groups.of_particle], fractions[particles.step])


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

    @classmethod
    def of(cls, particles: Particles, cells: Cells, groups: Groups, line: Line, level: Level, agg: Array) -> Drift:
        """`agg` holds the cell probabilities of the whole run's agglomerates."""
        blocks = slice(len(line.members))
        pp, by_block = moved_along_line(line.ratio.pp[blocks], line.ratio.agg[blocks], level.ends)
        shape = (by_block.shape[1], agg.size)
        joint = sparse.coo_array((particles.weight, (groups.of_particle, cells.cell_of(particles))), shape).tocsr()
        in_cells = by_block / np.maximum(joint.sum(axis=1), 1e-12) @ joint + 1e-3 * agg
        in_cells /= in_cells.sum(axis=1, keepdims=True)

        size = by_block @ groups.log_diameter
        agglomerates = np.maximum(line.count * line.position, 1)
        counting = (by_block @ groups.log_diameter**2 - size**2) / agglomerates
        # A share of primary particles taken for agglomerates moves their mean towards that of the primary particles.
        through_level = (size - pp @ groups.log_diameter) ** 2 * level.covariance.trace()
        sd = np.sqrt(counting + line.ratio.size_sd[blocks] ** 2 + through_level)
        time = (particles.elapsed - particles.elapsed[0]) / np.ptp(particles.elapsed)
        block_time = line.samples.time[blocks]
        return cls(
            factors=line.by_step(in_cells) / agg,
            log_size=np.interp(time, block_time, size),
            log_size_sd=np.interp(time, block_time, sd),
        )

    def agglomerates_by_step(self, agg: Array) -> Array:
        """Cell probabilities with a step axis before the last, from those of the whole run on the last axis."""
        by_step = agg[..., None, :] * self.factors
        return by_step / by_step.sum(axis=-1, keepdims=True)
