"""Size, shape and sharpness of one object, in pixels.

A pixel is a unit square. Area counts pixels, and Feret diameters are taken over the pixels' corners, so a square of
16 × 16 pixels measures 16 by 22.63 and a single pixel 1 by 1.41.
"""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], np.int32)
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
