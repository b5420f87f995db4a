"""Joint distributions of diameter and aspect ratio: one population, and the mixture of two."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bayes_agglo.distributions.copula import Copula
from bayes_agglo.distributions.marginal import Marginal
from bayes_agglo.errors import InputError
from bayes_agglo.support.arrays import Array


@dataclass(frozen=True)
class Component:
    """One population: two marginals joined by a copula.

    Examples
    --------
    >>> diameter, aspect_ratio = fit["DV1"].mle.agg.sample(1000, seed=1)
    >>> fit["DV1"].mle.agg.logpdf(diameter, aspect_ratio)
    """

    diameter: Marginal
    aspect_ratio: Marginal
    copula: Copula

    def logpdf(self, diameter: ArrayLike, aspect_ratio: ArrayLike) -> Array:
        """The log of f(d, r) = c(F(d), G(r)) F'(d) G'(r), per unit of diameter d and of aspect ratio r."""
        dependence = self.copula.logpdf(self.diameter.cdf(diameter), self.aspect_ratio.cdf(aspect_ratio))
        return dependence + self.diameter.logpdf(diameter) + self.aspect_ratio.logpdf(aspect_ratio)

    def pdf(self, diameter: ArrayLike, aspect_ratio: ArrayLike) -> Array:
        """The density."""
        return np.exp(self.logpdf(diameter, aspect_ratio))

    def sample(self, n: int, seed: int | np.random.Generator = 0, max_diameter: float = np.inf) -> tuple[Array, Array]:
        """`n` diameters and aspect ratios, from the density truncated to (0, `max_diameter`] × (0, 1]."""
        rng = np.random.default_rng(seed)
        kept = np.empty((2, 0))  # (descriptor, particle)
        drawn = 0
        batch_size = n + n // 10 + 100  # with some to spare, so that one batch usually suffices
        while kept.shape[1] < n:
            if drawn > 1000 * (kept.shape[1] + 10):  # fewer than about one draw in 1000 is accepted
                raise InputError(f"{self} has almost no mass at diameters above 0 and aspect ratios in (0, 1].")
            u, v = self.copula.sample(batch_size, rng)
            draws = np.array([self.diameter.ppf(u), self.aspect_ratio.ppf(v)])
            d, r = draws
            is_in_range = (d > 0) & (d <= max_diameter) & (r > 0) & (r <= 1)
            kept = np.hstack([kept, draws[:, is_in_range]])
            drawn += u.size
        return kept[0, :n], kept[1, :n]

    def __str__(self) -> str:
        copula = f"{self.copula.family} {self.copula.rotation}° (θ = {self.copula.theta:.4g})"
        return f"diameter {self.diameter}, aspect ratio {self.aspect_ratio}, copula {copula}"


def rescaled(component: Component, factor: float) -> Component:
    """The same population with its diameters multiplied by `factor`."""
    d = component.diameter
    scaled = replace(d, loc=d.loc * factor, scale=d.scale * factor, lower=d.lower * factor, upper=d.upper * factor)
    return replace(component, diameter=scaled)


@dataclass(frozen=True)
class Mixture:
    """Primary particles `pp` and agglomerates `agg`, with `fraction` the agglomerates' share by number.

    Examples
    --------
    >>> ba.distributions.Mixture(fit["DV1"].mle.pp, fit["DV1"].mle.agg, 0.3).pdf(12.0, 0.8)
    """

    pp: Component
    agg: Component
    fraction: float

    def __post_init__(self) -> None:
        if not 0 <= self.fraction <= 1:
            raise InputError(f"The agglomerate fraction lies from 0 to 1, not at {self.fraction}.")

    def logpdf(self, diameter: ArrayLike, aspect_ratio: ArrayLike) -> Array:
        """The log of (1 − m) f_pp + m f_agg, where m is the `fraction`."""
        with np.errstate(divide="ignore"):
            return np.logaddexp(
                np.log1p(-self.fraction) + self.pp.logpdf(diameter, aspect_ratio),
                np.log(self.fraction) + self.agg.logpdf(diameter, aspect_ratio),
            )

    def pdf(self, diameter: ArrayLike, aspect_ratio: ArrayLike) -> Array:
        """The density."""
        return np.exp(self.logpdf(diameter, aspect_ratio))

    def sample(self, n: int, seed: int | np.random.Generator = 0) -> tuple[Array, Array]:
        """`n` diameters and aspect ratios."""
        return sample_mixture(self.pp, self.agg, np.full(n, self.fraction), np.random.default_rng(seed))


def sample_mixture(pp: Component, agg: Component, fraction: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """One particle for each entry of `fraction`, which is its probability of being an agglomerate."""
    is_agglomerate = rng.random(fraction.size) < fraction
    particles = np.empty((2, fraction.size))
    for component, members in ((pp, ~is_agglomerate), (agg, is_agglomerate)):
        particles[:, members] = component.sample(int(members.sum()), rng)
    return particles[0], particles[1]
