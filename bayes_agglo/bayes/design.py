"""How a study's experiments are tied together: conditions, pooling and predictors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayes_agglo.bayes.odd_repeats import extra_spread
from bayes_agglo.bayes.priors import REPEAT_DF, Priors, default_priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.curves import Curve, PaperCurve
from bayes_agglo.errors import InputError, unknown_name
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.joint.evidence import Evidence
from bayes_agglo.estimation.study_fit import Fit
from bayes_agglo.study import Study
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.text import listed

POOLINGS = ("partial", "complete", "none")
_MOST_NAMED = 6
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
        number = float(raw) if self.level is None else float(str(raw) == self.level)
        return (number - self.mean) / self.sd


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
        _baseline, *other_levels = sorted(set(map(str, values)))
        columns = {level: np.array(values) == level for level in other_levels}
    return [Predictor(setting, level, float(c.mean()), float(c.std())) for level, c in columns.items()]


def curve_fits(fit: Fit, curve: Curve | None) -> list[Kinetics | None]:
    """Each experiment's fit of this `curve`, or else of the one that it chose. None where the data say nothing."""

    def fitted(own: Kinetics) -> Kinetics:
        if curve is None or (type(curve) is type(own.curve)):
            return own
        return Kinetics.fit(own.elapsed, own.steps, own.shifts, own.stretches, curve)

    return [fitted(e.mle.kinetics) if e.mle.informs_curve else None for e in fit]


