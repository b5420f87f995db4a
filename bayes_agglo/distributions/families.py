"""Marginal families in SciPy's standard form, with what fitting them needs.

The curated families are written out in logs: SciPy's own overflow in the tails, and its argument handling costs more
than the arithmetic. Their shapes are fitted only where the density is bounded, so none can form a spike.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import special as sp

from bayes_agglo.distributions import hyperbolic
from bayes_agglo.support.arrays import Array

_QUARTILES = np.array([0.25, 0.5, 0.75])
IQR_PER_SD = 1.349  # of a normal distribution
_FITTING_PANELS = 96


@dataclass(frozen=True, eq=False)
class Family:
    """A location-scale family, fitted in coordinates that keep the likelihood's ridges straight.

    The coordinates are a centre, the log of a spread, and one free value for each shape. Centre and spread belong to
    the distribution (a median and a scaled interquartile range), so a shape can change without moving the bulk.

    Attributes
    ----------
    logpdf, cdf, ppf
        Functions of the standardised value and the shapes.
    shapes
        From the free values to SciPy's shapes.
    bounds, starts
        For each free value, its range and the values to start from. The first start is a typical one.
    anchor
        Centre and spread of the standard form, where its quartiles are too dear.
    quick_cdf
        A cheaper CDF that is exact enough for fitting.
    """

    name: str
    logpdf: Callable[..., Array]
    cdf: Callable[..., Array]
    ppf: Callable[..., Array]
    shapes: Callable[..., tuple[Array, ...]] = lambda *free: tuple(map(np.exp, free))
    bounds: Sequence[tuple[float, float]] = ()
    starts: Sequence[Sequence[float]] = ()
    anchor: Callable[..., tuple[Array, Array]] | None = None
    quick_cdf: Callable[..., Array] | None = None

    @property
    def box(self) -> Array:
        """Lower and upper bounds of all coordinates, as two rows."""
        return np.array([(-np.inf, np.inf), (-np.inf, np.inf), *self.bounds]).T

    def starting_points(self, centre: float, spread: float) -> Array:
        """Candidate coordinates, a row each, for data with this centre and spread."""
        return np.array(list(product([centre], [np.log(spread)], *self.starts)))

    def parameters(self, rows: Array) -> tuple[tuple[Array, ...], Array, Array]:
        """SciPy's shapes, loc and scale, each of the shape (row, 1), for `rows` of the shape (row, coordinate).

        If the standard form has the centre `middle` and the spread `width`, then scale = spread / width and
        loc = centre − scale · middle.
        """
        centre, log_spread, *free = rows.T[:, :, None]
        shapes = self.shapes(*free)
        if self.anchor is None:
            low, middle, high = np.atleast_2d(self.ppf(_QUARTILES, *shapes)).T[:, :, None]
            width = (high - low) / IQR_PER_SD
        else:
            middle, width = self.anchor(*shapes)
        scale = np.exp(log_spread) / width
        return shapes, centre - scale * middle, scale

    def cdf_at(self, x: Array, rows: Array) -> Array:
        """The CDF at `x` for each row of coordinates."""
        shapes, loc, scale = self.parameters(rows)
        return (self.quick_cdf or self.cdf)((x - loc) / scale, *shapes)

    def logpdf_at(self, x: Array, rows: Array) -> Array:
        """The log density at `x` for each row of coordinates."""
        shapes, loc, scale = self.parameters(rows)
        return self.logpdf((x - loc) / scale, *shapes) - np.log(scale)


def _within(upper: float, logpdf: Callable[..., Array], cdf: Callable[..., Array]) -> dict[str, Any]:
    """Extend formulas that hold on (0, upper) to the whole line."""
    top = min(np.nextafter(upper, 0), 1e100)

    def whole_logpdf(z: Array, *shapes: Array) -> Array:
        return np.where((z > 0) & (z < upper), logpdf(np.clip(z, 1e-300, top), *shapes), -np.inf)

    def whole_cdf(z: Array, *shapes: Array) -> Array:
        return np.where(z <= 0, 0.0, cdf(np.clip(z, 1e-300, top), *shapes))

    return {"logpdf": whole_logpdf, "cdf": whole_cdf}


def _normal_logpdf(z: Array) -> Array:
    return -0.5 * (z * z + np.log(2 * np.pi))


def _power(z: Array, c: Array) -> Array:
    """z^c, capped at e^600 so that it cannot overflow."""
    return np.exp(np.minimum(c * np.log(z), 600))


def _weibull_logpdf(z: Array, c: Array) -> Array:
    return np.log(c) + (c - 1) * np.log(z) - _power(z, c)


def _weibull_logcdf(z: Array, c: Array) -> Array:
    """log(1 − exp(−z^c)). Where z^c is below e^−40, that is log z^c to double precision."""
    exponent = c * np.log(z)
    return np.where(exponent < -40, exponent, np.log(-np.expm1(-np.exp(np.clip(exponent, -40, 600)))))


def _exponweib_ppf(q: Array, a: Array, c: Array) -> Array:
    """z = (−log(1 − q^(1/a)))^(1/c). Where q^(1/a) is below e^−40, it stands for −log(1 − q^(1/a))."""
    log_base = np.log(q) / a
    log_power = np.where(log_base < -40, log_base, np.log(-np.log1p(-np.exp(np.maximum(log_base, -40)))))
    return np.exp(log_power / c)


def _burr_term(z: Array, c: Array) -> Array:
    """log(1 + z^c)."""
    return np.logaddexp(0, c * np.log(z))


def _skewed_shapes(log_rate: Array, skew: Array) -> tuple[Array, Array]:
    """SciPy's a and b of a hyperbolic family, with √(a² − b²) = exp(`log_rate`) and b/a = tanh(`skew`)."""
    return np.exp(log_rate) * np.cosh(skew), np.exp(log_rate) * np.sinh(skew)


