"""The six quantities that the hierarchy pools, and the unbounded scale on which it holds each.

Functions that take `xp` are written once for NumPy and for ``pytensor.tensor``.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit


@dataclass(frozen=True)
class Scale:
    """A quantity's unbounded scale: how it is written, the map to it, and the quantity's range."""

    label: str
    link: Any
    low: float
    high: float


SCALES = {
    "a": Scale("logit a", logit, 0, 1),
    "b": Scale("logit b", logit, 0, 1),
    "lambda": Scale("logit λ", logit, 0, 1),
    "tau_pp": Scale("atanh τ", np.arctanh, -1, 1),
    "tau_agg": Scale("atanh τ", np.arctanh, -1, 1),
    "size_agg": Scale("log (size / study's median)", np.log, 0, np.inf),
}
QUANTITIES = tuple(SCALES)
# By how much two repeats may differ and still be called consistent. That of λ is on logit λ.
TOLERANCES = {"a": 0.05, "b": 0.05, "lambda": 0.75, "tau_pp": 0.05, "tau_agg": 0.05}


def level_of(levels: Any, quantity: str) -> Any:
    """One quantity of an array whose last axis runs over `QUANTITIES`."""
    return levels[..., QUANTITIES.index(quantity)]


def natural(levels: Any, reference_size: Any, xp: Any = np) -> dict[str, Any]:
    """The quantities by name, from their unbounded `levels`."""
    sigmoid = expit if xp is np else xp.sigmoid
    return {
        "a": sigmoid(level_of(levels, "a")),
        "b": sigmoid(level_of(levels, "b")),
        "lambda": sigmoid(level_of(levels, "lambda")),
        "tau_pp": xp.tanh(level_of(levels, "tau_pp")),
        "tau_agg": xp.tanh(level_of(levels, "tau_agg")),
        "size_agg": reference_size * xp.exp(level_of(levels, "size_agg")),
    }
