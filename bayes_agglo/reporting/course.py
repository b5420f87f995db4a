"""The course of a run in words: where its curve, or its particles' size, clearly rose, and where it clearly fell."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from bayes_agglo.experiment import Experiment
from bayes_agglo.reporting.analysis import Analysis
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.intervals import summarise
from bayes_agglo.support.seeds import stream
from bayes_agglo.support.text import listed
from bayes_agglo.support.wording import with_interval

_SURE = 0.995  # the posterior probability of a move that is told; high, since the largest of many is picked
_LEAST_MOVE = 0.15  # as a share of the curve's whole range
_CAUTION = 1.6  # a factor on the noise of single steps, among which a peak is picked
_DRAWS = 2000


def turning_points(draws: Array) -> list[int]:
    """The columns of `draws` (draw, time) between which the curve clearly moves: its start, peaks, troughs and end.

    There are none if it never clearly moves. A pause, or a move too small to tell, belongs to the stretch before it.
    """
    median = np.median(draws, axis=0)

    def clear_move(start: int, end: int) -> int:
        change = median[end] - median[start]
        is_sure = np.mean(np.sign(draws[:, end] - draws[:, start]) == np.sign(change)) >= _SURE
        return int(np.sign(change)) if is_sure and abs(change) > _LEAST_MOVE * np.ptp(median) else 0

    turns, direction = [0], 0
    for time in range(1, median.size):
        stretch = median[turns[-1] : time + 1]
        for sign in (-direction,) if direction else (1, -1):
            extreme = turns[-1] + int(np.argmin(sign * stretch))
            if clear_move(extreme, time) == sign:
                turns, direction = [*turns, extreme] if direction else turns, sign
                break
    return [*turns, median.size - 1] if direction else []


def _in_words(rises: Iterable[bool]) -> str:
    """Such as "grew and then shrank"."""
    words = ["grew" if rise else "shrank" for rise in rises]
    words[2:] = [f"{word} again" for word in words[2:]]
    return " and then ".join(filter(None, [", ".join(words[:-1]), *words[-1:]])) or "did not clearly change"


def _mean_diameters(experiment: Experiment) -> Array:
    weight = np.ones(len(experiment)) if experiment.weight is None else experiment.weight
    return np.bincount(experiment.step, weight * experiment.diameter) / np.bincount(experiment.step, weight)


def _lengths(analysis: Analysis, values: Array) -> str:
    text = listed(np.format_float_positional(value, 3, fractional=False, trim="-") for value in values)
    return f"{text}\xa0{analysis.study.length_unit or ''}".strip()


class Course:
    """The `times` and curve `draws` at one experiment's turning points, and whether each stretch between `rises`."""

    def __init__(self, analysis: Analysis, name: str) -> None:
        result, self.analysis, self.found = analysis.result, analysis, analysis.result.fit[name]
        index, window = result.fit.experiments.index(self.found), result.fit.settings.window
        steps = self.found.experiment.times
        times = np.array([window[0], *steps[(window[0] < steps) & (steps < window[1])], window[1]])
        draws = result.curve_draws(index, times)
        if result.design.curves[index].is_monotone:
            turns = [0, -1] if turning_points(draws[:, [0, -1]]) else []
        else:
            turns = turning_points(draws)
        self.times, self.draws = times[turns or [0, -1]], draws[:, turns or [0, -1]]
        self.rises = [after > before for before, after in pairwise(np.median(self.draws, axis=0))] if turns else []

    @property
    def word(self) -> str:
        return _in_words(self.rises)

    def sentence(self) -> str:
        columns = summarise(self.draws, self.analysis.prob)
        values = map(with_interval, columns["estimate"], columns["lower"], columns["upper"])
        start, *later = (
            f"{value} at {self.analysis.time(time)}" for value, time in zip(values, self.times, strict=True)
        )
        if not self.rises:
            return (
                f"In {self.found.name} the agglomerate fraction did not clearly change: it was {start} and {later[0]}."
            )
        verbs = ["rose" if rises else "fell" for rises in self.rises]
        moves = [f"{verbs[0]} from {start} to {later[0]}"]
        moves += [f"{verb} to {place}" for verb, place in zip(verbs[1:], later[1:], strict=True)]
        if len(moves) == 1:
            return f"In {self.found.name} the agglomerate fraction {moves[0]}."
        return (
            f"In {self.found.name} the particles {self.word}. The agglomerate fraction {', then '.join(moves)}. "
            f"At those times the measured mean diameter was {self._diameters()}."
        )

    def _diameters(self) -> str:
        experiment = self.found.experiment
        return _lengths(self.analysis, np.interp(self.times, experiment.times, _mean_diameters(experiment)))


def size_sentence(analysis: Analysis, name: str) -> str | None:
    """On a mean diameter that clearly turns. It needs no model, and holds where the agglomerates themselves change."""
    experiment = analysis.study[name]
    means = _mean_diameters(experiment)
    noise = np.median(np.abs(np.diff(means, 2))) / (ndtri(0.75) * np.sqrt(6))  # a smooth course leaves it alone
    counting = experiment.diameter.std() / np.sqrt(experiment.counts)
    without_outliers = median_filter(means, 3, mode="nearest")
    errors = stream(0, "size course").standard_normal((_DRAWS, means.size))
    turns = turning_points(without_outliers + _CAUTION * np.maximum(noise, counting) * errors)
    if len(turns) < 3:
        return None
    word, times = _in_words(np.diff(means[turns]) > 0), listed(map(analysis.time, experiment.times[turns]))
    sizes = _lengths(analysis, means[turns])
    return f"In {name} the particles {word}: at {times} their measured mean diameter was {sizes}."
