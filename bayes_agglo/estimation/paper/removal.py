"""Removing the particles that best match a sample of primary particles, by linear assignment."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bayes_agglo.support.arrays import Array

MAX_PAIRS = 12_000_000  # about 100 MB of distances
_MANY_PARTS, _FINER = 5, 3  # with many parts time is the limit, and a point costs less in a smaller part


def unmatched(points: Array, sample: Array, rng: np.random.Generator, max_pairs: int = MAX_PAIRS) -> Array:
    """A mask of the `points` left over once each row of `sample` is matched to its own, at least total distance.

    Distances are in standard deviations of `points`. Past `max_pairs` distances, both sets are dealt at random into
    equal parts and each part is matched exactly, so memory stays bounded. Both arrays are (particle, descriptor).
    """
    scale = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0, ddof=1), 1.0)
    pairs = len(points) * len(sample)
    parts = max(1, int(np.ceil(np.sqrt(pairs / max_pairs))))  # each part has pairs / parts² distances
    if parts > _MANY_PARTS:
        parts *= _FINER
    left = np.ones(len(points), dtype=bool)
    shuffled = rng.permutation(len(points))
    for members, drawn in zip(np.array_split(shuffled, parts), np.array_split(sample, parts), strict=True):
        _, taken = linear_sum_assignment(cdist(drawn / scale, points[members] / scale))
        left[members[taken]] = False
    return left
