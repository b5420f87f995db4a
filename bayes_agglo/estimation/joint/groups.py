"""Particles pooled in small groups of like descriptors, so that the density ratio's cost is bounded."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_agglo.estimation.fit_settings import Particles
from bayes_agglo.support.arrays import Array

_FINEST_SPACING = 0.15  # of the lattice that forms the groups, in normal scores
_GROUPS_PER_DESCRIPTOR = 1200  # for each descriptor past the first
_MOST_GROUPS = 6000
_MOST_FULLY_CROSSED = 4  # with more descriptors, terms of third order hold one descriptor only
_LOG_LIMIT = 4.0  # standard deviations; a polynomial must not be steered by a few outliers


@dataclass(frozen=True, eq=False)
class Groups:
    """One experiment's particles and its feed sample, by group.

    Attributes
    ----------
    scores
        (group, descriptor): the mean normal score, Φ⁻¹ of the rank. Diameter comes first, then aspect ratio.
    logs
        (group, descriptor): the mean standardised logarithm, or value for a descriptor that is not always positive.
    log_diameter
        (group,): the mean log diameter, in multiples of the experiment's median.
    of_particle
        (particle,): the group of each particle of the run.
    counts
        (step, group): weighted counts.
    feed
        (group,): the feed sample's weighted counts. They are 0 without one.
    labels
        (2, step, group): the numbers of particles labelled primary, and labelled agglomerate.
    """

    scores: Array
    logs: Array
    log_diameter: Array
    of_particle: Array
    counts: Array
    feed: Array
    labels: Array

    @property
    def has_further_descriptors(self) -> bool:
        """Whether there are any beside diameter and aspect ratio."""
        return self.scores.shape[1] > 2

    @classmethod
    def of(cls, particles: Particles) -> Groups:
        values = np.vstack([particles.descriptors, particles.feed_descriptors])
        scores = special.ndtri((stats.rankdata(values, axis=0) - 0.5) / len(values))
        group = _lattice_groups(scores)
        in_run, in_feed = np.split(group, [len(particles)])
        shape = (particles.elapsed.size, group.max() + 1)
        entry = np.ravel_multi_index((particles.step, in_run), shape)

        def by_step(weight: Array) -> Array:
            return np.bincount(entry, weight, np.prod(shape)).reshape(shape)

        def means(columns: Array) -> Array:
            return np.column_stack([np.bincount(group, column) for column in columns.T]) / np.bincount(group)[:, None]

        return cls(
            scores=means(scores),
            logs=means(_standardised_logs(values)),
            log_diameter=means(np.log(values[:, :1]))[:, 0],
            of_particle=in_run,
            counts=by_step(particles.weight),
            feed=np.bincount(in_feed, particles.feed_weight, shape[1]).astype(float),
            labels=np.array([by_step(particles.population == value) for value in (0, 1)]),
        )


def _lattice_groups(scores: Array) -> Array:
    """Each row's group: its box in the finest lattice that leaves few enough boxes occupied."""
    most = min(_GROUPS_PER_DESCRIPTOR * (scores.shape[1] - 1), _MOST_GROUPS)
    spacing = _FINEST_SPACING
    while True:
        group = np.zeros(len(scores), dtype=np.intp)
        for position in np.floor(scores / spacing).astype(np.intp).T:
            position = position - position.min()
            group = pd.factorize(group * (position.max() + 1) + position, sort=True)[0]
        if group.max() < most or spacing > np.abs(scores).max():
            return group
        spacing *= 1.2


def _standardised_logs(values: Array) -> Array:
    logs = np.column_stack([np.log(column) if column.min() > 0 else column for column in values.T])
    spread = np.where(np.ptp(logs, axis=0) > 0, logs.std(axis=0), 1)
    return np.clip((logs - logs.mean(axis=0)) / spread, -_LOG_LIMIT, _LOG_LIMIT)


def polynomial_terms(z: Array, degree: int) -> tuple[Array, Array]:
    """Products of orthonormal Hermite polynomials in the columns of `z`, as (row, term), and each term's order."""
    terms, orders = [], []
    for order in range(1, degree + 1):
        for columns in combinations_with_replacement(range(z.shape[1]), order):
            if order > 2 and z.shape[1] > _MOST_FULLY_CROSSED and len(set(columns)) > 1:
                continue
            powers = np.bincount(columns, minlength=z.shape[1])
            terms.append(np.prod(special.eval_hermitenorm(powers, z) / np.sqrt(special.factorial(powers)), axis=1))
            orders.append(order)
    return np.column_stack(terms), np.array(orders)
