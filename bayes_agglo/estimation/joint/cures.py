"""What a feed sample and labelled particles say of the level, and whether they agree with the run.

A sample at the position q on the line has the agglomerate fraction m = (1 − q) u + q v. The level is the estimate of
the line's ends (u, v). Feed and labels both measure those, and update the level by least squares. Each gets a verdict:

- ``absent``: there is none.
- ``agrees``: it lies within the level's error, and narrows it.
- ``few``: labels agree and are used, but are too few to settle a doubt about the level.
- ``overrules``: it lies outside, but is possible. The level's assumptions are dropped, and it decides.
- ``contradicts``: no level can make it fit the run. It is not used.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from bayes_agglo.estimation.joint.groups import Groups
from bayes_agglo.estimation.joint.level import DESCRIPTOR_FACTOR, WIDE_ALLOWANCE, Level, line_design
from bayes_agglo.estimation.joint.line import CLEAR_LABELS, Line, label_agreement
from bayes_agglo.estimation.joint.step_likelihood import Steps
from bayes_agglo.estimation.joint.trend import off_line_p_value
from bayes_agglo.estimation.optimiser import STEP
from bayes_agglo.support.arrays import Array

ABSENT, AGREES, FEW, OVERRULES, CONTRADICTS = "absent", "agrees", "few", "overrules", "contradicts"
USED = (AGREES, FEW, OVERRULES)
SETTLING = (AGREES, OVERRULES)  # these end the doubts that the run alone leaves about its level
FEW_LABELS = 50  # fewer give a fraction of ½ a standard error above 0.07
LEAST_OF_A_KIND = 5  # labels of each population, if they alone are to tell the two apart
SURPRISE_LEVEL = 0.005  # the p-value below which a cure overrules the level
OFF_LINE_LEVEL = 1e-4  # and below which a feed sample is of another material
IMPOSSIBLE = 3.5  # standard errors by which a fraction must leave [0, 1]
LABEL_VARIANCE = 0.02  # added to P(1 − P), since no probability of the ratio is certain
# Both cures are read through the ratio, which is never exact. These standard deviations allow for that.
FEED_ALLOWANCE, LABEL_ALLOWANCE = 0.015, 0.022
LEAST_POSITION = 0.03  # labels are read at positions this far inside (0, 1), where scores stay bounded
_LEAST_SPAN = 0.2  # of v − u
_NEWTON_STEPS = 12
_LONGEST_MOVE = 0.1  # of u or v in one Gauss-Newton step
Residuals = Callable[[Array], Array]  # from (u, v) to standardised residuals


def update(level: Level, residuals: Residuals, *, is_shared: bool) -> tuple[Level, float]:
    """Gauss-Newton steps to the most likely level, and the p-value of its distance from the old one.

    For the old ends e₀ with the covariance C₀, the new ends e minimise (e − e₀)ᵀ C₀⁻¹ (e − e₀) + |residuals(e)|². With
    J the residuals' slopes, of the shape (residual, 2), their covariance is C = (C₀⁻¹ + JᵀJ)⁻¹. That is the sum of

        K C₀ Kᵀ, the old error that is kept, with K = C C₀⁻¹, and
        C JᵀJ C, the measurement's noise.

    The measurement's noise becomes part of the `shared` error if repeats use the same measurement.
    """
    ends = level.ends
    precision = np.linalg.inv(level.covariance)
    for _ in range(_NEWTON_STEPS):
        here = residuals(ends)
        slopes = np.column_stack([(residuals(ends + STEP * unit) - here) / STEP for unit in np.eye(2)])
        information = slopes.T @ slopes
        covariance = np.linalg.inv(precision + information)
        move = covariance @ (precision @ (level.ends - ends) - slopes.T @ here)
        ends = ends + move / max(1, np.abs(move).max() / _LONGEST_MOVE)
        ends[1] = max(ends[1], ends[0] + _LEAST_SPAN)

    kept = covariance @ precision
    noise = covariance @ information @ covariance
    own = kept @ level.own @ kept.T
    shared = kept @ level.shared @ kept.T
    if is_shared:
        shared = shared + noise
    else:
        own = own + noise

    # Before the measurement, the move has the covariance by which the measurement narrows the level.
    whole_move = ends - level.ends
    chi_squared = whole_move @ np.linalg.pinv(level.covariance - covariance, rcond=1e-6) @ whole_move
    df = min(here.size, 2)
    return Level(ends, own, shared), float(chdtrc(df, chi_squared))


def _judged_update(level: Level, residuals: Residuals, *, is_shared: bool) -> tuple[Level, str]:
    updated, p_value = update(level, residuals, is_shared=is_shared)
    if p_value >= SURPRISE_LEVEL:
        return updated, AGREES
    overruled, _ = update(level.allowing(WIDE_ALLOWANCE), residuals, is_shared=is_shared)
    return overruled, OVERRULES


def feed_differs(groups: Groups) -> bool:
    """Whether there is a feed sample, and it is clearly not a sample of the run's particles."""
    counts = np.array([groups.counts.sum(axis=0), groups.feed])
    if not groups.feed.any():
        return False
    return off_line_p_value(counts, np.array([0, 1]), np.zeros(2), groups.scores) < OFF_LINE_LEVEL


