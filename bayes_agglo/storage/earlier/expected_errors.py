"""The errors that a run like a fitted one would have with more particles, a feed sample or labels.

Each parameter's variance is its counting noise plus what the level's error adds. Counting noise falls with the number
of particles, down to the steps' scatter. Of the level's error only the noise falls: the allowances for its assumptions
stay, until a feed sample or labels measure the level. These enter by their expected information.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_agglo.storage.earlier.level import Level, Readings, line_design, pure_positions
from bayes_agglo.storage.earlier.mle import EarlierMle
from bayes_agglo.support.arrays import Array

_FEED_POSITION = 0.02  # where a feed sample is expected on the line: a little way in, as the ratio is never exact
LABEL_VARIANCE = 0.02  # added to P(1 − P), since no probability of the ratio is certain
FEED_ALLOWANCE, LABEL_ALLOWANCE = 0.015, 0.022  # standard deviations, since both were read through an inexact ratio
DESCRIPTOR_FACTOR = 0.6  # on the labels' allowance, where further descriptors help
LEAST_POSITION = 0.03  # labels are read at positions this far inside (0, 1), where scores stay bounded


class Variances(NamedTuple):
    """Of a, b, logit λ and atanh τ of both populations: the run's `own` part, and that `shared` with its repeats."""

    own: Array
    shared: Array


def _measured(level: Level, slopes: Array, *, is_shared: bool) -> Level:
    """After measurements whose standardised residuals have the `slopes` J by (u, v), in rows.

    The covariance C₀ becomes C = (C₀⁻¹ + JᵀJ)⁻¹. That is the sum of the old error that is kept, K C₀ Kᵀ with
    K = C C₀⁻¹, and the measurements' noise C JᵀJ C. The noise is `shared` if repeats use the same measurement.
    """
    precision, information = np.linalg.inv(level.covariance), slopes.T @ slopes
    covariance = np.linalg.inv(precision + information)
    kept, noise = covariance @ precision, covariance @ information @ covariance
    own, shared = (kept @ part @ kept.T for part in (level.own, level.shared))
    return Level(level.ends, own + noise * (not is_shared), shared + noise * is_shared)


def with_label_allowance(before: Level, after: Level, *, has_further_descriptors: bool) -> Level:
    """The level `after` labels, with their allowance. Further descriptors make the ratio more exact, and that smaller.

    In no direction of (u, v) is more variance added than the labels took from the level `before` them. So labels
    never widen the level, and a handful leaves it nearly as it was.
    """
    allowance = LABEL_ALLOWANCE * (DESCRIPTOR_FACTOR if has_further_descriptors else 1.0)
    taken, directions = np.linalg.eigh(before.covariance - after.covariance)
    added = directions @ np.diag(np.clip(taken, 0, allowance**2)) @ directions.T
    return replace(after, shared=after.shared + added)


def _with_feed(level: Level, mle: EarlierMle, count: float) -> Level:
    """A feed sample measures u alone. Each particle has the Fisher information Σ (agg − pp)²/mixture over the cells."""
    pp, agg = mle.evidence.components
    mixture = pp + _FEED_POSITION * (agg - pp)
    information = count * np.sum((agg - pp) ** 2 / mixture)
    sd = np.hypot(information**-0.5, FEED_ALLOWANCE)
    return _measured(level, np.array([[1 / sd, 0]]), is_shared=True)


def _with_labels(level: Level, mle: EarlierMle, count: float) -> Level:
    """The information is that of regressing random labels on P, at u = 0 and v = 1."""
    pp, agg = mle.evidence.components
    m = np.clip(mle.kinetics.smoothed, LEAST_POSITION, 1 - LEAST_POSITION)[:, None]
    mixture = pp + m * (agg - pp)  # (step, cell)
    score = (agg - pp) / mixture
    probability = m * agg / mixture
    # P = m + m (1 − m) r / span, for the score r and span = v − u. Its slopes by u and v follow from these two.
    by_m = 1 + (1 - 2 * m) * score
    by_span = -m * (1 - m) * score
    by_u = (1 - m) * by_m - by_span
    by_v = m * by_m + by_span
    slopes = np.array([by_u, by_v]).reshape(2, -1)  # (2, step × cell)
    labels = count * mle.cells.n[:, None] / mle.cells.n.sum() * mixture  # the expected number in each step and cell
    variance = probability * (1 - probability) + LABEL_VARIANCE
    weights = (labels / variance).ravel()
    information = (slopes * weights) @ slopes.T
    # Two measurements with the slopes `root` have the same information, rootᵀ root.
    root = np.linalg.cholesky(information + 1e-9 * np.eye(2)).T
    return _measured(level, root, is_shared=False)


def _level(mle: EarlierMle, readings: Readings, particles: float, labels: float, feed: float, further: bool) -> Level:
    """On the scale of the fitted populations, where (u, v) is (0, 1)."""
    level = readings.joined(particles)[0]
    to_fitted = line_design(pure_positions(level.ends))
    own = to_fitted @ level.own @ to_fitted.T
    shared = to_fitted @ level.shared @ to_fitted.T
    level = Level(np.array([0.0, 1.0]), own, shared)
    level = _with_feed(level, mle, feed) if feed else level
    if not labels:
        return level
    return with_label_allowance(level, _with_labels(level, mle, labels), has_further_descriptors=further)


def _counting_variances(mle: EarlierMle, particles: float) -> Array:
    """Of a, b and logit λ, were the level known. That of λ is NaN if the curve lacks it."""
    kinetics = mle.kinetics
    larger = replace(kinetics, steps=replace(kinetics.steps, sd=kinetics.steps.sd / np.sqrt(particles)))
    variances = larger.given(larger.index["errors"]).diagonal()
    return np.array([variances[larger.index[name]] if name in larger.index else np.nan for name in ("a", "b", "eta")])


def expected_variances(
    mle: EarlierMle, readings: Readings, particles: float, labels: float, feed: float, *, further: bool = False
) -> Variances:
    """For `particles` times the run's count, this many `labels`, and a `feed` sample of this many particles.

    `further` says whether the fit has descriptors beside diameter and aspect ratio.
    """
    evidence = mle.evidence
    level = _level(mle, readings, particles, labels, feed, further)

    # How the level moves both τ follows from the shared errors, which are the level's alone.
    in_pp = -evidence.shifts[0]
    impurities = np.array([in_pp, in_pp + evidence.stretches])  # (population, error)
    shared_count = evidence.shared_trait_shifts.shape[1]  # the shared errors come last
    own_impurities, shared_impurities = np.hsplit(impurities, [-shared_count])
    tau_slopes = evidence.shared_trait_shifts[:2] @ np.linalg.pinv(shared_impurities)  # of both atanh τ, by (u, v)
    tau_noise = np.sum(evidence.trait_root[:2] ** 2, axis=1)
    tau_level_noise = np.sum((tau_slopes @ own_impurities) ** 2, axis=1)
    # What the level's own noise leaves of τ's variance is counting noise. At least a tenth is taken to be that.
    tau_counting = np.maximum(tau_noise - tau_level_noise, tau_noise / 10)

    # The delta method, with slopes of the shape (parameter, 2).
    slopes = np.vstack([line_design(np.array([mle.a, mle.b])), [0, 0], tau_slopes])  # λ does not depend on the level
    own, shared = ((slopes @ part @ slopes.T).diagonal() for part in (level.own, level.shared))
    counting = np.append(_counting_variances(mle, particles), tau_counting / particles)
    return Variances(own + counting, shared)
