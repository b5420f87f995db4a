"""The hierarchical model as users meet it: described, then built, then sampled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from bayes_agglo.bayes.compat import arviz
from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.inputs import evidence_inputs, prior_inputs
from bayes_agglo.bayes.posterior import Posterior, coordinates, labelled
from bayes_agglo.bayes.priors import PriorSource, resolve_priors
from bayes_agglo.bayes.sampling import SamplerSettings, sample_kernel, sample_pymc
from bayes_agglo.checks.diagnostics import Diagnostics, diagnose, sampler_warnings, worst
from bayes_agglo.checks.predictive import prior_predictive
from bayes_agglo.checks.sensitivity import sensitivity_warnings
from bayes_agglo.errors import InputError, name_tuple
from bayes_agglo.estimation.fit import Fit, describe
from bayes_agglo.result import Result, package_versions
from bayes_agglo.support.display import Displayed
from bayes_agglo.support.seeds import DEFAULT_SEED

_DRAWS, _TARGET_ACCEPT, _CAREFUL_ACCEPT = 1000, 0.85, 0.97


class _Run(NamedTuple):
    settings: SamplerSettings
    draws: xr.Dataset
    statistics: xr.Dataset
    diagnostics: Diagnostics


# The draws without pooling do not depend on the user's priors, so trying other priors does not repeat them.
_unpooled_runs: WeakKeyDictionary[Fit, dict[tuple[SamplerSettings, bool], _Run]] = WeakKeyDictionary()


def _run(
    sample: Callable[[SamplerSettings], tuple[xr.Dataset, xr.Dataset]], settings: SamplerSettings, retry: bool
) -> _Run:
    """Sample and diagnose. With `retry`, a faulty run is made once more: longer, and more careful if it diverged."""
    draws, statistics = sample(settings)
    found = diagnose(draws, statistics)
    if retry and found.problems:
        accept = _CAREFUL_ACCEPT if found.divergences else settings.target_accept
        return _run(sample, replace(settings, draws=2 * settings.draws, target_accept=accept), retry=False)
    return _Run(settings, draws, statistics, found)


class HierarchicalModel(Displayed):
    """Priors on a, b, λ and the copulas across experiments and conditions. Printing it lists every prior.

    Parameters
    ----------
    fit
        From `bayes_agglo.fit`.
    priors
        Changes to the default priors, as in ``{"a": {"median": 0.02, "sd": 0.5}}``, or the path of a TOML file.
    pooling
        ``"partial"``: repeats scatter around their condition. ``"complete"``: they share its values. ``"none"``:
        each experiment stands alone.
    predictors
        Names of process settings that shift a, b, λ and the agglomerates' τ and size within the hierarchy.
    """

    def __init__(
        self, fit: Fit, priors: PriorSource = None, *, pooling: str = "partial", predictors: Sequence[str] = ()
    ) -> None:
        if not isinstance(fit, Fit):
            raise InputError(f"HierarchicalModel takes what bayes_agglo.fit returns, not a {type(fit).__name__}.")
        self.fit = fit
        self.priors = resolve_priors(priors)
        self._design = Design.of(fit, pooling, name_tuple(predictors))
        self._inputs = prior_inputs(self.priors, self._design) | evidence_inputs(fit, self._design)
        self._own_variables: dict[str, Any] | None = None

    @cached_property
    def pymc_model(self) -> Any:
        """The ``pm.Model``. Variables and potentials added to it take part in `sample`."""
        arviz()
        from bayes_agglo.bayes.graph import build_model

        model = build_model(self._inputs, coordinates(self.fit, self._design))
        self._own_variables = dict(model.named_vars)
        return model

    def prior_predictive(self, prob: float = 0.95, *, seed: int = DEFAULT_SEED) -> pd.DataFrame:
        """The validation statistics of each step that the priors expect, with the components as fitted."""
        return prior_predictive(self.fit, self.priors, self._design, prob, seed)

    def sample(
        self,
        *,
        seed: int = DEFAULT_SEED,
        draws: int | None = None,
        tune: int = 400,
        chains: int = 4,
        target_accept: float | None = None,
        jobs: int | None = None,
        progress: bool = True,
    ) -> Result:
        """Draw from the posterior by NUTS, and check the draws.

        Parameters
        ----------
        seed
            The same seed gives the same draws, whatever `jobs` is.
        draws, tune, chains, target_accept
            As in ``pm.sample``. With `draws` and `target_accept` left out they are 1,000 and 0.85, and a run that
            fails its diagnostics is made once more with 2,000 draws, and with 0.97 if it diverged.
            ``result.sampler`` says which was kept.
        jobs
            The number of chains that run at once. The default is one for each core.
        progress
            Whether to show progress bars.
        """
        accept = _TARGET_ACCEPT if target_accept is None else target_accept
        settings = SamplerSettings(seed, _DRAWS if draws is None else draws, tune, chains, accept)
        retry = draws is None and target_accept is None
        extended = self._was_changed()
        sampler = partial(sample_pymc, self.pymc_model) if extended else partial(sample_kernel, self._inputs, "pooled")
        runs = {"": _run(partial(sampler, jobs=jobs, progress=progress), settings, retry)}
        if len(self.fit) > 1:
            runs["unpooled_"] = self._unpooled(settings, retry, jobs, progress)

        groups = {}
        for prefix, run in runs.items():
            groups[f"{prefix}posterior"] = labelled(run.draws, self.fit, self._design)
            groups[f"{prefix}sample_stats"] = run.statistics
        parts = self.fit, self.priors, self._design, runs[""].settings, groups
        diagnostics = worst([run.diagnostics for run in runs.values()])
        warnings = (*self.fit.warnings, *sampler_warnings(diagnostics), *sensitivity_warnings(Posterior(*parts)))
        return Result(*parts, diagnostics, warnings, extended, package_versions())

    def _was_changed(self) -> bool:
        """Whether the user has added to the PyMC model or set its data, so that the kernel no longer equals it."""
        if self._own_variables is None:
            return False
        same_data = (np.array_equal(self.pymc_model[name].get_value(), value) for name, value in self._inputs.items())
        return self._own_variables != dict(self.pymc_model.named_vars) or not all(same_data)

    def _unpooled(self, settings: SamplerSettings, retry: bool, jobs: int | None, progress: bool) -> _Run:
        """Each experiment alone under the default priors: a tight shared prior, too, would pull repeats together."""
        runs = _unpooled_runs.setdefault(self.fit, {})
        if (settings, retry) not in runs:
            inputs = self._inputs | prior_inputs(resolve_priors(None), Design.of(self.fit, "none", ()))

            def sample(settings: SamplerSettings) -> tuple[xr.Dataset, xr.Dataset]:
                draws, statistics = sample_kernel(inputs, "unpooled", settings, jobs, progress)
                return draws[[name for name in draws if "experiment" in draws[name].dims]], statistics

            runs[settings, retry] = _run(sample, settings, retry)
        return runs[settings, retry]

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        design = self._design
        _, table, lines = self.priors._display()
        if design.predictors:
            lines.append(f"Predictors, standardised: {', '.join(predictor.name for predictor in design.predictors)}.")
        title = f"Hierarchical model with {design.pooling} pooling of {describe(self.fit)}"
        return title.replace("with none pooling", "without pooling"), table, [*lines, *design.prior_notes()]
