"""The groups that ArviZ looks for beside the draws: prior, predictive, log-likelihood and data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_agglo.bayes.compat import as_dataset, plain_mode, pymc, to_idata
from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.inputs import OBSERVED, coordinates, model_inputs
from bayes_agglo.bayes.posterior import Posterior, labelled, new_fractions, scale_labels, step_slice
from bayes_agglo.bayes.priors import Priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.curves.base import inside_unit
from bayes_agglo.estimation.study_fit import Fit
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.seeds import stream

Groups = dict[str, xr.Dataset]

_PRIOR_DRAWS = 1000
_CHUNK = 100  # draws whose quadrature is held in memory at once
_ON_SCALE = "on unbounded scales ({scales})"
DESCRIPTIONS = {
    "study_level": f"the study's typical value, {_ON_SCALE}",
    "condition_level": f"each condition's typical value, {_ON_SCALE}",
    "experiment_level": f"each experiment's value, {_ON_SCALE}",
    "condition_spread": f"the spread between conditions, {_ON_SCALE}",
    "repeat_spread": f"the spread between repeats, {_ON_SCALE}",
    "effect": f"the change for one standard deviation of a predictor, {_ON_SCALE}",
    "scatter": "the standard deviation of a step's fraction around the curve, on the logit scale",
    "curve": "the agglomerate fraction on the curve",
    "m": "the step's agglomerate fraction",
}


def plain_model(fit: Fit, priors: Priors, design: Design) -> Any:
    """The PyMC model, as it is before a user changes it."""
    pymc()
    from bayes_agglo.bayes.graph import build_model

    inputs = model_inputs(fit, priors, design, bool(priors.stated))
    return build_model(inputs, coordinates(fit, design), [curve for curve, _ in design.curve_groups()])


def as_draws(values: Mapping[str, Array], dims: Mapping[str, Any], coords: Mapping[str, Any]) -> xr.Dataset:
    """A group from arrays by chain and draw. A dimension that `dims` does not name is named as ArviZ would."""
    variables = {}
    for name, array in values.items():
        named = dims.get(name) or [None] * (array.ndim - 2)
        own_dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(named)]
        variables[name] = ("chain", "draw", *own_dims), array
    group = xr.Dataset(variables)
    labels = {dim: list(coords.get(str(dim)) or range(length)) for dim, length in group.sizes.items()}
    return group.assign_coords(labels)


def _forward_draws(model: Any, variables: list[Any], seed: int) -> dict[str, Array]:
    """What ``pm.sample_prior_predictive`` gives, with all draws made at once, so that nothing need be compiled."""
    from pymc.distributions.shape_utils import change_dist_size
    from pytensor import config
    from pytensor.compile import Mode
    from pytensor.graph import vectorize_graph

    particles = model["particles"]
    pm = pymc()
    others = [variable for variable in variables if variable is not particles]
    batched = {root: change_dist_size(root, (1, _PRIOR_DRAWS), expand=True) for root in model.free_RVs}
    # PyTensor cannot give the counts' distribution more axes, so NumPy draws them from its parameters.
    graphs = vectorize_graph([*others, *particles.owner.op.dist_params(particles.owner)], batched)
    with np.errstate(all="ignore"), config.change_flags(mode="FAST_COMPILE"):  # that of the graphs within variables
        *draws, n, p = pm.draw(graphs, mode=Mode("py", "None"), random_seed=seed)
    counts = stream(seed, "counts").binomial(n.astype(int), inside_unit(p)).astype(float)
    return {variable.name: values for variable, values in zip([*others, particles], [*draws, counts], strict=True)}


def _changed_forward_draws(model: Any, variables: list[Any], seed: int) -> dict[str, Array]:
    """The same for any model, draw by draw. What depends on a flat prior cannot be drawn, and is left out."""
    from pytensor.graph.traversal import ancestors

    pm = pymc()
    flat = {rv for rv in model.free_RVs if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)}
    proper = [variable for variable in variables if flat.isdisjoint(ancestors([variable]))]
    with np.errstate(all="ignore"):
        draws = pm.draw(proper, _PRIOR_DRAWS // 4, mode=plain_mode(), random_seed=seed)
    return {variable.name: values[None] for variable, values in zip(proper, draws, strict=True)}


def prior_groups(fit: Fit, priors: Priors, design: Design, seed: int, changed: Any = None) -> Groups:
    """``prior`` and ``prior_predictive``: the model, or else a user's `changed` one, run forwards."""
    model = plain_model(fit, priors, design) if changed is None else changed
    observed = [variable.name for variable in model.observed_RVs]
    draw = _forward_draws if changed is None else _changed_forward_draws
    variables = [*model.basic_RVs, *model.deterministics]
    values = draw(model, variables, int(stream(seed, "prior").integers(2**31)))
    if changed is not None:  # a quantity that pm.do fixed is the same in every draw
        chains_and_draws = next(iter(values.values())).shape[:2]
        for name in (*priors.quantities, "scatter", "curve"):
            if name not in values and name in model.named_vars:
                fixed = model[name].eval(mode=plain_mode())
                values[name] = np.broadcast_to(fixed, (*chains_and_draws, *fixed.shape))
    draws = as_draws(values, model.named_vars_to_dims, model.coords)
    return {
        "prior": labelled(draws[[name for name in draws if name not in observed]], fit, design),
        "prior_predictive": draws[[name for name in draws if name in observed and name != "traits"]],
    }


