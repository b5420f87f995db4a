"""A curve of your own: second-order kinetics, as when primary particles vanish by meeting each other.

The change that is still to come then shrinks as 1/(1 + kx), more slowly than the paper's exponential. Run this file
for an example on simulated data, which follow the paper's curve.
"""

from types import MappingProxyType
from typing import Any

import bayes_agglo as ba


class SecondOrder(ba.Curve):
    """μ(x) = a + (b − a) (1 + k) x / (1 + kx), which is a at x = 0 and b at x = 1."""

    name = "second_order"
    description = "second-order kinetics"  # for the report
    parameters = MappingProxyType({"log_rate": (0.5, 1.0)})  # log k ~ Normal(0.5, 1), for each experiment

    def value(self, x: Any, xp: Any, a: Any, b: Any, log_rate: Any) -> Any:
        rate = xp.exp(log_rate)
        return a + (b - a) * (1 + rate) * x / (1 + rate * xp.abs(x))  # abs: no pole at steps before the window


if __name__ == "__main__":
    print(ba.HierarchicalModel(ba.fit(ba.example_study()), curve=SecondOrder()).sample())
