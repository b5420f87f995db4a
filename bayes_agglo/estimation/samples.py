"""One descriptor's values, condensed so that a likelihood's cost does not depend on their number."""

from dataclasses import dataclass

import numpy as np

from bayes_agglo.distributions.families import IQR_PER_SD, Family
from bayes_agglo.errors import InputError
from bayes_agglo.estimation.optimiser import STEP, Local
from bayes_agglo.support.arrays import Array

_BINS = 48
_FLOOR = 1e-10  # on a cell's probability: a stray particle costs much, but not everything


def _nudged(x: Array) -> tuple[Array, Array]:
    """A family's coordinates `x`, then a row for each with that one moved a little; and the moves, as a column."""
    moves = STEP * np.eye(x.size + 1, x.size, -1)
    moves[1, 0] *= np.exp(x[1])
    return x + moves, moves.diagonal(-1)[:, None]


def _truncated_cdf(family: Family, edges: Array, rows: Array) -> Array:
    cdf = family.cdf_at(edges, rows)
    mass = cdf[:, -1:] - cdf[:, :1]
    return (cdf - cdf[:, :1]) / np.where(mass > 1e-4, mass, np.nan)


def ranks_at_edges(family: Family, edges: Array, x: Array) -> tuple[Array, Array]:
    """The CDF at `edges`, truncated to their range, and its derivative by each coordinate."""
    rows, steps = _nudged(x)
    cdf = _truncated_cdf(family, edges, rows)
    return cdf[0], (cdf[1:] - cdf[0]) / steps


def _centre_and_spread(values: Array, weights: Array) -> tuple[float, float]:
    levels = (np.cumsum(weights) - weights / 2) / weights.sum()
    low, middle, high = np.interp([0.25, 0.5, 0.75], levels, values)
    spread = (high - low) / IQR_PER_SD
    return middle, spread or np.ptp(values) / 4


@dataclass(frozen=True, eq=False)
class CellSample:
    """Counts between edges. The likelihood is of the intervals, given that a value lies within the outer edges."""

    edges: Array
    counts: Array

    def centre_and_spread(self) -> tuple[float, float]:
        inner = self.edges[1:-1]
        edges = np.clip(self.edges, inner[0] - np.ptp(inner), inner[-1] + np.ptp(inner))
        return _centre_and_spread((edges[1:] + edges[:-1]) / 2, self.counts)

    def log_likelihoods(self, family: Family, rows: Array) -> Array:
        return np.log(np.maximum(np.diff(_truncated_cdf(family, self.edges, rows)), 0) + _FLOOR) @ self.counts

    def local(self, family: Family, x: Array) -> Local:
        cdf, slopes = ranks_at_edges(family, self.edges, x)
        p = np.maximum(cdf[1:] - cdf[:-1], 0) + _FLOOR
        jacobian = slopes[:, 1:] - slopes[:, :-1]  # (coordinate, cell)
        scores = jacobian / p
        return Local(np.log(p) @ self.counts, scores @ self.counts, self.counts.sum() * scores @ jacobian.T)


@dataclass(frozen=True, eq=False)
class NodeSample:
    """Weighted values that stand for all values in the likelihood of the density, truncated to `limits`."""

    nodes: Array
    weights: Array
    limits: Array

    def centre_and_spread(self) -> tuple[float, float]:
        return _centre_and_spread(self.nodes, self.weights)

    def _logpdf(self, family: Family, rows: Array) -> Array:
        logpdf = family.logpdf_at(self.nodes, rows)
        if np.isinf(self.limits).all():
            return logpdf
        mass = np.diff(family.cdf_at(self.limits, rows))
        return logpdf - np.log(np.where(mass > 1e-4, mass, np.nan))

    def log_likelihoods(self, family: Family, rows: Array) -> Array:
        return self._logpdf(family, rows) @ self.weights

    def local(self, family: Family, x: Array) -> Local:
        rows, steps = _nudged(x)
        logpdf = self._logpdf(family, rows)
        scores = (logpdf[1:] - logpdf[0]) / steps
        return Local(logpdf[0] @ self.weights, scores @ self.weights, (scores * self.weights) @ scores.T)


def is_rounded(counts: Array) -> bool:
    """Whether one of the distinct values, which have these counts, is too common for a continuous measurement."""
    return bool(counts.max() > max(4, 0.01 * counts.sum()))


def boundaries(distinct: Array) -> Array:
    """Edges halfway between ascending distinct values, and half a gap beyond both ends."""
    middles = (distinct[1:] + distinct[:-1]) / 2
    return np.concatenate([[2 * distinct[0] - middles[0]], middles, [2 * distinct[-1] - middles[-1]]])


def _bin_starts(counts: Array) -> Array:
    """Where bins of distinct values begin: equal counts in the bulk, down to single values at both ends."""
    before = np.cumsum(counts) - counts
    n = counts.sum()
    tail = np.unique(np.ceil(1.4 ** np.arange(np.log(max(n / 8, 1.5)) / np.log(1.4))))
    ranks = np.concatenate([np.linspace(0, n, _BINS + 1), tail, n - tail])
    return np.unique(np.minimum(np.searchsorted(before, ranks), counts.size - 1))


def _gauss_nodes(values: Array, weights: Array, starts: Array) -> tuple[Array, Array]:
    """Two weighted nodes for each bin, with the bin's mass and first three moments.

    With the skew g and r = ±√(1 + g²/4), a node lies at mean + sd (g/2 + r) and has the share (1 − g/(2r))/2.
    """
    sizes = np.diff(starts, append=values.size)
    mass = np.add.reduceat(weights, starts)
    mean = np.add.reduceat(weights * values, starts) / mass
    offset = values - np.repeat(mean, sizes)
    sd = np.sqrt(np.add.reduceat(weights * offset**2, starts) / mass)
    third_moment = np.add.reduceat(weights * offset**2 * offset, starts) / mass
    skew = third_moment / np.where(sizes > 1, sd, np.inf) ** 3  # 0 for a bin of one value
    root = np.hypot(1, skew / 2)[:, None] * [-1, 1]
    nodes = mean[:, None] + sd[:, None] * (skew[:, None] / 2 + root)
    node_weights = mass[:, None] * (1 - skew[:, None] / 2 / root) / 2
    return nodes.ravel(), node_weights.ravel()


def condense(values: Array, weights: Array | None, limits: tuple[float, float]) -> CellSample | NodeSample:
    """Intervals for rounded values, on which no density spike can gain; quadrature nodes for continuous ones."""
    distinct, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    if distinct.size < 3 or not np.isfinite(distinct).all() or distinct[0] < limits[0] or distinct[-1] > limits[1]:
        raise InputError("Fitting a distribution needs at least 3 distinct values, all finite and within the limits.")
    mass = np.bincount(index, weights).astype(float)
    starts = _bin_starts(counts)
    if not is_rounded(counts):
        return NodeSample(*_gauss_nodes(distinct, mass, starts), np.array(limits))
    edges = boundaries(distinct)[[*starts, -1]]
    # Empty cells reach out to the limits, so mass beyond the recorded values counts against a family.
    outer = [min(limits[0], edges[0]), *edges, max(limits[1], edges[-1])]
    return CellSample(np.array(outer), np.pad(np.add.reduceat(mass, starts), 1))
