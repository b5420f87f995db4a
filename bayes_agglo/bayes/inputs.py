"""The numbers that the PyMC model reads: the priors and every experiment's evidence, as labelled arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.priors import NEGLIGIBLE, SPREAD_DF, Priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.bayes.stated import SCORES, Stated
from bayes_agglo.distributions.copula import CopulaForm
from bayes_agglo.estimation.joint.evidence import ERRORS, TRAITS
from bayes_agglo.estimation.study_fit import ExperimentFit, Fit
from bayes_agglo.support.arrays import Array

OBSERVED = ("particles", "traits")
SHARED_ERRORS = 2  # a fit with fewer gets errors that move nothing, so that one graph serves all
_ROUNDING = 1e-12  # a bend this small is a rounding error. As 0 it costs the sampler nothing.
Labelled = dict[str, tuple[str, Any]]  # arrays by name, each after its dimensions' names

# A stated prior on a spread or the scatter is a function of log |x|, where x has this distribution by default.
_BASES = {"condition_spread": stats.t(SPREAD_DF), "repeat_spread": stats.t(SPREAD_DF), "scatter": stats.norm()}


def shared_error_count(fit: Fit) -> int:
    return max(SHARED_ERRORS, *(e.mle.evidence.shifts.shape[1] - ERRORS for e in fit))


def padded(array: Array, columns: int) -> Array:
    """With columns of zeros added, up to this number."""
    return np.pad(array, [(0, 0), (0, columns - array.shape[1])])


def _experiment_of(fit: Fit) -> Array:
    """For each step of the study, the number of its experiment."""
    return np.repeat(np.arange(len(fit)), [e.times.size for e in fit.study])


def coordinates(fit: Fit, design: Design) -> dict[str, list[Any]]:
    """The labels of the model's dimensions."""
    names = [e.name for e in fit]
    errors = list(range(ERRORS + shared_error_count(fit)))
    labels: dict[str, list[Any]] = {
        "experiment": names,
        "condition": list(design.conditions),
        "quantity": list(QUANTITIES),
        "predictor": [predictor.name for predictor in design.predictors],
        "step": [f"{e.name} {time!r}" for e in fit.study for time in e.times.tolist()],
        "trait": list(TRAITS),
        "error": errors,
        "own_error": errors[len(TRAITS) : ERRORS],
        "shared_error": errors[ERRORS:],
    }
    for curve, members in design.curve_groups():
        if curve.parameters:
            labels[f"{curve.name}_experiment"] = [names[index] for index in members]
        for name, (mean, _) in curve.parameters.items():
            if np.ndim(mean) > 0:  # the parameter is a vector
                labels[f"{name}_entry"] = list(range(np.size(mean)))
    return labels


def _quantiles(stated: Stated, found: ExperimentFit) -> Array:
    """A prior on θ without a rotation takes that of the experiment's fit, or else one with its τ's sign."""
    quantiles = np.array(stated.quantiles)
    if stated.copula is None:
        return quantiles
    copula = getattr(found.mle, stated.quantity.removeprefix("tau_")).copula
    form = CopulaForm(stated.copula)
    if copula.family == stated.copula:
        mirrored = copula.rotation in (90, 270)
    else:
        least_tau = float(form.tau(form.base.bounds[0]))
        only_positive = least_tau > -0.01
        mirrored = only_positive and copula.tau < 0
    return -quantiles[::-1] if mirrored else quantiles


def stated_tables(fit: Fit, priors: Priors) -> tuple[Array, Array]:
    """Whether each experiment's quantity has a stated prior, and its quantiles by experiment, quantity and score."""
    shape = len(fit), len(QUANTITIES)
    is_stated = np.zeros(shape, dtype=bool)
    tables = np.zeros((*shape, SCORES.size))
    for e, found in enumerate(fit):
        for q, quantity in enumerate(QUANTITIES):
            if stated := priors.stated_for(quantity, "value", found.experiment.condition, found.name):
                is_stated[e, q] = True
                tables[e, q] = _quantiles(stated, found)
    return is_stated, tables


def _scale_inputs(name: str, dimension: str, stated: list[Stated | None]) -> Labelled:
    """Tables from log |x| at `SCORES` to the log of the spread or scatter of the same rank in its stated prior."""
    upper_tail = 2 * _BASES[name].sf(np.exp(SCORES))  # P(log |x| > s), for each s of SCORES
    scores = np.clip(stats.norm.isf(upper_tail), SCORES[0], SCORES[-1])  # the normal scores of the same rank
    tables = [0 * SCORES if one is None else np.interp(scores, SCORES, one.quantiles) for one in stated]
    return {
        f"{name}_is_stated": (dimension, [float(one is not None) for one in stated]),
        f"{name}_table": (f"{dimension} score", tables),
    }


def _stated_inputs(fit: Fit, priors: Priors, design: Design) -> Labelled:
    is_stated, tables = stated_tables(fit, priors)
    has_repeats = design.pooling != "complete"
    between = [priors.stated_for(quantity, "condition_spread") for quantity in QUANTITIES]
    within = [priors.stated_for(quantity, "repeat_spread") if has_repeats else None for quantity in QUANTITIES]
    return {
        "is_stated": ("experiment quantity", is_stated.astype(float)),
        "stated_table": ("experiment quantity score", tables),
        **_scale_inputs("condition_spread", "quantity", between),
        **_scale_inputs("repeat_spread", "quantity", within),
        **_scale_inputs("scatter", "experiment", [priors.stated_for("scatter")] * len(fit)),
    }


