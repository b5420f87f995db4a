"""The paper's curve: first-order kinetics, rising or falling."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit

from bayes_agglo.curves.base import Curve, best_start
from bayes_agglo.support.arrays import Array

MAX_ETA = 20.0  # |logit λ| of a curve that makes 63% of its rise in 5% of the window; estimates are kept within it
_OVERFLOW = 700.0  # beyond this exponent, exp overflows


def eta_of(lam: Array) -> Array:
    """η = logit λ. It stays finite for a λ that is 0 or 1 in floating point, as a draw from a prior's tail can be."""
    return np.clip(logit(lam), -_OVERFLOW, _OVERFLOW)


def progress(x: Any, eta: Any, xp: Any = np) -> Any:
    """The continuous Bernoulli CDF (exp(ηx) − 1)/(exp(η) − 1), for η = logit λ.

    `xp` is NumPy or ``pytensor.tensor``.
    """
    eta = xp.where(xp.abs(eta) < 1e-9, 1e-9, eta)  # at η = 0 the formula has only a limit, which is x
    return xp.expm1(eta * x) / xp.expm1(eta)


def curve(x: Any, a: Any, b: Any, eta: Any, xp: Any = np) -> Any:
    """The curve at the elapsed share `x` of the time window. Outside the window it can leave [0, 1]."""
    return a + (b - a) * progress(x, eta, xp)


@dataclass(frozen=True)
class PaperCurve(Curve):
    """μ(x) = a + (b − a) (exp(ηx) − 1) / (exp(η) − 1), with η = logit λ. It falls where b < a."""

    name = "paper"
    has_lambda = True
    is_monotone = True

    def value(self, x: Any, xp: Any, a: Any, b: Any, eta: Any) -> Any:
        return curve(x, a, b, eta, xp)

    def start(self, x: Array, fractions: Array) -> dict[str, Any]:
        etas = sorted(np.linspace(-12, 12, 25), key=abs)  # of equally good ones, the straightest wins
        return best_start(self, x, fractions, [{"eta": eta} for eta in etas])


def agglomerate_fraction(x: ArrayLike, a: ArrayLike, b: ArrayLike, lam: ArrayLike) -> Array:
    """The number fraction of agglomerates on the kinetic curve.

    Parameters
    ----------
    x
        Elapsed share of the time window: 0 at its start, 1 at its end.
    a, b
        The fractions at the start and at the end.
    lam
        The curvature λ in (0, 1): below ½ the rise is fastest at first, and ½ gives a straight line.

    Returns
    -------
    ndarray
        The fractions, cut to the range from 0 to 1. The arguments broadcast against each other.

    Examples
    --------
    >>> ba.distributions.agglomerate_fraction([0, 0.5, 1], a=0.05, b=0.7, lam=0.1)
    """
    return np.clip(curve(np.asarray(x), np.asarray(a), np.asarray(b), logit(lam)), 0.0, 1.0)
