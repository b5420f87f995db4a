"""Size, shape and sharpness of one object, in pixels.

A pixel is a unit square. Area counts pixels, and Feret diameters are taken over the pixels' corners, so a square of
16 × 16 pixels measures 16 by 22.63 and a single pixel 1 by 1.41.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], np.int32)
_SIDE_MIDDLES = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]], np.int32)  # from a pixel's centre, in half pixels
_PROFILES = 48
_TANGENT_REACH = 3
_STEPS = np.arange(-20, 21)
_NEAR = 6  # pixels to each side of an outline
# An outline runs between high and low noise, and so finds a step even on a flat: the gap between a normal's halves.
_STEP_OF_NOISE = 1.6


def equivalent_diameter(area: NDArray) -> NDArray:
    """The diameter of a disc of the same area."""
    return 2 * np.sqrt(area / np.pi)


def feret_diameters(hull: NDArray) -> tuple[float, float]:
    """The minimum and maximum Feret diameter. `hull` is OpenCV's convex hull of the pixels' positions, (n, 1, 2)."""
    corners = cv2.convexHull((hull + _CORNERS).reshape(-1, 2))
    vertices = _as_complex(corners)
    chords = vertices - vertices[:, None]  # from each vertex (row) to each vertex (column)
    sides = vertices - _previous(vertices)
    # The narrowest caliper lies flat on a side of the hull. A chord's extent across a side is their cross product.
    widths = np.abs((sides.conj()[:, None] * chords).imag).max(axis=1) / np.abs(sides)
    return float(widths.min()), math.sqrt((chords * chords.conj()).real.max())


def solidity(hull: NDArray, area: int) -> float:
    """The `area` over the number of pixels in the convex hull, as scikit-image counts them.

    `hull` is as for `feret_diameters`, and is widened to run through the middles of the pixels' sides. A pixel
    belongs to it if its centre lies inside or on it.
    """
    middles = cv2.convexHull((2 * hull + _SIDE_MIDDLES).reshape(-1, 2), clockwise=False)
    vertices = _as_complex(middles) / 2
    sides = vertices - _previous(vertices)
    rows = np.arange(vertices.imag.min() + 0.5, vertices.imag.max())[:, None]

    def crossings(chosen: NDArray) -> NDArray:
        """The x at which each row of pixels meets the line of each chosen side."""
        vertex, side = vertices[chosen], sides[chosen]
        return vertex.real + side.real * (rows - vertex.imag) / side.imag

    # Each side that runs up bounds the rows on the left, and each that runs down on the right.
    first, last = np.ceil(crossings(sides.imag < 0).max(axis=1)), np.floor(crossings(sides.imag > 0).min(axis=1))
    return area / float((last - first).sum() + len(rows))


def _as_complex(points: NDArray) -> NDArray:
    """OpenCV's (n, 1, 2) points as n numbers x + iy, which halves the number of array operations."""
    return points.astype(float).view(complex).ravel()


def _previous(vertices: NDArray) -> NDArray:
    return np.concatenate([vertices[-1:], vertices[:-1]])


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


class Edge(NamedTuple):
    """The edge of an object, read from profiles of the contrast across its outline.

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

    blur: float
    partial_blur: float
    height: float


def measure_edge(outline: NDArray, contrast: NDArray, noise: float) -> Edge:
    """The edge along an outline. `noise` is the standard deviation of `contrast` in the background.

    A step of height h under a Gaussian blur has the steepest slope h / (sigma √(2π)), which gives sigma.
    """
    index = np.arange(0, len(outline), -(-len(outline) // _PROFILES))
    ahead, behind = (outline.take(index + reach, axis=0, mode="wrap") for reach in (_TANGENT_REACH, -_TANGENT_REACH))
    tangent = ahead - behind
    angle = np.arctan2(-tangent[:, 0], tangent[:, 1])[:, None]  # inwards
    points = outline[index].astype(np.float32)
    x = points[:, :1] + (np.cos(angle) * _STEPS).astype(np.float32)
    y = points[:, 1:] + (np.sin(angle) * _STEPS).astype(np.float32)
    profiles = cv2.remap(contrast, x, y, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)  # (points, steps)
    middle = len(_STEPS) // 2

    # The mean profile is the first row, and the single ones follow.
    rows = np.concatenate([profiles.sum(axis=0, keepdims=True) / len(profiles), profiles])
    heights = rows[:, middle:].max(axis=1) - rows[:, : middle + 1].min(axis=1)
    slopes = ((rows[:, 3:] - rows[:, :-3]).max(axis=1) - _STEP_OF_NOISE * noise) / 3
    widths = (heights / np.maximum(slopes, 0.1) / math.sqrt(2 * math.pi)).tolist()

    inside, outside = profiles[:, middle : middle + _NEAR + 1], profiles[:, middle - _NEAR : middle + 1]
    steps = (inside.max(axis=1) - outside.min(axis=1)).tolist()
    return Edge(widths[0], sorted(widths[1:])[7 * len(steps) // 10], sorted(steps)[len(steps) // 4])


def border_weight(width: NDArray, height: NDArray, frame_width: NDArray, frame_height: NDArray) -> NDArray:
    """The Miles-Lantuéjoul weight: one over the chance that a box of this size lies clear of the frame's border."""
    return frame_width / (frame_width - width - 1) * frame_height / (frame_height - height - 1)
