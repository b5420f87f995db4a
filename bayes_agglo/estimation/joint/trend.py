"""Two tests that need no mixture model: whether the population changes in time, and whether it leaves a line.

The fitted populations are chosen to tell early from late, so a test on their fractions would find trends in noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from bayes_agglo.curves.paper import progress
from bayes_agglo.estimation.joint.density_ratio import Samples, leading_axis
from bayes_agglo.estimation.joint.groups import Groups, polynomial_terms
from bayes_agglo.support.arrays import Array

LEVEL = 0.005  # of the test for a change
DRIFT_LEVEL = 0.002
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


def trend_test(groups: Groups, elapsed: Array) -> Trend:
    """Test the diameter, and the combination of descriptors in which the steps differ most.

    That combination is found without the steps' order, so it cannot make a trend by itself. By Bonferroni's rule, each
    of the two gets 0.4 of the level for the shapes, and 0.1 for the likeness of neighbours.
    """
    shapes = _shapes((elapsed - elapsed[0]) / np.ptp(elapsed))
    n = groups.counts.sum(axis=1)
    axes = groups.scores[:, 0], leading_axis(groups.counts, polynomial_terms(groups.scores, 2)[0])
    best = min((_test_axis(axis, groups.counts, shapes) for axis in axes), key=lambda trend: trend.p_value)
    serial = min(_serial_p_value(groups.counts @ axis / n) for axis in axes)
    return Trend(best.statistic, min(best.p_value / 0.4, serial / 0.1, 1.0))


def off_line_p_value(counts: Array, contrast: Array, position: Array, scores: Array) -> float:
    """Whether samples leave the line on which all mixtures of two fixed populations lie.

    `counts` is (sample, group). On that line the samples' means of any terms ψ are linear in their `position`, so a
    `contrast` of them that is blind to 1 and to the position is 0. The statistic is its squared length in units of
    its noise, less the part along the line, which the positions' own noise explains. It is chi-squared.
    """
    degree = 3 if scores.shape[1] == 2 else 2
    terms, _ = polynomial_terms(np.clip(scores, -2.5, 2.5), degree)
    n = counts.sum(axis=1)
    means = counts @ terms / n[:, None]  # (sample, term)

    # Two regressions on 1 and the position, weighted by n: the means' slope, and what is left of the contrast.
    root = np.sqrt(n)
    line = np.column_stack([np.ones(n.size), position]) * root[:, None]
    along = np.linalg.lstsq(line, means * root[:, None])[0][1]
    weighted_contrast = contrast * root
    explained = line @ np.linalg.lstsq(line, weighted_contrast)[0]
    blind = (weighted_contrast - explained) * root

    # Each sample's own covariance of ψ, steadied by a few particles' worth of the whole run's.
    mass = (blind / n) ** 2 @ (counts + 10 * counts.sum(axis=0) / n.sum())
    noise = (terms.T * mass) @ terms - (means.T * blind**2 / n) @ means
    strength, axes = np.linalg.eigh(noise)
    informative = strength > 1e-9 * max(strength.max(), 1e-12)
    if informative.sum() < 2:
        return 1.0
    whitening = axes[:, informative] / np.sqrt(strength[informative])
    departure = blind @ means @ whitening
    along = along @ whitening
    statistic = departure @ departure - (departure @ along) ** 2 / max(along @ along, 1e-300)
    return float(special.chdtrc(informative.sum() - 1, max(statistic, 0)))


def drift_p_value(samples: Samples, fractions: Array, scores: Array) -> float:
    """Whether the agglomerates change with time, or with their share. Either adds m times that to a sample's means."""
    contrasts = fractions * samples.time, fractions**2
    return min(2 * min(off_line_p_value(samples.counts, contrast, fractions, scores) for contrast in contrasts), 1.0)
