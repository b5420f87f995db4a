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

    The share of the change that is still to come is exp(−H), with H(u) = ν log(1 + exp(u)) and u linear in time.
    At ν = 1 that is the logistic curve, and as ν → 0 it is a dead time followed by the paper's curve. The parameters
    are chosen so that data inform each nearly apart from the others:

    - `midpoint`: the elapsed share of the window at which half of the change is made;
    - `log_width`: the log of the share of the window between a quarter and three quarters of the change;
    - `log_onset`: log ν, which is lower for a more abrupt start.
    """

    name = "lag"
    parameters = MappingProxyType({"midpoint": (0.4, 0.3), "log_width": (-1.4, 0.8), "log_onset": (-0.5, 0.8)})

    def value(self, x: Any, xp: Any, a: Any, b: Any, midpoint: Any, log_width: Any, log_onset: Any) -> Any:
        """μ(x) = a + (b − a) (1 − exp(H₀ − H_x))/(1 − exp(H₀ − H₁)), where H_x is H at the elapsed share x."""
        nu = xp.exp(log_onset)

        def u_where(done: float) -> Any:
            """The u that solves 1 − exp(−H(u)) = `done`."""
            softplus = -np.log1p(-done) / nu  # log(1 + exp(u))
            return softplus + xp.log(-xp.expm1(-softplus))

        speed = (u_where(0.75) - u_where(0.25)) * xp.exp(-log_width)  # du/dx

        def hazard(x: Any) -> Any:
            """H at `x`, in a form in which exp(u) neither overflows nor vanishes."""
            u = xp.maximum(u_where(0.5) + speed * (x - midpoint), -200)
            return nu * (xp.maximum(u, 0) + xp.log1p(xp.exp(-xp.abs(u))))

        at_start = hazard(0.0)
        change_so_far = xp.expm1(at_start - hazard(x))
        whole_change = xp.expm1(at_start - hazard(1.0)) - 1e-100  # negative, and never 0
        return a + (b - a) * change_so_far / whole_change

    def start(self, x: Array, fractions: Array) -> dict[str, Any]:
        grid = product(np.linspace(0.1, 0.9, 9), (-2.5, -1.5, -0.5))
        shapes = [{"midpoint": midpoint, "log_width": width, "log_onset": -0.5} for midpoint, width in grid]
        return best_start(self, x, fractions, shapes)