_CURATED = (
    Family(
        "genhyperbolic",
        hyperbolic.logpdf,
        hyperbolic.cdf,
        hyperbolic.ppf,
        shapes=lambda p, log_rate, skew: (p, *_skewed_shapes(log_rate, skew)),
        bounds=[(-64, 64), (-6, 6), (-6, 6)],  # past |p| = 70 the Bessel function overflows
        starts=[(-0.5, 2), (0.5, 2.5), (0, 1.5, -1.5)],
        anchor=hyperbolic.anchor,
        quick_cdf=partial(hyperbolic.cdf, panels=_FITTING_PANELS),
    ),
    Family(
        "burr12",
        **_within(
            np.inf,
            lambda z, c, d: np.log(c * d) + (c - 1) * np.log(z) - (d + 1) * _burr_term(z, c),
            lambda z, c, d: -np.expm1(-d * _burr_term(z, c)),
        ),
        ppf=lambda q, c, d: np.expm1(-np.log1p(-q) / d) ** (1 / c),
        bounds=[(0, 12), (-4, 9)],
        starts=[(1.5, 0.7, 2.5, 4.5), (1.5, -1, 0, 4)],
    ),
    Family(
        "beta",
        **_within(
            1.0,
            lambda z, a, b: (a - 1) * np.log(z) + (b - 1) * np.log1p(-z) - sp.betaln(a, b),
            lambda z, a, b: sp.betainc(a, b, z),
        ),
        ppf=lambda q, a, b: sp.betaincinv(a, b, q),
        bounds=[(0, 12), (0, 12)],
        starts=[(2, 1, 3.2, 5), (2, 1, 3.2, 5)],
        anchor=lambda a, b: (a / (a + b), np.sqrt(a * b / (a + b + 1)) / (a + b)),
    ),
    Family(
        "exponweib",
        **_within(
            np.inf,
            lambda z, a, c: np.log(a) + _weibull_logpdf(z, c) + (a - 1) * _weibull_logcdf(z, c),
            lambda z, a, c: np.exp(a * _weibull_logcdf(z, c)),
        ),
        ppf=_exponweib_ppf,
        shapes=lambda log_ac, log_c: (np.exp(log_ac - log_c), np.exp(log_c)),
        bounds=[(0, 14), (-2.5, 12)],
        starts=[(2, 1, 3.5), (1.5, -0.5, 0.5, 3, 4.5)],
    ),
    Family(
        "powernorm",
        lambda z, c: np.log(c) + _normal_logpdf(z) + (c - 1) * sp.log_ndtr(-z),
        lambda z, c: -np.expm1(c * sp.log_ndtr(-z)),
        lambda q, c: -sp.ndtri_exp(np.log1p(-q) / c),
        bounds=[(-17, 30)],
        starts=[(0, -3, 4)],
    ),
    Family(
        "rice",
        **_within(
            np.inf,
            lambda z, b: np.log(z) - (z - b) ** 2 / 2 + np.log(sp.i0e(z * b)),
            lambda z, b: sp.chndtr(np.minimum(z, b + 10) ** 2, 2, b * b),
        ),
        ppf=lambda q, b: np.sqrt(sp.chndtrix(q, 2, b * b)),
        bounds=[(-3, 3.5)],
        starts=[(0.5, -0.5, 0.9)],  # from further out, a fit stays on the plateau of the normal limit
        anchor=lambda b: (np.sqrt(b * b + 1.2), np.sqrt(1 - 0.55 / (1 + b * b / 2))),
    ),
    Family(
        "johnsonsb",
        **_within(
            1.0,
            lambda z, a, b: np.log(b) - np.log(z) - np.log1p(-z) + _normal_logpdf(a + b * sp.logit(z)),
            lambda z, a, b: sp.ndtr(a + b * sp.logit(z)),
        ),
        ppf=lambda q, a, b: sp.expit((sp.ndtri(q) - a) / b),
        shapes=lambda skew, log_b: (skew * np.exp(log_b), np.exp(log_b)),
        bounds=[(-10, 10), (-1, 4.5)],
        starts=[(0, -1, 1, -3, 3), (0.5, 1.2, 2.2)],
    ),
    Family(
        "johnsonsu",
        lambda z, a, b: np.log(b / np.hypot(1, z)) + _normal_logpdf(a + b * np.arcsinh(z)),
        lambda z, a, b: sp.ndtr(a + b * np.arcsinh(z)),
        lambda q, a, b: np.sinh((sp.ndtri(q) - a) / b),
        shapes=lambda skew, log_b: (skew * np.exp(log_b), np.exp(log_b)),
        bounds=[(-7, 7), (-1, 4.5)],
        starts=[(0, -1.2, 1.2), (0.7, 0, 1.7)],
    ),
    Family(
        "norminvgauss",
        lambda z, a, b: hyperbolic.logpdf(z, np.array(-0.5), a, b),
        lambda z, a, b: hyperbolic.cdf(z, np.array(-0.5), a, b),
        lambda q, a, b: hyperbolic.ppf(q, np.array(-0.5), a, b),
        shapes=_skewed_shapes,
        bounds=[(-6, 6), (-6, 6)],
        starts=[(0.5, 2.5), (0, 1.5, -1.5)],
        anchor=lambda a, b: hyperbolic.anchor(np.array(-0.5), a, b),
        quick_cdf=lambda z, a, b: hyperbolic.cdf(z, np.array(-0.5), a, b, _FITTING_PANELS),
    ),
    Family(
        "lognorm",
        **_within(
            np.inf,
            lambda z, s: _normal_logpdf(np.log(z) / s) - np.log(z) - np.log(s),
            lambda z, s: sp.ndtr(np.log(z) / s),
        ),
        ppf=lambda q, s: np.exp(s * sp.ndtri(q)),
        bounds=[(-12, 1)],
        starts=[(-1, -0.4, -2, -4)],
    ),
    Family(
        "gamma",
        **_within(np.inf, lambda z, a: (a - 1) * np.log(z) - z - sp.gammaln(a), lambda z, a: sp.gammainc(a, z)),
        ppf=lambda q, a: sp.gammaincinv(a, q),
        bounds=[(0, 11)],
        starts=[(2, 0.8, 3.5, 6)],
        anchor=lambda a: (a - 1 / 3, np.sqrt(a)),
    ),
    Family(
        "weibull_min",
        **_within(np.inf, _weibull_logpdf, lambda z, c: -np.expm1(-_power(z, c))),
        ppf=lambda q, c: (-np.log1p(-q)) ** (1 / c),
        bounds=[(0, 12)],
        starts=[(1, 0.4, 2, 4)],
    ),
    Family("norm", _normal_logpdf, sp.ndtr, sp.ndtri),
)
CURATED_FAMILIES = {family.name: family for family in _CURATED}
