"""Damped Fisher scoring within bounds.

SciPy's bounded minimisers cannot use an information matrix, and its trust-region ones cost more per step than the
likelihoods here do. A fit makes thousands of small optimisations, each from a nearby start.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_agglo.support.arrays import Array

STEP = 1e-6  # of the forward differences that give gradients


class Local(NamedTuple):
    """A log-likelihood at one point, with its gradient and a positive semi-definite curvature."""

    value: float
    gradient: Array
    information: Array

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.information.trace()))


def _with_secants(information: Array, secants: deque[tuple[Array, Array]]) -> Array:
    """BFGS updates, which correct the information where the model does not hold or a support's end is near.

    For each move s and fall y of the gradient, H becomes H + y yᵀ/(sᵀy) − (Hs)(Hs)ᵀ/(sᵀHs).
    """
    for move, change in secants:
        expected = information @ move
        if move @ change > 1e-4 * (move @ expected) > 0:
            information = information + change[:, None] * (change / (move @ change))
            information -= expected[:, None] * (expected / (move @ expected))
    return information


def maximise(
    objective: Callable[[Array], Local],
    start: Array,
    box: Array,
    *,
    tolerance: float = 0.005,
    max_steps: int = 200,
    hopeless_below: float = -np.inf,
) -> tuple[Array, Local]:
    """Climb from `start` until a full step promises less than `tolerance`. Limits count steps, never seconds.

    `box` holds lower and upper bounds as two rows. The climb is given up once it cannot plausibly reach
    `hopeless_below`. Steps to points where the objective is not finite are taken back; if the start is such a
    point, it is returned as it is.
    """
    lower, upper = box
    x = np.clip(start, lower, upper)
    secants: deque[tuple[Array, Array]] = deque(maxlen=2)
    damping = 1e-3
    identity = np.eye(x.size)
    with np.errstate(all="ignore"):
        here = objective(x)
        for count in range(max_steps if here.finite else 0):
            held_below = (x <= lower) & (here.gradient < 0)
            held_above = (x >= upper) & (here.gradient > 0)
            free = ~(held_below | held_above)
            curvature = _with_secants(here.information, secants) * free * free[:, None]
            gradient = here.gradient * free
            # The constant keeps steps short along directions that the data say nothing about.
            metric = identity * (np.abs(curvature.diagonal()) * 0.01 + 10)
            promise = gradient @ np.linalg.solve(curvature + 1e-4 * metric, gradient) / 2
            is_hopeless = count > 1 and here.value + 10 * promise < hopeless_below
            if promise < tolerance or damping > 1e7 or is_hopeless:
                break
            trial = np.clip(x + np.linalg.solve(curvature + damping * metric, gradient), lower, upper)
            there = objective(trial)
            if there.finite and there.value > here.value:
                move = trial - x
                gain = there.value - here.value
                secants.append((move, here.gradient - there.gradient))
                damping *= 0.25 if gain > 0.25 * (gradient @ move) else 1.5
                x, here = trial, there
                if gain < tolerance / 20 and count > 8:
                    break
            else:
                damping = max(damping * 8, 1e-2)
    return x, here
