"""The joint fit from start to end: the line, its level, the populations at that level, and the curve."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayes_agglo.curves import PaperCurve
from bayes_agglo.distributions import Component
from bayes_agglo.distributions.component import rescaled
from bayes_agglo.estimation.fit_settings import FitSettings, Particles
from bayes_agglo.estimation.fractions import agglomerate_probability, most_likely_fraction
from bayes_agglo.estimation.joint.cures import feed_contradicts, feed_differs, labels_tell_apart, with_feed, with_labels
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.joint.evidence import reduce
from bayes_agglo.estimation.joint.family_likelihood import FLOOR, Model, cell_masses
from bayes_agglo.estimation.joint.family_search import Families, describe_populations, search_families
from bayes_agglo.estimation.joint.grid import Cells, block_members, kendall_tau
from bayes_agglo.estimation.joint.groups import Groups
from bayes_agglo.estimation.joint.joint_fit import JointFit, LevelBasis, theta_at
from bayes_agglo.estimation.joint.level import (
    Level,
    Readings,
    line_design,
    misfit_allowance,
    one_population_allowance,
    reading_of_fractions,
)
from bayes_agglo.estimation.joint.line import BLOCKS, Line, fit_line
from bayes_agglo.estimation.joint.populations import Drift, even_share, moved_along_line, ratio_membership, shared_out
from bayes_agglo.estimation.joint.step_likelihood import ClassCounts, Steps
from bayes_agglo.estimation.joint.trend import trend_test
from bayes_agglo.estimation.paper.procedure import PaperFit
from bayes_agglo.support.arrays import Array

SELECTION_FACTOR = 1.3  # on the families' standard errors, since the same data chose them
_SMOOTHING_COUNT = 20  # particles' worth of the families' mixture is added, so that no cell is empty


def cell_probabilities(component: Component, cells: Cells) -> Array:
    """A component's probability of each cell, flat."""
    u = component.diameter.cdf(cells.diameter_edges * cells.unit)
    v = component.aspect_ratio.cdf(cells.ratio_edges)
    masses = np.maximum(cell_masses(component.copula.cdf(u[:, None], v[None, :])), 0).ravel() + FLOOR
    return masses / masses.sum()


def _log_likelihood(cells: Cells, components: Array) -> float:
    """With each step's fraction at its best."""
    pp, agg = components
    fractions = np.array([most_likely_fraction(even_share(components), row) for row in cells.flat])
    return float(np.vdot(cells.flat, np.log(pp + fractions[:, None] * (agg - pp))))


def _line(groups: Groups, elapsed: Array, changes: bool) -> Line:
    """The line through the steps, and through the feed sample unless that contradicts them."""
    has_feed = bool(groups.feed.any())
    if not changes:
        return fit_line(groups, elapsed, changes=False, with_feed=has_feed)
    line = fit_line(groups, elapsed, changes=True, with_feed=False)
    if has_feed and not feed_contradicts(line, groups):
        return fit_line(groups, elapsed, changes=True, with_feed=True)
    return line


def _readings(line: Line, families: Families | None) -> Readings:
    by_families, unseen = None, 0.0
    if families is not None:
        fractions, covariance = families.fractions()
        by_families = reading_of_fractions(line.position, line.count, fractions, SELECTION_FACTOR**2 * covariance)
        by_families = by_families.allowing(misfit_allowance(families.best.misfit))
        unseen = families.best.least_visible_misfit
    overlap = line.ratio.overlap
    extremes = np.array([line.position.min(), line.position.max()])
    return Readings(line.level, by_families, unseen, overlap, one_population_allowance(extremes, overlap), extremes)


def _families_membership(particles: Particles, cells: Cells, families: Families, line: Line, level: Level) -> Array:
    """Each particle's probability of being an agglomerate, were its fraction ½, by the best families at `level`."""
    own, final = families.best.model.fractions, line_design(line.position) @ level.ends
    ends = np.linalg.lstsq(line_design(own), final)[0]
    pp, agg = families.best.components
    return even_share(moved_along_line(pp, agg, ends))[cells.cell_of(particles)]


def _taus(model: Model, cells: Cells, components: Array) -> Array:
    """Kendall's τ of each population's cells, plus what the ties within cells take from the families' τ."""
    taus = []
    for population, probabilities in enumerate(components):
        form, theta = model.copula(population)
        family_cells, _ = model.cells(population, cells.edges)
        of_families, _ = kendall_tau(family_cells.reshape(cells.shape))
        of_population, _ = kendall_tau(probabilities.reshape(cells.shape))
        taus.append(of_population + form.tau(np.array(theta)) - of_families)
    return np.clip(taus, -0.98, 0.98)


def _component(model: Model, population: int, cells: Cells, tau: float) -> Component:
    found = rescaled(model.component(population, cells.edges), cells.unit)
    return replace(found, copula=replace(found.copula, theta=float(theta_at(found, tau))))


