"""Prior and posterior predictive checks of the paper's validation statistics.

Measured and replicated statistics alike are computed from counts in cells, so that they can be compared exactly.
"""

import numpy as np
import pandas as pd

from bayes_agglo.checks.validation import LEVELS, statistic_labels
from bayes_agglo.curves.base import inside_unit
from bayes_agglo.estimation.study_fit import ExperimentFit
from bayes_agglo.storage.earlier.mle import earlier_mle
from bayes_agglo.storage.earlier.populations import Cells, cell_quantiles
from bayes_agglo.storage.earlier.steps import scattered
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.intervals import predicted


def new_fractions(on_curve: Array, scatter: Array, rng: np.random.Generator) -> Array:
    """New steps' fractions around curves of the shape (draw, step), each with its draw's `scatter`."""
    return scattered(inside_unit(on_curve), scatter[:, None] * rng.normal(size=on_curve.shape))


def _statistics(counts: Array, cells: Cells) -> Array:
    """The validation statistics, on a new last axis, of counts by step, diameter cell and aspect-ratio cell."""
    shares = counts / counts.sum(axis=(1, 2), keepdims=True)
    columns, means, sds = [], [], []
    descriptors = (cells.diameter_moments, cells.unit, 2), (cells.ratio_moments, 1.0, 1)
    for edges, (moments, unit, other_axis) in zip(cells.edges, descriptors, strict=True):
        marginal = shares.sum(axis=other_axis)  # (step, cell of this descriptor)
        mean = marginal @ moments[0]
        sd = np.sqrt(np.maximum(marginal @ moments[1] - mean**2, 1e-12))
        quantiles = [cell_quantiles(marginal, edges, level) for level in LEVELS]
        columns += [unit * value for value in (mean, sd, *quantiles)]
        means.append(mean)
        sds.append(sd)
    mean_product = shares @ cells.ratio_moments[0] @ cells.diameter_moments[0]
    covariance = mean_product - means[0] * means[1]
    return np.column_stack([*columns, covariance / (sds[0] * sds[1])])


def predictive_table(
    fit: ExperimentFit, fractions: Array, components: Array, prob: float, rng: np.random.Generator
) -> pd.DataFrame:
    """An experiment's rows, from matching draws of its steps' `fractions` and of its `components`."""
    cells = earlier_mle(fit).cells
    n = np.maximum(np.rint(cells.n), 1).astype(int)
    drift = earlier_mle(fit).drift
    populations = ((pp, agg if drift is None else drift.agglomerates_by_step(agg)) for pp, agg in components)
    replicated = np.array(
        [
            _statistics(rng.multinomial(n, pp + m[:, None] * (agg - pp)).reshape(cells.counts.shape), cells).ravel()
            for m, (pp, agg) in zip(fractions, populations, strict=True)
        ]
    )
    measured = _statistics(cells.counts, cells).ravel()
    return pd.DataFrame(statistic_labels(fit.experiment) | {"measured": measured} | predicted(replicated, prob))
