"""The priors: their defaults, changing them from Python or TOML, and drawing from them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_agglo.errors import InputError, unknown_name
from bayes_agglo.io.toml import read_toml
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.display import Displayed
from bayes_agglo.support.paths import PathLike

SPREAD_DF = 4  # of the half-Student priors on the spreads: one odd repeat widens the spread, and is not pulled in


@dataclass(frozen=True)
class Prior:
    """The prior of one quantity. All but `median` are on its unbounded scale.

    Attributes
    ----------
    median, sd
        The study's level is normal around `median`, with this standard deviation.
    condition_spread, repeat_spread
        Scales of the half-Student priors on the standard deviations between conditions and between repeats.
        At 0 there is no such difference.
    effect
        The standard deviation of the normal prior on a predictor's effect, per standard deviation of the predictor.
    """

    median: float
    sd: float
    condition_spread: float
    repeat_spread: float
    effect: float


@dataclass(frozen=True)
class Scale:
    """A quantity's unbounded scale: how it is written, the map to it, and the quantity's range."""

    label: str
    link: Any
    low: float
    high: float


SCALES = {
    "a": Scale("logit a", logit, 0, 1),
    "b": Scale("logit (b − a)/(1 − a)", logit, 0, 1),
    "lambda": Scale("logit λ", logit, 0, 1),
    "tau_pp": Scale("atanh τ", np.arctanh, -1, 1),
    "tau_agg": Scale("atanh τ", np.arctanh, -1, 1),
    "size_agg": Scale("log (size / study's median)", np.log, 0, np.inf),
}
QUANTITIES = tuple(SCALES)
_DEFAULTS = {
    "a": Prior(0.08, 1.25, 1.0, 0.3, 0.75),
    "b": Prior(0.5, 1.25, 1.0, 0.3, 0.75),
    "lambda": Prior(0.25, 2.0, 1.0, 0.6, 1.0),
    "tau_pp": Prior(0.0, 0.5, 0.0, 0.05, 0.0),
    "tau_agg": Prior(0.0, 0.5, 0.1, 0.05, 0.1),
    "size_agg": Prior(2.0, 1.0, 0.4, 0.1, 0.3),
}
_DEFAULT_SCATTER = 0.15


def natural(levels: Any, reference_size: Any, xp: Any = np) -> dict[str, Any]:
    """The quantities by name, from their unbounded values on the last axis. `xp` is NumPy or ``pytensor.tensor``."""
    a, rise, lam = ((expit if xp is np else xp.sigmoid)(levels[..., k]) for k in range(3))
    taus = xp.tanh(levels[..., 3]), xp.tanh(levels[..., 4])
    return dict(
        zip(QUANTITIES, (a, a + (1 - a) * rise, lam, *taus, reference_size * xp.exp(levels[..., 5])), strict=True)
    )


@dataclass(frozen=True, repr=False)
class Priors(Displayed):
    """Every prior of the model. `scatter` is the prior mean of an experiment's step scatter, on the logit scale."""

    quantities: dict[str, Prior]
    scatter: float

    def column(self, name: str) -> Array:
        """One field of every quantity's prior."""
        return np.array([getattr(self.quantities[quantity], name) for quantity in QUANTITIES])

    @property
    def centres(self) -> Array:
        return np.array([SCALES[quantity].link(self.quantities[quantity].median) for quantity in QUANTITIES])

    @property
    def unpooled_sd(self) -> Array:
        """The standard deviation for an experiment that is fitted on its own."""
        return np.linalg.norm([self.column(name) for name in ("sd", "condition_spread", "repeat_spread")], axis=0)

    def to_frame(self) -> pd.DataFrame:
        """A row for each quantity."""
        return pd.DataFrame(
            {"quantity": name, "scale": SCALES[name].label} | asdict(prior) for name, prior in self.quantities.items()
        )

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        lines = [
            "On each scale: study ~ Normal(median, sd); condition ~ Normal(study, s_c); "
            "experiment ~ Normal(condition + effects, s_r).",
            f"s_c ~ HalfStudentT({SPREAD_DF}, condition_spread); s_r ~ HalfStudentT({SPREAD_DF}, repeat_spread); "
            "each predictor's effect ~ Normal(0, effect).",
            f"Step scatter of logit m_t ~ Gamma(shape ½, mean {self.scatter:g}). Each copula's θ follows from its τ.",
        ]
        return "Priors", self.to_frame(), lines


def _table(value: object, where: str, keys: list[str]) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise InputError(f"The prior of {where} must be a table with some of the keys {', '.join(keys)}.")
    for key, number in value.items():
        if key not in keys:
            raise unknown_name(f"key in the prior of {where}:", key, keys)
        if isinstance(number, bool) or not isinstance(number, int | float | np.number) or not np.isfinite(number):
            raise InputError(f"{where}.{key} must be a number such as 0.5, without quotes. Got {number!r}.")
        if key != "median" and (number < 0 or (number == 0 and key == "sd")):
            raise InputError(f"{where}.{key} must be {'above 0' if key == 'sd' else '0 or more'}. Got {number}.")
    return {key: float(number) for key, number in value.items()}


def _changed(changes: Mapping[str, object]) -> Priors:
    quantities, scatter = dict(_DEFAULTS), _DEFAULT_SCATTER
    for name, value in changes.items():
        if name == "scatter":
            scatter = _table(value, name, ["mean"]).get("mean", scatter)
        elif name in quantities:
            prior = quantities[name] = replace(quantities[name], **_table(value, name, [f.name for f in fields(Prior)]))
            if not (scale := SCALES[name]).low < prior.median < scale.high:
                raise InputError(f"{name}.median must lie between {scale.low} and {scale.high}. Got {prior.median}.")
        elif str(name).startswith("theta"):
            raise InputError(
                f"θ differs by family, so its prior is set through Kendall's τ: use tau_pp or tau_agg, not {name}."
            )
        else:
            raise unknown_name("prior", name, [*QUANTITIES, "scatter"])
    return Priors(quantities, scatter)


PriorSource = Priors | Mapping[str, Mapping[str, float]] | PathLike | None


def resolve_priors(source: PriorSource) -> Priors:
    """The defaults, with the changes in a mapping or a TOML file."""
    if isinstance(source, Priors):
        return source
    if source is None or isinstance(source, Mapping):
        return _changed(source or {})
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Priors come as a dict or as the path of a TOML file, not as a {type(source).__name__}.")
    changes = read_toml(source)
    try:
        return _changed(changes)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
