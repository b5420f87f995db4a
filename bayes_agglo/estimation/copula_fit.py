"""Maximum-likelihood fits of a copula to ranks, and the choice of its family and rotation."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bayes_agglo.distributions.copula import Copula, CopulaForm, copula_forms
from bayes_agglo.distributions.copula_families import COPULA_FAMILIES
from bayes_agglo.errors import InputError, name_tuple
from bayes_agglo.estimation.optimiser import STEP, Local, maximise
from bayes_agglo.estimation.selection import HOPELESS, Selection, select
from bayes_agglo.support.arrays import Array

DEFAULT_COPULAS = tuple(COPULA_FAMILIES)


def theta_step(form: CopulaForm, theta: float) -> float:
    """A finite-difference step that stays within the family's range."""
    return STEP if theta + STEP < form.base.bounds[1] else -STEP


def rough_tau(u: Array, v: Array, weights: Array) -> float:
    """Kendall's τ as a Gaussian copula with these ranks' correlation would have it: good enough for a start."""
    covariance = np.cov(u, v, aweights=weights)
    return 2 / np.pi * np.arcsin(0.99 * covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1] + 1e-300))


def _fit(form: CopulaForm, u: Array, v: Array, weights: Array, tau: float, bar: float) -> tuple[Copula, float]:
    ranks = form.reflect(u, v)

    def local(x: Array) -> Local:
        step = theta_step(form, x[0])
        logpdf, nudged = form.base.logpdf(*ranks, np.array([x, x + step]))
        scores = (nudged - logpdf) / step
        return Local(logpdf @ weights, np.array([scores @ weights]), np.array([[scores**2 @ weights]]))

    start, box = form.theta(np.array([tau])), np.array(form.base.bounds)[:, None]
    x, best = maximise(local, start, box, tolerance=1e-3, hopeless_below=bar)
    return Copula(form.family, float(x[0]), form.rotation), float(best.value)


def choose_copula(u: Array, v: Array, weights: Array | None, forms: Sequence[CopulaForm]) -> Selection[Copula]:
    """`select_copula` for weighted ranks."""
    if u.size != v.size or u.size < 3 or not ((u >= 0) & (u <= 1) & (v >= 0) & (v <= 1)).all():
        raise InputError("Fitting a copula needs at least 3 pairs of ranks, each from 0 to 1.")
    weights = np.ones(u.size) if weights is None else weights
    tau = rough_tau(u, v, weights)
    fitted: dict[str, tuple[Copula, float]] = {}
    for form in forms:
        bar = max((value for _, value in fitted.values()), default=-np.inf) - HOPELESS
        fitted[form.name] = _fit(form, u, v, weights, tau, bar)
    return select(fitted, {})


def fit_copula(u: ArrayLike, v: ArrayLike, family: str, rotation: int = 0) -> Copula:
    """Fit θ by maximum likelihood to the diameters' ranks `u` and the aspect ratios' ranks `v`, both in [0, 1].

    Returns
    -------
    Copula
        With the most likely θ.

    Examples
    --------
    >>> u, v = fit["DV1"].mle.agg.copula.sample(500)
    >>> ba.estimation.fit_copula(u, v, "frank")
    """
    return choose_copula(np.ravel(u), np.ravel(v), None, [CopulaForm(family, rotation)]).best


def select_copula(u: ArrayLike, v: ArrayLike, families: Sequence[str] = DEFAULT_COPULAS) -> Selection[Copula]:
    """Fit each family in each rotation as `fit_copula` does, and rank them by likelihood.

    Returns
    -------
    Selection
        Its `best` is the most likely copula, and its `ranking` lists all candidates.

    Examples
    --------
    >>> u, v = fit["DV1"].mle.agg.copula.sample(500)
    >>> ba.estimation.select_copula(u, v).best
    """
    return choose_copula(np.ravel(u), np.ravel(v), None, copula_forms(name_tuple(families)))
