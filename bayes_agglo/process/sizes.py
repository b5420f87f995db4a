"""The agglomerate fraction by volume, and d10, d50 and d90, step by step."""

from functools import singledispatch
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from bayes_agglo.checks.cautions import joined, split_caution
from bayes_agglo.errors import Caveat, Names
from bayes_agglo.estimation.study_fit import ExperimentFit
from bayes_agglo.experiment import Experiment
from bayes_agglo.process.arguments import check_question, experiment_numbers
from bayes_agglo.process.size_bins import SizeBins
from bayes_agglo.sampled_model import SampledModel
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.intervals import summarise
from bayes_agglo.support.seeds import DEFAULT_SEED, stream
from bayes_agglo.support.text import time_text

QUANTILES = tuple(product(("number", "volume"), ("d10", "d50", "d90")))  # each as its basis and its name
_LEVELS = np.array([0.1, 0.5, 0.9])
_NOTABLE = 1.05  # the factor by which a measured quantile must lie beyond all replicates to disagree with them
_WARNING_LEVEL = 0.001  # for each quantile, of the test that no more steps disagree than chance explains


def tail_caution(tail_index: Array) -> str:
    """Volume is a third moment: its mean needs an index above 3, and its variance one above 6."""
    found = summarise(tail_index, 0.95)
    if found["estimate"] > 6:
        return ""
    if found["lower"] > 3:
        return (
            f"heavy tail: at an index of {found['estimate']:.1f}, a few particles sway this, and the interval is rough"
        )
    return f"heavy tail: at an index of {found['estimate']:.1f} a mean volume may not exist, and this may mean nothing"


def step_table(fit: ExperimentFit, labels: dict[str, str], draws: Array, prob: float) -> pd.DataFrame:
    return pd.DataFrame({"experiment": fit.name, "time": fit.experiment.times} | labels | summarise(draws, prob))


@singledispatch
def volume_table(result: SampledModel, index: int, prob: float, seed: int) -> pd.DataFrame:
    """The rows of `volume_fractions` for experiment number `index`."""
    fit = result.fit.experiments[index]
    bins = SizeBins.of(result, index, stream(seed, "sizes", fit.name))
    by_volume = [(agg * bins.cubes).sum(axis=1) / ((pp + agg) * bins.cubes).sum(axis=1) for pp, agg in bins.steps()]
    tables = [
        step_table(fit, {"basis": basis}, draws, prob).assign(
            tail_index=np.median(bins.tail_index), caution=joined(split_caution(fit), tail)
        )
        for basis, draws, tail in (
            ("number", result.step_draws(index), ""),
            ("volume", np.column_stack(by_volume), tail_caution(bins.tail_index)),
        )
    ]
    return pd.concat(tables, ignore_index=True)


def volume_fractions(
    result: SampledModel, experiment: Names = None, *, prob: float = 0.95, seed: int = DEFAULT_SEED
) -> pd.DataFrame:
    """Each step's agglomerate fraction by volume, beside that by number.

    A particle's volume is that of the sphere with its area-equivalent diameter, pores included. Both fractions are
    among the particles that could be recorded.

    Parameters
    ----------
    result
        A sampled model.
    experiment
        One name or several. The default is all.
    prob
        The probability of the equal-tailed credible intervals.
    seed
        Of the draws that carry the sampling error of the largest particles.

    Returns
    -------
    DataFrame
        A row for each `experiment`, `basis` (``number`` or ``volume``) and `time`. `tail_index` is α in
        P(D > d) ∝ d^−α among the experiment's largest particles. Up to 3, a mean volume does not exist.

    Examples
    --------
    >>> ba.process.volume_fractions(result, "DV1")
    """
    check_question(result, prob)
    numbers = experiment_numbers(result, experiment)
    return pd.concat([volume_table(result, index, prob, seed) for index in numbers], ignore_index=True)


def measured_quantiles(experiment: Experiment) -> Array:
    """By entry of `QUANTILES` and step: the least diameter up to which the step's particles reach that share."""
    weight = np.ones(len(experiment)) if experiment.weight is None else experiment.weight
    steps = np.hsplit(np.array([experiment.diameter, weight]), np.cumsum(experiment.counts)[:-1])
    found = [[np.quantile(d, _LEVELS, weights=w * d**k, method="inverted_cdf") for k in (0, 3)] for d, w in steps]
    return np.reshape(found, (len(steps), -1)).T


def _fitted(bins: SizeBins) -> Array:
    """The mixtures' quantiles, by entry of `QUANTILES`, draw and step."""
    return np.stack([np.concatenate(bins.quantiles(pp + agg, _LEVELS)) for pp, agg in bins.steps()], axis=-1)


