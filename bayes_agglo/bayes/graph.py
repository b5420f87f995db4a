"""The model, as random variables in the order of the equations in docs/model.md. This is its only statement.

How the sampler moves through it is a matter of `geometry`, and changes nothing here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

from bayes_agglo.bayes.priors import REPEAT_DF, SPREAD_DF
from bayes_agglo.bayes.quantities import natural
from bayes_agglo.bayes.stated import SCORES, look_up
from bayes_agglo.curves import Curve
from bayes_agglo.curves.base import inside_unit
from bayes_agglo.estimation.joint.distortion import LEAST_SPAN, Distortion
from bayes_agglo.estimation.joint.step_likelihood import log_binomial, log_wall, scattered

Data = Mapping[str, Any]  # the arrays of `inputs.model_inputs`, as PyTensor variables

BASE = "_base"  # ends the name of a spread or scatter under its default prior, from which a stated one is derived
_SHOWN = ("particle_count", "p_pp", "p_agg", "shifts", "stretches", "settings")  # get a node in the model's graph
_LAMBDA_MARGIN = 1e-13  # the prior's tails reach a λ that is 1 in floating point, where the logit has no gradient


def times(matrices: Any, vectors: Any) -> Any:
    """Each experiment's matrix times its vector."""
    return (matrices * vectors[:, None, :]).sum(axis=2)


def condition_law(data: Data, study: Any, between: Any) -> tuple[Any, Any]:
    """Mean and sd of y_c, by condition and quantity. A condition with a prior of its own does not follow the study."""
    follows = data["follows_study"]
    alone_sd = pt.sqrt(data["prior_sd"] ** 2 + between**2)
    return pt.switch(follows, study, data["prior_centre"]), pt.switch(follows, between, alone_sd)


def experiment_law(data: Data, conditions: Any, effects: Any, within: Any, precision: Any) -> tuple[Any, Any]:
    """Mean and sd of y_e given its `precision`, by experiment and quantity. One that is not pooled stands alone."""
    follows = data["follows_condition"]
    mean = pt.switch(follows, conditions[data["condition_of"]] + effects, data["prior_centre"])
    sd = pt.sqrt(within**2 / precision + data["extra_spread"] ** 2)
    return mean, pt.switch(follows, sd, data["prior_unpooled_sd"])


def total_sd(data: Data, between: Any, experiment_sd: Any) -> Any:
    """The sd of y_e around the prior's centre, through all levels of the hierarchy."""
    return pt.sqrt(data["follows_condition"] * (data["prior_sd"] ** 2 + between**2) + experiment_sd**2)


def setting_effects(data: Data, effect: Any) -> Any:
    """zᵀβ, by experiment and quantity."""
    return (data["settings"][:, :, None] * effect).sum(axis=1)


def _spread(name: str, data: Data) -> Any:
    scale = data[f"prior_{name}"]
    if "stated_table" not in data:
        return pm.HalfStudentT(name, SPREAD_DF, scale, dims="quantity")
    base = pm.HalfStudentT(name + BASE, SPREAD_DF, scale, dims="quantity")
    return pm.Deterministic(name, _restated(name, data, base, pt.log(base / scale)), dims="quantity")


def _scatter(data: Data) -> Any:
    """Gamma(½) is the law of a squared normal: steps may well have no scatter at all, or a lot."""
    mean = data["prior_scatter"]
    if "stated_table" not in data:
        return pm.Gamma("scatter", 0.5, 0.5 / mean, dims="experiment")
    base = pm.Gamma("scatter" + BASE, 0.5, 0.5 / mean, dims="experiment")
    return pm.Deterministic("scatter", _restated("scatter", data, base, pt.log(base / mean) / 2), dims="experiment")


def _restated(name: str, data: Data, base: Any, log_standard: Any) -> Any:
    """Where a prior is stated, the value that has the rank in it that `base` has in its default prior."""
    tables = data[f"{name}_table"]
    stated = pt.exp(look_up(tables, pt.arange(tables.shape[0]), log_standard, pt))
    return pt.switch(data[f"{name}_is_stated"], stated, base)


def _hierarchy(data: Data) -> Any:
    """The experiments' unbounded levels y_e, by experiment and quantity."""
    by_condition, by_experiment = ("condition", "quantity"), ("experiment", "quantity")

    # y_study ~ Normal(centre, sd)
    study = pm.Normal("study_level", data["prior_centre"], data["prior_sd"], dims="quantity")

    # y_c ~ Normal(y_study, s_condition). Written as mean + sd × deviation, which also holds for a spread of 0.
    between = _spread("condition_spread", data)
    mean, sd = condition_law(data, study, between)
    deviation = pm.Normal("condition_deviation", dims=by_condition)
    conditions = pm.Deterministic("condition_level", mean + sd * deviation, dims=by_condition)

    # y_e ~ StudentT(ν, y_c + zᵀβ, s_repeat), as a normal whose precision is Gamma(ν/2, ν/2); wider if repeats are odd
    effects = 0.0
    if "settings" in data:
        effects = setting_effects(data, pm.Normal("effect", 0, data["prior_effect"], dims=("predictor", "quantity")))
    within = _spread("repeat_spread", data)
    precision = pm.Gamma("repeat_precision", REPEAT_DF / 2, REPEAT_DF / 2, dims=by_experiment)
    mean, sd = experiment_law(data, conditions, effects, within, precision)
    levels = mean + sd * pm.Normal("experiment_deviation", dims=by_experiment)

    # Under a stated prior F, the value is F⁻¹(Φ(score)), where the score is y_e standardised.
    if "stated_table" in data:
        score = (levels - data["prior_centre"]) / total_sd(data, between, sd)
        score = pm.Deterministic("prior_score", score, dims=by_experiment)
        tables = data["stated_table"].reshape((-1, SCORES.size))
        stated = look_up(tables, pt.arange(tables.shape[0]).reshape(score.shape), score, pt)
        levels = pt.switch(data["is_stated"], stated, levels)
    return pm.Deterministic("experiment_level", levels, dims=by_experiment)


