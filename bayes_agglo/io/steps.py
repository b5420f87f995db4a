"""Continuous times grouped into steps."""

import numpy as np

from bayes_agglo.support.arrays import Array

_MANY_TIMES = 200
_SEVERAL_TIMES = 60
_SPARSE = 20
_PARTICLES_PER_STEP = 200
_FEWEST_STEPS, _MOST_STEPS = 10, 50
# A time on a boundary falls on the same side in every unit.
_SLACK = 1e-9


def seem_continuous(counts: Array) -> bool:
    """Whether distinct times with these particle counts are too many to be steps, or too sparse."""
    return counts.size > _MANY_TIMES or (counts.size > _SEVERAL_TIMES and counts.sum() < _SPARSE * counts.size)


def group_into_steps(time: Array, width: float | None, *, has_steps: bool = False) -> tuple[Array, str | None]:
    """One experiment's times as step times, and a note if they changed. A step's time is its particles' mean time.

    With a `width`, steps start at its multiples, and 0 keeps the times. Without one, a run whose times seem
    continuous is cut into equal parts: one for every 200 particles, but from 10 to 50. `has_steps` rules that out.
    """
    distinct, counts = np.unique(time, return_counts=True)
    if width:
        bins = np.floor(distinct / width + _SLACK)
    elif width is None and not has_steps and seem_continuous(counts):
        parts = int(np.clip(time.size // _PARTICLES_PER_STEP, _FEWEST_STEPS, _MOST_STEPS))
        width = np.ptp(distinct) / parts
        bins = np.minimum(np.floor((distinct - distinct[0]) / width + _SLACK), parts - 1)
    else:
        return time, None
    _, first, step = np.unique(bins, return_index=True, return_inverse=True)
    means = distinct[first] + np.bincount(step, (distinct - distinct[first][step]) * counts) / np.bincount(step, counts)
    note = (
        f"{distinct.size:,} distinct times were grouped into {means.size:,} steps of width {width:.4g}, each at its "
        "particles' mean time. time_step sets the width."
    )
    return means[step][np.searchsorted(distinct, time)], note
