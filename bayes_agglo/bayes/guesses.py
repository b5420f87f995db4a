"""Gaussian guesses at what each experiment's data say, from its curve fit. They only steer the sampler."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg
from scipy.special import softmax
from scipy.stats import truncnorm

from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.inputs import measured_traits, padded, shared_error_count, stated_tables
from bayes_agglo.bayes.priors import Priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.bayes.stated import look_up
from bayes_agglo.curves.base import inside_unit
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.joint.evidence import ERRORS, TRAITS
from bayes_agglo.estimation.study_fit import Fit
from bayes_agglo.support.arrays import Array

Data = Mapping[str, Any]

_OWN_ERRORS = ERRORS - len(TRAITS)
_UNKNOWN = 1e3  # a standard deviation that leaves a quantity to its prior
_TYPICAL_SPREAD = 0.75  # the median of a half-Student prior, over its scale
_FAR = 10.0  # a standard normal error that never occurs


def _regression(kinetics: Kinetics, of: Array, given: Array) -> tuple[Array, Array, Array]:
    """Intercept, slopes and covariance of the entries `of` the estimates, given others, in the fit's Gaussian.

    With o for `of` and g for `given`: B = Σ_og Σ_gg⁻¹, the intercept is x_o − B x_g and the covariance Σ_oo − B Σ_go.
    """
    x, covariance = kinetics.x, kinetics.covariance
    cross = covariance[np.ix_(given, of)]
    slopes = np.linalg.solve(covariance[np.ix_(given, given)], cross).T
    intercept = x[of] - slopes @ x[given]
    residual_covariance = covariance[np.ix_(of, of)] - slopes @ cross
    return intercept, slopes, residual_covariance


def _centred(kinetics: Kinetics) -> Kinetics:
    """The fit moved to about where the posterior lies: a and b at the means of their Gaussians, cut at 0 and 1.

    The steps' scatter vanishes at 0 and 1, so a fit at such a bound would promise too much precision.
    """
    x = kinetics.x
    for at in (kinetics.index["a"], kinetics.index["b"]):
        row = kinetics.covariance[at]
        sd = np.sqrt(row[at])
        move_in_sd = truncnorm.mean(-x[at] / sd, (1 - x[at]) / sd)
        x = x + row / row[at] * sd * move_in_sd  # the other entries follow by their regression on this one
    return replace(kinetics, x=x)


def _curve_places(kinetics: Kinetics) -> Array:
    return np.array([kinetics.index[name] for name in ("a", "b", "eta") if name in kinetics.index])


def _curve_guess(kinetics: Kinetics | None, shared: int) -> tuple[Array, Array]:
    """Intercepts and slopes of a, b and η, given the shared errors."""
    intercept, slopes = np.array([0.3, 0.6, 0.0]), np.zeros((3, shared))
    if kinetics is not None:
        places = _curve_places(kinetics)
        intercept[: places.size], found, _ = _regression(kinetics, places, kinetics.index["errors"][ERRORS:])
        slopes[: places.size] = padded(found, shared)
    return intercept, slopes


def _covariance(kinetics: Kinetics | None, trait_root: Array, rising: bool) -> Array:
    """Of a, b, η and the traits, given the shared errors. Where b must rise, (b − a)/(1 − a) takes its place."""
    covariance = _UNKNOWN**2 * np.eye(len(QUANTITIES))
    if kinetics is not None:
        tied, _, shared = np.split(kinetics.index["errors"], [len(TRAITS), ERRORS])
        curve_places = _curve_places(kinetics)
        places = np.append(curve_places, tied)
        # Rows 0 to 2 are a, b and η, and the traits follow. A curve without η leaves its row unknown.
        rows = np.append(np.arange(curve_places.size), 3 + np.arange(tied.size))
        covariance[np.ix_(rows, rows)] = kinetics.given(shared)[np.ix_(places, places)]
        slopes = linalg.block_diag(np.eye(3), trait_root)
        if rising:
            room = max(1 - kinetics.estimate("a"), 0.05)
            slopes[1, :2] = (kinetics.estimate("b") - 1) / room**2, 1 / room
        covariance = slopes @ covariance @ slopes.T
    return covariance


def _correlation_roots(covariances: Array, priors: Priors, design: Design) -> dict[str, Array]:
    """How the six quantities of an experiment, and of a condition, correlate in the posterior at typical spreads.

    `covariances` are those of the guessed levels, by experiment. The roots are Cholesky factors.
    """

    def roots(information: Array, prior_sd: Array) -> Array:
        scaled_information = information * prior_sd[..., None] * prior_sd[..., None, :]  # the prior's is then I
        posterior = np.linalg.inv(np.eye(len(QUANTITIES)) + scaled_information)
        sd = np.sqrt(np.diagonal(posterior, axis1=1, axis2=2))
        return np.linalg.cholesky(posterior / sd[:, :, None] / sd[:, None, :])

    within = _TYPICAL_SPREAD * priors.column("repeat_spread") * (design.pooling != "complete")
    passed_up = np.linalg.inv(covariances + np.diag(within**2)) * design.pooled[:, None, None]
    by_condition = np.array([passed_up[design.condition_of == c].sum(axis=0) for c in range(len(design.conditions))])
    experiment_sd = np.where(design.pooled[:, None], within, priors.unpooled_sd)
    return {
        "experiment_deviation_root": roots(np.linalg.inv(covariances), experiment_sd),
        "condition_deviation_root": roots(by_condition, _TYPICAL_SPREAD * priors.column("condition_spread")),
    }


def _local_guess(kinetics: Kinetics | None, of_curve: bool, shared: int) -> tuple[Array, Array, Array]:
    """Intercepts, slopes and a root of the covariance of the own errors, or else of the curve's own parameters.

    The own errors are given (a, b, η, tied errors, shared errors), and the parameters those and the own errors.
    """
    own_start = 3 + len(TRAITS) + shared
    if kinetics is None:
        return np.zeros(_OWN_ERRORS), np.zeros((_OWN_ERRORS, own_start)), np.eye(_OWN_ERRORS)
    tied, own, common = np.split(kinetics.index["errors"], [len(TRAITS), ERRORS])
    # The places in the fit of what is given, by the first column that each block takes in the slopes.
    blocks = {0: _curve_places(kinetics), 3: np.append(tied, common)}
    if of_curve:
        of = np.hstack([kinetics.index[name] for name in kinetics.curve.parameters])
        blocks[own_start] = own
        column_count = own_start + _OWN_ERRORS
    else:
        of = own
        column_count = own_start
    intercept, found, covariance = _regression(kinetics, of, np.hstack(list(blocks.values())))
    columns = np.hstack([start + np.arange(block.size) for start, block in blocks.items()])
    slopes = np.zeros((of.size, column_count))
    slopes[:, columns] = found
    return intercept, slopes, np.linalg.cholesky(covariance)


def _wall(repeats: list[Kinetics], error: int, side: int) -> tuple[float, float]:
    """The value of a shared error, on this `side` of 0, at which a curve leaves (0, 1); and that wall's thickness."""
    nearest, thickness = _FAR, 1.0
    for kinetics in (found for found in repeats if ERRORS + error < found.shifts.shape[1]):
        shared = kinetics.index["errors"][ERRORS:]
        shifts = kinetics.error_slopes(kinetics.distortion.apparent(kinetics.on_curve))[:, ERRORS:]
        apparent = np.clip(kinetics.on_curve + shifts @ kinetics.x[shared], 1e-3, 1 - 1e-3)
        slope = side * shifts[:, error]
        room = np.where(slope > 0, apparent, 1 - apparent)  # to the bound that each step moves towards
        distance = room / (np.abs(slope) + 1e-12)
        step = distance.argmin()
        if distance[step] < nearest:
            # The wall is blurred by what else moves that step: the noise of a or b, and the other shared errors.
            _, _, ends_covariance = _regression(kinetics, _curve_places(kinetics)[:2], shared)
            own_variance = ends_covariance.diagonal().min()
            others_variance = np.sum(np.delete(shifts[step], error) ** 2)
            nearest = distance[step]
            thickness = np.sqrt(own_variance + others_variance) / abs(slope[step])
    return side * nearest, float(np.clip(thickness, 0.02, 1))


