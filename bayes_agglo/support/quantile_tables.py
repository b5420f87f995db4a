"""Distributions held as tables of their quantiles.

A value with the distribution function F is F⁻¹(Φ(z)) for a standard normal *score* z. A table of F⁻¹(Φ(z)) is only
data, so another distribution needs no other model, and a saved result needs no code.
"""

from typing import Any

import numpy as np

SCORES = np.linspace(-8, 8, 321)  # at which the quantiles are held


def look_up(tables: Any, row: Any, score: Any, xp: Any = np) -> Any:
    """Interpolate `tables` of the shape (row, score) linearly, also beyond their ends. `row` broadcasts to `score`."""
    place = (score - SCORES[0]) / (SCORES[1] - SCORES[0])
    left = xp.clip(xp.floor(place), 0, SCORES.size - 2).astype("int64")
    flat = tables.ravel()
    at = row * SCORES.size + left
    return flat[at] + (place - left) * (flat[at + 1] - flat[at])
