"""The search for the copulas and marginal families that fit all steps best.

A model has six *slots*: the diameter's family, the aspect ratio's family and the copula, for each population. The
search changes one slot at a time, and judges by Akaike's criterion.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, softmax, xlogy

from bayes_agglo.errors import InputError
from bayes_agglo.estimation.copula_fit import choose_copula
from bayes_agglo.estimation.fit_settings import FitSettings
from bayes_agglo.estimation.fractions import agglomerate_probability
from bayes_agglo.estimation.joint.family_likelihood import Model, Part, mixture_local, refine
from bayes_agglo.estimation.joint.grid import Cells
from bayes_agglo.estimation.marginal_fit import fit_families
from bayes_agglo.estimation.samples import CellSample
from bayes_agglo.estimation.selection import HOPELESS, select
from bayes_agglo.support.arrays import Array

SLOTS = ("pp diameter", "pp aspect_ratio", "pp copula", "agg diameter", "agg aspect_ratio", "agg copula")
MAX_SWEEPS = 4
SHORTLIST = 6  # candidates for a slot that get a joint fit
STARTERS = ("johnsonsu", "johnsonsb", "burr12")  # quick, and between them wide enough to compare starts
NEAR = 6.0  # a score this far behind has a weight of 0.2%
GROSS_MISFIT = 0.18  # starters that miss by this much are not searched on from: no families would get any weight


@dataclass(frozen=True, eq=False)
class FamilyFit:
    """One choice of families, fitted to blocks of steps.

    Attributes
    ----------
    components
        (population, cell): the cell probabilities.
    score
        The log-likelihood less the effective number of parameters.
    covariance
        (block, block): the error that the components' parameters bring into the blocks' fractions.
    misfit
        The root mean square relative error of the density, beyond chance: √(excess deviance per particle).
    least_visible_misfit
        The misfit that would raise the deviance by one standard deviation.
    """

    model: Model
    components: Array
    log_likelihood: float
    score: float
    covariance: Array
    misfit: float
    least_visible_misfit: float

    @classmethod
    def of(cls, model: Model, log_likelihood: float, counts: Array, cells: Cells) -> FamilyFit:
        """From a `model` that `refine` has fitted to `counts` (block, cell)."""
        pp, pp_slopes = model.cells(0, cells.edges)
        agg, agg_slopes = model.cells(1, cells.edges)
        information = mixture_local(counts, model.fractions, (pp, pp_slopes), (agg, agg_slopes)).information
        covariance = np.linalg.inv(information + np.diag(model.penalty[1]))
        parameters = np.trace(covariance @ information)

        # A change df of a block's density is taken for a change Σ r df / Σ r (agg − pp) of its fraction.
        m = model.fractions[:, None]
        mixture = pp + m * (agg - pp)
        scores = (agg - pp) / mixture
        scores /= scores @ (agg - pp)[:, None] + 1e-12
        jacobian = np.hstack([(1 - m) * (scores @ pp_slopes.T), m * (scores @ agg_slopes.T)])
        of_components = covariance[: -m.size, : -m.size]

        misfit = _misfit(counts.sum(axis=0), counts.sum(axis=1) @ mixture, parameters - m.size)
        return cls(
            model,
            np.array([pp, agg]),
            log_likelihood,
            log_likelihood - parameters,
            jacobian @ of_components @ jacobian.T,
            *misfit,
        )


def _misfit(observed: Array, expected: Array, parameters: float) -> tuple[float, float]:
    """The misfit and the least visible one, from the cells' total counts. Cells that expect under 1 are pooled."""
    sparse = expected < 1
    observed, expected = (np.append(count[~sparse], count[sparse].sum() + 1e-9) for count in (observed, expected))
    deviance = 2 * np.sum(xlogy(observed, observed / expected) - observed + expected)
    # The mean of a Poisson count's deviance is about 1 + 1/(6 μ) (Williams' correction).
    by_chance = max(np.sum(1 + 1 / (6 * np.maximum(expected, 1))) - parameters, 1)
    sd = np.sqrt(2 * by_chance)
    excess = max(deviance - by_chance - sd, 0)
    total = observed.sum()
    return float(np.sqrt(excess / total)), float(np.sqrt(sd / total))


