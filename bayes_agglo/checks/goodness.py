"""Tests of the model's three assumptions: the families, components constant in time, and the curve."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, xlogy

from bayes_agglo.estimation.joint.grid import Cells, sum_runs
from bayes_agglo.estimation.joint.joint_fit import JointFit, cell_probabilities, step_fractions
from bayes_agglo.support.arrays import Array

LEVEL = 0.001


class Misfit(NamedTuple):
    """A test's p-value, and the size of what it found."""

    p_value: float
    size: float


def _coarse(array: Array, cells: Cells, shape: tuple[int, int, int]) -> Array:
    """`array` by step and cell, summed over about `shape` groups that each hold a like share of the particles."""
    for axis, count in enumerate(shape):
        mass = cells.counts.sum(axis=tuple({0, 1, 2} - {axis}))
        array = sum_runs(array, mass, count, axis)
    return array


def family_misfit(mle: JointFit) -> Misfit:
    """The deviance of the best families, uncorrected. Its size is the excess over chance, per particle."""
    cells = mle.cells
    pp, agg = cell_probabilities(mle.pp, cells), cell_probabilities(mle.agg, cells)
    mixture = pp + step_fractions(cells.flat, pp, agg)[:, None] * (agg - pp)
    side = int(np.clip(np.sqrt(cells.n.sum() / 40), 3, 16))
    observed, expected = (
        _coarse(array.reshape(cells.counts.shape), cells, (2, side, side // 2 + 1))
        for array in (cells.counts, cells.n[:, None] * mixture)
    )
    deviance = 2 * xlogy(observed, observed / expected).sum()
    df = observed.size - 2  # no credit for fitted parameters, which coarse cells only partly use up
    return Misfit(float(chdtrc(df, deviance)), float((deviance - df) / cells.n.sum()))


def drift(cells: Cells) -> Misfit:
    """Whether more than two fixed components are needed, whatever their families.

    Mixtures of two fixed components lie on a line, so a correspondence analysis of time against cell has one axis.
    The statistic is Pearson's, less that axis. Its size is its excess over chance, as a share of that axis.
    """
    side = int(np.clip(np.sqrt(cells.n.sum() / 200), 2, 8))
    table = _coarse(cells.counts, cells, (max(side, 3), side, 2))
    table = table.reshape(len(table), -1)
    table = table[:, table.sum(axis=0) >= 2 * len(table)]
    df = (table.shape[0] - 2) * (table.shape[1] - 2)
    if min(table.shape) < 3 or not table.sum(axis=1).all():
        return Misfit(np.nan, np.nan)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    first, *rest = np.linalg.svd((table - expected) / np.sqrt(expected), compute_uv=False) ** 2
    return Misfit(float(chdtrc(df, sum(rest))), float((sum(rest) - df) / max(first, 1)))


def curve_misfit(mle: JointFit) -> Misfit:
    """Whether neighbouring steps leave the curve together. The size is the residuals' lag-1 autocorrelation."""
    residuals = mle.kinetics.residuals
    correlation = residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-12)
    # Fitting three parameters takes about 3/T from the correlation.
    return Misfit(float(ndtr(-(correlation + 3 / residuals.size) * np.sqrt(residuals.size))), float(correlation))