def sampler_guesses(fit: Fit, priors: Priors, design: Design, kinetics: Sequence[Kinetics | None]) -> dict[str, Array]:
    """The arrays that `geometry` reads. `kinetics` is None for an experiment whose data say nothing."""
    shared = shared_error_count(fit)
    evidence = [e.mle.evidence for e in fit]
    kinetics = [found and _centred(found) for found in kinetics]
    roots = (found.trait_root for found in evidence)
    covariances = np.array(list(map(_covariance, kinetics, roots, design.rising)))
    sd = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    guesses: dict[str, Any] = {"guess_traits": measured_traits(fit, design)}
    guesses["guess_curve_sd"], guesses["guess_trait_sd"] = np.hsplit(sd, [3])
    guesses["guess_curve"], guesses["guess_curve_slopes"] = zip(
        *(_curve_guess(k, shared) for k in kinetics), strict=True
    )
    for name in ("estimate", "sd"):
        guesses[f"step_{name}"] = np.hstack([getattr(found.steps, name) for found in evidence])

    def add(name: str, rows: list[tuple[Array, Array, Array]]) -> None:
        guesses[name], guesses[f"{name}_slopes"], guesses[f"{name}_root"] = zip(*rows, strict=True)

    add("guess_own_errors", [_local_guess(found, False, shared) for found in kinetics])
    for curve, members in design.curve_groups():
        if curve.parameters:
            add(f"guess_{curve.name}", [_local_guess(kinetics[index], True, shared) for index in members])

    repeats = [
        [found for found, of in zip(kinetics, design.condition_of, strict=True) if found and of == condition]
        for condition in range(len(design.conditions))
    ]
    for name, side in (("lower_wall", -1), ("upper_wall", 1)):
        walls = np.array([[_wall(group, error, side) for error in range(shared)] for group in repeats])
        guesses[name], guesses[f"{name}_thickness"] = np.moveaxis(walls, 2, 0)
    arrays = {name: np.array(values, dtype=float) for name, values in guesses.items()}
    level, level_sd = guessed_levels(arrays, np.zeros((len(fit), shared)), 0.0, design.rising)
    stretch = level_sd / sd  # from the quantities' own scales to the unbounded ones
    arrays |= _correlation_roots(covariances * stretch[:, :, None] * stretch[:, None, :], priors, design)
    return arrays | _score_guess(level, level_sd, *stated_tables(fit, priors))


