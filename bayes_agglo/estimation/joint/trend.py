"""Whether the particles grow over the run, judged without the mixture model.

The fitted components are chosen to tell early from late, so a test on their fractions would find trends in noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr

from bayes_agglo.curves.paper import progress
from bayes_agglo.estimation.joint.grid import Cells
from bayes_agglo.support.arrays import Array

LEVEL = 0.005  # one-sided, for the best of the shapes below
_SHAPES = (-10.0, -5.0, -2.5, -1.0, 0.5, 3.0)


@dataclass(frozen=True)
class Trend:
    """The t statistic of the steps' mean diameter rank against the best-fitting shape of curve, and its p-value."""

    statistic: float
    p_value: float

    @property
    def rising(self) -> bool:
        return self.p_value < LEVEL and self.statistic > 0

    @property
    def falling(self) -> bool:
        return self.p_value < LEVEL and self.statistic < 0


def _regress(x: Array, y: Array, variance: Array) -> tuple[float, float]:
    """The z statistic of the slope, and the weighted sum of squared residuals."""
    weight = 1 / variance
    x, y = x - np.average(x, weights=weight), y - np.average(y, weights=weight)
    z = weight @ (x * y) / np.sqrt(weight @ x**2)
    return z, weight @ y**2 - z**2


def _statistic(x: Array, y: Array, counting: Array) -> float:
    """With as much variance between steps added as makes the residuals typical (Paule and Mandel)."""

    def excess(between: float) -> float:
        return _regress(x, y, counting + between)[1] - (x.size - 2)

    return _regress(x, y, counting + (brentq(excess, 0, 1) if excess(0) > 0 else 0))[0]


def size_trend(cells: Cells, elapsed: Array) -> Trend:
    """Regress the steps' mean ranks on each shape, allowing for counting noise and for scatter between steps."""
    by_size, n = cells.counts.sum(axis=2), cells.n
    share = by_size.sum(axis=0) / n.sum()
    ranks = np.cumsum(share) - share / 2 - 0.5
    means = by_size @ ranks / n
    within = max((by_size.sum(axis=0) @ ranks**2 - n @ means**2) / max(n.sum() - n.size, 1), 1e-3)
    x = (elapsed - elapsed[0]) / np.ptp(elapsed)
    best = max((_statistic(progress(x, eta), means, within / n) for eta in _SHAPES), key=abs)
    return Trend(float(best), float(stdtr(n.size - 2, -abs(best))))
