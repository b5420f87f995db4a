"""The line through the steps' densities, and its level as far as it can be read without a family."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_agglo.estimation.joint.density_ratio import RatioFit, Samples, first_guess, fit_ratio
from bayes_agglo.estimation.joint.grid import block_members
from bayes_agglo.estimation.joint.groups import Groups
from bayes_agglo.estimation.joint.level import (
    DESCRIPTOR_FACTOR,
    DRIFT_ALLOWANCE,
    FAMILY_FREE_ALLOWANCE,
    WIDE_ALLOWANCE,
    Level,
    average,
    reading_of_fractions,
    reading_of_pure_regions,
    with_hidden_share,
)
from bayes_agglo.estimation.joint.trend import DRIFT_LEVEL, drift_p_value
from bayes_agglo.support.arrays import Array

BLOCKS, DRIFT_BLOCKS = 12, 24  # at most
CLEAR_SIZE_GAP = 0.3  # in standard deviations of the log diameter; a smaller gap does not say which are agglomerates
CLEAR_LABELS = 3.0  # the z value from which labels say so


@dataclass(frozen=True, eq=False)
class Line:
    """The density ratio of one experiment.

    Attributes
    ----------
    members
        (block, step): 1 where a step belongs to a block. The blocks are the first of the ratio's `samples`.
    level
        What the particles say of the line's ends without a family.
    drifts
        Whether the agglomerates change in time. Each block then has a line of its own from the same primary particles.
    named_by
        What told which population is the agglomerates: ``size``, ``time`` (they become more) or ``labels``.
    """

    members: Array
    samples: Samples
    ratio: RatioFit
    level: Level
    drifts: bool
    named_by: str

    @property
    def position(self) -> Array:
        """Each block's position."""
        return self.ratio.fractions[: len(self.members)]

    @property
    def count(self) -> Array:
        """Each block's number of particles."""
        return self.samples.counts[: len(self.members)].sum(axis=1)

    @property
    def has_feed(self) -> bool:
        """Whether a feed sample follows the blocks among the `samples`. One that contradicts them is left out."""
        return len(self.samples.counts) > len(self.members)

    def by_step(self, by_sample: Array) -> Array:
        """Each step's block's row."""
        return by_sample[self.members.argmax(axis=0)]


def _samples(groups: Groups, members: Array, elapsed: Array, *, with_labels: bool, with_feed: bool) -> Samples:
    """The blocks of steps, and after them the feed sample."""
    n = groups.counts.sum(axis=1)
    time = members @ (n * (elapsed - elapsed[0]) / np.ptp(elapsed)) / (members @ n)
    counts, labels = members @ groups.counts, members @ groups.labels * with_labels
    if with_feed:
        counts, time = np.vstack([counts, groups.feed]), np.append(time, 0)
        labels = np.pad(labels, [(0, 0), (0, 1), (0, 0)])
    return Samples(counts, labels, groups.log_diameter, time)


def label_agreement(labels: Array, log_ratio: Array) -> float:
    """The z value of the correlation between the labels, counted as (2, group), and the groups' `log_ratio`."""
    if not labels.sum(axis=1).all():
        return 0.0
    score = np.tanh(log_ratio / 2)  # (f_agg − f_pp)/(f_agg + f_pp)
    n = labels.sum(axis=1)
    primary, agglomerate = labels @ score / n
    variance = np.cov(score, aweights=labels.sum(axis=0), ddof=0) + 1e-12
    return float((agglomerate - primary) / np.sqrt(variance * (1 / n).sum()))


def _orientation(ratio: RatioFit, samples: Samples, labels: Array) -> tuple[bool, str]:
    """Whether the fit's second population is the agglomerates, and what says so.

    They are the larger particles; or if the sizes hardly differ, those that become more. Labels overrule the sizes
    where time is on their side. Labels that go against both are more likely swapped than right.
    """
    pp, agg = ratio.pp[0], ratio.agg[0]
    size = samples.log_diameter
    pooled_variance = (np.cov(size, aweights=pp, ddof=0) + np.cov(size, aweights=agg, ddof=0)) / 2
    gap = (agg - pp) @ size / np.sqrt(pooled_variance)
    rises = bool((samples.time - samples.time.mean()) @ ratio.fractions >= 0)
    agreement = label_agreement(labels, ratio.log_ratio[0])
    if abs(agreement) > CLEAR_LABELS and ((agreement > 0) == rises or abs(gap) < CLEAR_SIZE_GAP):
        return agreement > 0, "labels"
    return (gap > 0, "size") if abs(gap) >= CLEAR_SIZE_GAP else (rises, "time")