def labels_tell_apart(line: Line, groups: Groups) -> bool:
    """Whether the labels alone show two populations, as they must in a run that does not change.

    The density ratio is then fitted to these same labels. If they are few, it classifies them all correctly by
    overfitting, and the fraction's interval would be too narrow.
    """
    labels = groups.labels.sum(axis=1)  # (label, group)
    of_each_kind = labels.sum(axis=1)
    are_enough = of_each_kind.sum() >= FEW_LABELS and of_each_kind.min() >= LEAST_OF_A_KIND
    return bool(are_enough and label_agreement(labels, line.ratio.log_ratio[0]) > CLEAR_LABELS)


def feed_contradicts(line: Line, groups: Groups) -> bool:
    """Whether the feed sample lies off a `line` that was fitted without it, or further along than one of its blocks."""
    # With drift only the least agglomerated blocks lie near one line with the feed.
    order = np.argsort(line.position)[: 3 if line.drifts else None]
    counts = np.vstack([groups.feed, line.samples.counts[order]])  # (sample, group), with the feed as sample 0
    found = Steps.of(counts, line.ratio.pp[0], line.ratio.agg[order[0]])
    position, sd = found.estimate, found.sd
    is_feed = np.arange(len(counts)) == 0
    if off_line_p_value(counts, is_feed, position, groups.scores) < OFF_LINE_LEVEL:
        return True
    lead_over_blocks = (position[0] - position[1:]) / np.hypot(sd[0], sd[1:])  # in standard errors
    return lead_over_blocks.max() > IMPOSSIBLE


def with_feed(level: Level, line: Line, groups: Groups) -> tuple[Level, str]:
    """The feed holds no agglomerates, so (1 − q) u + q v = 0 at its position q. It is the line's last sample."""
    if not groups.feed.any():
        return level, ABSENT
    if not line.has_feed:
        return level, CONTRADICTS
    feed = Steps.of(groups.feed[None], line.ratio.pp[-1], line.ratio.agg[-1])
    noise = np.hypot(feed.sd, FEED_ALLOWANCE) * (level.ends[1] - level.ends[0])
    return _judged_update(level, lambda ends: line_design(feed.estimate) @ ends / noise, is_shared=True)


def with_label_allowance(before: Level, after: Level, *, has_further_descriptors: bool) -> Level:
    """The level `after` labels, with their allowance. Further descriptors make the ratio more exact, and that smaller.

    In no direction of (u, v) is more variance added than the labels took from the level `before` them. So labels
    never widen the level, and a handful leaves it nearly as it was.
    """
    allowance = LABEL_ALLOWANCE * (DESCRIPTOR_FACTOR if has_further_descriptors else 1.0)
    taken, directions = np.linalg.eigh(before.covariance - after.covariance)
    added = directions @ np.diag(np.clip(taken, 0, allowance**2)) @ directions.T
    return replace(after, shared=after.shared + added)


def with_labels(level: Level, line: Line, groups: Groups) -> tuple[Level, str]:
    """A particle with the score r = (agg − pp)/f in a block at q is an agglomerate with the probability

        P = m + m (1 − m) r / (v − u),    where m = (1 − q) u + q v.

    The labels are regressed on P. That is conditional on block and descriptors, so which particles were labelled may
    depend on those two, but on nothing else.
    """
    counts = line.members @ groups.labels  # (label, block, group), where label 1 is an agglomerate
    if not counts.any():
        return level, ABSENT
    label, block, group = np.nonzero(counts)
    count = counts[label, block, group]
    q = np.clip(line.position, LEAST_POSITION, 1 - LEAST_POSITION)[block]
    pp, agg = line.ratio.pp[block, group], line.ratio.agg[block, group]
    score = (agg - pp) / (pp + q * (agg - pp))

    def probability(ends: Array) -> Array:
        m = line_design(q) @ ends
        return m + m * (1 - m) * score / (ends[1] - ends[0])

    # Weighted least squares, with the variances at the old level and Pearson's dispersion, if that exceeds 1.
    expected = np.clip(probability(level.ends), 0, 1)
    variance = expected * (1 - expected) + LABEL_VARIANCE
    dispersion = max(count @ ((label - expected) ** 2 / variance) / count.sum(), 1)
    scale = np.sqrt(count / (variance * dispersion))
    updated, verdict = _judged_update(level, lambda ends: (label - probability(ends)) * scale, is_shared=False)

    # The labels contradict the run if they push its least fraction clearly below 0, or its greatest above 1.
    extremes = line_design(np.array([line.position.min(), line.position.max()]))
    least, greatest = extremes @ updated.ends
    outside = np.array([-least, greatest - 1])
    sd = np.sqrt((extremes @ updated.covariance @ extremes.T).diagonal() + 0.01**2)
    is_impossible = (outside > IMPOSSIBLE * sd).any()

    # They also do if they run against the density ratio, or would overrule the level without following that ratio.
    middle_block = counts.shape[1] // 2
    agreement = label_agreement(counts.sum(axis=1), line.ratio.log_ratio[middle_block])
    # Labels of one kind alone cannot follow it. Many of them may still overrule, but a few were more likely picked.
    are_few = count.sum() < FEW_LABELS
    must_follow = counts.sum(axis=(1, 2)).all() or are_few
    is_unrelated = verdict == OVERRULES and must_follow and agreement < CLEAR_LABELS
    is_reversed = agreement < -CLEAR_LABELS
    if is_impossible or is_unrelated or is_reversed:
        return level, CONTRADICTS

    before = level.allowing(WIDE_ALLOWANCE) if verdict == OVERRULES else level
    updated = with_label_allowance(before, updated, has_further_descriptors=groups.has_further_descriptors)
    return updated, FEW if verdict == AGREES and are_few else verdict
