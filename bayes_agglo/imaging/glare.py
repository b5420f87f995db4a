"""Glare in frames of more than 8 bits, whose own range sets the grey scale: a glint would flatten all the rest."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from bayes_agglo.imaging.blocks import block_means, to_pixels
from bayes_agglo.imaging.clipping import is_saturated

_GLARE_RATIO = 8
_EDGE_RATIO = 4  # times the median step between blocks, which is that of the noise
_LEAST_FEATURE = 20  # blocks, about those on and around the smallest particle
_NEIGHBOURS = np.ones((3, 3), np.uint8)


def find_glare(image: NDArray) -> NDArray | None:
    """A mask that is 1 on glare, or None if there is none.

    A *feature* is a connected stretch of edges, and its height is its greatest step. Glare is a feature many times
    as high as the median one. Unless it saturates the sensor, it must also be smaller than the others together:
    otherwise it is taken for a particle among specks of dust.
    """
    blocks = block_means(image if image.dtype == np.uint16 else image.astype(np.float32))
    step = cv2.morphologyEx(blocks, cv2.MORPH_GRADIENT, _NEIGHBOURS)
    least_step = _EDGE_RATIO * float(np.median(step[::4, ::4])) + (image.dtype.kind != "f")
    if step.max() <= _GLARE_RATIO * least_step:
        return None
    is_edge = step > least_step
    count, features = cv2.connectedComponents(is_edge.view(np.uint8))
    numbers = features[is_edge]
    areas, heights = np.bincount(numbers, minlength=count), np.zeros(count, step.dtype)
    np.maximum.at(heights, numbers, step[is_edge])

    is_large = areas >= _LEAST_FEATURE
    if not is_large.any():
        return None
    is_glare = heights > _GLARE_RATIO * float(np.quantile(heights[is_large], 0.5, method="lower"))
    if not is_glare.any():
        return None
    outlines, _ = cv2.findContours(is_glare[features].view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    glare = cv2.drawContours(np.zeros(blocks.shape, np.uint8), outlines, -1, 1, cv2.FILLED)
    glare = to_pixels(cv2.dilate(glare, _NEIGHBOURS), image.shape, cv2.INTER_NEAREST)
    is_small = areas[is_glare].sum() < areas[is_large & ~is_glare].sum()
    return glare if (is_small or is_saturated(image[glare > 0].max())) and not glare.all() else None
