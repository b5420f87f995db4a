"""Size, shape and sharpness of one object, in pixels.

A pixel is a unit square. Area counts pixels, and Feret diameters are taken over the pixels' corners, so a square of
16 × 16 pixels measures 16 by 22.63 and a single pixel 1 by 1.41.
"""

from __future__ import annotations

import math

import cv2
import numpy as np
from numpy.typing import NDArray

_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], np.int32)
_SIDE_MIDDLES = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]], np.int32)  # from a pixel's centre, in half pixels
_PROFILES = 48
_TANGENT_REACH = 3
_STEPS = np.arange(-20, 21)
# An outline runs between high and low noise, and so finds a step even on a flat: the gap between a normal's halves.
_STEP_OF_NOISE = 1.6


def equivalent_diameter(area: NDArray) -> NDArray:
    """The diameter of a disc of the same area."""
    return 2 * np.sqrt(area / np.pi)


def feret_diameters(outline: NDArray) -> tuple[float, float]:
    """The minimum and maximum Feret diameter of the pixels with the given integer (x, y) positions."""
    corners = cv2.convexHull(outline).reshape(-1, 1, 2) + _CORNERS
    x, y = cv2.convexHull(corners.reshape(-1, 2)).reshape(-1, 2).T.astype(float)
    dx, dy = x - x[:, None], y - y[:, None]  # from each vertex (row) to each vertex (column)
    side_x, side_y = np.diff(x, prepend=x[-1]), np.diff(y, prepend=y[-1])
    # The narrowest caliper lies flat on a side of the hull.
    widths = np.abs(side_x[:, None] * dy - side_y[:, None] * dx).max(axis=1) / np.hypot(side_x, side_y)
    return float(widths.min()), float(np.sqrt((dx**2 + dy**2).max()))


def solidity(outline: NDArray, area: int) -> float:
    """The `area` over the number of pixels in the convex hull, as scikit-image counts them.

    The hull is drawn through the middles of the sides of the pixels at the integer (x, y) positions of `outline`. A
    pixel belongs to it if its centre lies inside or on it.
    """
    middles = 2 * cv2.convexHull(outline).reshape(-1, 1, 2) + _SIDE_MIDDLES
    hull = cv2.convexHull(middles.reshape(-1, 2), clockwise=False).reshape(-1, 2).astype(float)
    (x, y), (dx, dy) = hull.T, (hull - np.concatenate([hull[-1:], hull[:-1]])).T
    # Each side that runs down bounds the rows of pixels on the right, and each that runs up on the left.
    rows = np.arange(y.min() + 1, y.max(), 2)[:, None]
    crossings = (x + dx * (rows - y) / np.where(dy == 0, 1, dy)) / 2
    first, last = np.ceil(crossings[:, dy < 0].max(axis=1)), np.floor(crossings[:, dy > 0].min(axis=1))
    return area / float((last - first + 1).sum())


def circularity(pixels: NDArray, area: int) -> float:
    """4π area / perimeter², which is 1 for a disc. `pixels` is nonzero on the object.

    The perimeter is Crofton's: π/2 times the mean, over four directions, of the number of times that parallel lines
    cross the boundary, times the distance between the lines. The rims of holes count. On objects of a few pixels the
    estimate can exceed 1, which no shape does, and is cut there.
    """

    def crossings(these: NDArray, neighbours: NDArray) -> int:
        """Each run of pixels along a line is entered once and left once."""
        return 2 * (area - int(np.count_nonzero(these & neighbours)))

    straight = crossings(pixels[:, 1:], pixels[:, :-1]) + crossings(pixels[1:], pixels[:-1])
    diagonal = crossings(pixels[1:, 1:], pixels[:-1, :-1]) + crossings(pixels[1:, :-1], pixels[:-1, 1:])
    perimeter = math.pi / 2 * (straight + diagonal / math.sqrt(2)) / 4
    return min(4 * math.pi * area / perimeter**2, 1.0)


def edge_blur(outline: NDArray, contrast: NDArray, noise: float) -> float:
    """The width of the edge along an outline, as the sigma of a Gaussian blur.

    A step of height h under such a blur has the steepest slope h / (sigma √(2π)). Both are read from the mean profile
    across the outline. `noise` is the standard deviation of `contrast` in the background.
    """
    index = np.arange(0, len(outline), -(-len(outline) // _PROFILES))
    tangent = outline[(index + _TANGENT_REACH) % len(outline)] - outline[(index - _TANGENT_REACH) % len(outline)]
    angle = np.arctan2(-tangent[:, 0], tangent[:, 1])[:, None]  # inwards
    x = np.rint(outline[index, :1] + np.cos(angle) * _STEPS).astype(int).clip(0, contrast.shape[1] - 1)
    y = np.rint(outline[index, 1:] + np.sin(angle) * _STEPS).astype(int).clip(0, contrast.shape[0] - 1)
    profile = contrast[y, x].mean(axis=0)
    middle = len(_STEPS) // 2
    height = profile[middle:].max() - profile[: middle + 1].min()
    slope = ((profile[3:] - profile[:-3]).max() - _STEP_OF_NOISE * noise) / 3
    return float(height / max(slope, 0.1) / np.sqrt(2 * np.pi))


def border_weight(width: NDArray, height: NDArray, frame_width: NDArray, frame_height: NDArray) -> NDArray:
    """The Miles-Lantuéjoul weight: one over the chance that a box of this size lies clear of the frame's border."""
    return frame_width / (frame_width - width - 1) * frame_height / (frame_height - height - 1)
