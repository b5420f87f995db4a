"""What the level of a and b rested on, which a plan needs.

The particles fixed each step's *position* q on a line between two populations, but not the line's ends (u, v). The
true fraction is m = (1 − q) u + q v. Each *reading* estimated (u, v) under an assumption of its own, and an
*allowance* is a standard deviation that was added for such an assumption.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes_agglo.support.arrays import Array

MISFIT_ALLOWANCE = 0.5  # with families: this times their relative error in the density
# For a wrong family that seems to fit: this factor times the square of the least visible misfit, up to a limit.
WRONG_FAMILY_FACTOR, WRONG_FAMILY_LIMIT = 4.0, 0.01
CHANCE_GAP = 1.5  # in standard deviations: a gap between the two readings that needs no explanation


def _outer(vector: Array) -> Array:
    return np.outer(vector, vector)


def line_design(position: Array) -> Array:
    """(1 − q, q) in rows. Its product with (u, v) gives the fractions."""
    return np.column_stack([1 - position, position])


def pure_positions(ends: Array) -> Array:
    """The positions at which m is 0 and 1."""
    return (np.array([0, 1]) - ends[0]) / (ends[1] - ends[0])


@dataclass(frozen=True, eq=False)
class Level:
    """An estimate of `ends` = (u, v), and its covariance in two parts of the shape (2, 2).

    `own` is the experiment's own noise. `shared` is error that a repeat of the experiment would make again.
    """

    ends: Array
    own: Array
    shared: Array

    @property
    def covariance(self) -> Array:
        return self.own + self.shared

    def variance_at(self, position: Array) -> float:
        """The mean variance of the fractions at the least and the greatest position."""
        design = line_design(np.array([position.min(), position.max()]))
        return float(np.trace(design @ self.covariance @ design.T) / 2)

    def allowing(self, sd: Array | float) -> Level:
        return replace(self, shared=self.shared + np.square(sd) * np.eye(2))


def join(family_free: Level, families: Level, position: Array) -> tuple[Level, float]:
    """Both readings weighted by precision, and the families' weight.

    Families may rightly see more overlap than the other reading, as when they give a long tail to the primary
    particles. They cannot rightly see less (a greater u or a smaller v), so that counts as misfit. The two assumptions
    fail apart from each other, so the shared errors count as independent. Where the gap between the readings exceeds
    `CHANCE_GAP`, the excess is added.
    """
    gap = families.ends - family_free.ends
    reach = np.array([1 - position.min(), position.max()])  # the most that u and v count in a step of this run
    impossible = reach * (gap * [1, -1] - np.sqrt(family_free.covariance.diagonal()))
    families = families.allowing(max(*impossible, 0))
    free_variance, family_variance = family_free.variance_at(position), families.variance_at(position)
    w = free_variance / (free_variance + family_variance)
    gap_square = Level(gap, _outer(gap), np.zeros((2, 2))).variance_at(position)
    unexplained = max(1 - CHANCE_GAP**2 * (free_variance + family_variance) / max(gap_square, 1e-12), 0)
    own = w * families.own + (1 - w) * family_free.own + w * (1 - w) * unexplained * _outer(gap)
    shared = w**2 * families.shared + (1 - w) ** 2 * family_free.shared
    return Level(family_free.ends + w * gap, own, shared), w


@dataclass(frozen=True, eq=False)
class Readings:
    """All that the particles alone say of the level.

    Attributes
    ----------
    family_free, families
        The two readings. There is none by the families unless the steps lie on one line.
    least_visible_misfit, overlap
        The misfit of the families that this many particles would just show, and the populations' overlap.
    one_population
        The allowance where the run looks like one population that changes.
    position
        The least and the greatest of the steps' positions.
    """

    family_free: Level
    families: Level | None
    least_visible_misfit: float
    overlap: float
    one_population: float
    position: Array

    def joined(self, particles: float = 1.0) -> tuple[Level, float]:
        """The level and the families' weight, as they are or as expected from `particles` times as many particles."""
        level = replace(self.family_free, own=self.family_free.own / particles)
        weight = 0.0
        if self.families is not None:
            families = replace(self.families, own=self.families.own / particles)
            unseen = self.least_visible_misfit / np.sqrt(particles)  # it matters as far as the populations overlap
            level, weight = join(level, families.allowing(MISFIT_ALLOWANCE * unseen * self.overlap), self.position)
            level = level.allowing(weight * min(WRONG_FAMILY_FACTOR * unseen**2, WRONG_FAMILY_LIMIT))
        return level.allowing(self.one_population), weight
