"""Tests that need no mixture model: whether the particles change in time, or differ from those of another sample.

The fitted populations are chosen to tell early from late, so a test on their fractions would find trends in noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from bayes_agglo.curves.paper import progress
from bayes_agglo.likelihood.cells import Cells, leading_axis, quadratic_terms
from bayes_agglo.support.arrays import Array

LEVEL = 0.005  # of the test for a change
_NULL_DRAWS = 4000


@dataclass(frozen=True)
class Trend:
    """The t statistic of the shape in time that fits best, positive where sizes grow with it, and the p-value."""

    statistic: float
    p_value: float

    @property
    def changes(self) -> bool:
        return self.p_value < LEVEL

    @property
    def rising(self) -> bool:
        return self.changes and self.statistic > 0

    @property
    def falling(self) -> bool:
        return self.changes and self.statistic < 0


def _shapes(x: Array) -> Array:
    """Courses that a change may take, as (shape, step): the paper's curves, then, given 8 steps, lags and peaks."""
    shapes = [progress(x, eta) for eta in (-25.0, -10.0, -5.0, -2.5, -1.0, 0.5, 3.0)]
    if x.size >= 8:
        for middle in np.quantile(x, [0.15, 0.3, 0.5, 0.7]):
            shapes += [special.expit((x - middle) / 0.07), *(np.exp(-(((x - middle) / w) ** 2)) for w in (0.15, 0.35))]
        shapes += [np.sin(2 * np.pi * x), np.cos(3 * np.pi * x), np.sin(3 * np.pi * x)]
    return np.array(shapes)


def _between_variance(shapes: Array, means: Array, counting: Array) -> float:
    """The variance to add to the `counting` noise so that the best shape's residuals are typical (Paule and Mandel)."""

    def excess(between: float) -> float:
        weight = 1 / (counting + between)
        centred = means - np.average(means, weights=weight)
        explained = np.max((_unit_rows(shapes, weight) @ (centred * np.sqrt(weight))) ** 2)
        return weight @ centred**2 - explained - (means.size - 2)

    return optimize.brentq(excess, 0, np.ptp(means) ** 2 + 1) if excess(0) > 0 else 0.0


def _unit_rows(rows: Array, weight: Array) -> Array:
    """Each row centred and scaled, so that the product of two is their weighted correlation."""
    scaled = (rows - np.average(rows, weights=weight, axis=-1, keepdims=True)) * np.sqrt(weight)
    return scaled / np.maximum(np.linalg.norm(scaled, axis=-1, keepdims=True), 1e-12)


def _test_axis(axis: Array, counts: Array, shapes: Array) -> Trend:
    """Regress the steps' means of `axis` on each shape, allowing for counting noise and for scatter between steps."""
    n = counts.sum(axis=1)
    means = counts @ axis / n
    within_squares = counts.sum(axis=0) @ axis**2 - n @ means**2
    within = max(within_squares / max(n.sum() - n.size, 1), 1e-3)  # the pooled variance within steps
    weight = 1 / (within / n + _between_variance(shapes, means, within / n))
    unit_shapes = _unit_rows(shapes, weight)
    best = max(unit_shapes @ _unit_rows(means, weight), key=abs)
    df = n.size - 2
    statistic = best * np.sqrt(df / max(1 - best**2, 1e-12))

    # The best of many shapes is exceeded by chance more often than one shape is. How much more is simulated, by
    # importance sampling: each draw exceeds it on one shape, and counts as 1 over the number on which it does.
    rng = np.random.default_rng(0)
    one_shape = 2 * special.stdtr(df, -abs(statistic))
    t = special.stdtrit(df, max(one_shape, 1e-12) / 2 * (1 - rng.random(_NULL_DRAWS)))
    correlation = (t / np.sqrt(df + t**2))[:, None]
    chosen = unit_shapes[np.arange(_NULL_DRAWS) % len(shapes)]
    rest = _unit_rows(rng.standard_normal(chosen.shape) / np.sqrt(weight), weight)
    rest -= (rest * chosen).sum(axis=1, keepdims=True) * chosen
    draws = correlation * chosen + np.sqrt(1 - correlation**2) * rest / np.linalg.norm(rest, axis=1, keepdims=True)
    exceeded = np.maximum((np.abs(draws @ unit_shapes.T) >= abs(best)).sum(axis=1), 1)
    return Trend(float(statistic), float(one_shape * len(shapes) * np.mean(1 / exceeded)))


