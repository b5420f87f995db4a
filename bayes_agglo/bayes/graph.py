"""The PyMC model. docs/model.md gives it in equations.

A hierarchy samples badly in centred form where data are weak, and in non-centred form where they are strong. A study
has both, so each normal variable is sampled on a scale between the two, set by a Gaussian guess at what the data say
about it. That is an exact change of variables: a poor guess costs speed, and never changes the posterior.

`kernel` computes the same density and its gradient, many times faster. A change here needs the same change there.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayes_agglo.bayes.inputs import FREE_STEP_SD, RAW, steps_of
from bayes_agglo.bayes.priors import SPREAD_DF, natural
from bayes_agglo.curves.paper import curve
from bayes_agglo.estimation.joint.step_likelihood import guided, inside_unit, scattered
from bayes_agglo.support.arrays import Array

Data = dict[str, Any]


def _normal(name: str, mean: Any, sd: Any, guess: Any, guess_sd: Any, dims: tuple[str, ...]) -> Any:
    """A Normal(`mean`, `sd`) variable, sampled on the scale that the guess suggests."""
    return pm.Deterministic(
        name, mean + sd * _standard_normal(name, *guided(guess - mean, sd, guess_sd, pt), dims), dims=dims
    )


def _standard_normal(name: str, offset: Any, width: Any, dims: tuple[str, ...]) -> Any:
    z = offset + width * pm.Flat(name + RAW, dims=dims)
    pm.Potential(f"{name}_prior", (pt.log(width) - z * z / 2).sum())
    return z


def _spread(name: str, data: Data) -> Any:
    raw = pm.HalfStudentT(name + RAW, nu=SPREAD_DF, sigma=1, dims="quantity")
    return pm.Deterministic(name, data[f"prior_{name}"] * raw, dims="quantity")


def _effects(data: Data) -> Any:
    dims = ("predictor", "quantity")
    effect = pm.Deterministic("effect", data["prior_effect"] * pm.Normal("effect" + RAW, dims=dims), dims=dims)
    return (data["predictors"][:, :, None] * effect).sum(axis=1)


def _hierarchy(data: Data, effects: Any, conditions_count: int) -> Any:
    """Study, conditions and experiments on the unbounded scales. Returns the experiments' values."""
    between, within = _spread("condition_spread", data), _spread("repeat_spread", data)
    pooled, members = (
        data["pooled"][:, None],
        pt.eq(pt.arange(conditions_count)[:, None], data["condition_of"])[:, :, None],
    )

    # The guesses travel up the tree as precisions, and the variables are then drawn down it.
    heard = pooled / (data["guess_sd"] ** 2 + within**2) + 1e-9
    by_condition = (members * heard).sum(axis=1)
    condition_guess = (members * (heard * (data["guess"] - effects))).sum(axis=1) / by_condition
    passed_on = 1 / (1 / by_condition + between**2)
    by_study = passed_on.sum(axis=0)
    study_guess = (passed_on * condition_guess).sum(axis=0) / by_study

    study = _normal("study_level", data["prior_centre"], data["prior_sd"], study_guess, by_study**-0.5, ("quantity",))
    conditions = _normal(
        "condition_level", study, between, condition_guess, by_condition**-0.5, ("condition", "quantity")
    )
    mean = pooled * ((members * conditions[:, None]).sum(axis=0) + effects) + (1 - pooled) * data["prior_centre"]
    sd = pooled * within + (1 - pooled) * data["prior_unpooled_sd"]
    return _normal("experiment_level", mean, sd, data["guess"], data["guess_sd"], ("experiment", "quantity"))


def _errors(data: Data, a: Any, b: Any, levels: Any) -> Any:
    """The components' standard normal errors, as a linear map of the curve, the traits and some free values."""
    free = pm.Flat("errors" + RAW, dims=("experiment", "free_error"))
    known = pt.concatenate([a[:, None], b[:, None], levels[:, 2:], free], axis=1)
    errors = data["error_offset"] + (data["error_map"] * known[:, None, :]).sum(axis=2)
    pm.Potential("components", -(errors * errors).sum() / 2)
    return pm.Deterministic("errors", errors, dims=("experiment", "error"))


def _steps(data: Data, on_curve: Any, scatter: Any, shift: Any) -> None:
    """Each step's fraction, logit-normal around the curve, and the likelihood of its particles."""
    steps, follows = steps_of(data), data["follows_curve"]
    median = follows * inside_unit(on_curve, pt) + (1 - follows) / 2
    sd = follows * scatter + (1 - follows) * FREE_STEP_SD
    z = _standard_normal("m", *steps.guide(median, shift, sd, pt), ("step",))
    m = pm.Deterministic("m", scattered(median, sd * z, pt), dims="step")
    pm.Potential("particles", steps.log_likelihood(m + shift).sum())


def build_model(inputs: dict[str, Array], coords: dict[str, list[Any]]) -> pm.Model:
    with pm.Model(coords={name: labels for name, labels in coords.items() if labels}, check_bounds=False) as model:
        # As constants, these keep PyTensor's rewrites busy for many minutes.
        data = {name: pm.Data(name, value) for name, value in inputs.items()}
        levels = _hierarchy(data, _effects(data) if coords["predictor"] else 0.0, len(coords["condition"]))
        values = natural(levels, data["reference_size"], pt)
        for name, value in values.items():
            pm.Deterministic(name, value, dims="experiment")
        # The square of a normal is Gamma(½): steps may well have no scatter at all, or a lot.
        scatter = data["prior_scatter"] * pm.Normal("scatter" + RAW, dims="experiment") ** 2
        pm.Deterministic("scatter", scatter, dims="experiment")

        a, b, of = values["a"], values["b"], data["experiment_of"]
        shift = (data["shifts"] * _errors(data, a, b, levels)[of]).sum(axis=1)
        _steps(data, curve(data["elapsed"], a[of], b[of], levels[:, 2][of], pt), scatter[of], shift)
    return model