def _prior_inputs(fit: Fit, priors: Priors, design: Design) -> Labelled:
    def lacks_own_prior(kind: str, names: list[str]) -> Array:
        """By name and quantity: 0 where that condition or experiment has a stated prior of its own, else 1."""
        own = {(getattr(stated, kind), stated.quantity) for stated in priors.stated}
        return np.array([[(name, quantity) not in own for quantity in QUANTITIES] for name in names], dtype=float)

    repeat_spread = np.zeros(len(QUANTITIES)) if design.pooling == "complete" else priors.column("repeat_spread")
    follows_condition = design.pooled[:, None] * lacks_own_prior("experiment", [e.name for e in fit])
    inputs: Labelled = {
        "prior_centre": ("quantity", priors.centres),
        "prior_sd": ("quantity", priors.column("sd")),
        "prior_unpooled_sd": ("quantity", priors.unpooled_sd),
        "prior_condition_spread": ("quantity", np.maximum(priors.column("condition_spread"), NEGLIGIBLE)),
        "prior_repeat_spread": ("quantity", np.maximum(repeat_spread, NEGLIGIBLE)),
        "prior_scatter": ("", max(priors.scatter, NEGLIGIBLE)),
        "follows_study": ("condition quantity", lacks_own_prior("condition", list(design.conditions))),
        "follows_condition": ("experiment quantity", follows_condition),
        "extra_spread": ("experiment quantity", design.extra_spread[design.condition_of]),
        "condition_of": ("experiment", design.condition_of),
        "rising": ("experiment", design.rising.astype(float)),
        "reference_size": ("", design.reference_size),
    }
    if design.predictors:
        inputs["prior_effect"] = "quantity", np.maximum(priors.column("effect"), NEGLIGIBLE)
        inputs["settings"] = "experiment predictor", design.matrix
    return inputs


def measured_traits(fit: Fit, design: Design) -> Array:
    """Of the shape (experiment, trait), on the hierarchy's unbounded scales."""
    traits = np.array([e.mle.evidence.traits for e in fit])
    # Each fit measures the size in its own unit, and the hierarchy in the study's.
    traits[:, TRAITS.index("size_agg")] += [np.log(e.mle.cells.unit / design.reference_size) for e in fit]
    return traits


def _evidence_inputs(fit: Fit, design: Design) -> Labelled:
    """What is observed, and how the errors ε act on it. In the notation of docs/model.md:

    - ``shifts`` is d̄, the mean of an experiment's d_t, ``bends`` is d_t − d̄, and ``stretches`` is s;
    - ``trait_whitening`` is R⁻¹, ``trait_shifts`` is S, and ``observed_traits`` is R⁻¹ŷ;
    - ``particle_count`` and ``observed_particles`` are the Binomial's n_t and k_t.
    """
    evidence = [e.mle.evidence for e in fit]
    shared = shared_error_count(fit)
    whitening = np.linalg.inv([found.trait_root for found in evidence])
    whitened_traits = (whitening @ measured_traits(fit, design)[..., None])[..., 0]
    shifts = [padded(found.shifts, ERRORS + shared) for found in evidence]  # each (step, error)
    bends = np.vstack([rows - rows.mean(axis=0) for rows in shifts])
    n, k, p_pp, p_agg = np.hstack([found.steps.binomial for found in evidence])
    return {
        "experiment_of": ("step", _experiment_of(fit)),
        "particle_count": ("step", n),
        "p_pp": ("step", p_pp),
        "p_agg": ("step", p_agg),
        "shifts": ("experiment error", [rows.mean(axis=0) for rows in shifts]),
        "bends": ("step error", np.where(np.abs(bends) < _ROUNDING, 0, bends)),
        "stretches": ("experiment error", np.vstack([padded(e.stretches[None], ERRORS + shared) for e in evidence])),
        "trait_whitening": ("experiment trait whitened_trait", whitening),
        "trait_shifts": ("experiment trait shared_error", [padded(e.shared_trait_shifts, shared) for e in evidence]),
        "observed_particles": ("step", k),
        "observed_traits": ("experiment trait", whitened_traits),
    }


def _curve_inputs(fit: Fit, design: Design) -> Labelled:
    """For each kind of curve, its experiments and their steps. `step_order` puts these back in the study's order."""
    experiment_of = _experiment_of(fit)
    inputs: Labelled = {}
    grouped = []
    for curve, members in design.curve_groups():
        name = curve.name
        steps = np.flatnonzero(np.isin(experiment_of, members))
        x = np.concatenate([design.curves[e].inputs(fit.experiments[e].mle.kinetics.elapsed) for e in members])
        x_dimensions = f"{name}_step {name}_input" if x.ndim > 1 else f"{name}_step"
        inputs[f"{name}_x"] = x_dimensions, x
        inputs[f"{name}_members"] = f"{name}_experiment", members
        inputs[f"{name}_member_of"] = f"{name}_step", np.searchsorted(members, experiment_of[steps])
        grouped.append(steps)
    return inputs | {"step_order": ("step", np.argsort(np.concatenate(grouped)))}


def model_inputs(fit: Fit, priors: Priors, design: Design, tables: bool) -> xr.Dataset:
    """Everything that `graph.build_model` reads. `tables` adds those for stated priors, also if there are none."""
    inputs = _prior_inputs(fit, priors, design) | _evidence_inputs(fit, design) | _curve_inputs(fit, design)
    if tables:
        inputs |= _stated_inputs(fit, priors, design)
    return xr.Dataset({name: (dims.split(), np.array(values)) for name, (dims, values) in inputs.items()})
