"""Smooth departures from a curve as a sum of sine waves."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from bayes_agglo.support.arrays import Array

WAVES = 20
# Wave j has j^-1.5 of the first's height: between a random walk (1) and a cubic spline (2), so it can follow a kink.
_DECAY = 1.5


def positions(x: Array, steps: Array) -> Array:
    """Where the elapsed shares `x` lie along a run with these `steps`, from 0 to 1, the window included.

    The scale is a quarter time and three quarters the steps' rank, so the waves are finer where the steps are denser.
    """
    knots = np.unique(np.round([*steps, 0.0, 1.0], 9))
    by_time = 0.25 * (knots - knots[0]) / np.ptp(knots)
    by_rank = 0.75 * np.linspace(0, 1, knots.size)
    along = by_time + by_rank
    return PchipInterpolator(knots, along)(np.clip(x, knots[0], knots[-1]))


def wave_basis(position: Array) -> Array:
    """sin(jπ position) / j^1.5, of the shape (time, wave)."""
    order = np.arange(1, WAVES + 1)
    return np.sin(np.pi * position[:, None] * order) / order**_DECAY
