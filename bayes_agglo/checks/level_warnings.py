"""Warnings about what the data can say of the fractions' level, each with the cure that would help."""

from collections.abc import Iterator

from bayes_agglo.estimation.joint.cures import (
    ABSENT,
    CONTRADICTS,
    FEW_LABELS,
    LEAST_OF_A_KIND,
    OVERRULES,
    SETTLING,
    USED,
)
from bayes_agglo.estimation.joint.joint_fit import JointFit
from bayes_agglo.estimation.study_fit import ExperimentFit

Found = Iterator[tuple[str, str]]  # codes with their messages
UNCERTAIN_LEVEL_SD = 0.03
HIGH_START = 0.3


def cures(fit: ExperimentFit) -> str:
    """A sentence on what a laboratory can do about the level, of what it has not done yet."""
    basis = fit.mle.basis
    if basis.labels in SETTLING:
        options = ["more labels narrow both ends"]
    else:
        options = ["labels on about 200 particles (--labels) fix both ends"]
    if basis.feed not in USED:
        options.append("a sample of the pure feed (--feed) fixes the lower end")
    if not fit.experiment.descriptors:
        options.append("a further descriptor such as solidity (--descriptor) tells the populations apart better")
    return f"What would help: {'; '.join(options)}."


def _change(fit: ExperimentFit) -> Found:
    mle = fit.mle
    if not mle.trend.changes:
        outcome = (
            "The fraction rests on the labels or the feed sample alone, and λ means nothing."
            if mle.identified
            else "Only a change in time, labels or a feed sample tell two populations from one, so these data cannot "
            "give the agglomerate fraction. More steps or particles, or a longer run, may show a change."
        )
        if not mle.identified and mle.basis.labels != ABSENT:
            outcome += (
                f" The labels do not suffice: that takes {FEW_LABELS} or more, at least {LEAST_OF_A_KIND} of each "
                "kind, and kinds that clearly differ in their descriptors."
            )
        yield (
            "no_trend",
            f"The particles do not change detectably beyond the scatter of these {mle.cells.n.size} steps (p = "
            f"{mle.trend.p_value:.2g}). {outcome}",
        )
    elif mle.falls:
        yield (
            "falling",
            "The agglomerate fraction is lower at the end than at the start. mle and bayes follow that, but paper "
            "takes the first step for primary particles, so none of its numbers holds. If the particles should have "
            "grown, check the time column.",
        )


def _separation(fit: ExperimentFit) -> Found:
    mle = fit.mle
    if not mle.identified:
        yield (
            "weak_separation",
            "Nothing here tells two populations apart. So the intervals of mle are the whole range, those of bayes "
            f"are the prior, and no point estimate should be reported. {cures(fit)}",
        )
        return
    if mle.basis.is_doubtful:
        yield (
            "weak_separation",
            "The two populations are so alike that this may be one population that changes. λ and the progress "
            "describe the change either way. The level of a and b is rough, and means nothing unless you know that "
            f"there are two. {cures(fit)}",
        )
    elif mle.evidence.level_sd >= UNCERTAIN_LEVEL_SD:
        yield (
            "uncertain_level",
            f"The level of the fractions has a standard error of up to {mle.evidence.level_sd:.2f}, which the "
            f"intervals include. That error moves all steps together, so λ and the progress do not depend on it. "
            f"{cures(fit)}",
        )
    is_anchored = mle.basis.feed in SETTLING or mle.basis.labels in SETTLING
    if (least := mle.kinetics.smoothed.min()) > HIGH_START and not is_anchored:
        yield (
            "high_start",
            f"Even the least agglomerated step has about {least:.0%} agglomerates, so primary particles are never "
            f"seen nearly alone. The paper's procedure assumes that they are. {cures(fit)}",
        )
    if mle.basis.named_by == "time":
        yield (
            "similar_sizes",
            "The two populations hardly differ in size, so the one that becomes more was taken for the agglomerates. "
            "If it is the other, read each fraction m as 1 − m. A few dozen labels (--labels) would settle it.",
        )


def _conflicts(mle: JointFit) -> Found:
    if mle.basis.feed == CONTRADICTS:
        yield (
            "feed_conflict",
            "The feed sample contradicts the run, and was not used: it holds more agglomerates than a step of the "
            "run, or its particles are not the run's primary particles. Check that it is the same material, fully "
            "dispersed, and measured with the same optics, unit and limits.",
        )
    elif mle.basis.feed == OVERRULES:
        yield (
            "feed_conflict",
            "The feed sample puts the level well outside what the run alone suggests, and was followed. That is "
            "right if the feed holds no agglomerates, so check that it was fully dispersed.",
        )
    if mle.basis.labels == CONTRADICTS:
        yield (
            "labels_conflict",
            "The labels contradict the run, and were not used: the particles labelled as agglomerates are not those "
            "that the run tells apart from the others. Check that primary and agglomerate are not swapped, and that "
            "the labels belong to these particles.",
        )
    elif mle.basis.labels == OVERRULES:
        yield (
            "labels_conflict",
            "The labels put the level well outside what the run alone suggests, and were followed. That is right if "
            "they are free of errors and the particles were picked at random, so check both.",
        )


def level_warnings(fit: ExperimentFit) -> Found:
    yield from (*_change(fit), *_separation(fit), *_conflicts(fit.mle))