def _particle_log_odds(particles: Particles, cells: Cells, components: Array, fractions: Array, w: Array) -> Array:
    by_cell = agglomerate_probability(even_share(components)[cells.cell_of(particles)], fractions[particles.step])
    return logit(np.clip(w, 1e-6, 1 - 1e-6)) - logit(np.clip(by_cell, 1e-6, 1 - 1e-6))


class JointOutcome(NamedTuple):
    """The joint `fit`, still without its `gain`, and the `log_likelihood` of its best families."""

    fit: JointFit
    log_likelihood: float

    def compared_with(self, paper: PaperFit) -> JointFit:
        """The fit with its `gain` in log-likelihood over the paper's populations."""
        of_paper = np.array([cell_probabilities(component, self.fit.cells) for component in (paper.pp, paper.agg)])
        return replace(self.fit, gain=self.log_likelihood - _log_likelihood(self.fit.cells, of_paper))


def fit_joint(particles: Particles, settings: FitSettings) -> JointOutcome:
    """The stages are those of docs/joint_fit.md. None of them uses the paper's procedure, or a random number."""
    cells, groups = Cells.of(particles), Groups.of(particles)

    # 1. The line on which the steps lie.
    trend = trend_test(groups, particles.elapsed)
    line = _line(groups, particles.elapsed, trend.changes)
    has_line = trend.changes and not line.drifts

    # 2. The families, which can speak of the level only if the steps lie on one line.
    by_ratio = ratio_membership(particles, groups, line, line.level, line.by_step(line.position))
    start = even_share(shared_out(particles, cells, by_ratio) + FLOOR)
    members = block_members(cells.n, BLOCKS)
    position = members @ (cells.n * line.by_step(line.position)) / (members @ cells.n)
    families = search_families(cells, members @ cells.flat, position, start, settings, thorough=has_line)

    # 3. The level: the readings with and without families, then the feed sample and the labels.
    readings = _readings(line, families if has_line else None)
    level, weight = readings.joined()
    level, feed_verdict = with_feed(level, line, groups)
    level, labels_verdict = with_labels(level, line, groups)
    identified = trend.changes or feed_differs(groups) or labels_tell_apart(line, groups)

    # 4. Each step's likelihood at that level.
    steps = Steps.of(groups.counts, line.by_step(line.ratio.pp), line.by_step(line.ratio.agg)).at_level(level.ends)
    curve = None if identified else PaperCurve()  # steps that mean nothing choose no curve
    rough = Kinetics.fit(particles.elapsed, steps, np.empty((particles.elapsed.size, 0)), np.empty(0), curve)
    fractions = np.clip(rough.smoothed, 1 / (cells.n + 2), 1 - 1 / (cells.n + 2))

    # 5. The populations: each particle is shared out by its probability of being an agglomerate.
    if weight > 0.5 and not particles.further.size:
        share = _families_membership(particles, cells, families, line, level)
        membership = agglomerate_probability(share, fractions[particles.step])
    else:
        membership = ratio_membership(particles, groups, line, level, fractions)
    counts = shared_out(particles, cells, membership)
    if weight > 0.5:
        model, family_weights = families.best.model, families.weights()
    else:
        model, family_weights = describe_populations(counts, cells, settings)
    of_families = np.array([model.cells(population, cells.edges)[0] for population in (0, 1)])
    counts += _SMOOTHING_COUNT * of_families * counts.sum(axis=1, keepdims=True) / counts.sum()
    components = counts / counts.sum(axis=1, keepdims=True)
    # A particle tells of a population as far as it is sure to belong to it.
    effective_counts = np.array([particles.weight @ w**2 + 1 for w in (1 - membership, membership)])
    taus = _taus(model, cells, components)
    on_curve = np.clip(rough.on_curve, 0, 1)
    evidence = reduce(cells, components, effective_counts, taus, steps, on_curve, level, drifts=line.drifts)

    # 6. The curve, with the populations' errors.
    kinetics = rough
    if identified:
        kinetics = Kinetics.fit(particles.elapsed, steps, evidence.shifts, evidence.stretches, rough.curve)

    says_more = line.drifts or particles.further.size
    joint = JointFit(
        fractions=np.clip(steps.estimate, 0, 1),
        pp=_component(model, 0, cells, taus[0]),
        agg=_component(model, 1, cells, taus[1]),
        family_weights=family_weights,
        correction=families.best.misfit,
        gain=np.nan,
        cells=cells,
        classes=ClassCounts.of(steps.binomial),
        evidence=evidence if identified else evidence.silenced(),
        kinetics=kinetics,
        trend=trend,
        basis=LevelBasis(float(weight), line.named_by, readings.one_population > 0, feed_verdict, labels_verdict),
        readings=readings,
        drift=Drift.of(particles, cells, groups, line, level, components[1]) if line.drifts else None,
        particle_log_odds=_particle_log_odds(particles, cells, components, fractions, membership)
        if says_more
        else None,
        identified=bool(identified),
    )
    return JointOutcome(joint, _log_likelihood(cells, families.best.components))