def _linear_position(samples: Samples, ratio: RatioFit) -> Array:
    """Each sample's fraction by one Newton step, which unlike the ratio's own may leave [0, 1]."""
    centre = np.clip(ratio.fractions, 0.1, 0.9)
    gap = ratio.agg - ratio.pp
    scores = gap / (ratio.pp + centre[:, None] * gap)
    total_score = (samples.counts * scores).sum(axis=1)
    information = samples.counts.sum(axis=1) * (scores * gap).sum(axis=1)
    return centre + total_score / information


def _level(samples: Samples, fits: list[RatioFit], groups: Groups, *, drifts: bool) -> Level:
    """The average of what several ratios give, on the line of the first, and of what its nearly pure regions give."""
    main, count = fits[0], samples.counts.sum(axis=1)
    readings = [reading_of_fractions(main.fractions, count, fit.fractions, fit.covariance) for fit in fits]
    if not drifts:
        pure = reading_of_pure_regions(_linear_position(samples, main), samples.counts, main.log_ratio[0])
        readings += [] if pure is None else [pure]
    factor = DESCRIPTOR_FACTOR if groups.has_further_descriptors else 1.0
    allowance = factor * FAMILY_FREE_ALLOWANCE + (DRIFT_ALLOWANCE if drifts else 0.0)
    level = average([reading.allowing(allowance) for reading in readings], main.fractions)
    return with_hidden_share(level, main.fractions, main.overlap, factor)


def fit_line(groups: Groups, elapsed: Array, *, changes: bool, with_feed: bool) -> Line:
    """Fit the ratio, with drift if the steps show it.

    If the population `changes` in time, the labels are left out, so that they can check the line and set its level.
    If not, only they or a feed sample can give a line. `with_feed`, that sample is one more point on the line.
    """
    n, labels = groups.counts.sum(axis=1), groups.labels.sum(axis=1)
    members = block_members(n, BLOCKS)
    samples = _samples(groups, members, elapsed, with_labels=not changes, with_feed=with_feed)
    ratio = fit_ratio(samples, groups.scores, 3 if changes else 2, 0, first_guess(samples, groups.scores))
    is_right, named_by = _orientation(ratio, samples, labels)
    if samples.labels.any():  # the fit has followed them
        is_right, named_by = True, "labels"
    ratio = ratio if is_right else ratio.swapped()
    start = ratio.log_ratio[0], ratio.fractions

    if not changes and (samples.labels.any() or not with_feed):
        unknown = Level(np.array([0.0, 1.0]), np.zeros((2, 2)), np.zeros((2, 2))).allowing(WIDE_ALLOWANCE)
        return Line(members, samples, ratio, unknown, False, named_by)
    if not changes or drift_p_value(samples, ratio.fractions, groups.scores) >= DRIFT_LEVEL:
        fits = [ratio, fit_ratio(samples, groups.logs, 2, 0, start)]
        return Line(members, samples, ratio, _level(samples, fits, groups, drifts=False), False, named_by)

    blocks = len(members)
    members = block_members(n, DRIFT_BLOCKS)
    finer = _samples(groups, members, elapsed, with_labels=False, with_feed=with_feed)
    start = start[0], np.interp(finer.time, samples.time[:blocks], ratio.fractions[:blocks])
    fits = [
        fit_ratio(finer, z, 2, order, start) for z, order in ((groups.scores, 2), (groups.scores, 1), (groups.logs, 2))
    ]
    return Line(members, finer, fits[0], _level(finer, fits, groups, drifts=True), True, named_by)
