"""The curve with a lag: little happens at first, and then the fraction moves to a plateau."""

from dataclasses import dataclass
from itertools import product
from types import MappingProxyType
from typing import Any

import numpy as np

from bayes_agglo.curves.base import Curve, best_start
from bayes_agglo.support.arrays import Array


@dataclass(frozen=True)
class LagCurve(Curve):
    """First-order kinetics whose rate switches on gradually: Richards' S-shaped curve.

    The share of the change that is still to come at the elapsed share x is exp(−H), with

        H(x) = ν log(1 + c (exp(s x) − 1)),    0 < c < 1.

    The rate dH/dx grows from ν s c to ν s. At ν = 1 that is the logistic curve, as ν → 0 it is a dead time followed by
    the paper's curve, and as c → 1 it is the paper's curve itself. Data inform ν, s and c only together. The
    parameters are three that they inform nearly apart, with or without a lag:

    - `log_half_time`: the log of the elapsed share at which H = log 2, which is halfway from a to the plateau;
    - `log_lag`: log g. After a dead time, g is that time in half-lives of the kinetics that follow;
    - `log_onset`: log ν, which is lower for a more abrupt start.
    """

    name = "lag"
    description = "a curve that starts after a lag"
    definition = "Richards' S-shaped curve, with normal priors on the logs of its half time, lag and onset"
    is_monotone = True
    parameters = MappingProxyType({"log_half_time": (-1.1, 0.8), "log_lag": (0.5, 1.0), "log_onset": (-0.5, 0.8)})

    def value(self, x: Any, xp: Any, a: Any, b: Any, log_half_time: Any, log_lag: Any, log_onset: Any) -> Any:
        """μ(x) = a + (b − a) (1 − exp(−H(x)))/(1 − exp(−H(1))). Before the window starts it is a."""
        nu = xp.exp(log_onset)

        # z is s × the half time. Without a lag it is z₀ = log 2/ν, and g defines it as z = z₀ (1 + g/(1 − exp(−z₀))).
        # The divisor keeps the slope at the half time nearly free of ν.
        z0 = np.log(2) / nu
        z = z0 * (1 - xp.exp(log_lag) / xp.expm1(-z0))
        s = z * xp.exp(-log_half_time)
        log_c = z0 - z + xp.log(xp.expm1(-z0) / xp.expm1(-z))  # c = (exp(z₀) − 1)/(exp(z) − 1)

        def hazard(x: Any) -> Any:
            """H at `x`, in a form in which c exp(s x) neither overflows nor vanishes."""
            exponent = xp.maximum(log_c + s * x, -200)
            capped = xp.minimum(exponent, 700)
            excess = xp.maximum(exponent - 700, 0)  # beyond the cap, H is linear in the exponent
            return nu * (excess + xp.log1p(-xp.exp(capped) * xp.expm1(-s * x)))

        return a + (b - a) * xp.expm1(-hazard(xp.maximum(x, 0))) / xp.expm1(-hazard(1.0))

    def start(self, x: Array, fractions: Array) -> dict[str, Any]:
        grid = product(np.log([0.05, *np.linspace(0.1, 0.9, 9)]), (-2.0, -0.5, 1.0, 2.0))
        shapes = [{"log_half_time": half_time, "log_lag": lag, "log_onset": -0.5} for half_time, lag in grid]
        return best_start(self, x, fractions, shapes)
