"""The least-squares curve through the steps' fractions."""

import numpy as np
from scipy.optimize import least_squares

from bayes_agglo.curves.paper import MAX_ETA, curve, progress
from bayes_agglo.support.arrays import Array


def fit_curve(elapsed: Array, fractions: Array) -> tuple[float, float, float]:
    """a, b and η = logit λ with 0 ≤ a ≤ b ≤ 1, from the best straight-line fit on a grid of η."""

    def residuals(x: Array) -> Array:
        a, rise, eta = x
        return np.clip(curve(elapsed, a, a + (1 - a) * rise, eta), 0, 1) - fractions

    starts = []
    for eta in sorted(np.linspace(-12, 12, 13), key=abs):
        design = np.column_stack([np.ones(elapsed.size), progress(elapsed, eta)])
        a, gain = np.clip(np.linalg.lstsq(design, fractions)[0], 1e-4, 1 - 1e-4)
        starts.append(np.array([a, min(gain / (1 - a), 1 - 1e-4), eta]))
    start = min(starts, key=lambda x: np.sum(residuals(x) ** 2))
    a, rise, eta = least_squares(residuals, start, bounds=([0, 0, -MAX_ETA], [1, 1, MAX_ETA]), gtol=1e-12).x
    return float(a), float(a + (1 - a) * rise), float(eta)
