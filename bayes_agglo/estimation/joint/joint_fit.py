"""The joint maximum-likelihood fit of one experiment."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtri

from bayes_agglo.distributions import Component
from bayes_agglo.distributions.component import rescaled
from bayes_agglo.distributions.copula import CopulaForm
from bayes_agglo.estimation.fractions import most_likely_fraction
from bayes_agglo.estimation.joint.correction import Corrected
from bayes_agglo.estimation.joint.curve_fit import RANGES, Kinetics
from bayes_agglo.estimation.joint.evidence import Average, Evidence, reduce
from bayes_agglo.estimation.joint.family_likelihood import FLOOR, cell_masses
from bayes_agglo.estimation.joint.family_search import SLOTS, search_families
from bayes_agglo.estimation.joint.grid import Cells
from bayes_agglo.estimation.joint.step_likelihood import Steps
from bayes_agglo.estimation.joint.trend import Trend, size_trend
from bayes_agglo.estimation.paper.procedure import PaperFit, in_brief
from bayes_agglo.estimation.settings import FitSettings, Particles
from bayes_agglo.support.arrays import Array

MAX_OVERLAP = 0.6  # two normal distributions one standard deviation apart overlap by this much
MAX_LEVEL_SD = 0.1  # past this error in the fractions, the components' Gaussian approximation is not to be trusted


@dataclass(frozen=True, eq=False, repr=False)
class JointFit:
    """The joint fit of all of one experiment's steps.

    Estimates are averaged over near-tied families, each with a flexible correction. `a`, `b`, `lam`, `scatter`,
    `fractions` and the attributes below are public; the other fields serve the package's own tables and checks.

    Attributes
    ----------
    pp, agg
        The best families' components, truncated to the recorded range, with θ set as near to the averaged τ as
        its family allows.
    family_weights
        Each family's weight in the average, under keys such as ``"pp diameter"`` and ``"agg copula"``.
    correction
        κ, the size of the correction: 0.1 means that the families miss the density by several percent.
    gain
        The log-likelihood by which the best families' fit beats the components of the paper's procedure.
    """

    pp: Component
    agg: Component
    family_weights: dict[str, dict[str, float]]
    correction: float
    gain: float
    cells: Cells
    evidence: Evidence
    kinetics: Kinetics
    trend: Trend
    identified: bool

    def __repr__(self) -> str:
        return in_brief("mle", self)

    @property
    def a(self) -> float:
        """The agglomerate fraction at the window's start."""
        return self.kinetics.estimate("a")

    @property
    def b(self) -> float:
        """The agglomerate fraction at the window's end."""
        return self.kinetics.estimate("b")

    @property
    def lam(self) -> float:
        """The curve's shape λ. It is NaN unless the curve is the paper's."""
        return float(expit(self.kinetics.estimate("eta")))

    @property
    def curve(self) -> str:
        """The name of the curve that the steps follow: ``paper``, unless they reject it for ``lag`` or ``free``."""
        return self.kinetics.curve.name

    @property
    def scatter(self) -> float:
        """The standard deviation of a step's logit fraction around the curve."""
        return self.kinetics.scatter

    @property
    def informs_curve(self) -> bool:
        """Whether the data show the rise of one distinct component at the other's expense."""
        return self.identified and self.trend.rising

    @property
    def fractions(self) -> Array:
        """Each step's own maximum-likelihood fraction."""
        return step_fractions(self.cells.flat, *self.evidence.components)

    def curve_intervals(self, prob: float) -> Array:
        """Lower and upper bounds of a, b and logit λ, a row each."""
        return self.kinetics.intervals(prob) if self.identified else np.array(list(RANGES.values()))

    def fraction_intervals(self, prob: float) -> Array:
        """Score intervals of the steps' fractions, widened by the components' error; lower and upper as two rows."""
        z, (pp, agg), estimate = ndtri((1 + prob) / 2), self.evidence.components, self.fractions
        inside, outside = np.array([estimate, estimate]), np.array([0 * estimate, 0 * estimate + 1])
        for _ in range(20):
            middle = (inside + outside) / 2
            scores = (agg - pp) / (pp + middle[..., None] * (agg - pp))
            accepted = (self.cells.flat * scores).sum(axis=-1) ** 2 < z**2 * self.cells.n * (scores @ (agg - pp))
            inside, outside = np.where(accepted, middle, inside), np.where(accepted, outside, middle)
        reach = np.hypot(outside - estimate, z * np.linalg.norm(self.evidence.shifts, axis=1))
        return np.clip(estimate + (reach if self.identified else 1) * np.array([[-1], [1]]), 0, 1)

    def tau_intervals(self, prob: float) -> Array:
        """Estimate, lower and upper bound of τ, for pp and agg in two rows."""
        reach = ndtri((1 + prob) / 2) * np.linalg.norm(self.evidence.trait_root[:2], axis=1)
        return np.tanh(self.evidence.traits[:2, None] + np.outer(reach, [0, -1, 1]))