def _disagreeing(bins: SizeBins, rng: np.random.Generator) -> Array:
    """By entry of `QUANTILES` and step: whether the measured quantile lies notably beyond those of all replicates.

    Each draw gives a replicate with as many particles as the step has. Both are read from their counts in the bins.
    """
    steps = []
    for (pp, agg), counts in zip(bins.steps(), bins.counts, strict=True):
        recorded = (pp + agg) / bins.weight
        replicates = rng.multinomial(counts.sum(), recorded / recorded.sum(axis=1, keepdims=True))
        replicated, measured = (np.concatenate(bins.quantiles(n * bins.weight, _LEVELS)) for n in (replicates, counts))
        steps.append((measured > _NOTABLE * replicated).all(axis=1) | (_NOTABLE * measured < replicated).all(axis=1))
    return np.column_stack(steps)


@singledispatch
def quantile_table(result: SampledModel, index: int, prob: float, seed: int) -> pd.DataFrame:
    """The rows of `size_quantiles` for experiment number `index`."""
    fit = result.fit.experiments[index]
    experiment, rng = fit.experiment, stream(seed, "sizes", fit.name)
    bins, tables = SizeBins.of(result, index, rng), []
    largest = np.maximum.reduceat(experiment.diameter, np.cumsum(experiment.counts) - experiment.counts)
    by_quantile = QUANTILES, _fitted(bins), measured_quantiles(experiment), _disagreeing(bins, rng) & fit.mle.identified
    for (basis, name), draws, measured, disagrees in zip(*by_quantile, strict=True):
        table = step_table(
            fit, {"basis": basis, "quantile": name, "unit": result.fit.study.length_unit or ""}, draws, prob
        )
        open_ended = np.isclose(table["upper"], bins.edges[-1], atol=0)
        table.loc[open_ended, "upper"] = np.inf
        always = split_caution(fit), basis == "volume" and tail_caution(bins.tail_index)
        by_step = {
            "disagrees with the measured: by more than the step's sampling noise": disagrees,
            "extrapolation: above the step's largest particle": table["estimate"].to_numpy() > _NOTABLE * largest,
            "unbounded by the data: it may exceed the largest particle seen": open_ended,
        }
        cautions = [joined(*always, *(text for text, holds in by_step.items() if holds[t])) for t in table.index]
        tables.append(table.assign(measured=measured, caution=cautions))
    return pd.concat(tables, ignore_index=True)


def size_quantiles(
    result: SampledModel, experiment: Names = None, *, prob: float = 0.95, seed: int = DEFAULT_SEED
) -> pd.DataFrame:
    """The diameters d10, d50 and d90 of each step's mixture, by number and by volume.

    They describe the population of particles that could be recorded, as the model sees it, not the step's sample.

    Parameters
    ----------
    result, experiment, prob, seed
        As in `volume_fractions`.

    Returns
    -------
    DataFrame
        A row for each `experiment`, `basis` (``number`` or ``volume``), `quantile` and `time`, in the study's length
        `unit`. `upper` is infinite where the quantile may lie beyond the largest particle seen. `measured` is the
        quantile of the step's own particles, and a `caution` says where the two differ by more than sampling noise.

    Examples
    --------
    >>> ba.process.size_quantiles(result, "DV1")
    """
    check_question(result, prob)
    numbers = experiment_numbers(result, experiment)
    return pd.concat([quantile_table(result, index, prob, seed) for index in numbers], ignore_index=True)


def _size_warning(result: SampledModel, index: int) -> Caveat | None:
    """A step falls outside R replicates with the probability 2/(R + 1), so the steps that do are at most Binomial."""
    fit = result.fit.experiments[index]
    rng = stream(DEFAULT_SEED, "sizes", fit.name)
    bins = SizeBins.of(result, index, rng)
    disagrees, (replicates, steps) = _disagreeing(bins, rng), bins.fractions.shape
    counts = disagrees.sum(axis=1)
    if bdtrc(counts.max() - 1, steps, 2 / (replicates + 1)) >= _WARNING_LEVEL:
        return None
    worst = counts.argmax()
    fitted, measured = np.median(_fitted(bins)[worst], axis=0), measured_quantiles(fit.experiment)[worst]
    step = np.argmax(disagrees[worst] * np.abs(np.log(fitted / measured)))
    (basis, name), study = QUANTILES[worst], result.fit.study
    time = f"{time_text(fit.experiment.times[step])} {study.time_unit or ''}".strip()
    size = f"{fitted[step]:,.4g} {study.length_unit or ''}".strip()
    return Caveat(
        "sizes_disagree",
        fit.name,
        f"The fitted {name} by {basis} differs from the measured by more than sampling noise at {counts[worst]} of "
        f"{steps} steps: at time {time} it is {size}, and {measured[step]:,.4g} was measured. Two populations do not "
        "describe these sizes. Quote the column `measured` of size_quantiles(), and distrust fractions by volume.",
    )


def size_warnings(result: SampledModel) -> list[Caveat]:
    """``sizes_disagree`` for each experiment in which a fitted quantile misses more steps than chance explains."""
    found = (_size_warning(result, index) for index, fit in enumerate(result.fit) if fit.mle.identified)
    return [caveat for caveat in found if caveat]