@dataclass(frozen=True, eq=False)
class Families:
    """The `best` fit, and for each slot the `rivals` that differ from it there and fit nearly as well, best first."""

    best: FamilyFit
    rivals: list[list[FamilyFit]]

    def weights(self) -> dict[str, dict[str, float]]:
        """Akaike's weights of each slot's families."""
        return {
            slot: _weights([fit.model.names[index] for fit in fits], [fit.score for fit in fits])
            for index, (slot, fits) in enumerate(zip(SLOTS, self.rivals, strict=True))
        }

    def fractions(self) -> tuple[Array, Array]:
        """The blocks' fractions and their covariance, averaged over the rivals. The slots' effects are added up."""
        mean = self.best.model.fractions.copy()
        between, within = np.zeros((2, mean.size, mean.size))
        for fits in self.rivals:
            weights = softmax([fit.score for fit in fits])
            moves = np.array([fit.model.fractions - fits[0].model.fractions for fit in fits])
            centred = moves - weights @ moves
            mean += weights @ moves
            between += (weights * centred.T) @ centred
            within += np.tensordot(weights, [fit.covariance for fit in fits], 1) / len(SLOTS)
        return mean, within + between


def _weights(names: Sequence[str], scores: Sequence[float]) -> dict[str, float]:
    return {name: float(weight) for name, weight in zip(names, softmax(scores), strict=True)}


def _candidates(
    axis: int, counts: Array, cells: Cells, settings: FitSettings, known: dict[str, Array]
) -> list[tuple[Part, float]]:
    """Every family for the diameter (`axis` 0), the aspect ratio (1) or the copula (2) with its score, best first.

    Each is fitted alone to one population's grid of `counts`. `known` holds starts, as in `fit_families`.
    """
    if axis < 2:
        sample = CellSample(cells.edges[axis], counts.sum(axis=1 - axis) + 1e-9)
        fitted, refused = fit_families(sample, settings.families, known, tolerance=0.1)
        ranking = select({name: (x, value - x.size) for name, (x, value) in fitted.items()}, refused).ranking
        return [(Part(c.family, fitted[c.family][0]), c.log_likelihood or 0.0) for c in ranking if c.family in fitted]
    masses = counts.sum(axis=1), counts.sum(axis=0)
    mid_ranks = [(np.cumsum(mass) - mass / 2) / (mass.sum() + 1e-9) for mass in masses]
    u, v = np.meshgrid(*mid_ranks, indexing="ij")
    found = []
    for form in settings.copula_forms:
        fit = choose_copula(u.ravel(), v.ravel(), counts.ravel() + 1e-9, [form])
        found.append((Part(form, np.array([fit.best.theta])), fit.ranking[0].log_likelihood or 0.0))
    return sorted(found, key=lambda pair: -pair[1])


def describe_populations(
    counts: Array, cells: Cells, settings: FitSettings
) -> tuple[Model, dict[str, dict[str, float]]]:
    """The best families, and all families' weights, for populations whose `counts` (population, cell) are given."""
    parts, weights = [], {}
    for index, slot in enumerate(SLOTS):
        population, axis = divmod(index, 3)
        found = _candidates(axis, counts[population].reshape(cells.shape), cells, settings, {})
        near = [(part.name, score) for part, score in found if score > found[0][1] - NEAR]
        parts.append(found[0][0])
        weights[slot] = _weights(*zip(*near, strict=True))
    return Model(tuple(parts), np.empty(0)), weights


