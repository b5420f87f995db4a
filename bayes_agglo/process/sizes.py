"""The agglomerate fraction by volume, and d10, d50 and d90, step by step."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_agglo.checks.cautions import joined, split_caution
from bayes_agglo.errors import Names
from bayes_agglo.estimation.joint.grid import cell_quantiles
from bayes_agglo.estimation.study_fit import ExperimentFit
from bayes_agglo.process.arguments import check_question, experiment_numbers
from bayes_agglo.process.membership import DRAWS
from bayes_agglo.process.size_classes import SizeClasses
from bayes_agglo.sampled_model import SampledModel
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.intervals import summarise
from bayes_agglo.support.seeds import DEFAULT_SEED, stream

LEVELS = {"d10": 0.1, "d50": 0.5, "d90": 0.9}


def _experiments(
    result: SampledModel, names: Names, seed: int
) -> Iterator[tuple[int, ExperimentFit, Array, SizeClasses]]:
    """Each experiment's number and fit, with matching draws of its steps' fractions and of its size classes."""
    for index in experiment_numbers(result, names):
        fit = result.fit.experiments[index]
        numbers, components = result.component_draws(index, DRAWS)
        classes = SizeClasses.of(fit, components, stream(seed, "sizes", fit.name))
        yield index, fit, result.step_draws(index)[numbers], classes


def _tail_caution(tail_index: Array) -> str:
    """Volume is a third moment: its mean needs an index above 3, and its variance one above 6."""
    found = summarise(tail_index, 0.95)
    if found["estimate"] > 6:
        return ""
    if found["lower"] > 3:
        return (
            f"heavy tail: at an index of {found['estimate']:.1f}, a few particles sway this, and the interval is rough"
        )
    return f"heavy tail: at an index of {found['estimate']:.1f} a mean volume may not exist, and this may mean nothing"


def _table(fit: ExperimentFit, labels: dict[str, str], draws: Array, prob: float) -> pd.DataFrame:
    return pd.DataFrame({"experiment": fit.name, "time": fit.experiment.times} | labels | summarise(draws, prob))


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
    tables = []
    for index, fit, m, classes in _experiments(result, experiment, seed):
        volumes = np.array([np.sum(pair, axis=-1) for pair in classes.weighted(classes.volume, m)])
        pp, agg = volumes.transpose(1, 2, 0)  # from (step, component, draw) to (component, draw, step)
        for basis, draws, tail in (
            ("number", result.step_draws(index), ""),
            ("volume", agg / (agg + pp), _tail_caution(classes.tail_index)),
        ):
            table = _table(fit, {"basis": basis}, draws, prob)
            tables.append(
                table.assign(tail_index=np.median(classes.tail_index), caution=joined(split_caution(fit), tail))
            )
    return pd.concat(tables, ignore_index=True)


def _quantiles(classes: SizeClasses, masses: Array, fractions: Array) -> Array:
    """The mixture's quantiles by level, draw and step, from masses by draw, component and class."""
    steps = []
    for pp, agg in classes.weighted(masses, fractions):
        mixture = pp + agg
        shares = mixture / mixture.sum(axis=1, keepdims=True)
        steps.append([cell_quantiles(shares, classes.edges, level) for level in LEVELS.values()])
    return np.moveaxis(np.array(steps), 0, -1)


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
        `unit`. `upper` is infinite where the quantile may lie beyond the largest particle seen.

    Examples
    --------
    >>> ba.process.size_quantiles(result, "DV1")
    """
    check_question(result, prob)
    tables, unit = [], result.fit.study.length_unit or ""
    for _, fit, m, classes in _experiments(result, experiment, seed):
        for basis, masses, tail in (
            ("number", classes.number, ""),
            ("volume", classes.volume, _tail_caution(classes.tail_index)),
        ):
            for name, draws in zip(LEVELS, _quantiles(classes, masses, m), strict=True):
                table = _table(fit, {"basis": basis, "quantile": name, "unit": unit}, draws, prob)
                open_ended = np.isclose(table["upper"], classes.edges[-1], atol=0)
                table.loc[open_ended, "upper"] = np.inf
                beyond = np.where(open_ended, "unbounded by the data: it may exceed the largest particle seen", "")
                tables.append(table.assign(caution=[joined(split_caution(fit), tail, one) for one in beyond.tolist()]))
    return pd.concat(tables, ignore_index=True)
