"""Smooth departures from a curve as a sum of sine waves, and how strongly a run's steps call for them."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import logsumexp, softmax

from bayes_agglo.support.arrays import Array

WAVES = 20
ROUGHNESSES = np.geomspace(0.01, 2, 16)  # the first wave's standard deviation; all are equally likely a priori
_DECAY = 1.5  # wave j has j^-1.5 of that: between a random walk (1) and a cubic spline (2), so it can follow a kink
_SCATTER_ROOTS = np.arange(0.025, 1.5, 0.05)  # the values of √σ at which the midpoint rule integrates the scatter σ
_MEAN_SCATTER = 0.15  # the prior mean of σ


def positions(x: Array, steps: Array) -> Array:
    """Where the elapsed shares `x` lie along a run with these `steps`, from 0 to 1, the window included.

    The scale is a quarter time and three quarters the steps' rank, so the waves are finer where the steps are denser.
    """
    knots = np.unique(np.round([*steps, 0.0, 1.0], 9))
    by_time = 0.25 * (knots - knots[0]) / np.ptp(knots)
    by_rank = 0.75 * np.linspace(0, 1, knots.size)
    along = by_time + by_rank
    return PchipInterpolator(knots, along)(np.clip(x, knots[0], knots[-1]))


def wave_basis(position: Array) -> Array:
    """sin(jπ position) / j^1.5, of the shape (time, wave)."""
    order = np.arange(1, WAVES + 1)
    return np.sin(np.pi * position[:, None] * order) / order**_DECAY


def log_marginal_likelihood(
    x: Array, residuals: Array, sd: Array, fractions: Array, design: Array
) -> tuple[float, Array]:
    """The log marginal likelihood of a run's steps without waves, and with them at each of `ROUGHNESSES`.

    The model is residuals = design u + ρ basis w + noise, with u and w standard normal and ρ the roughness. Step t's
    noise has the variance sd_t² + (σ m_t (1 − m_t))², and the scatter σ is integrated over its default prior.

    Parameters
    ----------
    x, residuals, sd, fractions
        Of the shape (step,): the elapsed shares, the distances from the curve at its parameters' prior means, the
        standard errors and the fractions m.
    design
        Of the shape (step, parameter): how each parameter moves the steps, for one standard deviation of its prior.
    """
    inside = np.clip(fractions, 0.01, 0.99)
    scatters = _SCATTER_ROOTS**2
    log_prior = np.log(softmax(-scatters / (2 * _MEAN_SCATTER)))  # σ ~ Gamma(½), so its root is half-normal
    noise = sd**2 + (scatters[:, None] * inside * (1 - inside)) ** 2  # (scatter, step)
    # Below, r is the residuals, X the columns and N the diagonal matrix of the noise's variances.
    columns = np.column_stack([design, wave_basis(positions(x, x))])  # (step, column)
    information = (columns.T / noise[:, None, :]) @ columns  # XᵀN⁻¹X, as (scatter, column, column)
    score = (residuals / noise) @ columns  # XᵀN⁻¹r, as (scatter, column)
    of_noise = np.log(noise).sum(axis=1) + (residuals**2 / noise).sum(axis=1)  # log det N + rᵀN⁻¹r

    def at(roughness: float) -> float:
        """The Gaussian density by Woodbury's identity, which keeps the cost linear in the number of steps.

        With D the diagonal matrix of the coefficients' prior sds, P = I + D XᵀN⁻¹X D and g = D XᵀN⁻¹r,

            −2 log p(r | σ) = log det N + rᵀN⁻¹r − gᵀP⁻¹g + log det P,    up to a constant.
        """
        scale = np.append(np.ones(design.shape[1]), np.full(WAVES, roughness))
        precision = np.eye(scale.size) + information * np.outer(scale, scale)
        scaled_score = scale * score
        posterior_mean = np.linalg.solve(precision, scaled_score[..., None])[..., 0]  # of u and w
        explained = (scaled_score * posterior_mean).sum(axis=1)
        _, log_determinant = np.linalg.slogdet(precision)
        deviance = of_noise - explained + log_determinant  # (scatter,)
        return float(logsumexp(log_prior - deviance / 2))

    return at(0.0), np.array([at(roughness) for roughness in ROUGHNESSES])
