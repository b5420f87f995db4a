"""The search for the best families under the joint likelihood, and for the near ties that go into the average."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, softmax

from bayes_agglo.errors import InputError
from bayes_agglo.estimation.copula_fit import choose_copula
from bayes_agglo.estimation.fractions import agglomerate_probability
from bayes_agglo.estimation.joint.correction import Corrected, correct
from bayes_agglo.estimation.joint.family_likelihood import Model, Part, refine
from bayes_agglo.estimation.joint.grid import Cells
from bayes_agglo.estimation.marginal_fit import fit_families
from bayes_agglo.estimation.samples import CellSample
from bayes_agglo.estimation.selection import HOPELESS, select
from bayes_agglo.estimation.settings import FitSettings
from bayes_agglo.support.arrays import Array

SLOTS = ("pp diameter", "pp aspect_ratio", "pp copula", "agg diameter", "agg aspect_ratio", "agg copula")
MAX_SWEEPS, MAX_ROUNDS = 4, 3
SHORTLIST = 6  # candidates for a slot that get a joint fit
COMBINATIONS = 16  # drawn from the slots' weights for the average
STARTERS = ("johnsonsu", "johnsonsb", "burr12")  # quick, and between them wide enough to compare starts
NEAR = 6.0  # a score this far behind has a weight of 0.2%


@dataclass
class _Search:
    """Fits of combinations of families to one experiment's blocks of steps, each kept by its names."""

    cells: Cells
    settings: FitSettings
    blocks: Array
    fits: dict[tuple[str, ...], Corrected] = field(default_factory=dict)
    known: dict[int, dict[str, Array]] = field(default_factory=dict)

    @property
    def counts(self) -> Array:
        return self.blocks.reshape(len(self.blocks), -1)

    @property
    def best(self) -> Corrected:
        return max(self.fits.values(), key=lambda fit: fit.score)

    def fit(self, model: Model, rival: Corrected | None = None) -> Corrected | None:
        """The joint fit from this start, or None where its likelihood is not finite."""
        # The more the correction had to mend in the rival, the further behind a parametric fit may be and catch up.
        bar = -np.inf if rival is None else min(rival.log_likelihood, 2 * rival.log_likelihood - rival.score) - HOPELESS
        model, value = refine(model, self.counts, self.cells.edges, bar)
        if np.isnan(value):
            return None
        pp_size, agg_size = (model.cells(index, self.cells.edges)[0] @ self.cells.log_diameter for index in (0, 1))
        if pp_size > agg_size:
            model = model.swapped()
        found = correct(model, value, self.counts, self.cells.edges)
        if model.names not in self.fits or found.score > self.fits[model.names].score:
            self.fits[model.names] = found
        return found

    def expected_counts(self, fit: Corrected, population: int) -> Array:
        """The grid of counts that this fit assigns to one population."""
        p, q = (fit.model.cells(index, self.cells.edges)[0] for index in (0, 1))
        agglomerates = np.outer(fit.model.fractions, q)
        share = agglomerates / (agglomerates + np.outer(1 - fit.model.fractions, p))
        return (self.counts * (share if population else 1 - share)).sum(axis=0).reshape(self.cells.shape)

    def candidates(self, slot: int, counts: Array) -> list[Part]:
        """Every family for a slot, fitted alone to one population's grid of counts; the best by AIC first."""
        axis = slot % 3
        if axis == 2:
            return self._copula_candidates(counts)
        sample = CellSample(self.cells.edges[axis], counts.sum(axis=1 - axis) + 1e-9)
        fitted, refused = fit_families(sample, self.settings.families, self.known.setdefault(slot, {}), tolerance=0.1)
        ranking = select({name: (x, value - x.size) for name, (x, value) in fitted.items()}, refused).ranking
        return [Part(entry.family, fitted[entry.family][0]) for entry in ranking if entry.family in fitted]

    def _copula_candidates(self, counts: Array) -> list[Part]:
        masses = counts.sum(axis=1), counts.sum(axis=0)
        u, v = np.meshgrid(*((np.cumsum(mass) - mass / 2) / (mass.sum() + 1e-9) for mass in masses), indexing="ij")
        forms = self.settings.copula_forms
        fits = [choose_copula(u.ravel(), v.ravel(), counts.ravel() + 1e-9, [form]) for form in forms]
        order = np.argsort([-(fit.ranking[0].log_likelihood or 0.0) for fit in fits], kind="stable")
        return [Part(forms[i], np.array([fits[i].best.theta])) for i in order]

    def from_shares(self, share: Array) -> Corrected | None:
        """The fit that starts from each block's and cell's share of agglomerates."""
        agglomerates = self.blocks * share
        populations = (self.blocks - agglomerates).sum(axis=0), agglomerates.sum(axis=0)
        parts = tuple(self.candidates(slot, populations[slot // 3])[0] for slot in range(len(SLOTS)))
        return self.fit(Model(parts, agglomerates.sum(axis=(1, 2)) / self.blocks.sum(axis=(1, 2))))

    def alternatives(self, best: Corrected, slot: int, plausible: list[Part]) -> list[Corrected]:
        """`best` and its neighbours with another family in one slot: the most promising, and the `plausible`."""
        shortlist = self.candidates(slot, self.expected_counts(best, slot // 3))
        shortlist = shortlist[: 2 if plausible else SHORTLIST]
        found = [best]
        for name, part in {part.name: part for part in shortlist + plausible}.items():
            start = best.model.with_part(slot, part)
            if name != best.model.names[slot] and (fit := self.fits.get(start.names) or self.fit(start, best)):
                found.append(fit)
        return sorted(found, key=lambda fit: -fit.score)


def _starting_shares(cells: Cells, blocks: Array) -> list[Array]:
    """Shares of agglomerates by block and cell, from two splits that err on opposite sides.

    A split by size gives tails that are too light. Taking the early particles as nearly all primary gives ones that
    are too heavy. A fit cannot see past the end of a support, so the second reaches optima that the first misses.
    """
    shares = blocks / blocks.sum(axis=(1, 2), keepdims=True)
    cumulative, log_size = np.cumsum(shares.sum(axis=2), axis=1), np.log(cells.diameter_moments[0])
    spread = np.sqrt(np.cov(log_size, aweights=blocks.sum(axis=(0, 2))))
    by_size = expit(3 * (log_size - log_size[np.argmax(np.abs(cumulative[0] - cumulative[-1]))]) / spread)[:, None]

    # The finest particles are all primary, so their share in a block tells that block's fraction.
    fine = cumulative[:, np.searchsorted(cumulative.mean(axis=0), 0.25)] + 1e-9
    fractions = np.clip(1 - 0.97 * fine / fine.max(), 0.03, 0.97)
    line = np.linalg.lstsq(np.column_stack([1 - fractions, fractions]), shares.reshape(len(shares), -1))[0]
    pp, agg = np.maximum(line, 1e-3 * line.mean(axis=0).clip(1e-9)).reshape(2, *cells.shape)
    return [by_size, agglomerate_probability(agg / (pp + agg), fractions[:, None, None])]


def _stratified(options: list[list[Corrected]], rng: np.random.Generator) -> Counter[tuple[int, ...]]:
    """Combinations of one option for each slot, as a Latin hypercube sample of the slots' weights."""
    levels = (np.arange(COMBINATIONS) + 0.5) / COMBINATIONS
    cumulative = (np.cumsum(softmax([fit.score for fit in fits])) for fits in options)
    return Counter(zip(*(np.searchsorted(c, rng.permutation(levels)).tolist() for c in cumulative), strict=True))


def _average(search: _Search, best: Corrected, options: list[list[Corrected]]) -> list[tuple[Corrected, float]]:
    """Joint fits of combinations drawn slot by slot, weighted for how far each differs from the sum of its slots."""
    members, log_weights = [], []
    for choice, count in _stratified(options, np.random.default_rng(0)).items():
        picks = [fits[index] for fits, index in zip(options, choice, strict=True)]
        start = Model(tuple(pick.model.parts[slot] for slot, pick in enumerate(picks)), best.model.fractions)
        if fit := search.fits.get(start.names) or search.fit(start, best):
            expected = best.score + sum(pick.score - fits[0].score for pick, fits in zip(picks, options, strict=True))
            members.append(fit)
            log_weights.append(np.log(count) + min(fit.score - expected, 1.0))
    # The best model alone stands in where no combination holds up.
    return list(zip([*members, best], softmax([*log_weights, -1.0]), strict=True))


def _sweep(search: _Search, best: Corrected) -> tuple[Corrected, list[list[Corrected]]]:
    """Change one slot's family at a time until no change helps. Returns the best fit and each slot's near ties."""
    options: list[list[Corrected]] = [[] for _ in SLOTS]
    unchanged = 0
    for turn in range(MAX_SWEEPS * len(SLOTS)):
        slot = turn % len(SLOTS)
        found = search.alternatives(best, slot, [fit.model.parts[slot] for fit in options[slot]])
        options[slot] = [fit for fit in found if fit.score > found[0].score - NEAR]
        unchanged = 1 if found[0].score > best.score + 0.5 else unchanged + 1
        best = found[0]
        if unchanged == len(SLOTS):
            break
    return best, options


def search_families(cells: Cells, settings: FitSettings, paper_share: Array) -> list[tuple[Corrected, float]]:
    """Near-tied joint fits with their weights. The last is the best one.

    Starts are the paper's components (`paper_share` is their agglomerate share of each cell) and two that do not
    depend on them. If a combination of near ties turns out clearly better than the best, the search goes on from it.
    """
    starters = tuple(name for name in settings.families if name in STARTERS) or settings.families
    search = _Search(cells, replace(settings, families=starters), cells.blocks())
    for share in (*_starting_shares(cells, search.blocks), paper_share):
        search.from_shares(share)
    if not search.fits:
        raise InputError("no start gives a finite likelihood. Name other families, or leave the default list.")
    search.settings = settings
    for _ in range(MAX_ROUNDS):
        best, options = _sweep(search, search.best)
        members = _average(search, best, options)
        if search.best.score < best.score + 2:
            break
        search.fits = {search.best.model.names: search.best}  # the others sit in a worse optimum
    return members
