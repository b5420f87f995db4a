"""The level of the fractions: where the two pure populations lie on the line through the steps.

The particles fix each step's *position* q on that line, but not the line's ends. Here q is the fraction that the
density ratio gives, and the true fraction is

    m = (1 − q) u + q v.

So u and v are the true agglomerate shares of the two populations that the ratio found: 0 and 1 if it is right. Each
*reading* below estimates (u, v) under an assumption of its own. docs/joint_fit.md gives the rules that join them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from bayes_agglo.support.arrays import Array

# Allowances for assumptions that no data can check: standard deviations of u and of v. They were set on blends of real
# populations and on simulated tanks other than those of the published figures.
FAMILY_FREE_ALLOWANCE = np.array([0.017, 0.028])  # less for u, which has the hidden share as well
DESCRIPTOR_FACTOR = 0.6  # on that and on the chance of a hidden share, where further descriptors help
DRIFT_ALLOWANCE = 0.008  # added where the agglomerates drift
MISFIT_ALLOWANCE = 0.5  # with families: this times their relative error in the density
SLIGHT_MISFIT = 0.03  # a smaller error is often chance, and counts in proportion to its size
# A family that seems to fit can be wrong all the same, unless the particles are many. The allowance for that is this
# factor times the square of the least visible misfit, up to a limit. It widens the result, and moves no weight.
WRONG_FAMILY_FACTOR, WRONG_FAMILY_LIMIT = 4.0, 0.01
WIDE_ALLOWANCE = 0.3  # where no assumption is to be trusted
# Half of all feeds are taken to hold particles that pass for agglomerates, in an exponential share. Its mean is
# HIDDEN_MEAN plus the odds of the overlap, squared: the more alike the populations look, the more may be hidden.
HIDDEN_PROBABILITY, HIDDEN_MEAN = 0.5, 0.1
HIDDEN_OVERLAPS = 0.45, 0.65  # between these that half grows to all: such populations hardly have a pure region
CHANCE_GAP = 1.5  # in standard deviations: a gap between the two readings that needs no explanation
PURE_SHARE = 0.12  # of the particles, at each end of the ratio, are read as nearly pure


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


def reading_of_fractions(position: Array, count: Array, fractions: Array, covariance: Array) -> Level:
    """The (u, v) at which samples of `count` particles come nearest to another fit's `fractions`."""
    root = np.sqrt(count)
    projection = np.linalg.pinv(line_design(position) * root[:, None]) * root
    return Level(projection @ fractions, projection @ covariance @ projection.T, np.zeros((2, 2)))


def _vanishing_point(position: Array, counts: Array, purity: Array) -> tuple[float, float]:
    """The position, with its variance, at which a sample would hold none of the particles of highest `purity`.

    Their share is linear in the position, and is fitted by weighted least squares with Poisson variances.
    """
    in_group = counts.sum(axis=0)
    n = counts.sum(axis=1)
    order = np.argsort(-purity)
    rank = np.empty(order.size)
    rank[order] = (np.cumsum(in_group[order]) - in_group[order] / 2) / in_group.sum()
    taper = np.clip(2 - 2 * rank / PURE_SHARE, 0, 1)  # 1 up to half of PURE_SHARE, then falling to 0 at it
    share = counts @ taper / n
    design = np.column_stack([np.ones(n.size), position])
    expected = np.full(n.size, share.mean() + 1e-9)
    for _ in range(4):
        covariance = np.linalg.pinv((design.T * n / expected) @ design)
        intercept, slope = line = covariance @ (design.T * n / expected) @ share
        expected = np.maximum(design @ line, share.mean() / 10 + 1e-9)
    slope = slope or 1e-9
    gradient = np.array([-1 / slope, intercept / slope**2])  # of the root −intercept/slope, for the delta method
    # A count weighted by the taper t has Σ t² / Σ t times the Poisson variance.
    variance = gradient @ covariance @ gradient * (in_group @ taper**2) / (in_group @ taper + 1e-9)
    return -intercept / slope, variance


def reading_of_pure_regions(position: Array, counts: Array, log_ratio: Array) -> Level | None:
    """The (u, v) at which the particles most like each population belong to it alone (irreducibility).

    `counts` is (sample, group), and `log_ratio` is by group. There is no reading if the two ends change places.
    """
    pp_at, pp_variance = _vanishing_point(position, counts, log_ratio)
    agg_at, agg_variance = _vanishing_point(position, counts, -log_ratio)
    span = agg_at - pp_at
    if not span > 0:
        return None
    ends = pure_positions(np.array([pp_at, agg_at]))  # the map between the two scales is its own inverse
    by_end = -line_design(ends) / span  # the derivatives of u and v by the two points
    return Level(ends, by_end @ np.diag([pp_variance, agg_variance]) @ by_end.T, np.zeros((2, 2)))


def average(readings: Sequence[Level], position: Array) -> Level:
    """Weighted by precision. The readings use the same particles, so noise does not average out."""
    weights = np.array([1 / reading.variance_at(position) for reading in readings])
    weights /= weights.sum()
    ends = weights @ [reading.ends for reading in readings]
    own = np.tensordot(weights, [reading.own for reading in readings], 1)
    shared = np.tensordot(weights, [reading.shared for reading in readings], 1)
    return Level(ends, own, shared)


def with_hidden_share(level: Level, position: Array, overlap: float, factor: float) -> Level:
    """Allow for primary particles that pass for agglomerates. Their share is at most the least fraction of the run.

    The `factor` multiplies the probability that there are any.
    """
    probability = factor * np.interp(overlap, HIDDEN_OVERLAPS, [HIDDEN_PROBABILITY, 1])
    least = max(float((line_design(position) @ level.ends).min()), 1e-3)
    overlap_odds = overlap / (1.001 - overlap)  # the 0.001 keeps them finite at an overlap of 1
    scale = HIDDEN_MEAN + min(overlap_odds, 3) ** 2
    share = stats.truncexpon(least / scale, scale=scale)
    mean, mean_square = probability * share.mean(), probability * share.moment(2)
    direction = level.ends - 1  # a hidden share α turns m into m − α (1 − m)
    return Level(level.ends + mean * direction, level.own, level.shared + (mean_square - mean**2) * _outer(direction))


def misfit_allowance(misfit: float) -> float:
    """For the families' reading, from their root mean square relative error in the density."""
    return MISFIT_ALLOWANCE * misfit * min(misfit / SLIGHT_MISFIT, 1)


def one_population_allowance(position: Array, overlap: float) -> float:
    """The allowance where the run looks like one population that changes, which every reading would take for two.

    That is so if the two overlap by half, or if they overlap by 15% and the agglomerates are just the particles
    of one step.
    """
    if overlap > 0.15 and position.max() > 0.9:
        return 0.15
    return 0.07 if overlap > 0.5 else 0.0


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
        The `one_population_allowance`.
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
