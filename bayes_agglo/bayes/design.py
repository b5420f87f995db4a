"""How a study's experiments are tied together: conditions, pooling and predictors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayes_agglo.errors import InputError, unknown_name
from bayes_agglo.estimation.fit import Fit
from bayes_agglo.study import Study
from bayes_agglo.support.arrays import Array

POOLINGS = ("partial", "complete", "none")
Settings = Mapping[str, float | bool | str]


@dataclass(frozen=True)
class Predictor:
    """A standardised column of the regression: a numeric `setting`, or whether a text one has this `level`."""

    setting: str
    level: str | None
    mean: float
    sd: float

    @property
    def name(self) -> str:
        return self.setting if self.level is None else f"{self.setting}={self.level}"

    def value(self, settings: Settings) -> float:
        raw = settings[self.setting]
        return (float(raw if self.level is None else str(raw) == self.level) - self.mean) / self.sd


def predictors_for(study: Study, setting: str) -> list[Predictor]:
    """The regression's columns for one process setting."""
    lacking = [e.name for e in study if setting not in e.settings]
    if len(lacking) == len(study):
        raise unknown_name("process setting", setting, sorted({key for e in study for key in e.settings}))
    if lacking:
        raise InputError(f"The predictor {setting!r} has no value for {', '.join(lacking)}. Add it to the study file.")
    values = [e.settings[setting] for e in study]
    if len(set(values)) == 1:
        raise InputError(f"The setting {setting!r} is the same in every experiment, so it cannot be a predictor.")
    numeric = [isinstance(value, Real | np.bool_) for value in values]
    if all(numeric):
        columns: dict[str | None, Array] = {None: np.array(values, dtype=float)}
    elif any(numeric):
        raise InputError(f"The setting {setting!r} mixes numbers and text ({values}). Make it one or the other.")
    else:
        columns = {level: np.array(values) == level for level in sorted(set(map(str, values)))[1:]}
    return [Predictor(setting, level, float(c.mean()), float(c.std())) for level, c in columns.items()]


@dataclass(frozen=True, eq=False)
class Design:
    """The structure of the hierarchy.

    Attributes
    ----------
    conditions, condition_of
        The conditions' names, and each experiment's index into them.
    pooled
        Whether each experiment is drawn around its condition. One without a detectable rise of two distinct
        components is not: it would borrow numbers that its data cannot confirm, and lend ones that mean nothing.
    predictors, matrix
        The regression's columns, and their values by experiment.
    reference_size
        The geometric mean of the experiments' median diameters, which makes the size's prior free of units.
    """

    pooling: str
    conditions: tuple[str, ...]
    condition_of: Array
    pooled: Array
    predictors: tuple[Predictor, ...]
    matrix: Array
    reference_size: float

    @classmethod
    def of(cls, fit: Fit, pooling: str, settings: Sequence[str]) -> Design:
        if pooling not in POOLINGS:
            raise unknown_name("pooling", pooling, POOLINGS)
        if settings and pooling == "none":
            raise InputError("Predictors act through the hierarchy, so they need partial or complete pooling.")
        conditions = tuple(dict.fromkeys(e.condition for e in fit.study))
        predictors = tuple(column for setting in settings for column in predictors_for(fit.study, setting))
        return cls(
            pooling,
            conditions,
            np.array([conditions.index(e.condition) for e in fit.study]),
            np.array([pooling != "none" and e.mle.informs_curve for e in fit]),
            predictors,
            np.array([[column.value(e.settings) for column in predictors] for e in fit.study]).reshape(len(fit), -1),
            float(np.exp(np.mean(np.sort(np.log([e.mle.cells.unit for e in fit]))))),
        )

    @property
    def _pooled_counts(self) -> Array:
        return np.bincount(self.condition_of[self.pooled], minlength=len(self.conditions))

    @property
    def has_repeats(self) -> bool:
        """Whether some condition has two pooled experiments, without which no data inform the repeat spread."""
        return bool(self._pooled_counts.max() > 1)

    def prior_notes(self) -> list[str]:
        """Which of the hierarchy's numbers the study is too small to inform."""
        if self.pooling == "none":
            return ["Without pooling, each experiment stands alone; study and condition levels repeat the prior."]
        sizes, notes = self._pooled_counts, []
        if self.pooling == "partial" and not self.has_repeats:
            notes.append("No condition has two usable repeats, so the repeat spread rests on its prior.")
        elif self.pooling == "partial" and (lone := [c for c, n in zip(self.conditions, sizes, strict=True) if n == 1]):
            notes.append(f"Without a repeat of {', '.join(lone)}, the repeat spread there is taken from the others.")
        if np.count_nonzero(sizes) < 2:
            notes.append("With fewer than two usable conditions, the spread between conditions rests on its prior.")
        return notes
