"""Rotated Archimedean copulas."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize.elementwise import find_root

from bayes_agglo.distributions.copula_families import COPULA_FAMILIES, CopulaFamily
from bayes_agglo.errors import InputError, unknown_name
from bayes_agglo.support.arrays import Array

_EDGE = 1e-15  # ranks are kept this far inside (0, 1)


@dataclass(frozen=True)
class CopulaForm:
    """A family and a rotation, with θ left open. Methods broadcast over θ."""

    family: str
    rotation: int = 0

    def __post_init__(self) -> None:
        if self.family not in COPULA_FAMILIES:
            raise unknown_name("copula family", self.family, COPULA_FAMILIES)
        if self.rotation not in (0, 90, 180, 270):
            raise InputError(f"A copula's rotation is 0, 90, 180 or 270, not {self.rotation!r}.")

    @property
    def name(self) -> str:
        return f"{self.family} {self.rotation}°"

    @property
    def base(self) -> CopulaFamily:
        return COPULA_FAMILIES[self.family]

    @property
    def _sign(self) -> int:
        return -1 if self.rotation in (90, 270) else 1

    def reflect(self, u: ArrayLike, v: ArrayLike) -> tuple[Array, Array]:
        """Ranks as the unrotated family sees them. The map is its own inverse."""
        u, v = np.clip(u, _EDGE, 1 - _EDGE), np.clip(v, _EDGE, 1 - _EDGE)
        x = 1 - u if self.rotation in (90, 180) else u
        y = 1 - v if self.rotation in (180, 270) else v
        return x, y

    def logpdf(self, u: ArrayLike, v: ArrayLike, theta: Array | float) -> Array:
        return self.base.logpdf(*self.reflect(u, v), theta)

    def cdf(self, u: Array, v: Array, theta: Array | float) -> Array:
        """P(U ≤ u, V ≤ v), by inclusion and exclusion from the unrotated CDF at the reflected ranks."""
        unrotated = self.base.cdf(*self.reflect(u, v), theta)
        if self.rotation == 90:
            return v - unrotated
        if self.rotation == 180:
            return u + v - 1 + unrotated
        if self.rotation == 270:
            return u - unrotated
        return unrotated

    def partials(self, u: Array, v: Array, theta: float) -> tuple[Array, Array]:
        """The CDF's derivatives by u and by v."""
        x, y = self.reflect(u, v)
        by_x, by_y = self.base.conditional(x, y, theta), self.base.conditional(y, x, theta)
        by_u = 1 - by_x if self.rotation in (180, 270) else by_x
        by_v = 1 - by_y if self.rotation in (90, 180) else by_y
        return by_u, by_v

    def tau(self, theta: Array | float) -> Array:
        return self._sign * self.base.tau(np.asarray(theta, dtype=float))

    def theta(self, tau: Array | float) -> Array:
        return self.base.theta(self._sign * tau)


def copula_forms(families: tuple[str, ...]) -> list[CopulaForm]:
    """The distinct rotations of these families. Rotating Frank's copula at most changes the sign of θ."""
    return [CopulaForm(f, r) for f in families for r in ((0,) if f == "frank" else (0, 90, 180, 270))]


@dataclass(frozen=True)
class Copula:
    """The dependence between the diameter's rank u and the aspect ratio's rank v.

    Attributes
    ----------
    family
        ``"amh"`` (Ali-Mikhail-Haq), ``"clayton"``, ``"frank"``, ``"gumbel"`` or ``"joe"``.
    theta
        The parameter of the unrotated family.
    rotation
        90 has the density c(1 − u, v), 180 has c(1 − u, 1 − v) and 270 has c(u, 1 − v).

    Examples
    --------
    >>> u, v = ba.distributions.Copula.from_tau("clayton", -0.2, rotation=90).sample(1000)
    """

    family: str
    theta: float
    rotation: int = 0

    def __post_init__(self) -> None:
        low, high = self._form.base.bounds
        if not low <= self.theta <= high:
            raise InputError(f"θ of the {self.family} copula lies from {low:.10g} to {high:.10g}, not at {self.theta}.")

    @classmethod
    def from_tau(cls, family: str, tau: float, rotation: int = 0) -> Copula:
        """The copula of this family and rotation that has Kendall's `tau`."""
        form = CopulaForm(family, rotation)
        low, high = np.sort(form.tau(np.array(form.base.bounds)))
        if not low - 1e-9 <= tau <= high + 1e-9:
            raise InputError(f"{form.name} reaches τ from {low:.4f} to {high:.4f}, not {tau}. Choose another copula.")
        return cls(family, float(form.theta(tau)), rotation)

    @property
    def _form(self) -> CopulaForm:
        return CopulaForm(self.family, self.rotation)

    @property
    def tau(self) -> float:
        """Kendall's τ, with the sign that the rotation gives it."""
        return float(self._form.tau(self.theta))

    def logpdf(self, u: ArrayLike, v: ArrayLike) -> Array:
        """The log density."""
        return self._form.logpdf(u, v, self.theta)

    def pdf(self, u: ArrayLike, v: ArrayLike) -> Array:
        """The density."""
        return np.exp(self.logpdf(u, v))

    def cdf(self, u: ArrayLike, v: ArrayLike) -> Array:
        """P(U ≤ u, V ≤ v)."""
        return np.clip(self._form.cdf(np.clip(u, 0, 1), np.clip(v, 0, 1), self.theta), 0, 1)

    def sample(self, n: int, seed: int | np.random.Generator = 0) -> tuple[Array, Array]:
        """`n` draws of (u, v): u and a level are uniform, and v solves P(V ≤ v | U = u) = level."""
        u, level = np.random.default_rng(seed).uniform(_EDGE, 1 - _EDGE, (2, n))
        conditional = self._form.base.conditional

        def gap(v: Array, u: Array, level: Array) -> Array:
            inside = conditional(u, np.clip(v, _EDGE, 1 - _EDGE), self.theta)
            return np.where((v > 0) & (v < 1), inside, v) - level

        v = find_root(gap, (0.0, 1.0), args=(u, level), tolerances={"xatol": 1e-12}).x
        return self._form.reflect(u, v)
