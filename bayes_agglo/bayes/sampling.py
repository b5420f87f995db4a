"""NUTS by nutpie, on the PyMC model rewritten in the coordinates of `geometry`.

The rewritten model is an ordinary one, with a single flat variable and the original's log density as a potential. PyMC
and nutpie compile it for JAX, which differentiates it.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.compile import SharedVariable
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from bayes_agglo.bayes.compat import as_dataset, without_compilers
from bayes_agglo.bayes.geometry import guided_chart
from bayes_agglo.bayes.inputs import OBSERVED
from bayes_agglo.bayes.settings import SamplerSettings
from bayes_agglo.curves import Curve
from bayes_agglo.support.arrays import Array

Groups = dict[str, xr.Dataset]
Key = tuple[str, str]  # a group of the trace, and a variable's name in it

# Their distributions are part of the hierarchy or of the likelihood, or are vague: no prior that a user sets.
LATENT = (
    *("condition_deviation", "repeat_precision", "step_deviation", "waves", "imaging_drift", "growth"),
    *("shared_misfit_terms", "misfit_terms", "class_terms", "log_size_pp", "shape_location", "log_spread"),
)


def as_draws(values: Mapping[str, Array], model: Any) -> xr.Dataset:
    """A group from arrays by chain and draw. A dimension that the `model` does not name is named as ArviZ would."""
    variables = {}
    for name, array in values.items():
        named = model.named_vars_to_dims.get(name) or [None] * (array.ndim - 2)
        variables[name] = ("chain", "draw", *(dim or f"{name}_dim_{k}" for k, dim in enumerate(named))), array
    group = xr.Dataset(variables)
    return group.assign_coords({dim: list(model.coords.get(dim) or range(n)) for dim, n in group.sizes.items()})


def unobserved(model: Any, own: Collection[str] = ()) -> list[Any]:
    """The variables that do not depend on the counts. Those of the model's `own` that ``pm.do`` fixed are among them."""
    names = {variable.name for variable in (*model.free_RVs, *model.deterministics)} | set(own)
    counts = {model[name] for name in OBSERVED if name in model.named_vars}
    return [x for name, x in model.named_vars.items() if name in names and counts.isdisjoint(ancestors([x]))]


def _kept(model: Any, own: Collection[str]) -> dict[Key, Any]:
    """What is kept of each draw, as graphs of the value variables."""
    named = unobserved(model, own)
    kept = {("posterior", x.name): value for x, value in zip(named, model.replace_rvs_by_values(named), strict=True)}
    terms = [("log_prior", x) for x in (*model.free_RVs, *model.potentials) if x.name not in LATENT]
    terms += [("log_likelihood", x) for x in model.observed_RVs if x.name not in OBSERVED]
    values = model.logp([variable for _, variable in terms], jacobian=False, sum=False)
    return kept | {(group, x.name): value for (group, x), value in zip(terms, values, strict=True)}


def shared_inputs(graphs: Sequence[Any]) -> list[Any]:
    return [x for x in graph_inputs(graphs) if isinstance(x, SharedVariable) and isinstance(x.type, pt.TensorType)]


def rewritten(
    model: Any,
    adjustable: Mapping[str, Array],
    fixed: Mapping[str, Array],
    curves: Sequence[Curve],
    own: Collection[str],
) -> tuple[Any, list[Key]]:
    """The `model` in the sampler's coordinates, and what its deterministics hold.

    Parameters
    ----------
    adjustable, fixed
        The model's inputs and the guesses, by name. Those that are adjustable can be set anew after compiling.
    curves, own
        The kinds of curve that the model was built with, and the names of the unobserved variables that it had then.
    """
    model = freeze_dims_and_data(model)  # JAX needs every shape and index to be known
    data = {name: pytensor.shared(value, name=name, shape=np.shape(value)) for name, value in adjustable.items()}
    data |= {name: pt.constant(value) for name, value in fixed.items()}
    chart, kept = guided_chart(model, data, curves, own), _kept(model, own)
    log_density, *values = chart.substitute([model.logp(), *kept.values()])
    graphs = [log_density + chart.log_jacobian, *values]

    # All other data become constants.
    others = [x for x in shared_inputs(graphs) if x not in data.values()]
    known = {x: data[x.name] if x.name in adjustable else pt.constant(x.get_value()) for x in others}
    with pm.Model(check_bounds=model.check_bounds) as in_coordinates:
        point = pm.Flat("point", shape=chart.size)
        log_density, *values = graph_replace(graphs, known | {chart.point: point}, strict=False)
        pm.Potential("log_density", log_density)
        for number, value in enumerate(values):
            pm.Deterministic(f"kept_{number}", value)
    return in_coordinates, list(kept)


