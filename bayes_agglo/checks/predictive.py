"""Prior and posterior predictive checks of the paper's validation statistics.

Measured and replicated statistics alike are computed from counts in cells, so that they can be compared exactly.
"""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.posterior import Posterior, curve_draws, joined_chains, new_fractions
from bayes_agglo.checks.validation import LEVELS, statistic_labels
from bayes_agglo.estimation.joint.grid import Cells, cell_quantiles
from bayes_agglo.estimation.study_fit import ExperimentFit, Fit
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.intervals import predicted
from bayes_agglo.support.seeds import stream

_DRAWS = 200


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


def _check(
    fit: ExperimentFit, fractions: Array, components: Array, prob: float, rng: np.random.Generator
) -> pd.DataFrame:
    cells = fit.mle.cells
    n = np.maximum(np.rint(cells.n), 1).astype(int)
    drift = fit.mle.drift
    populations = ((pp, agg if drift is None else drift.agglomerates_by_step(agg)) for pp, agg in components)
    replicated = np.array(
        [
            _statistics(rng.multinomial(n, pp + m[:, None] * (agg - pp)).reshape(cells.counts.shape), cells).ravel()
            for m, (pp, agg) in zip(fractions, populations, strict=True)
        ]
    )
    measured = _statistics(cells.counts, cells).ravel()
    return pd.DataFrame(statistic_labels(fit.experiment) | {"measured": measured} | predicted(replicated, prob))


def posterior_predictive(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Each replicate has fresh step scatter, so the check covers the curve as well as the components."""
    design, tables = posterior.design, []
    for index, fit in enumerate(posterior.fit):
        rng = stream(posterior.sampler.seed, "predictive", fit.name)
        numbers, components = posterior.component_draws(index, _DRAWS)
        on_curve = curve_draws(posterior.groups["posterior"], posterior.fit, design, index, fit.mle.kinetics.elapsed)
        fractions = new_fractions(on_curve[numbers], posterior.draws("scatter")[numbers, index], rng)
        if fit.mle.trend.falling and not design.informed[index]:  # in stored format 1 a falling run has no curve
            fractions = posterior.step_draws(index)[numbers]
        tables.append(_check(fit, fractions, components, prob, rng))
    return pd.concat(tables, ignore_index=True)


def prior_predictive(
    study_fit: Fit, design: Design, prior: xr.Dataset, prob: float, seed: int, most: int | None = None
) -> pd.DataFrame:
    """For the first `most` experiments, or all. The curve and the scatter come from the draws of the `prior`.

    The components, which have no proper prior, are as fitted.
    """
    prior, tables = prior.isel(draw=slice(_DRAWS)), []
    for index, fit in enumerate(study_fit.experiments[:most]):
        rng = stream(seed, "prior predictive", fit.name)
        on_curve = curve_draws(prior, study_fit, design, index, fit.mle.kinetics.elapsed)
        fractions = new_fractions(on_curve, joined_chains(prior, "scatter")[:, index], rng)
        tables.append(_check(fit, fractions, np.array([fit.mle.evidence.components] * _DRAWS), prob, rng))
    return pd.concat(tables, ignore_index=True)
