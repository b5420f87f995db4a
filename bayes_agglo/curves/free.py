"""The free curve: any smooth course, such as a rise, a break-up and a second rise."""

from __future__ import annotations

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from bayes_agglo.curves.base import Curve, inside_unit
from bayes_agglo.curves.waves import WAVES, positions, wave_basis
from bayes_agglo.support.arrays import Array

# The curve is bent away from 0 and 1 over this margin. Under a sharper bend, all waves that overshoot 1 would give the
# same flat course, and their number would make a mere plateau look like a fraction of 1.
_MARGIN = 0.1
_START_NOISE = 0.02  # a step's standard error in the ridge regression of `start`


@dataclass(frozen=True)
class FreeCurve(Curve):
    """μ = a + (b − a) s + ρ Σ_j w_j φ_j, bent into (0, 1).

    s runs from 0 to 1 over the window. φ_j is the sine wave j of `wave_basis`, which spans the whole run, less the
    straight line that makes it vanish at the window's ends. The `waves` w_j are standard normal.

    Attributes
    ----------
    steps
        The elapsed shares of the run's steps. Before the first and after the last, the curve is constant.
    roughness
        ρ, the prior standard deviation of the first wave's height.
    """

    steps: tuple[float, ...] = (0.0, 1.0)
    roughness: float = 0.4

    name = "free"
    description = "a smooth curve of free shape"
    definition = f"a straight line from a to b plus {WAVES} sine waves, with normal priors on their heights"
    parameters = MappingProxyType({"waves": (np.zeros(WAVES), 1.0)})
    extrapolates = False

    def adapted(self, x: Array, fractions: Array, sd: Array) -> FreeCurve:
        """With waves that are finer where these steps are denser."""
        return FreeCurve(tuple(x.tolist()), self.roughness)

    def start(self, x: Array, fractions: Array) -> dict[str, Any]:
        """By ridge regression without the bend. From a start far off, a fit can overshoot 0 or 1 and stay there."""
        columns = self.inputs(x)
        share, basis = columns[:, 0], columns[:, 2:]
        design = np.column_stack([1 - share, share, basis])  # the columns of a, b and the waves
        ridge = _START_NOISE**2 * np.eye(2 + WAVES)
        a, b, *waves = np.linalg.solve(design.T @ design + ridge, design.T @ fractions)
        return {"a": a, "b": b, "waves": np.array(waves)}

    def inputs(self, x: Array) -> Array:
        """The columns are s, the margin of the bend, and ρ φ_j for each wave."""
        steps = np.array(self.steps)
        along = positions(x, steps)
        ends = positions(np.array([0.0, 1.0]), steps)  # of the window
        share = (along - ends[0]) / (ends[1] - ends[0])
        pinned = wave_basis(along) - np.column_stack([1 - share, share]) @ wave_basis(ends)
        margin = _MARGIN * np.tanh(20 * np.abs(share * (1 - share)))  # none at the ends, which are exactly a and b
        return np.column_stack([share, margin + 1e-9, self.roughness * pinned])

    def value(self, x: Any, xp: Any, a: Any, b: Any, waves: Any) -> Any:
        share, margin, basis = x[:, 0], x[:, 1], x[:, 2:]
        return inside_unit(a + (b - a) * share + (basis * waves).sum(axis=-1), xp, margin)
