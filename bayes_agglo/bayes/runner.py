"""One run of the sampler: from a study's priors and design, or from a user's changed model, to labelled draws."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayes_agglo.bayes.arviz_groups import Groups, as_draws
from bayes_agglo.bayes.compat import as_dataset, pymc
from bayes_agglo.bayes.density import LATENT, BoundDensity, Density, model_arrays, model_density
from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.graph import build_model
from bayes_agglo.bayes.guesses import sampler_guesses
from bayes_agglo.bayes.inputs import OBSERVED, coordinates, model_inputs
from bayes_agglo.bayes.posterior import labelled
from bayes_agglo.bayes.priors import Priors, default_priors
from bayes_agglo.bayes.sampling import SamplerSettings, sample_density
from bayes_agglo.curves import CURVES, Curve
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.study_fit import Fit
from bayes_agglo.support.arrays import Array

Sampler = Callable[[str, SamplerSettings, int | None, bool], Groups]  # takes a stream's label, settings, jobs, progress
_densities: dict[str, Density] = {}  # of the package's own model, by structure


def unobserved_names(model: Any) -> list[str]:
    return [variable.name for variable in (*model.free_RVs, *model.deterministics)]


def _log_prior(terms: xr.Dataset, draws: xr.Dataset, inputs: xr.Dataset) -> xr.Dataset:
    """The log densities of the priors that a user sets. An experiment's own counts only where it stands alone."""
    is_stated = inputs.get("is_stated", 0)
    if "experiment_deviation" in terms:
        terms["experiment_deviation"] = (
            terms["experiment_deviation"] * (1 - inputs["follows_condition"]) * (1 - is_stated)
        )
    if "prior_score" in draws:
        terms["prior_score"] = -(draws["prior_score"] ** 2 + np.log(2 * np.pi)) / 2 * is_stated
    return terms


@dataclass(frozen=True, eq=False)
class Runner:
    """Samples one study's model under any priors and pooling that leave its structure alone.

    The structure is the kinds of curve, whether there are predictors, and whether there are `tables` of stated priors.
    """

    fit: Fit
    kinetics: Sequence[Kinetics | None]
    design: Design
    tables: bool

    @property
    def curves(self) -> list[Curve]:
        return [curve for curve, _ in self.design.curve_groups()]

    @property
    def structure(self) -> str | None:
        """None with a user's own curve, whose formula may change under the same name."""
        if not all(type(curve) is CURVES.get(curve.name) for curve in self.curves):
            return None
        return repr([[curve.name for curve in self.curves], bool(self.design.predictors), self.tables])

    def _arrays(self, inputs: xr.Dataset, priors: Priors, design: Design) -> dict[str, Array]:
        # PyMC holds each dimension's length as named data, which would keep the value of the graph's first study.
        lengths = {dim: np.array(len(labels)) for dim, labels in coordinates(self.fit, design).items()}
        data = {str(name): array.to_numpy() for name, array in inputs.items()}
        return lengths | data | sampler_guesses(self.fit, priors, design, self.kinetics)

    @cached_property
    def _density(self) -> Density:
        def make() -> Density:
            priors = default_priors()
            inputs = model_inputs(self.fit, priors, self.design, self.tables)
            model = build_model(inputs, coordinates(self.fit, self.design), self.curves)
            return model_density(model, self._arrays(inputs, priors, self.design), self.curves, unobserved_names(model))

        if self.structure is None:
            return make()
        if self.structure not in _densities:
            _densities[self.structure] = make()
        return _densities[self.structure]

    def bound_density(self, priors: Priors, design: Design) -> BoundDensity:
        """The density of the package's own model, under these `priors` and this `design`."""
        arrays = self._arrays(model_inputs(self.fit, priors, design, self.tables), priors, design)
        return self._density.bind(arrays, coordinates(self.fit, design))

    def sampler(self, priors: Priors, design: Design, changed: Any = None, own: Collection[str] = ()) -> Sampler:
        """The function that samples under these `priors` and this `design`.

        `changed` is a PyMC model that a user has changed, and `own` names the unobserved variables that it had before.
        """
        inputs, coords = model_inputs(self.fit, priors, design, self.tables), coordinates(self.fit, design)
        if changed is None:
            density, dims = self.bound_density(priors, design), self._density.dims
        elif changed.discrete_value_vars:
            density, dims = None, {}
        else:
            arrays, coords = self._arrays(inputs, priors, design) | model_arrays(changed), {**changed.coords, **coords}
            density = model_density(changed, arrays, self.curves, own).bind(arrays, coords)
            dims = changed.named_vars_to_dims

        def sample(label: str, settings: SamplerSettings, jobs: int | None, progress: bool) -> Groups:
            if density is None:
                groups = _sample_by_pymc(changed, settings, jobs, progress)
            else:
                kept, statistics = sample_density(density, label, settings, jobs, progress)
                by_group: dict[str, dict[str, Array]] = defaultdict(dict)
                for (group, name), values in kept.items():
                    by_group[group][name] = values
                groups = {name: as_draws(values, dims, coords) for name, values in by_group.items()}
                groups["sample_stats"] = statistics
            groups["log_prior"] = _log_prior(groups["log_prior"], groups["posterior"], inputs)
            return groups | {"posterior": labelled(groups["posterior"], self.fit, design)}

        return sample


def _sample_by_pymc(model: Any, settings: SamplerSettings, jobs: int | None, progress: bool) -> Groups:
    """NUTS cannot move a discrete variable, so PyMC's own compound sampler takes a model that has one."""
    pm, (seed, options) = pymc(), settings.arguments("pooled", jobs)
    options["nuts"] = {"target_accept": options.pop("target_accept")}
    trace = pm.sample(model=model, random_seed=seed, progressbar=progress, compute_convergence_checks=False, **options)
    groups = {name: as_dataset(trace[name]) for name in ("posterior", "sample_stats")}
    if (groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]) != (settings.chains, settings.draws):
        raise KeyboardInterrupt  # PyMC answers an interrupt with the draws made so far
    for group, compute, names in (
        ("log_prior", pm.stats.compute_log_prior, [rv.name for rv in model.free_RVs if rv.name not in LATENT]),
        ("log_likelihood", pm.compute_log_likelihood, [x.name for x in model.observed_RVs if x.name not in OBSERVED]),
    ):
        if names:
            groups[group] = as_dataset(
                compute(trace, var_names=names, extend_inferencedata=False, model=model, progressbar=False)
            )
    return groups
