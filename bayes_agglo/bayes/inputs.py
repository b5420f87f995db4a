"""The numbers that the PyMC model reads: the priors and every experiment's evidence, as plain arrays."""

from dataclasses import fields, replace

import numpy as np
from scipy.special import logit

from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.priors import Priors
from bayes_agglo.curves import PaperCurve
from bayes_agglo.estimation.fit import Fit
from bayes_agglo.estimation.joint.evidence import ERRORS, FREE_ERRORS, TRAITS
from bayes_agglo.estimation.joint.joint_fit import JointFit
from bayes_agglo.estimation.joint.step_likelihood import Steps, inside_unit
from bayes_agglo.support.arrays import Array

RAW = "_raw"  # ends the names of variables that exist for the sampler alone
FREE_STEP_SD = 2.0  # of the logit fractions of a falling series, which no rising curve can describe


def _guess(mle: JointFit, traits: Array) -> Array:
    """Rough values and standard errors of the unbounded quantities, as two rows. They only steer the sampler."""
    (a, b, eta), covariance = mle.kinetics.x[:3], mle.kinetics.covariance[:3, :3]
    room = max(1 - a, 0.05)
    slopes = np.array([[1, 0, 0], [(b - 1) / room**2, 1 / room, 0], [0, 0, 1]])
    sd = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    estimates = np.array([a, np.clip((b - a) / room, 0, 1)])
    inside = inside_unit(estimates, margin=2 * sd[:2])
    slope = inside * (1 - inside)
    values = *(logit(inside) + (estimates - inside) / slope), eta, *traits
    curve_sd = sd / [*slope, 1] * (1 if mle.informs_curve else 1e3)
    return np.array([values, [*curve_sd, *np.linalg.norm(mle.evidence.trait_root, axis=1)]])


def _error_map(mle: JointFit, traits: Array) -> Array:
    """The errors as a linear map of (a, b, η, the traits, the free values, 1).

    The tied errors follow exactly from the traits. The others are free, but are sampled as departures from their
    regression on all the rest in the joint fit, which makes them nearly independent of it.
    """
    tied = len(TRAITS)
    whitening = np.linalg.inv(mle.evidence.trait_root)
    given = np.zeros((3 + tied, 3 + ERRORS + 1))  # a, b, η and the tied errors
    given[:3, :3], given[3:, 3 : 3 + tied], given[3:, -1] = np.eye(3), whitening, -whitening @ traits
    free = np.eye(FREE_ERRORS, 3 + ERRORS + 1, 3 + tied)
    if mle.informs_curve:
        x, information = mle.kinetics.x, np.linalg.inv(mle.kinetics.covariance)
        covariance = np.linalg.inv(information[-FREE_ERRORS:, -FREE_ERRORS:])
        regression = -covariance @ information[-FREE_ERRORS:, :-FREE_ERRORS]
        free = np.linalg.cholesky(covariance) @ free + regression @ given
        free[:, -1] += x[-FREE_ERRORS:] - regression @ x[:-FREE_ERRORS]
    return np.vstack([given[3:], free])


def prior_inputs(priors: Priors, design: Design) -> dict[str, Array]:
    return {
        "prior_centre": priors.centres,
        "prior_sd": priors.column("sd"),
        "prior_unpooled_sd": priors.unpooled_sd,
        "prior_condition_spread": priors.column("condition_spread"),
        "prior_repeat_spread": priors.column("repeat_spread") * (design.pooling != "complete"),
        "prior_effect": priors.column("effect"),
        "prior_scatter": np.array(priors.scatter),
        "pooled": design.pooled.astype(float),
        "condition_of": design.condition_of,
        "predictors": design.matrix,
        "reference_size": np.array(design.reference_size),
    }


def evidence_inputs(fit: Fit, design: Design) -> dict[str, Array]:
    mles = [e.mle for e in fit]
    for index, mle in enumerate(mles):
        if (found := mle.kinetics).curve != PaperCurve():
            mles[index] = replace(mle, kinetics=found.fit(found.elapsed, found.steps, found.shifts, PaperCurve()))
    traits = np.array([mle.evidence.traits + np.log([1, 1, mle.cells.unit / design.reference_size]) for mle in mles])
    guesses = np.array(list(map(_guess, mles, traits)))
    error_maps = np.array(list(map(_error_map, mles, traits)))
    experiment_of = np.repeat(np.arange(len(fit)), [mle.cells.n.size for mle in mles])
    steps = {
        f"step_{field.name}": np.concatenate([getattr(mle.evidence.steps, field.name) for mle in mles], axis=-1)
        for field in fields(Steps)
    }
    return steps | {
        "error_map": error_maps[..., :-1],
        "error_offset": error_maps[..., -1],
        "guess": guesses[:, 0],
        "guess_sd": guesses[:, 1],
        "experiment_of": experiment_of,
        "elapsed": np.concatenate([mle.kinetics.elapsed for mle in mles]),
        "shifts": np.concatenate([mle.evidence.shifts for mle in mles]),
        "follows_curve": np.array([not mle.trend.falling for mle in mles], dtype=float)[experiment_of],
    }


def steps_of(inputs: dict[str, Array]) -> Steps:
    """All experiments' steps in one row."""
    return Steps(*(inputs[f"step_{field.name}"] for field in fields(Steps)))
