"""Glare in frames of more than 8 bits, whose own range sets the grey scale: a glint would flatten all the rest."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

from bayes_agglo.imaging.blocks import block_means, to_pixels
from bayes_agglo.imaging.clipping import is_saturated

_GLARE_RATIO = 10
_EDGE_RATIO = 4  # times the median step between blocks, which is that of the noise
_LEAST_SIZE = 24  # blocks, about those on the edge of a particle of 12 pixels
_SHARP_SHARE = 0.8  # of its whole rise, which a sharp edge makes within three blocks
_NEIGHBOURS = np.ones((3, 3), np.uint8)


def find_glare(image: NDArray) -> NDArray | None:
    """A mask that is 1 on glare, or None if there is none.

    A *feature* is a connected stretch of edges. Its height is its greatest step, and its size the number of blocks
    with half that step. Glare is many times as high as the median sharp feature of a particle's size, and is bright
    or tiny. Unless it saturates the sensor, it must also be far smaller than those features together. So strong
    particles among dust, or among others that are out of focus, are no glare.
    """
    blocks = block_means(image if image.dtype == np.uint16 else image.astype(np.float32))
    step = cv2.morphologyEx(blocks, cv2.MORPH_GRADIENT, _NEIGHBOURS)
    least_step = _EDGE_RATIO * float(np.median(step[::4, ::4])) + (image.dtype.kind != "f")
    if step.max() <= _GLARE_RATIO * least_step:
        return None
    is_edge = step > least_step
    count, features = cv2.connectedComponents(is_edge.view(np.uint8))
    edges = np.flatnonzero(is_edge)
    numbers, steps = features.take(edges).astype(int), step.take(edges).astype(float)

    def highest(values: NDArray) -> NDArray:
        """For each feature, the greatest of the values of its blocks."""
        maxima = np.zeros(count)
        np.maximum.at(maxima, numbers, values)
        return maxima

    heights = highest(steps)
    sizes = np.bincount(numbers[steps > heights[numbers] / 2], minlength=count)
    if heights.max() <= _GLARE_RATIO * heights[sizes >= _LEAST_SIZE].min(initial=np.inf):
        return None
    whole_rise = highest(cv2.morphologyEx(blocks, cv2.MORPH_GRADIENT, _NEIGHBOURS, iterations=3)[is_edge].astype(float))
    is_like_particle = (sizes >= _LEAST_SIZE) & (heights >= _SHARP_SHARE * whole_rise)
    if not is_like_particle.any():
        return None
    is_bright = highest(blocks[is_edge] - float(np.median(blocks[::4, ::4]))) > heights / 2
    is_glare = heights > _GLARE_RATIO * np.quantile(heights[is_like_particle], 0.5, method="lower")
    is_glare &= is_bright | (sizes < _LEAST_SIZE)
    if not is_glare.any():
        return None

    outlines, _ = cv2.findContours(is_glare[features].view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    glare = cv2.drawContours(np.zeros(blocks.shape, np.uint8), outlines, -1, 1, cv2.FILLED)
    glare = to_pixels(cv2.dilate(glare, _NEIGHBOURS), image.shape, cv2.INTER_NEAREST)
    is_small = sizes[is_glare].sum() < sizes[is_like_particle & ~is_glare].sum() / 2
    return glare if (is_small or is_saturated(image[glare > 0].max())) and not glare.all() else None
