"""The five Archimedean families, unrotated, in forms that hold at extreme arguments.

Every function broadcasts over u, v and θ, and expects u and v strictly inside (0, 1).
``cdf`` is the copula C(u, v), ``logpdf`` is log ∂²C/∂u∂v, and ``conditional`` is ∂C/∂u = P(V ≤ v | U = u).
``cdf`` also takes `xp`, which is NumPy or ``pytensor.tensor``, since the PyMC model uses it too.

    Ali-Mikhail-Haq   C = u v / (1 − θ (1 − u)(1 − v))
    Clayton           C = (u^−θ + v^−θ − 1)^(−1/θ)
    Frank             C = −log(1 + (e^−θu − 1)(e^−θv − 1)/(e^−θ − 1)) / θ
    Gumbel            C = exp(−((−log u)^θ + (−log v)^θ)^(1/θ))
    Joe               C = 1 − (ū^θ + v̄^θ − ū^θ v̄^θ)^(1/θ), with ū = 1 − u and v̄ = 1 − v
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bayes_agglo.support.arrays import Array

_NEAR_ZERO = 1e-12  # stands in for θ = 0 where a formula has only a limit there


@dataclass(frozen=True)
class CopulaFamily:
    """A one-parameter family, with the range of θ that is offered."""

    bounds: tuple[float, float]
    cdf: Callable[..., Array]
    logpdf: Callable[..., Array]
    conditional: Callable[..., Array]
    tau: Callable[..., Array]

    @cached_property
    def _inverse_tau(self) -> CubicSpline:
        """θ as a function of τ, interpolated on a grid that is densest near θ = 0."""
        low, high = np.arcsinh(self.bounds)
        theta = np.sinh(np.linspace(low, high, 2001))
        return CubicSpline(self.tau(theta), theta)

    def theta(self, tau: Array | float) -> Array:
        """The θ with this Kendall's τ; the nearest bound for a τ beyond the family's range."""
        spline = self._inverse_tau
        return np.clip(spline(np.clip(tau, spline.x[0], spline.x[-1])), *self.bounds)


def _amh_denominator(u: Array, v: Array, theta: Array) -> Array:
    return 1 - theta + theta * (u + v - u * v)


def _amh_cdf(u: Array, v: Array, theta: Array, xp: Any = np) -> Array:
    return u * v / _amh_denominator(u, v, theta)


def _amh_logpdf(u: Array, v: Array, theta: Array) -> Array:
    d = _amh_denominator(u, v, theta)
    return np.log(np.maximum((1 - theta) * d + 2 * theta * u * v, 1e-300) / (d * d * d))


def _amh_conditional(u: Array, v: Array, theta: Array) -> Array:
    return v * (1 - theta * (1 - v)) / _amh_denominator(u, v, theta) ** 2


def _amh_tau(theta: Array) -> Array:
    """τ = 1 − 2 (θ + (1 − θ)² log(1 − θ)) / (3 θ²), or its Taylor series near θ = 0."""
    small = np.abs(theta) < 0.01
    t = np.where(small, 0.5, theta)  # any harmless value where the series is used
    series = 2 * theta / 9 + theta**2 / 18 + theta**3 / 45 + theta**4 / 90
    return np.where(small, series, 1 - 2 * (t + special.xlog1py((1 - t) ** 2, -t)) / (3 * t**2))


def _clayton_terms(u: Array, v: Array, theta: Array, xp: Any = np) -> tuple[Array, Array]:
    """θ kept off zero, and log(u^−θ + v^−θ − 1)."""
    theta = xp.maximum(theta, _NEAR_ZERO)
    x, y = -theta * xp.log(u), -theta * xp.log(v)
    high, low = xp.maximum(x, y), xp.minimum(x, y)
    return theta, high + xp.log1p(-xp.exp(low - high) * xp.expm1(-low))


def _clayton_cdf(u: Array, v: Array, theta: Array, xp: Any = np) -> Array:
    theta, s = _clayton_terms(u, v, theta, xp)
    return xp.exp(-s / theta)


def _clayton_logpdf(u: Array, v: Array, theta: Array) -> Array:
    theta, s = _clayton_terms(u, v, theta)
    return np.log1p(theta) - (1 + theta) * np.log(u * v) - (2 + 1 / theta) * s


def _clayton_conditional(u: Array, v: Array, theta: Array) -> Array:
    theta, s = _clayton_terms(u, v, theta)
    return np.exp(-(1 + theta) * np.log(u) - (1 + 1 / theta) * s)


def _frank_terms(u: Array, v: Array, theta: Array, xp: Any = np) -> tuple[Array, Array, Array]:
    """θ kept off zero, and two terms of equal sign that add up to (e^−θ − 1) + (e^−θu − 1)(e^−θv − 1)."""
    theta = xp.where(xp.abs(theta) < _NEAR_ZERO, _NEAR_ZERO, theta)
    return theta, xp.exp(-theta * u) * xp.expm1(-theta * v), xp.exp(-theta * v) * xp.expm1(-theta * (1 - v))


def _frank_cdf(u: Array, v: Array, theta: Array, xp: Any = np) -> Array:
    theta, first, second = _frank_terms(u, v, theta, xp)
    ratio = xp.expm1(-theta * u) * xp.expm1(-theta * v) / xp.expm1(-theta)
    cancels = ratio < -0.5
    # Both are log(1 + ratio). The first keeps its digits as the ratio nears −1, and the second as it nears 0.
    from_terms = xp.log((first + second) / xp.expm1(-theta))
    from_ratio = xp.log1p(xp.where(cancels, 0.0, ratio))
    return -xp.where(cancels, from_terms, from_ratio) / theta


def _frank_logpdf(u: Array, v: Array, theta: Array) -> Array:
    theta, first, second = _frank_terms(u, v, theta)
    return np.log(-theta * np.expm1(-theta)) - theta * (u + v) - 2 * np.log(np.abs(first + second))


def _frank_conditional(u: Array, v: Array, theta: Array) -> Array:
    _, first, second = _frank_terms(u, v, theta)
    return first / (first + second)


def _frank_tau(theta: Array) -> Array:
    """τ = 1 + 4 (D(θ) − 1)/θ, with Debye's D(θ) = ∫ s/(e^s − 1) ds / θ from 0 to θ; or its Taylor series near 0."""
    small = np.abs(theta) < 0.1
    t = np.where(small, 1.0, np.abs(theta))  # τ is odd in θ
    debye = (np.pi**2 / 6 + t * np.log1p(-np.exp(-t)) - special.spence(-np.expm1(-t))) / t
    series = theta / 9 - theta**3 / 900 + theta**5 / 52920
    return np.where(small, series, np.sign(theta) * (1 + 4 * (debye - 1) / t))