@dataclass
class _Search:
    """Fits to `counts` (block, cell), each kept by its families' names. Agglomerates grow in number with `position`."""

    cells: Cells
    settings: FitSettings
    counts: Array
    position: Array
    fits: dict[tuple[str, ...], FamilyFit] = field(default_factory=dict)
    known: dict[int, dict[str, Array]] = field(default_factory=dict)

    def fit(self, model: Model, hopeless_below: float = -np.inf) -> FamilyFit | None:
        """The joint fit from this start, or None where its likelihood is not finite."""
        model, value = refine(model, self.counts, self.cells.edges, hopeless_below)
        if np.isnan(value):
            return None
        if (self.position - self.position.mean()) @ model.fractions < 0:
            model = model.swapped()
        found = FamilyFit.of(model, value, self.counts, self.cells)
        if model.names not in self.fits or found.score > self.fits[model.names].score:
            self.fits[model.names] = found
        return found

    def candidates(self, slot: int, share: Array) -> list[Part]:
        """For a slot, given the agglomerates' `share` of each block and cell."""
        population, axis = divmod(slot, 3)
        membership = share if population else 1 - share
        counts = (self.counts * membership).sum(axis=0).reshape(self.cells.shape)
        found = _candidates(axis, counts, self.cells, self.settings, self.known.setdefault(slot, {}))
        return [part for part, _ in found]

    def start_from(self, share: Array) -> None:
        parts = tuple(self.candidates(slot, share)[0] for slot in range(len(SLOTS)))
        self.fit(Model(parts, (self.counts * share).sum(axis=1) / self.counts.sum(axis=1)))

    def rivals(self, best: FamilyFit, slot: int, plausible: list[Part]) -> list[FamilyFit]:
        """`best` and its neighbours with another family in one slot: the most promising, and the `plausible`."""
        pp, agg = best.components
        shortlist = self.candidates(slot, agglomerate_probability(agg / (pp + agg), best.model.fractions[:, None]))
        shortlist = shortlist[: 2 if plausible else SHORTLIST]
        found = [best]
        for name, part in {part.name: part for part in shortlist + plausible}.items():
            start = best.model.with_part(slot, part)
            if name != best.model.names[slot]:
                fit = self.fits.get(start.names) or self.fit(start, best.log_likelihood - HOPELESS)
                if fit and fit.model.names == start.names:
                    found.append(fit)
        top = max(fit.score for fit in found)
        return sorted((fit for fit in found if fit.score > top - NEAR), key=lambda fit: -fit.score)

    def sweep(self, best: FamilyFit) -> Families:
        """Change one slot's family at a time until no change helps."""
        rivals: list[list[FamilyFit]] = [[] for _ in SLOTS]
        unchanged = 0
        for turn in range(MAX_SWEEPS * len(SLOTS)):
            slot = turn % len(SLOTS)
            rivals[slot] = self.rivals(best, slot, [fit.model.parts[slot] for fit in rivals[slot]])
            unchanged = 1 if rivals[slot][0].score > best.score + 0.5 else unchanged + 1
            best = rivals[slot][0]
            if unchanged == len(SLOTS):
                break
        return Families(best, rivals)


def _starting_shares(cells: Cells, blocks: Array) -> list[Array]:
    """Shares of agglomerates by block and cell, from two splits that err on opposite sides.

    A split by size gives tails that are too light. Taking the early particles as nearly all primary gives ones that
    are too heavy. A fit cannot see past the end of a support, so the second reaches optima that the first misses.
    """
    shares = blocks / blocks.sum(axis=(1, 2), keepdims=True)
    cumulative = np.cumsum(shares.sum(axis=2), axis=1)  # (block, diameter cell)
    log_size = np.log(cells.diameter_moments[0])
    spread = np.sqrt(np.cov(log_size, aweights=blocks.sum(axis=(0, 2))))
    split = np.argmax(np.abs(cumulative[0] - cumulative[-1]))  # where the first and the last block differ most
    by_size = expit(3 * (log_size - log_size[split]) / spread)[:, None]

    # The finest particles are all primary, so their share in a block tells that block's fraction.
    fine = cumulative[:, np.searchsorted(cumulative.mean(axis=0), 0.25)] + 1e-9
    fractions = np.clip(1 - 0.97 * fine / fine.max(), 0.03, 0.97)
    line = np.linalg.lstsq(np.column_stack([1 - fractions, fractions]), shares.reshape(len(shares), -1))[0]
    pp, agg = np.maximum(line, 1e-3 * line.mean(axis=0).clip(1e-9)).reshape(2, *cells.shape)
    by_time = agglomerate_probability(agg / (pp + agg), fractions[:, None, None])
    return [np.repeat(by_size.ravel(), cells.shape[1]), by_time.reshape(len(blocks), -1)]


def search_families(
    cells: Cells, counts: Array, position: Array, share: Array, settings: FitSettings, *, thorough: bool
) -> Families:
    """Search the families for `counts` (block, cell), whose share of agglomerates grows with the blocks' `position`.

    `share`, the agglomerates' share of each cell, is a start, and two more do not depend on it. Unless
    `thorough`, the best start is the answer.
    """
    starters = tuple(name for name in settings.families if name in STARTERS) or settings.families
    search = _Search(cells, replace(settings, families=starters), counts, position)
    for start in (*_starting_shares(cells, counts.reshape(-1, *cells.shape)), share):
        search.start_from(start)
    if not search.fits:
        raise InputError("no start gives a finite likelihood. Name other families, or leave the default list.")
    best = max(search.fits.values(), key=lambda fit: fit.score)
    if not thorough or best.misfit > GROSS_MISFIT:
        return Families(best, [[best] for _ in SLOTS])
    search.settings = settings
    return search.sweep(best)
