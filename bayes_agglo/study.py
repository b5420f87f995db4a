"""Study and Experiment: the particles as they pass from reading to fitting."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_agglo.errors import Caveat, InputError, Names, chosen, unknown_name
from bayes_agglo.support.display import Displayed


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """One run: a row per particle, held sorted by time, diameter and aspect ratio so that row order never matters.

    Attributes
    ----------
    name, condition
        Repeats share a condition.
    time
        The time of each particle's step, in the study's time unit.
    diameter
        Area-equivalent diameter, in the study's length unit.
    aspect_ratio
        Minimum over maximum Feret diameter, in (0, 1].
    weight
        One over each particle's probability of being recorded (Miles-Lantuéjoul weights), or None if all are equal.
    min_diameter, max_diameter
        Detection limits, if any: no particle outside them could be recorded.
    settings
        Process settings, such as ``{"dissipation_w_kg": 0.3, "ultrasound": True}``.
    """

    name: str
    condition: str
    time: NDArray[np.float64]
    diameter: NDArray[np.float64]
    aspect_ratio: NDArray[np.float64]
    weight: NDArray[np.float64] | None = None
    min_diameter: float | None = None
    max_diameter: float | None = None
    settings: Mapping[str, float | bool | str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = ["time", "diameter", "aspect_ratio"] + ([] if self.weight is None else ["weight"])
        columns = {name: np.asarray(getattr(self, name), dtype=float) for name in names}
        self._check(columns)
        order = np.lexsort(list(columns.values())[::-1])
        for name, values in columns.items():
            object.__setattr__(self, name, values[order])

    def _check(self, columns: dict[str, NDArray[np.float64]]) -> None:
        where = f"Experiment {self.name!r}"
        diameter, ratio = columns["diameter"], columns["aspect_ratio"]
        if diameter.ndim != 1 or diameter.size == 0 or any(v.shape != diameter.shape for v in columns.values()):
            raise InputError(f"{where}: {', '.join(columns)} must be one-dimensional, not empty and equally long.")
        for name, values in columns.items():
            if not np.isfinite(values).all() or (name != "time" and values.min() <= 0):
                need = "finite" if name == "time" else "finite and above 0"
                raise InputError(f"{where}: every {name} must be {need}. read_study counts and reports such rows.")
        if ratio.max() > 1:
            raise InputError(f"{where}: aspect ratios reach {ratio.max():g}. Give minimum over maximum Feret diameter.")
        low, high = self.min_diameter or 0.0, self.max_diameter or np.inf
        if diameter.min() < low or diameter.max() > high:
            raise InputError(
                f"{where}: diameters run from {diameter.min():g} to {diameter.max():g}, outside the detection limits "
                f"{low:g} to {high:g}. Correct the limits, or remove those particles."
            )

    def __len__(self) -> int:
        return self.diameter.size

    @cached_property
    def times(self) -> NDArray[np.float64]:
        """The distinct step times, ascending."""
        return np.unique(self.time)

    @cached_property
    def step(self) -> NDArray[np.intp]:
        """Each particle's index into `times`."""
        return np.searchsorted(self.times, self.time)

    @cached_property
    def counts(self) -> NDArray[np.intp]:
        """The number of particles at each step."""
        return np.bincount(self.step)

    def __repr__(self) -> str:
        return f"Experiment({self.name!r}, {self.condition!r}, {self.times.size} steps, {len(self):,} particles)"


@dataclass(frozen=True, eq=False, repr=False)
class Study(Displayed):
    """Experiments in common units. ``study["DV1"]`` gives one; iterating gives all.

    Attributes
    ----------
    experiments
        The runs, with distinct names.
    length_unit, time_unit
        Labels such as ``"µm"`` and ``"s"``, or None where the input did not say.
    simulated
        Whether the particles are simulated. Every output then says so.
    notes
        How the input was understood: columns used, conversions, grouping of times.
    warnings
        What was wrong with the input, such as unusable rows or crowded frames. They reach the report.
    """

    experiments: tuple[Experiment, ...]
    length_unit: str | None = None
    time_unit: str | None = None
    simulated: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[Caveat, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "experiments", tuple(self.experiments))
        names = [experiment.name for experiment in self]
        if not names or len(set(names)) < len(names):
            raise InputError(f"A study needs at least one experiment, and distinct names. Got: {names}.")

    def __iter__(self) -> Iterator[Experiment]:
        return iter(self.experiments)

    def __len__(self) -> int:
        return len(self.experiments)

    def __getitem__(self, name: str) -> Experiment:
        for experiment in self:
            if experiment.name == name:
                return experiment
        raise unknown_name("experiment", name, (experiment.name for experiment in self))

    def __contains__(self, name: object) -> bool:
        return any(name in (e, e.name) for e in self)

    def select(self, experiments: Names) -> Study:
        """The study of only these experiments, by name."""
        names = chosen("experiment", experiments, [e.name for e in self])
        warnings = tuple(caveat for caveat in self.warnings if caveat.experiment in (None, *names))
        return replace(self, experiments=tuple(self[name] for name in names), warnings=warnings)

    def to_frame(self, *, bare: bool = False) -> pd.DataFrame:
        """A row per particle: experiment, condition, time, diameter, aspect_ratio, and weight if any has one.

        Unless `bare`, further columns hold units, detection limits, settings and the label of simulated data, so that
        `read_study` gives them back after you have filtered the rows.
        """
        if not bare:
            from bayes_agglo.io.writing import with_study_columns

            return with_study_columns(self.to_frame(bare=True), self)
        columns = ["time", "diameter", "aspect_ratio"]
        weighted = any(e.weight is not None for e in self)
        return pd.concat(
            [
                pd.DataFrame(
                    {"experiment": e.name, "condition": e.condition}
                    | {name: getattr(e, name) for name in columns}
                    | ({"weight": 1.0 if e.weight is None else e.weight} if weighted else {})
                )
                for e in self
            ],
            ignore_index=True,
        )

    def overview(self) -> pd.DataFrame:
        """A row per experiment: its steps, particle count and median descriptors."""
        return pd.DataFrame(
            {
                "experiment": e.name,
                "condition": e.condition,
                "steps": e.times.size,
                "first_time": e.times[0],
                "last_time": e.times[-1],
                "particles": len(e),
                "median_diameter": np.median(e.diameter),
                "median_aspect_ratio": np.median(e.aspect_ratio),
            }
            for e in self
        )

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        units = f"lengths in {self.length_unit or 'an unstated unit'}, times in {self.time_unit or 'an unstated unit'}"
        title = f"{'Simulated study' if self.simulated else 'Study'} ({units})"
        return title, self.overview(), [*self.notes, *map(str, self.warnings)]