@dataclass(frozen=True, eq=False)
class Design:
    """The structure of the hierarchy.

    Attributes
    ----------
    conditions, condition_of
        The conditions' names, and each experiment's index into them.
    pooled
        Whether each experiment is drawn around its condition. One whose data do not inform
        its curve is not: it would borrow numbers that its data cannot confirm, and lend ones that mean nothing.
    predictors, matrix
        The regression's columns, and their values by experiment.
    reference_size
        The geometric mean of the experiments' median diameters, which makes the size's prior free of units.
    curves, informed, rejected
        Each experiment's curve, whether its data inform that curve, and whether its steps reject it.
    rising
        Whether the experiment's b is held above its a. It is where all repeats of its condition clearly end above
        their start, unless b has a stated prior.
    extra_spread
        By condition and quantity: a standard deviation added between repeats that disagree. See `odd_repeats`.
    repeat_df
        The degrees of freedom of a repeat's Student deviation from its condition. Infinite for a normal one.
    """

    pooling: str
    conditions: tuple[str, ...]
    condition_of: Array
    pooled: Array
    predictors: tuple[Predictor, ...]
    matrix: Array
    reference_size: float
    curves: tuple[Curve, ...]
    informed: Array
    rejected: Array
    rising: Array
    extra_spread: Array
    repeat_df: float

    @classmethod
    def of(
        cls, fit: Fit, pooling: str, settings: Sequence[str], priors: Priors, kinetics: Sequence[Kinetics | None]
    ) -> Design:
        """`kinetics` holds each experiment's fit of the curve to use, as `curve_fits` gives them."""
        if pooling not in POOLINGS:
            raise unknown_name("pooling", pooling, POOLINGS)
        if settings and pooling == "none":
            raise InputError("Predictors act through the hierarchy, so they need partial or complete pooling.")
        conditions = tuple(dict.fromkeys(e.condition for e in fit.study))
        predictors = tuple(column for setting in settings for column in predictors_for(fit.study, setting))
        informed = np.array([found is not None for found in kinetics])
        may_fall = {e.condition for e, found in zip(fit.study, kinetics, strict=True) if found and found.direction < 1}
        rising = [
            e.condition not in may_fall and not priors.stated_for("b", "value", e.condition, e.name) for e in fit.study
        ]
        repeats: dict[str, list[tuple[Kinetics, Evidence, bool]]] = {condition: [] for condition in conditions}
        for e, found, rises in zip(fit, kinetics, rising, strict=True):
            if found and pooling == "partial":
                repeats[e.experiment.condition].append((found, e.mle.evidence, rises))
        # Who narrows the prior of the repeats' spread asks for more pooling, and gets it.
        may_widen = priors.column("repeat_spread") >= default_priors().column("repeat_spread")
        may_widen &= [not priors.stated_for(quantity, "repeat_spread") for quantity in QUANTITIES]
        spreads = np.array([extra_spread(runs) for runs in repeats.values()])  # (condition, quantity)
        matrix = np.array([[column.value(e.settings) for column in predictors] for e in fit.study])
        # Sorted, so that the rounding of their mean does not depend on the experiments' order.
        log_medians = np.sort(np.log([e.mle.cells.unit for e in fit]))
        return cls(
            pooling=pooling,
            conditions=conditions,
            condition_of=np.array([conditions.index(e.condition) for e in fit.study]),
            pooled=informed & (pooling != "none"),
            predictors=predictors,
            matrix=matrix.reshape(len(fit), -1),
            reference_size=float(np.exp(np.mean(log_medians))),
            curves=tuple(found.curve if found else PaperCurve() for found in kinetics),
            informed=informed,
            rejected=np.array([bool(found and found.rejected) for found in kinetics]),
            rising=np.array(rising),
            extra_spread=np.where(may_widen, spreads, 0.0),
            repeat_df=float(REPEAT_DF),
        )

    def curve_groups(self) -> list[tuple[Curve, Array]]:
        """One curve of each kind in use, with the numbers of the experiments that follow that kind."""
        names = np.array([curve.name for curve in self.curves])
        groups = (np.flatnonzero(names == name) for name in np.unique(names))
        return [(self.curves[members[0]], members) for members in groups]

    def lacks(self, parameter: str) -> Array:
        """Whether each experiment's curve lacks this parameter."""
        return np.array([parameter == "lambda" and not curve.has_lambda for curve in self.curves])

    def curve_notes(self, fit: Fit) -> list[str]:
        """Which curve each experiment has, with the priors of the curve's own parameters."""
        names = np.array([e.name for e in fit])
        notes = []
        for curve, members in self.curve_groups():
            who = "every experiment" if members.size == names.size else listed(names[members], _MOST_NAMED)
            priors = [
                f"{name} ~ Normal({np.mean(mean):g}, {np.mean(sd):g})" for name, (mean, sd) in curve.parameters.items()
            ]
            with_priors = f", with {listed(priors)}" if priors else ""
            notes.append(f"Curve of {who}: {curve.name}{with_priors}.")
        if not self.rising.all():
            notes.append(
                f"b need not exceed a in {listed(names[~self.rising], _MOST_NAMED)}, so its scale there is logit b."
            )
        return notes

    @property
    def _pooled_counts(self) -> Array:
        return np.bincount(self.condition_of[self.pooled], minlength=len(self.conditions))

    @property
    def has_repeats(self) -> bool:
        """Whether some condition has two pooled experiments, without which no data inform the repeat spread."""
        return bool(self._pooled_counts.max() > 1)

    def prior_notes(self) -> list[str]:
        """Which of the hierarchy's numbers the study is too small to inform, and where it was widened."""
        if self.pooling == "none":
            return ["Without pooling, each experiment stands alone; study and condition levels repeat the prior."]
        sizes = self._pooled_counts
        lone = [condition for condition, size in zip(self.conditions, sizes, strict=True) if size == 1]
        notes = []
        if self.pooling == "partial" and not self.has_repeats:
            notes.append("No condition has two usable repeats, so the repeat spread rests on its prior.")
        elif self.pooling == "partial" and lone:
            notes.append(f"Without a repeat of {', '.join(lone)}, the repeat spread there is taken from the others.")
        for condition, spreads in zip(self.conditions, self.extra_spread, strict=True):
            if extra := [f"{spread:.2g} in {name}" for name, spread in zip(QUANTITIES, spreads, strict=True) if spread]:
                notes.append(f"The repeats of {condition} disagree, so they get an extra spread of {listed(extra)}.")
        if np.count_nonzero(sizes) < 2:
            notes.append("With fewer than two usable conditions, the spread between conditions rests on its prior.")
        return notes
