"""The agglomerates' size, step by step."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_agglo.checks.cautions import joined, split_caution
from bayes_agglo.errors import Names
from bayes_agglo.process.arguments import check_question, experiment_numbers
from bayes_agglo.sampled_model import SampledModel
from bayes_agglo.support.intervals import KINDS, interval_columns, summarise

_FEWEST = 20  # agglomerates in a step, below which their size is carried over from its neighbours


def _sizes(result: SampledModel, index: int, prob: float) -> pd.DataFrame:
    fit = result.fit.experiments[index]
    drift, is_sparse = fit.mle.drift, fit.mle.cells.n * fit.mle.fractions < _FEWEST
    if drift is None:
        columns = summarise(result.draws("size_agg")[:, index], prob)
    else:
        reach = ndtri((1 + prob) / 2) * drift.log_size_sd
        estimate, lower, upper = fit.mle.cells.unit * np.exp(drift.log_size + np.outer([0, -1, 1], reach))
        columns = interval_columns(estimate, lower, upper, prob, KINDS["eti"])
    cautions = [
        joined(split_caution(fit), drift is not None and sparse and "extrapolation: this step has few agglomerates")
        for sparse in is_sparse.tolist()
    ]
    labels = {"experiment": fit.name, "time": fit.experiment.times, "drifts": drift is not None}
    return pd.DataFrame(labels | {"unit": result.fit.study.length_unit or ""} | columns | {"caution": cautions})


def agglomerate_sizes(result: SampledModel, experiment: Names = None, *, prob: float = 0.95) -> pd.DataFrame:
    """The agglomerates' geometric mean diameter at each step.

    Parameters
    ----------
    result
        A sampled model.
    experiment
        One name or several. The default is all.
    prob
        The probability of the intervals.

    Returns
    -------
    DataFrame
        A row for each `experiment` and `time`, in the study's length `unit`. `drifts` says whether the data show the
        agglomerates to change. If so, the interval is from the normal approximation to the density ratio's posterior.
        If not, every row of the experiment holds the posterior of ``size_agg``.

    Examples
    --------
    >>> ba.process.agglomerate_sizes(result, "DV1")
    """
    check_question(result, prob)
    numbers = experiment_numbers(result, experiment)
    return pd.concat([_sizes(result, index, prob) for index in numbers], ignore_index=True)
