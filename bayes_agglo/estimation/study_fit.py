"""The deterministic fits of a study, and their tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_agglo.curves import Curve, PaperCurve
from bayes_agglo.curves.paper import agglomerate_fraction
from bayes_agglo.distributions.copula import CopulaForm
from bayes_agglo.errors import Caveat, unknown_name
from bayes_agglo.estimation.bootstrap import basic_intervals, estimates
from bayes_agglo.estimation.fit_settings import FitSettings
from bayes_agglo.estimation.mle.fit import MleFit
from bayes_agglo.estimation.paper.procedure import PaperFit, seed_remark
from bayes_agglo.experiment import Experiment
from bayes_agglo.study import Study
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.display import Displayed
from bayes_agglo.support.intervals import check_prob, interval_columns
from bayes_agglo.support.paths import PathLike
from bayes_agglo.support.text import time_span

CURVE_PARAMETERS = ("a", "b", "lambda")
PARAMETERS = (*CURVE_PARAMETERS, "theta_pp", "theta_agg", "tau_pp", "tau_agg")
NOT_IDENTIFIED = "do not report: the components are not identified"
MAY_BE_ONE = "rough level: this may be one population that changes"
FALLS = "do not report: the fraction falls"


@dataclass(frozen=True, eq=False, repr=False)
class ExperimentFit:
    """One experiment's `paper` and `mle` fits. `bootstrap` holds the errors of the paper's procedure, if asked for."""

    experiment: Experiment
    paper: PaperFit
    mle: MleFit
    bootstrap: Array | None = None

    @property
    def name(self) -> str:
        return self.experiment.name

    def curve_at(self, method: str, elapsed: Array) -> Array:
        """The curve of ``paper`` or ``mle`` at these shares of the window."""
        if method == "paper":
            return agglomerate_fraction(elapsed, self.paper.a, self.paper.b, self.paper.lam)
        return np.clip(self.mle.curve_at(elapsed), 0, 1)

    def __repr__(self) -> str:
        return "\n".join(map(repr, (self.experiment, self.paper, self.mle)))


def copula_cells(fit: PaperFit | MleFit) -> list[str]:
    """The `copula` column for `PARAMETERS`: a θ means nothing without its family and rotation."""
    names = {"theta_pp": fit.pp.copula, "theta_agg": fit.agg.copula}
    return [f"{names[p].family} {names[p].rotation}" if p in names else "none" for p in PARAMETERS]


def _paper_rows(fit: ExperimentFit, prob: float) -> Array:
    """Estimate, lower and upper bound, with a row for each of the bootstrap's `estimates`."""
    point = estimates(fit.paper, fit.paper.fractions)
    if fit.bootstrap is None:
        bounds = np.full((2, point.size), np.nan)
    elif fit.mle.identified:
        bounds = basic_intervals(point, fit.bootstrap, prob)
    else:  # there is no fit to draw replicates from, and no value is ruled out
        bounds = np.outer([-np.inf, np.inf], np.ones(point.size))
    return np.column_stack([point, *bounds])


def _parameter_table(
    name: str, method: str, fit: PaperFit | MleFit, rows: Array, prob: float, kinds: list[str]
) -> pd.DataFrame:
    """A row for each of `PARAMETERS`.

    The first five `rows` are a, b, logit λ and both τ, each as (estimate, lower, upper). `kinds` names the kind of
    interval of the curve's three parameters and of the copulas' four.
    """
    a_and_b = np.clip(rows[:2], 0, 1)
    lam = expit(rows[2])
    taus = np.clip(rows[3:5], -1, 1)
    thetas = []
    for component, tau in zip((fit.pp, fit.agg), taus, strict=True):
        form = CopulaForm(component.copula.family, component.copula.rotation)
        bounds = np.sort(form.theta(tau)[1:])  # under a rotation of 90° or 270°, θ falls as τ rises
        thetas.append([component.copula.theta, *bounds])
    estimate, lower, upper = np.vstack([a_and_b, lam, thetas, taus]).T
    columns = interval_columns(estimate, lower, upper, prob, "") | {"interval": np.repeat(kinds, [3, 4])}
    return pd.DataFrame(
        {"experiment": name, "parameter": PARAMETERS, "method": method} | columns | {"copula": copula_cells(fit)}
    )


def _paper_kind(fit: ExperimentFit, prob: float) -> str:
    if fit.bootstrap is None:
        return "none"
    reach = (len(fit.bootstrap) - 1) / (len(fit.bootstrap) + 1)  # the probability between the extreme replicates
    if 0 < reach < prob:
        return f"basic bootstrap (replicates suffice for {reach:.0%} only)"
    return "basic bootstrap"