def _gumbel_terms(u: Array, v: Array, theta: Array, xp: Any = np) -> tuple[Array, Array, Array]:
    """log(−log u), log(−log v), and log((−log u)^θ + (−log v)^θ)."""
    x, y = xp.log(-xp.log(u)), xp.log(-xp.log(v))
    return x, y, xp.logaddexp(theta * x, theta * y)


def _gumbel_cdf(u: Array, v: Array, theta: Array, xp: Any = np) -> Array:
    return xp.exp(-xp.exp(_gumbel_terms(u, v, theta, xp)[2] / theta))


def _gumbel_logpdf(u: Array, v: Array, theta: Array) -> Array:
    x, y, s = _gumbel_terms(u, v, theta)
    root = np.exp(s / theta)
    return -root - np.log(u * v) + (theta - 1) * (x + y) + (1 / theta - 2) * s + np.log(root + (theta - 1))


def _gumbel_conditional(u: Array, v: Array, theta: Array) -> Array:
    x, _, s = _gumbel_terms(u, v, theta)
    return np.exp(-np.exp(s / theta) - np.log(u) + (theta - 1) * x + (1 / theta - 1) * s)


def _joe_terms(u: Array, v: Array, theta: Array, xp: Any = np) -> tuple[Array, Array, Array]:
    """log ū, log v̄, and log(ū^θ + v̄^θ − ū^θ v̄^θ), with ū = 1 − u."""
    x, y = xp.log1p(-u), xp.log1p(-v)
    return x, y, xp.logaddexp(theta * x, theta * y + xp.log(-xp.expm1(theta * x)))


def _joe_cdf(u: Array, v: Array, theta: Array, xp: Any = np) -> Array:
    return -xp.expm1(_joe_terms(u, v, theta, xp)[2] / theta)


def _joe_logpdf(u: Array, v: Array, theta: Array) -> Array:
    x, y, s = _joe_terms(u, v, theta)
    return (1 / theta - 2) * s + (theta - 1) * (x + y) + np.log(theta - 1 + np.exp(s))


def _joe_conditional(u: Array, v: Array, theta: Array) -> Array:
    x, y, s = _joe_terms(u, v, theta)
    return -np.expm1(theta * y) * np.exp((1 / theta - 1) * s + (theta - 1) * x)


def _joe_tau(theta: Array) -> Array:
    """τ = 1 − (2/θ) (ψ(2 + h) − ψ(2))/h, with h = 2/θ − 1 and ψ the digamma function.

    Near h = 0 the difference quotient is replaced by ψ' at its midpoint, which is Hurwitz's ζ(2, 2 + h/2).
    """
    h = 2 / theta - 1
    near = np.abs(h) < 1e-4  # θ = 2 is a removable singularity
    slope = (special.digamma(2 + h) - special.digamma(2)) / np.where(near, 1.0, h)
    return 1 - 2 / theta * np.where(near, special.zeta(2, 2 + h / 2), slope)


COPULA_FAMILIES = {
    "amh": CopulaFamily((-1.0, 1 - 1e-9), _amh_cdf, _amh_logpdf, _amh_conditional, _amh_tau),
    "clayton": CopulaFamily((0.0, 100.0), _clayton_cdf, _clayton_logpdf, _clayton_conditional, lambda t: t / (t + 2)),
    "frank": CopulaFamily((-200.0, 200.0), _frank_cdf, _frank_logpdf, _frank_conditional, _frank_tau),
    "gumbel": CopulaFamily((1.0, 100.0), _gumbel_cdf, _gumbel_logpdf, _gumbel_conditional, lambda t: 1 - 1 / t),
    "joe": CopulaFamily((1.0, 100.0), _joe_cdf, _joe_logpdf, _joe_conditional, _joe_tau),
}
