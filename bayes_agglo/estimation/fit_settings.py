"""The options of a fit, and the particles in the form that the estimators take them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from bayes_agglo.distributions.copula import CopulaForm, copula_forms
from bayes_agglo.distributions.marginal import family_named
from bayes_agglo.errors import InputError, unknown_name
from bayes_agglo.experiment import Experiment, Feed
from bayes_agglo.study import Study
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.text import time_span

STOPPING_RULES = ("published", "strict")
MIN_STEPS = 4  # the curve has three parameters, and the scatter around it needs one more
MIN_PARTICLES = 100
MAX_WINDOWS = 12  # the longest run, in lengths of the window; further out the curve's exponential overflows


@dataclass(frozen=True)
class FitSettings:
    """The arguments of `bayes_agglo.fit` that shape its result, with every default resolved."""

    seed: int
    families: tuple[str, ...]
    copulas: tuple[str, ...]
    stopping: str
    window: tuple[float, float]
    bootstrap: int
    restarts: int = 1

    def __post_init__(self) -> None:
        if self.stopping not in STOPPING_RULES:
            raise unknown_name("stopping rule", self.stopping, STOPPING_RULES)
        if not self.families or not self.copula_forms:
            raise InputError("Name at least one marginal family and one copula family.")
        for name in self.families:
            family_named(name)
        if self.bootstrap != 0 and self.bootstrap < 20:
            raise InputError(f"A bootstrap needs at least 20 replicates, not {self.bootstrap}. 200 is a good number.")
        if isinstance(self.restarts, bool) or not isinstance(self.restarts, Integral) or self.restarts < 1:
            raise InputError(f"restarts counts the runs of the paper's procedure, from 1 up. Got {self.restarts!r}.")

    @property
    def copula_forms(self) -> list[CopulaForm]:
        return copula_forms(self.copulas)

    def elapsed(self, times: Array) -> Array:
        """The elapsed share of the window."""
        start, end = self.window
        return (np.asarray(times, dtype=float) - start) / (end - start)


@dataclass(frozen=True, eq=False)
class Particles:
    """One experiment without units.

    Diameters are in multiples of `unit`, their median. They and the times are cut to single precision, which removes
    the last-digit differences that a change of unit leaves, so the fit takes the same path in every unit.
    Weights are scaled within each step so that they add up to its effective number of particles.

    `further` holds the further descriptors as (particle, descriptor), and `population` the labels as in `Experiment`.
    `feed_descriptors` is the feed sample in the form of `descriptors`, and has no rows without one.
    """

    diameter: Array
    aspect_ratio: Array
    weight: Array
    step: Array
    further: Array
    population: Array
    elapsed: Array
    limits: tuple[float, float]
    unit: float
    feed_descriptors: Array
    feed_weight: Array

    @classmethod
    def of(cls, experiment: Experiment, settings: FitSettings) -> Particles:
        unit = float(np.median(experiment.diameter))
        feed = experiment.feed
        limits = np.array([experiment.min_diameter or -np.inf, experiment.max_diameter or np.inf])
        low, high = _single(limits / unit)

        def descriptors(sample: Experiment | Feed) -> Array:
            further = (sample.descriptors[name] for name in sorted(experiment.descriptors))
            return np.column_stack([_single(sample.diameter / unit), _single(sample.aspect_ratio), *further])

        values = descriptors(experiment)
        return cls(
            diameter=values[:, 0].copy(),
            aspect_ratio=values[:, 1].copy(),
            weight=_effective_weights(experiment, experiment.step),
            step=experiment.step,
            further=values[:, 2:],
            population=np.full(len(experiment), np.nan) if experiment.population is None else experiment.population,
            elapsed=_single(settings.elapsed(experiment.times)),
            limits=(low, high),
            unit=unit,
            feed_descriptors=values[:0] if feed is None else descriptors(feed),
            feed_weight=np.empty(0) if feed is None else _effective_weights(feed, np.zeros(len(feed), dtype=int)),
        )

    def __len__(self) -> int:
        return self.diameter.size

    @property
    def descriptors(self) -> Array:
        """Diameter, aspect ratio and the further descriptors, as (particle, descriptor)."""
        return np.column_stack([self.diameter, self.aspect_ratio, self.further])

    def subset(self, keep: Array) -> Particles:
        by_particle = ("diameter", "aspect_ratio", "weight", "step", "further", "population")
        return replace(self, **{name: getattr(self, name)[keep] for name in by_particle})


def _effective_weights(sample: Experiment | Feed, step: Array) -> Array:
    """Kish's scaling, with each particle counted by its leverage on the step's mean log diameter.

    Weights grow with size, and so does a particle's say in the fraction. Plain Kish would understate the noise.
    Within a step, the weight w_i becomes w_i Σ w h / Σ w² h. The leverage h is the squared distance of a particle's
    log diameter from the step's weighted mean.
    """
    weight = sample.weight
    if weight is None:
        return np.ones(len(sample))
    size = np.log(sample.diameter)
    step_mean = np.bincount(step, weight * size) / np.bincount(step, weight)
    leverage = (size - step_mean[step]) ** 2 + 1e-9  # above 0 even in a step of one particle
    step_factor = np.bincount(step, weight * leverage) / np.bincount(step, weight**2 * leverage)
    return weight * step_factor[step]


def _single(values: Array) -> Array:
    return values.astype(np.float32).astype(float)


def check_fittable(experiment: Experiment) -> None:
    """Refuse an experiment that cannot inform two populations and a curve."""
    where = f"Experiment {experiment.name!r}"
    if experiment.times.size < MIN_STEPS:
        raise InputError(
            f"{where} has {experiment.times.size} time step(s), and a kinetic curve needs at least {MIN_STEPS}. "
            "Check the time column, or leave this experiment out."
        )
    if len(experiment) < MIN_PARTICLES:
        raise InputError(
            f"{where} has {len(experiment)} particles, and two populations need at least {MIN_PARTICLES}. "
            "Measure more frames, or leave this experiment out."
        )
    for name in ("diameter", "aspect_ratio"):
        if (distinct := np.unique(getattr(experiment, name)).size) < 5:
            raise InputError(
                f"{where} has only {distinct} distinct value(s) of {name}, and a distribution needs at least 5. "
                "Check that column, or export it with more digits."
            )


def common_window(study: Study, window: tuple[float, float] | None) -> tuple[float, float]:
    """The given window, checked, or else the span of time that every experiment covers."""
    if window is not None and not (np.shape(window) == (2,) and all(isinstance(time, Real) for time in window)):
        raise InputError(f"The window is two numbers in the study's time unit, as in (0, 600). Got {window!r}.")
    shared = max(e.times[0] for e in study), min(e.times[-1] for e in study)
    start, end = shared if window is None else window
    if window is None and not start < end:
        spans = ", ".join(f"{e.name}: {time_span(*e.times[[0, -1]])}" for e in study)
        raise InputError(
            f"The experiments share no span of time ({spans}), so a and b cannot be compared. "
            "Count each experiment's time from its own start, or fit them one by one."
        )
    if not (np.isfinite([start, end]).all() and start < end):
        raise InputError(f"The window runs from an earlier time to a later one, not from {start} to {end}.")
    for e in study:
        named = f"The window {time_span(start, end)}"
        run = f"experiment {e.name!r} ({time_span(*e.times[[0, -1]])})"
        if max(start, e.times[0]) >= min(end, e.times[-1]):
            raise InputError(f"{named} misses {run}. Move it.")
        if np.ptp(e.times) > MAX_WINDOWS * (end - start):
            raise InputError(
                f"{named}, on which a and b are compared, is too short for {run}. "
                "Set a longer window, or fit short and long runs apart."
            )
    return float(start), float(end)