@dataclass(frozen=True, eq=False)
class Sampler:
    """A `model` compiled by nutpie. `inputs` names the arrays that can be set anew, and `kept` what it records."""

    model: Any
    compiled: Any
    inputs: tuple[str, ...]
    kept: list[Key]

    STAGES = 3

    @classmethod
    def of(cls, model: Any, *arguments: Any) -> Sampler:
        *arguments, done = arguments
        with without_compilers():
            in_coordinates, kept = rewritten(model, *arguments)
            compiled = nutpie.compile_pymc_model(
                in_coordinates, backend="jax", gradient_backend="jax", freeze_model=False
            )
        used = shared_inputs([*in_coordinates.potentials, *in_coordinates.deterministics])
        return cls(model, compiled, tuple(x.name for x in used), kept)

    def sample(
        self, adjustable: Mapping[str, Array], label: str, settings: SamplerSettings, jobs: int | None, progress: bool
    ) -> Groups:
        """The draws under these `adjustable` arrays. `label` names the random stream."""
        from jax import numpy as jnp

        seed, options = settings.arguments(label, jobs)
        compiled = self.compiled.with_data(**{name: jnp.asarray(adjustable[name]) for name in self.inputs})
        running = nutpie.sample(
            compiled, seed=seed, save_warmup=False, progress_bar=progress, blocking=False, **options
        )
        try:
            trace = running.wait()
        except BaseException:  # left to itself, nutpie answers an interrupt with the draws made so far
            running.cancel()
            raise
        by_group: dict[str, dict[str, Array]] = defaultdict(dict)
        for number, (group, name) in enumerate(self.kept):
            by_group[group][name] = trace["posterior"][f"kept_{number}"].to_numpy()
        groups = {group: as_draws(values, self.model) for group, values in by_group.items()}
        return groups | {"sample_stats": as_dataset(trace["sample_stats"])}


def sample_by_pymc(
    model: Any, own: Collection[str], label: str, settings: SamplerSettings, jobs: int | None, progress: bool
) -> Groups:
    """NUTS cannot move a discrete variable, so PyMC's own compound sampler takes a model that has one."""
    warnings.warn("The model has a discrete variable, so pm.sample runs it, which is far slower.", stacklevel=2)
    seed, options = settings.arguments(label, jobs)
    options["nuts"] = {"target_accept": options.pop("target_accept")}
    trace = pm.sample(model=model, random_seed=seed, progressbar=progress, compute_convergence_checks=False, **options)
    groups = {name: as_dataset(trace[name]) for name in ("posterior", "sample_stats")}
    if (groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]) != (settings.chains, settings.draws):
        raise KeyboardInterrupt  # PyMC answers an interrupt with the draws made so far
    shape = settings.chains, settings.draws
    fixed = {x.name: x.eval() for x in unobserved(model, own) if x.name not in groups["posterior"]}
    groups["posterior"] = (
        groups["posterior"]
        .drop_vars("particles")
        .merge(
            as_draws({name: np.broadcast_to(x, (*shape, *x.shape)) for name, x in fixed.items()}, model)
            if fixed
            else {}
        )
    )
    for group, compute, names in (
        ("log_prior", pm.stats.compute_log_prior, [rv.name for rv in model.free_RVs if rv.name not in LATENT]),
        ("log_likelihood", pm.compute_log_likelihood, [x.name for x in model.observed_RVs if x.name not in OBSERVED]),
    ):
        if names:
            groups[group] = as_dataset(
                compute(trace, var_names=names, extend_inferencedata=False, model=model, progressbar=False)
            )
    return groups