def running_median(by_step: Array) -> Array:
    """The median of each step and its two neighbours. At an end it is that of the last three steps."""
    windows = np.clip(np.arange(by_step.size), 1, by_step.size - 2)[:, None] + [-1, 0, 1]
    return np.median(by_step[windows], axis=1)


def _p_value_without_oddest(axis: Array, counts: Array, shapes: Array) -> float:
    """`_test_axis` without the step furthest from its neighbours, since one spoilt step would pass for scatter.

    Any step might have been the one, so the p-value is multiplied by their number.
    """
    means = counts @ axis / counts.sum(axis=1)
    kept = np.arange(means.size) != np.abs(means - running_median(means)).argmax()
    return means.size * _test_axis(axis, counts[kept], shapes[:, kept]).p_value


def _serial_p_value(means: Array) -> float:
    """Whether neighbouring steps are more alike than others, by the rank version of von Neumann's ratio (Bartels).

    This sees a smooth change of any shape. A quarter of the ratio is about Beta distributed, with mean ½.
    """
    ranks, n = stats.rankdata(means), means.size
    if n < 8 or np.ptp(ranks) == 0:
        return 1.0
    ratio = np.sum(np.diff(ranks) ** 2) / np.sum((ranks - ranks.mean()) ** 2)
    shape = 5 * n * (n + 1) * (n - 1) ** 2 / (2 * (n - 2) * (5 * n**2 - 2 * n - 9)) - 0.5
    return float(stats.beta.cdf(ratio / 4, shape, shape))


def _centred_terms(cells: Cells, counts: Array) -> tuple[Array, Array]:
    """Quadratics in the cells' normal scores, by cell and term, and their covariance among these `counts`."""
    share = counts.sum(axis=0) / counts.sum()
    terms = quadratic_terms(cells.scores())
    terms = terms - share @ terms
    return terms, (terms.T * share) @ terms


def axis_of_change(cells: Cells, counts: Array) -> Array:
    """By cell: the quadratic in the descriptors in which the rows of `counts` differ most. It grows with size."""
    terms, covariance = _centred_terms(cells, counts)
    n = counts.sum(axis=1)
    weights = leading_axis(counts @ terms / n[:, None], n, covariance)
    return terms @ weights * (1 if covariance[0] @ weights >= 0 else -1)


def trend_test(cells: Cells) -> Trend:
    """Test the diameter, and the combination of descriptors in which the steps differ most.

    That combination is found without the steps' order, so it cannot make a trend by itself. By Bonferroni's rule, each
    of the two gets 0.4 of the level for the shapes, 0.05 for the shapes without the oddest step, and 0.05 for the
    likeness of neighbours.
    """
    shapes = _shapes((cells.elapsed - cells.elapsed[0]) / np.ptp(cells.elapsed))
    counts = cells.weighted
    axes = cells.scores()[:, 0], axis_of_change(cells, counts)
    best = min((_test_axis(axis, counts, shapes) for axis in axes), key=lambda trend: trend.p_value)
    serial = min(_serial_p_value(counts @ axis / cells.n) for axis in axes)
    without_oddest = min(_p_value_without_oddest(axis, counts, shapes) for axis in axes)
    return Trend(best.statistic, min(best.p_value / 0.4, without_oddest / 0.05, serial / 0.05, 1.0))


def samples_differ(cells: Cells, first: Array, second: Array) -> bool:
    """Whether two samples' counts differ at `LEVEL`, by the chi-squared test of the quadratic terms' means."""
    if not (first.any() and second.any()):
        return False
    terms, covariance = _centred_terms(cells, np.array([first, second]))
    gap = (first / first.sum() - second / second.sum()) @ terms
    statistic = gap @ np.linalg.pinv(covariance, 1e-9) @ gap / (1 / first.sum() + 1 / second.sum())
    return bool(special.chdtrc(np.linalg.matrix_rank(covariance, 1e-9), statistic) < LEVEL)