def _particle_groups(posterior: Posterior) -> Groups:
    """Each step's log-likelihood and replicate. Both integrate the step's own scatter out.

    A left-out step's fraction is as unknown as a new one's. With the fraction held at its draw, leaving a step out
    would change the posterior too much for importance sampling, and no comparison of curves would be possible.
    """
    fit = posterior.fit
    template = posterior.groups["posterior"]["m"]  # (chain, draw, step)
    pointwise, replicates = [], []
    for index, found in enumerate(fit):
        evidence = found.mle.evidence
        n, _, p_pp, p_agg = evidence.steps.binomial  # each (step,)
        on_curve = posterior.draws("curve")[:, step_slice(fit, index)]  # (draw, step)
        scatter = posterior.draws("scatter")[:, index]  # (draw,)
        errors = posterior.draws("errors")[:, index]  # (draw, error)

        by_chunk = [
            evidence.steps.integrated(on_curve[rows], evidence.distortion(errors[rows]), scatter[rows, None])
            for rows in np.array_split(np.arange(scatter.size), scatter.size // _CHUNK + 1)
        ]
        pointwise.append(np.vstack(by_chunk) + (n > 0) * evidence.steps.constant)

        # A replicate is k ~ Binomial(n, p_pp + (p_agg − p_pp) m̃), where m̃ is a new step's apparent fraction.
        rng = stream(posterior.sampler.seed, "replicates", found.name)
        apparent = evidence.distortion(errors).apparent(new_fractions(on_curve, scatter, rng))
        probability = inside_unit(p_pp + (p_agg - p_pp) * apparent)
        replicates.append(rng.binomial(n.astype(int), probability).astype(float))
    return {
        group: template.copy(data=np.hstack(parts).reshape(template.shape)).to_dataset(name="particles")
        for group, parts in (("log_likelihood", pointwise), ("posterior_predictive", replicates))
    }


def _data_groups(posterior: Posterior) -> Groups:
    """``constant_data`` has all of the model's numbers: PyMC redraws whatever depends on one that it cannot find.

    The measured traits are there too. ArviZ needs no variable's name as long as the steps are all that is observed.
    """
    fit, design = posterior.fit, posterior.design
    inputs = model_inputs(fit, posterior.priors, design, bool(posterior.priors.stated)).assign(
        step_time=("step", np.concatenate([e.times for e in fit.study])),
        step_experiment=("step", np.concatenate([np.full(e.times.size, e.name, dtype=object) for e in fit.study])),
    )
    inputs = inputs.assign_coords(
        {dim: labels for dim, labels in coordinates(fit, design).items() if dim in inputs.dims}
    )
    observed = inputs[["observed_particles"]].rename(observed_particles="particles")
    return {"observed_data": observed, "constant_data": inputs.drop_vars("observed_particles")}


def _added_groups(posterior: Posterior, model: Any) -> Groups:
    """The replicates and the data of what a user added to the `model`."""
    pm = pymc()
    dims = model.named_vars_to_dims
    added = [variable for variable in model.observed_RVs if variable.name not in OBSERVED]

    def data(values: dict[str, Any]) -> xr.Dataset:
        arrays = {name: np.asarray(value.eval(mode=plain_mode()))[None, None] for name, value in values.items()}
        return as_draws(arrays, dims, model.coords).isel(chain=0, draw=0, drop=True) if arrays else xr.Dataset()

    groups = {
        "observed_data": data({variable.name: model.rvs_to_values[variable] for variable in added}),
        "constant_data": data({variable.name: variable for variable in model.data_vars}),
    }
    if added:
        known = xr.merge([groups["constant_data"], _data_groups(posterior)["constant_data"]], compat="override")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The effect of Potentials")  # the posterior's draws have that effect
            found = pm.sample_posterior_predictive(
                to_idata({"posterior": posterior.groups["posterior"], "constant_data": known}),
                model=model,
                var_names=[variable.name for variable in added],
                random_seed=int(stream(posterior.sampler.seed, "added").integers(2**31)),
                progressbar=False,
                compile_kwargs={"mode": plain_mode()},
            )
        groups["posterior_predictive"] = as_dataset(found["posterior_predictive"]).drop_attrs()
    return groups


def all_groups(posterior: Posterior, changed: Any = None) -> Groups:
    """The sampled groups and those derived from them. `changed` is the PyMC model, if a user has changed it."""
    data = _data_groups(posterior)
    prior = prior_groups(posterior.fit, posterior.priors, posterior.design, posterior.sampler.seed, changed)
    groups = prior | _particle_groups(posterior) | data
    added = {} if changed is None else _added_groups(posterior, changed)
    for more in (added, posterior.groups):
        groups |= {name: groups[name].assign(group) if name in groups else group for name, group in more.items()}
    return groups


def described(posterior: Posterior, groups: Groups) -> Groups:
    """With a `description` on each variable of the posterior and the prior whose name does not tell its scale."""
    labels = zip(QUANTITIES, scale_labels(posterior.priors, posterior.design), strict=True)
    scales = "; ".join(f"{quantity}: {label}" for quantity, label in labels)

    def with_texts(group: xr.Dataset) -> xr.Dataset:
        texts = {name: text.format(scales=scales) for name, text in DESCRIPTIONS.items() if name in group}
        return group.assign({name: group[name].assign_attrs(description=text) for name, text in texts.items()})

    return groups | {name: with_texts(groups[name]) for name in ("posterior", "prior")}