def guessed_levels(guesses: Data, shared_errors: Any, trait_shift: Any, rising: Any, xp: Any = np) -> tuple[Any, Any]:
    """The guessed unbounded levels and their standard errors, by experiment and quantity, given the shared errors.

    A fraction's likelihood is about Gaussian on its own scale. It is carried to the logit scale by the tangent at a
    point that is kept inside (0, 1) by about one standard error.
    """
    curve = guesses["guess_curve"] + (guesses["guess_curve_slopes"] * shared_errors[:, None, :]).sum(axis=2)
    a, b, eta = (curve[:, k] for k in range(3))
    floor = rising * inside_unit(a, xp, 0.01)
    ends = xp.stack([a, (b - floor) / (1 - floor)], axis=1)  # the floor is a where b must rise, and else 0
    sd = guesses["guess_curve_sd"]
    inside = inside_unit(ends, xp, 2 * sd[:, :2])
    slope = inside * (1 - inside)
    logits = xp.log(inside) - xp.log1p(-inside) + (ends - inside) / slope
    return (
        xp.concatenate([logits, eta[:, None], guesses["guess_traits"] + trait_shift], axis=1),
        xp.concatenate([sd[:, :2] / slope, sd[:, 2:], guesses["guess_trait_sd"]], axis=1),
    )


def _score_guess(level: Array, sd: Array, is_stated: Array, tables: Array) -> dict[str, Array]:
    """A straight line from a guessed level to its score in a stated prior, with the posterior's mean and variance.

    The score z is standard normal, and the guess is normal around the table's value at z. The posterior of z is
    summed on a grid. The line gives the normal observation of z that would lead to the same two moments.
    """
    intercept = np.zeros_like(level)
    slope = np.ones_like(level)
    scores = np.linspace(-40, 40, 40_001)
    for at in zip(*np.nonzero(is_stated), strict=True):
        residuals = (look_up(tables[at], 0, scores) - level[at]) / sd[at]
        weights = softmax(-(scores**2 + residuals**2) / 2)
        mean = weights @ scores
        variance = weights @ (scores - mean) ** 2 + 1e-6
        precision = max(1 / variance - 1, 1e-4)  # of the data alone: the prior's is 1
        slope[at] = precision**-0.5 / sd[at]
        intercept[at] = mean * (1 + 1 / precision) - slope[at] * level[at]
    return {"score_intercept": intercept, "score_slope": slope}
