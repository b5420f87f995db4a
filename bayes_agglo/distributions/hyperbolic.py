"""The generalized hyperbolic distribution, in SciPy's standard form (p, a, b).

With z = sinh s the density falls off doubly exponentially in s, and its logarithm is close to a parabola over any
short stretch. One table of it on an even grid in s therefore gives the CDF at any number of points. SciPy integrates
once for each point, which is slow, and not monotone in the far tail.
"""

import numpy as np
from scipy import special

from bayes_agglo.support.arrays import Array

_GAUSS = (0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3))


def _log_scaled_bessel(order: Array, x: Array) -> Array:
    """log(e^x K(x)). Past 1e8, where SciPy's gives up, it falls as x^−½."""
    capped = np.minimum(x, 1e8)
    bessel = special.k1e(capped) if np.all(order == -1) else special.kve(order, capped)  # k1e is ten times as fast
    return np.log(bessel) - 0.5 * np.log(x / capped)


def _rate_and_skew(a: Array, b: Array) -> tuple[Array, Array]:
    """γ and s₀ such that a = γ cosh s₀ and b = γ sinh s₀. The floor on γ admits |b| = a."""
    gamma = np.maximum(np.sqrt((a - b) * (a + b)), 1e-7 * a)
    return gamma, np.arcsinh(b / gamma)


def _log_kernel(s: Array, p: Array, a: Array, b: Array) -> Array:
    """The log density of s, up to a constant."""
    gamma, skew = _rate_and_skew(a, b)
    cosh = np.cosh(s)
    return _log_scaled_bessel(p - 0.5, a * cosh) + (p + 0.5) * np.log(cosh) - 2 * gamma * np.sinh((s - skew) / 2) ** 2


def logpdf(z: Array, p: Array, a: Array, b: Array) -> Array:
    gamma, _ = _rate_and_skew(a, b)
    constant = p * np.log(gamma) - (p - 0.5) * np.log(a) - _log_scaled_bessel(p, gamma) - 0.5 * np.log(2 * np.pi)
    z = np.clip(z, -1e100, 1e100)
    return constant + _log_kernel(np.arcsinh(z), p, a, b) - 0.5 * np.log1p(z * z)


def _reach(p: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The range of s outside which the mass is below double precision."""
    gamma, skew = _rate_and_skew(a, b)
    half = np.arccosh(1 + (36 + 4 * np.abs(p)) / gamma)
    return skew - half, skew + half


def _partial_mass(level: Array, slope: Array, bend: Array, share: Array | float) -> Array:
    """The integral of exp(parabola) over the first `share` of a panel of unit width, by two-point Gauss-Legendre.

    The parabola is level + slope t + bend t (t − 1)/2. The rule's factor ½ is left out, as it cancels in the CDF.
    """
    first, second = (np.exp(level + t * (slope + 0.5 * bend * (t - 1))) for t in (g * share for g in _GAUSS))
    return (first + second) * share


def cdf(z: Array, p: Array, a: Array, b: Array, panels: int = 2048) -> Array:
    """The CDF. Shapes are scalars, or columns with one row for each row of `z`."""
    shapes = np.reshape(np.broadcast_arrays(p, a, b), (3, -1, 1))
    new = np.concatenate([[True], (shapes[:, 1:] != shapes[:, :-1]).any(axis=(0, 2))])
    p, a, b = shapes[:, new]
    table = np.cumsum(new) - 1  # each row's table: neighbouring rows with the same shapes share one
    low, high = _reach(p, a, b)
    width = (high - low) / panels
    log_density = _log_kernel(low + width * np.arange(-1, panels + 2), p, a, b)
    log_density -= log_density.max(axis=1, keepdims=True)
    slopes = log_density[:, 1:] - log_density[:, :-1]
    parabolas = (log_density[:, 1:-2], slopes[:, 1:-1], (slopes[:, 2:] - slopes[:, :-2]) / 2)
    mass = _partial_mass(*parabolas, 1.0)
    total = np.cumsum(mass, axis=1)

    position = np.clip((np.arcsinh(np.reshape(z, (table.size, -1))) - low[table]) / width[table], 0, panels)
    panel = np.minimum(np.nan_to_num(position).astype(int), panels - 1)
    at = (table[:, None], panel)
    level, slope, bend = (part[at] for part in parabolas)
    rest_of_panel = np.maximum(mass[at] - _partial_mass(level, slope, bend, position - panel), 0)
    return ((total[at] - rest_of_panel) / total[table, -1:]).reshape(np.shape(z))


def ppf(q: Array, p: Array, a: Array, b: Array) -> Array:
    """The quantile function for scalar shapes, interpolated between normal scores of the CDF."""
    s = np.linspace(*_reach(p, a, b), 8193)
    scores = special.ndtri(np.clip(cdf(np.sinh(s), p, a, b), 1e-300, 1 - 1e-16))
    return np.sinh(np.interp(special.ndtri(q), scores, s))


def anchor(p: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """A centre and a spread, from the mode of the log of the mixing variance. Both stay finite in heavy tails."""
    gamma, _ = _rate_and_skew(a, b)
    curvature = np.hypot(p, gamma)
    variance = np.exp(np.arcsinh(p / gamma)) / gamma
    return b * variance, np.sqrt(variance + (b * variance) ** 2 / (1 + curvature))