def logit_lambda(lam: Any) -> Any:
    inside = pt.clip(lam, _LAMBDA_MARGIN, 1 - _LAMBDA_MARGIN)
    return pt.log(inside) - pt.log1p(-inside)


def _curve(data: Data, curves: Sequence[Curve], values: Data) -> Any:
    """μ(x_t) at every step, by the curve of the step's experiment."""
    parts = []
    for curve in curves:
        pooled = {"a": values["a"], "b": values["b"]}
        if curve.has_lambda:
            pooled["eta"] = logit_lambda(values["lambda"])
        by_member = {name: value[data[f"{curve.name}_members"]] for name, value in pooled.items()}
        for name, (mean, sd) in curve.parameters.items():
            dims = (f"{curve.name}_experiment", *[f"{name}_entry"] * pt.as_tensor(mean).ndim)
            by_member[name] = pm.Normal(name, mean, sd, dims=dims)
        by_step = {name: value[data[f"{curve.name}_member_of"]] for name, value in by_member.items()}
        parts.append(curve.value(data[f"{curve.name}_x"], pt, **by_step))
    on_curve = pt.concatenate(parts)[data["step_order"]] if len(parts) > 1 else parts[0]
    return pm.Deterministic("curve", inside_unit(on_curve, pt), dims="step")


def _errors(data: Data, values: Data, observed_traits: Any) -> Any:
    """The standard normal errors of the fitted populations, by experiment and error."""
    shared = pm.Normal("shared_errors", dims=("condition", "shared_error"))[data["condition_of"]]
    own = pm.Normal("own_errors", dims=("experiment", "own_error"))

    # measured = true − S shared − R tied. Multiplied by R⁻¹, the three measured traits are independent with sd 1.
    size = pt.log(values["size_agg"] / data["reference_size"])
    true = pt.stack([pt.arctanh(values["tau_pp"]), pt.arctanh(values["tau_agg"]), size], axis=1)
    expected = times(data["trait_whitening"], true - times(data["trait_shifts"], shared))
    tied = expected - pm.Normal("traits", expected, 1, observed=observed_traits, dims=("experiment", "trait"))
    pm.Deterministic("tied_errors", tied, dims=("experiment", "trait"))
    return pm.Deterministic("errors", pt.concatenate([tied, own, shared], axis=1), dims=("experiment", "error"))


def distortion(data: Data, errors: Any) -> Distortion:
    """span = 1 + sᵀε and shift_t = d̄ᵀε + span (d_t − d̄)ᵀε, by step. The `shifts` are d̄, and the `bends` d_t − d̄."""
    of_step = data["experiment_of"]
    span = pt.maximum(1 + (data["stretches"] * errors).sum(axis=1), LEAST_SPAN)[of_step]
    bend = (data["bends"] * errors[of_step]).sum(axis=1)
    return Distortion((data["shifts"] * errors).sum(axis=1)[of_step] + span * bend, span)


def _binomial(n: Any, p: Any, size: Any) -> Any:
    """Its draws are whole, but of the type of observed counts that need not be."""
    return pm.Binomial.dist(n.astype("int64"), inside_unit(p, pt), size=size).astype("float64")


def _binomial_logp(k: Any, n: Any, p: Any) -> Any:
    return log_binomial(k, n, inside_unit(p, pt), pt) + log_wall(n, p, pt)


def build_model(inputs: xr.Dataset, coords: Mapping[str, list[Any]], curves: Sequence[Curve]) -> pm.Model:
    """The model of a study with these `inputs`, whose experiments follow these kinds of curve."""
    with pm.Model(coords={name: labels for name, labels in coords.items() if labels}, check_bounds=False) as model:
        # No number is a constant of the graph, so one graph serves every study of the same structure.
        data = {
            str(name): pm.Data(name, array.to_numpy(), dims=array.dims)
            if name in _SHOWN
            else pytensor.shared(array.to_numpy(), name=name)
            for name, array in inputs.items()
        }
        rising, values = data["rising"], {}
        for name, value in natural(_hierarchy(data), rising, data["reference_size"], pt).items():
            values[name] = pm.Deterministic(name, value, dims="experiment")
        on_curve = _curve(data, curves, values)

        # logit m_t ~ Normal(logit μ(x_t), σ)
        move = _scatter(data)[data["experiment_of"]] * pm.Normal("step_deviation", dims="step")
        m = pm.Deterministic("m", scattered(on_curve, move, pt), dims="step")

        # k_t ~ Binomial(n_t, p_pp + (p_agg − p_pp) (m_t + shift_t)/span), where k_t need not be whole
        apparent = distortion(data, _errors(data, values, data["observed_traits"])).apparent(m)
        p = data["p_pp"] + (data["p_agg"] - data["p_pp"]) * apparent
        law = {"dist": _binomial, "logp": _binomial_logp, "class_name": "Binomial"}
        pm.CustomDist("particles", data["particle_count"], p, observed=data["observed_particles"], dims="step", **law)
    return model
