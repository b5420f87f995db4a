"""The hierarchical model as users meet it: described, then built, then sampled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes_agglo.bayes.compat import pymc
from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.inputs import needs_tables
from bayes_agglo.bayes.posterior import Posterior
from bayes_agglo.bayes.prior_input import PriorSource, check_names, resolve_priors, unreached_lines
from bayes_agglo.bayes.priors import default_priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.bayes.run_curves import modes_under
from bayes_agglo.bayes.settings import SamplerSettings
from bayes_agglo.checks.agreement import agreement_warnings
from bayes_agglo.checks.assumptions import assumption_warnings
from bayes_agglo.checks.diagnostics import Diagnostics, diagnose, sampler_warnings, worst
from bayes_agglo.checks.predictive import prior_predictive
from bayes_agglo.checks.rates import rate_warnings
from bayes_agglo.checks.sensitivity import sensitivity_warnings
from bayes_agglo.curves import CURVES, Curve, resolve_curve
from bayes_agglo.errors import InputError, Names, name_tuple
from bayes_agglo.estimation.study_fit import describe
from bayes_agglo.likelihood.cells import MIDDLE
from bayes_agglo.process.regression import linearity_warnings
from bayes_agglo.storage.netcdf import refuse_unsavable
from bayes_agglo.summaries.quantiles import size_warnings
from bayes_agglo.support.display import Displayed
from bayes_agglo.support.interrupts import interruptible
from bayes_agglo.support.parallel import job_count, one_thread
from bayes_agglo.support.seeds import DEFAULT_SEED
from bayes_agglo.workflow.fitting import Fit, with_present_mle
from bayes_agglo.workflow.result import Result, package_versions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_agglo.bayes.runner import Runner
    from bayes_agglo.bayes.sampling import Groups
    from bayes_agglo.plots.style import AxesLike

_DRAWS, _TARGET_ACCEPT = 600, 0.9
_KEPT_UNPOOLED = (*QUANTITIES, "theta_pp", "theta_agg", "scatter", "experiment_level")


class _Run(NamedTuple):
    groups: Groups
    diagnostics: Diagnostics


# Compiling takes long, so each fit keeps what was compiled for it, by the model's structure.
_runners: WeakKeyDictionary[Fit, dict[str, Runner]] = WeakKeyDictionary()


def _diagnosed(groups: Groups) -> _Run:
    return _Run(groups, diagnose(groups["posterior"], groups["sample_stats"]))


class HierarchicalModel(Displayed):
    """Priors on a, b, λ and the copulas across experiments and conditions. Printing it lists every prior.

    Parameters
    ----------
    fit
        From `bayes_agglo.fit`.
    priors
        Changes to the default priors, as in ``{"a": {"median": 0.02, "sd": 0.5}}`` or ``{"a": pm.Beta.dist(2, 30)}``,
        or the path of a TOML file.
    pooling
        ``"partial"``: repeats scatter around their condition. ``"complete"``: they share its values. ``"none"``:
        each experiment stands alone.
    predictors
        Names of process settings that shift a, b, λ and the agglomerates' τ and size within the hierarchy.
    curve
        ``"paper"``, ``"lag"``, ``"free"``, ``"rates"``, the name of a curve added to ``bayes_agglo/curves``, or a
        `Curve` of your own. With ``"auto"`` each experiment has the one that ``mle`` chose: the paper's or, with a
        schedule, the rates, unless another's marginal likelihood is 20 times as high.
    """

    def __init__(
        self,
        fit: Fit,
        priors: PriorSource = None,
        *,
        pooling: str = "partial",
        predictors: Sequence[str] = (),
        curve: str | Curve = "auto",
    ) -> None:
        if not isinstance(fit, Fit):
            raise InputError(f"HierarchicalModel takes what bayes_agglo.fit returns, not a {type(fit).__name__}.")
        self.priors = resolve_priors(priors, fit.study.kind.two_axes, fit.settings.window)
        self._default_priors = default_priors(fit.study.kind.two_axes)
        check_names(self.priors, fit.study)
        self._curve = resolve_curve(curve)
        self.fit = with_present_mle(fit)
        with one_thread():
            self._modes = modes_under(self.fit, self._curve, name_tuple(predictors))
        self._design = Design.of(self.fit, pooling, name_tuple(predictors), self._modes)
        stated_b = any(stated.quantity == "b" for stated in self.priors.stated)
        if self._design.follows_rates.all() and (
            stated_b or self.priors.quantities["b"] != self._default_priors.quantities["b"]
        ):
            raise InputError(
                "Under the curve of rates, b follows from the rates, so a prior on b would do nothing. Leave it out, "
                'and set priors={"rates": ...}, or choose another curve.'
            )
        self._handed_out: Any = None  # the PyMC model, once the user has it, and may have changed it

    @cached_property
    def _original(self) -> tuple[Any, dict[str, Any]]:
        """The PyMC model as it was built, and the variables that it had then."""
        model = self._runner.model(self.priors, self._design)
        return model, dict(model.named_vars)

    @property
    def pymc_model(self) -> Any:
        """The ``pm.Model`` that `sample` runs. Add to it, or replace it by what ``pm.do`` makes of it."""
        if self._handed_out is None:
            self._handed_out = self._original[0]
        return self._handed_out

    @pymc_model.setter
    def pymc_model(self, model: Any) -> None:
        needed = (*QUANTITIES, "scatter", "curve", "m", "hidden_share", "theta_pp", "theta_agg")
        if not isinstance(model, pymc().Model) or not set(needed) <= set(model.named_vars):
            raise InputError("pymc_model can be replaced only by a changed copy of itself, such as pm.do gives.")
        self._handed_out = model

    def _changed_model(self) -> Any:
        """The PyMC model if the user has replaced it, added to it or set its data, and otherwise None."""
        if (model := self._handed_out) is None:
            return None
        original, variables = self._original
        if model is not original or dict(model.named_vars) != variables or model.check_bounds:
            return model
        inputs = self._runner.inputs(self.priors, self._design)
        return None if all(np.array_equal(x.get_value(), inputs[x.name]) for x in model.data_vars) else model

    @interruptible()
    def prior_predictive(self, prob: float = 0.95, *, seed: int = DEFAULT_SEED) -> pd.DataFrame:
        """The validation statistics of each step that the priors expect, with the populations as fitted.

        Returns
        -------
        DataFrame
            A row for each experiment, step and statistic, with the `measured` value and the band from `lower` to
            `upper`.

        Examples
        --------
        >>> ba.HierarchicalModel(fit, priors={"a": {"median": 0.02}}).prior_predictive()
        """
        return prior_predictive(self.fit, self._design, self._prior_draws(seed), prob, seed)

    def plot_prior(
        self, experiment: Names = None, *, prob: float = 0.95, seed: int = DEFAULT_SEED, ax: AxesLike = None
    ) -> Figure:
        """The curves that the priors expect, before any sampling: 30 draws, their median and a band.

        Returns
        -------
        Figure
            A panel for each `experiment`, by default all. `ax` takes as many axes of your own.

        Examples
        --------
        >>> ba.HierarchicalModel(fit, priors={"a": {"median": 0.02}}).plot_prior("DV1").savefig("prior.pdf")
        """
        from bayes_agglo.plots.over_time import prior_curves

        return prior_curves(self.fit, self._design, self._prior_draws(seed), experiment, prob, ax)

    def _prior_draws(self, seed: int) -> Any:
        model = self._changed_model() or self._original[0]
        from bayes_agglo.bayes.groups import prior_draws

        return prior_draws(model, self._own_names, seed)["prior"]

    @interruptible()
    @one_thread()  # otherwise the sampler's coordinates, and so its draws, depend on the number of cores
    def sample(
        self,
        *,
        seed: int = DEFAULT_SEED,
        draws: int | None = None,
        tune: int = 200,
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
            As in ``pm.sample``. With `draws` and `target_accept` left out they are 600 and 0.9.
        jobs
            The number of chains that run at once. The default is one for each core.
        progress
            Whether to show progress bars.

        Returns
        -------
        Result
            The draws, with their tables, diagnostics and warnings.

        Examples
        --------
        >>> ba.HierarchicalModel(fit).sample(seed=2, draws=2000)  # doctest: +SKIP
        """
        accept = _TARGET_ACCEPT if target_accept is None else target_accept
        settings = SamplerSettings(seed, _DRAWS if draws is None else draws, tune, chains, accept)
        job_count(jobs)  # a wrong number should cost no compiling
        changed = self._changed_model()
        if changed is not None:
            refuse_unsavable([name for name in changed.named_vars if name not in self._original[1]], changed.coords)
        sampler = self._runner.sampler(self.priors, self._design, progress, changed, self._own_names)
        runs = [_diagnosed(sampler("pooled", settings, jobs, progress))]
        model = changed or self._original[0]
        groups = self._runner.all_groups(runs[0].groups, self.priors, self._design, seed, model, self._own_names)
        stands_alone = changed is None and self._design.pooling == "none" and self.priors == self._default_priors
        if len(self.fit) > 1 and not stands_alone:
            runs.append(self._unpooled(settings, jobs, progress))
            groups |= {f"unpooled_{name}": group for name, group in runs[1].groups.items()}

        posterior = Posterior(self.fit, self.priors, self._design, settings, groups)
        diagnostics = worst([run.diagnostics for run in runs])
        found = *sampler_warnings(diagnostics), *assumption_warnings(posterior), *sensitivity_warnings(posterior)
        found += tuple(rate_warnings(posterior))
        parts = self.fit, self.priors, self._design, settings, groups
        result = Result(*parts, diagnostics, (*self.fit.warnings, *found), changed is not None, package_versions())
        failed = agreement_warnings(result, result.summary(), result.posterior_predictive())
        return replace(
            result, warnings=(*result.warnings, *size_warnings(result), *linearity_warnings(result), *failed)
        )

    @cached_property
    def _runner(self) -> Runner:
        pymc()
        from bayes_agglo.bayes.runner import Runner

        # The runner gets a copy of the fit, since it must not keep alive the key under which it is kept.
        runner = Runner(replace(self.fit), self._modes, self._design, needs_tables(self.priors))
        if self._curve is not None and type(self._curve) is not CURVES.get(self._curve.name):
            return runner  # a user's own curve may have another formula under the same name
        structure = repr((self._design.curves, self._design.predictors, runner.tables))
        return _runners.setdefault(self.fit, {}).setdefault(structure, runner)

    @property
    def _own_names(self) -> list[str]:
        """Of the unobserved variables that the PyMC model had as it was built."""
        model, variables = self._original
        return [x.name for x in model.unobserved_RVs if x.name in variables and x.name != "particles"]

    def _unpooled(self, settings: SamplerSettings, jobs: int | None, progress: bool) -> _Run:
        """Each experiment alone under the default priors: a tight shared prior, too, would pull repeats together."""
        runs = self._runner.unpooled_runs
        if settings not in runs:
            # The predictors move nothing without pooling. They stay so that the model's graph is the same.
            design = replace(self._design, pooling="none", pooled=np.zeros_like(self._design.pooled))
            groups = self._runner.sampler(self._default_priors, design, progress)("unpooled", settings, jobs, progress)
            populations = self._runner.populations(groups["posterior"]).isel(knot=[MIDDLE])
            kept = {"posterior": groups["posterior"][list(_KEPT_UNPOOLED)], "sample_stats": groups["sample_stats"]}
            runs[settings] = _diagnosed(kept | {"populations": populations})
        return runs[settings]

    def _added_lines(self) -> list[str]:
        """What the user has added to the PyMC model or fixed in it, as PyMC prints it."""
        if (model := self._changed_model()) is None:
            return []
        own, printing = self._original[1], pymc().printing
        lines = [f"Added: {printing.str_for_dist(x)}" for x in model.basic_RVs if x.name not in own]
        for kind, variables in (("Deterministic", model.deterministics), ("Potential", model.potentials)):
            added = (x for x in variables if x.name not in own)
            lines += [f"Added: {printing.str_for_potential_or_deterministic(x, dist_name=kind)}" for x in added]
        before = {x.name for x in self._original[0].data_vars}
        lines += [f"Fixed: {x.name}" for x in model.data_vars if x.name in own and x.name not in before]
        return lines or ["The PyMC model has been changed by hand."]

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        design = self._design
        of_rates = [self.priors.rates.line] * bool(design.follows_rates.any())
        lines = [*self.priors.lines(), *design.curve_notes(self.fit), *of_rates, *self._added_lines()]
        lines += unreached_lines(self.priors, self.fit.study, design.lacks("lambda"))
        if design.predictors:
            lines.append(f"Predictors, standardised: {', '.join(predictor.name for predictor in design.predictors)}.")
        title = f"Hierarchical model with {design.pooling} pooling of {describe(self.fit)}"
        title = title.replace("with none pooling", "without pooling")
        return title, self.priors.to_frame(), [*lines, *design.prior_notes()]
