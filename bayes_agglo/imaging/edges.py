"""How wide and how high the objects' edges are, read from profiles of the contrast across their outlines.

All objects of a frame are taken together, since array operations on one small object cost more than its arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from bayes_agglo.imaging.segmentation import Patch

_PROFILES = 48  # at most, for each object
_TANGENT_REACH = 3
_STEPS = np.arange(-20, 21, dtype=np.float32)[:, None]  # pixels from the outline, inwards
_MIDDLE = len(_STEPS) // 2
_NEAR = 6  # pixels to each side of an outline
# An outline runs between high and low noise, and so finds a step even on a flat: the gap between a normal's halves.
_STEP_OF_NOISE = 1.6


class Edges(NamedTuple):
    """Three numbers for each object.

    Attributes
    ----------
    blur
        The width of the mean profile, as the sigma of a Gaussian blur.
    partial_blur
        The width that 30% of the single profiles exceed. It shows a blurred object joined to a sharp one.
    height
        The step close to the outline that 75% of the single profiles reach, in grey levels. It is low for a pale
        disc, and for a piece of a halo, which has no edge on the side of its particle.
    """

    blur: NDArray
    partial_blur: NDArray
    height: NDArray


def measure_edges(outlines: Sequence[NDArray], patches: Sequence[Patch]) -> Edges:
    """The edges along the outlines of one frame, each of which is (n, 2) and lies in its patch."""
    points, inwards, counts = _places(outlines)
    starts = np.cumsum(counts) - counts
    parts = []
    for patch, start, count in zip(patches, starts.tolist(), counts.tolist(), strict=True):
        own = slice(start, start + count)
        x = points[own, 0] - patch.left + _STEPS * inwards[own, 0]
        y = points[own, 1] - patch.top + _STEPS * inwards[own, 1]
        parts.append(cv2.remap(patch.contrast, x, y, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE))
    profiles = np.concatenate(parts, axis=1).astype(np.int16)  # (steps, profiles of all objects)
    mean_profiles = np.add.reduceat(profiles, starts, axis=1) / counts  # (steps, objects)

    def quantile(values: NDArray, share: float) -> NDArray:
        """For each object, among the values of its profiles."""
        owner = np.repeat(np.arange(len(counts)), counts)
        return values[np.lexsort((values, owner))][starts + (share * counts).astype(int)]

    noise = patches[0].noise
    inside, outside = profiles[_MIDDLE : _MIDDLE + _NEAR + 1], profiles[_MIDDLE - _NEAR : _MIDDLE + 1]
    steps = inside.max(axis=0) - outside.min(axis=0)
    return Edges(_widths(mean_profiles, noise), quantile(_widths(profiles, noise), 0.7), quantile(steps, 0.25))


def _places(outlines: Sequence[NDArray]) -> tuple[NDArray, NDArray, NDArray]:
    """Evenly spaced (x, y) points of all outlines, the unit vector inwards at each, and each outline's number."""
    lengths = np.array([len(outline) for outline in outlines])
    spacings = -(-lengths // _PROFILES)
    counts = -(-lengths // spacings)
    owner = np.repeat(np.arange(len(outlines)), counts)
    along = (np.arange(counts.sum()) - (np.cumsum(counts) - counts)[owner]) * spacings[owner]
    joined, first = np.concatenate(outlines), (np.cumsum(lengths) - lengths)[owner]
    behind, points, ahead = (
        joined[first + (along + reach) % lengths[owner]] for reach in (-_TANGENT_REACH, 0, _TANGENT_REACH)
    )
    tangent = ahead - behind
    angle = np.arctan2(-tangent[:, 0], tangent[:, 1])
    return points.astype(np.float32), np.column_stack([np.cos(angle), np.sin(angle)]).astype(np.float32), counts


def _widths(profiles: NDArray, noise: float) -> NDArray:
    """The sigma of each column: a step of height h under a Gaussian blur has the steepest slope h / (sigma √(2π))."""
    heights = profiles[_MIDDLE:].max(axis=0) - profiles[: _MIDDLE + 1].min(axis=0)
    slopes = ((profiles[3:] - profiles[:-3]).max(axis=0) - _STEP_OF_NOISE * noise) / 3
    return heights / np.maximum(slopes, 0.1) / math.sqrt(2 * math.pi)