def step_table(experiment: Experiment, method: str, columns: dict[str, object]) -> pd.DataFrame:
    """A row for each of an experiment's steps, ending in these interval columns."""
    labels = {"experiment": experiment.name, "time": experiment.times, "n": experiment.counts, "method": method}
    return pd.DataFrame(labels | columns)


def curve_remark(curve: Curve, rejected: bool, parameter: str) -> str:
    """The caution on a `parameter` that this `curve` lacks, or that rests on it though the steps reject it."""
    if parameter == "lambda" and not curve.has_lambda:
        return f"not a parameter: the {curve.name} curve has no λ"
    return f"poor fit: the steps do not follow the {curve.name} curve" if rejected else ""


def fit_caution(found: ExperimentFit, method: str, parameter: str) -> str:
    """Why an estimate of ``paper`` or ``mle`` is missing or in doubt. It is empty if there is no reason."""
    mle = found.mle
    if not mle.identified:
        return NOT_IDENTIFIED
    if method == "paper" and mle.falls:
        return FALLS
    if mle.may_be_one and parameter in ("a", "b", "m"):
        return MAY_BE_ONE
    if parameter not in (*CURVE_PARAMETERS, "progress"):
        return ""
    if parameter == "progress" and not mle.direction:
        return "do not report: a and b are too close to measure progress between them"
    if method == "paper":
        return curve_remark(PaperCurve(), mle.curve != "paper", parameter)
    return curve_remark(mle.curve_model, mle.curve != "paper" and mle.rejects_curve, parameter)


def with_cautions(table: pd.DataFrame, caution: Callable[[str, str, str], str], parameter: str = "m") -> pd.DataFrame:
    """A table of parameters, or of one `parameter` by step, with a `caution` column if some of its rows need one.

    `caution` takes an experiment's name, a method and a parameter.
    """
    parameters = table["parameter"] if "parameter" in table else [parameter] * len(table)
    cautions = list(map(cache(caution), table["experiment"], table["method"], parameters))
    return table.assign(caution=cautions) if any(cautions) else table