def theta_at(component: Component, tau: Array | float) -> Array:
    """The θ that gives this component's copula Kendall's `tau`, or comes nearest within its family."""
    return CopulaForm(component.copula.family, component.copula.rotation).theta(tau)


def step_fractions(counts: Array, pp: Array, agg: Array) -> Array:
    """The most likely fraction of each row of counts, given the components' cell probabilities."""
    return np.array([most_likely_fraction(agg / (pp + agg), row) for row in counts])


def cell_probabilities(component: Component, cells: Cells) -> Array:
    """A component's probability of each cell, flat."""
    u, v = component.diameter.cdf(cells.diameter_edges * cells.unit), component.aspect_ratio.cdf(cells.ratio_edges)
    masses = np.maximum(cell_masses(component.copula.cdf(u[:, None], v[None, :])), 0).ravel() + FLOOR
    return masses / masses.sum()


def _log_likelihood(cells: Cells, pp: Array, agg: Array) -> float:
    """With each step's fraction at its best."""
    mixture = pp + step_fractions(cells.flat, pp, agg)[:, None] * (agg - pp)
    return float(np.vdot(cells.flat, np.log(mixture)))


def _family_weights(members: list[tuple[Corrected, float]]) -> dict[str, dict[str, float]]:
    weights: dict[str, dict[str, float]] = {slot: defaultdict(float) for slot in SLOTS}
    for fit, weight in members:
        for slot, name in zip(SLOTS, fit.model.names, strict=True):
            weights[slot][name] += float(weight)
    return {slot: dict(sorted(found.items(), key=lambda item: -item[1])) for slot, found in weights.items()}


def fit_joint(particles: Particles, settings: FitSettings, paper: PaperFit) -> JointFit:
    """Search the families, average the near ties, and fit the curve to the result."""
    cells = Cells.of(particles)
    paper_pp, paper_agg = cell_probabilities(paper.pp, cells), cell_probabilities(paper.agg, cells)
    odds = paper_agg * np.clip(paper.fractions.mean(), 0.05, 0.95)
    share = odds / (odds + paper_pp * np.clip(1 - paper.fractions.mean(), 0.05, 0.95))
    members = search_families(cells, settings, share.reshape(cells.shape))
    best, average = members[-1][0], Average.of(members)

    steps = Steps.of(cells.flat, *average.components)
    rough = Kinetics.fit(particles.elapsed, steps, np.empty((particles.elapsed.size, 0)))
    trend, evidence = size_trend(cells, particles.elapsed), reduce(cells, average, steps, rough.smoothed)
    identified = (trend.rising or trend.falling) and evidence.overlap < MAX_OVERLAP and evidence.level_sd < MAX_LEVEL_SD

    def component(population: int) -> Component:
        found = rescaled(best.model.component(population, cells.edges), cells.unit)
        return replace(found, copula=replace(found.copula, theta=float(theta_at(found, average.taus[population]))))

    return JointFit(
        pp=component(0),
        agg=component(1),
        family_weights=_family_weights(members),
        correction=float(sum(weight * fit.kappa for fit, weight in members)),
        gain=_log_likelihood(cells, *best.parametric.reshape(2, -1)) - _log_likelihood(cells, paper_pp, paper_agg),
        cells=cells,
        evidence=evidence if identified else evidence.silenced(),
        kinetics=Kinetics.fit(particles.elapsed, steps, evidence.shifts) if identified else rough,
        trend=trend,
        identified=identified,
    )