def _paper_progress(fit: ExperimentFit, prob: float) -> Array:
    """Estimate, lower and upper bound of the progress p = (m − a)/(b − a), of the shape (3, step).

    The bootstrap's errors are carried over to first order: δp = (δm − (1 − p) δa − p δb)/(b − a).
    """
    paper = fit.paper
    with np.errstate(divide="ignore", invalid="ignore"):
        progress = (paper.fractions - paper.a) / (paper.b - paper.a)
        if fit.bootstrap is None or not fit.mle.identified:
            return np.vstack([progress, np.full((2, progress.size), np.nan)])
        a_error, b_error = fit.bootstrap[:, :1], fit.bootstrap[:, 1:2]  # (replicate, 1)
        m_error = fit.bootstrap[:, -progress.size :]  # (replicate, step)
        errors = (m_error - (1 - progress) * a_error - progress * b_error) / (paper.b - paper.a)
    return np.vstack([progress, basic_intervals(progress, errors, prob)])


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """The paper's procedure and the joint maximum-likelihood fit of every experiment.

    ``fit["DV1"]`` gives one experiment's fits, and iterating gives all.

    Attributes
    ----------
    study
        The particles that were fitted.
    settings
        The options in force. ``settings.window`` holds the two times that a and b refer to.
    warnings
        Reasons for care, from reading the input and from checking the fits.
    versions
        Of the packages that made it.
    reused
        The names of the experiments whose fits were taken from an earlier one.
    """

    study: Study
    settings: FitSettings
    experiments: tuple[ExperimentFit, ...]
    warnings: tuple[Caveat, ...] = ()
    versions: dict[str, str] = field(default_factory=dict)
    reused: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[ExperimentFit]:
        return iter(self.experiments)

    def __len__(self) -> int:
        return len(self.experiments)

    def __getitem__(self, name: str) -> ExperimentFit:
        for fit in self:
            if fit.name == name:
                return fit
        raise unknown_name("experiment", name, (fit.name for fit in self))

    def __contains__(self, name: object) -> bool:
        return name in self.experiments or name in self.study

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """a, b, λ and the copulas' θ and τ for each experiment and method, with confidence intervals at `prob`.

        The bounds of `paper` are empty unless the fit was made with a bootstrap. `copula` names each θ's family and
        rotation. The methods may choose different ones, so compare them by τ.

        Returns
        -------
        DataFrame
            A row for each `experiment`, `parameter` and `method`, with `estimate`, `lower`, `upper`, `prob` and
            `interval`.

        Examples
        --------
        >>> fit.summary().query("method == 'mle'")
        """
        check_prob(prob)
        tables = []
        for fit in self:
            mle_rows = np.vstack([fit.mle.curve_rows(prob), fit.mle.tau_intervals(prob)])
            paper_rows = _paper_rows(fit, prob)
            paper_kind = _paper_kind(fit, prob)
            tables += [
                _parameter_table(fit.name, "paper", fit.paper, paper_rows, prob, [paper_kind, paper_kind]),
                _parameter_table(fit.name, "mle", fit.mle, mle_rows, prob, list(fit.mle.interval_kinds[:2])),
            ]
        return with_cautions(pd.concat(tables, ignore_index=True), self._caution)

    def fractions(self, prob: float = 0.95) -> pd.DataFrame:
        """Each step's agglomerate fraction m_t by number, among recorded particles, with confidence intervals.

        Returns
        -------
        DataFrame
            A row for each `experiment`, `time` and `method`, with the step's count `n`, `estimate`, `lower`, `upper`,
            `prob` and `interval`.

        Examples
        --------
        >>> fit.fractions(prob=0.9)
        """
        check_prob(prob)
        tables = []
        for fit in self:
            step_rows = _paper_rows(fit, prob)[5:]  # those after a, b, logit λ and both τ
            paper = np.clip(step_rows, 0, 1).T
            mle = fit.mle.fractions, *fit.mle.fraction_intervals(prob)
            for method, (estimate, lower, upper), kind in (
                ("paper", paper, _paper_kind(fit, prob)),
                ("mle", mle, fit.mle.interval_kinds[2]),
            ):
                tables.append(step_table(fit.experiment, method, interval_columns(estimate, lower, upper, prob, kind)))
        return with_cautions(pd.concat(tables, ignore_index=True), self._caution)

    def progress(self, prob: float = 0.95) -> pd.DataFrame:
        """Each step's progress (m_t − a)/(b − a), with confidence intervals, in the shape of `fractions`.

        It is 0 at the window's start and 1 at its end. It stays sharp where the level of a and b is uncertain.

        Returns
        -------
        DataFrame
            A row for each `experiment`, `time` and `method`, with the step's count `n`, `estimate`, `lower`, `upper`,
            `prob` and `interval`.

        Examples
        --------
        >>> fit.progress()
        """
        check_prob(prob)
        tables = []
        for fit in self:
            for method, (estimate, lower, upper), kind in (
                ("paper", _paper_progress(fit, prob), _paper_kind(fit, prob)),
                ("mle", fit.mle.progress_rows(prob), fit.mle.interval_kinds[3]),
            ):
                tables.append(step_table(fit.experiment, method, interval_columns(estimate, lower, upper, prob, kind)))
        return with_cautions(pd.concat(tables, ignore_index=True), self._caution, "progress")

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, particles included, for `load`. An interrupted save leaves an earlier file whole.

        Examples
        --------
        >>> fit.save("fit.nc")
        >>> grown = ba.fit(larger_study, previous=ba.load("fit.nc"))  # doctest: +SKIP
        """
        from bayes_agglo.storage import write_fit_file

        write_fit_file(path, self)

    def _caution(self, name: str, method: str, parameter: str) -> str:
        return fit_caution(self[name], method, parameter)

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        table = pd.DataFrame(
            {"experiment": fit.name, "method": method, "a": found.a, "b": found.b, "lambda": found.lam}
            | dict(zip(("tau_pp", "tau_agg"), taus, strict=True))
            for fit in self
            for method, found, taus in (
                ("paper", fit.paper, (fit.paper.pp.copula.tau, fit.paper.agg.copula.tau)),
                ("mle", fit.mle, fit.mle.tau_intervals(0.5)[:, 0]),
            )
        )
        return f"Fit of {describe(self)}", table, [seed_remark(self.settings.restarts), *map(str, self.warnings)]


def describe(fit: Fit) -> str:
    """What was fitted, for a title."""
    kind = "simulated experiment" if fit.study.simulated else "experiment"
    window = f"{time_span(*fit.settings.window)} {fit.study.time_unit or ''}".strip()
    plural = "s" if len(fit) > 1 else ""
    return f"{len(fit)} {kind}{plural}, on the time window {window}"
