"""Small pictures of single particles, cut out of their frames."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from bayes_agglo.imaging.descriptors import equivalent_diameter
from bayes_agglo.imaging.files import read_frame
from bayes_agglo.imaging.frame import Frame
from bayes_agglo.imaging.objects import find_objects
from bayes_agglo.imaging.settings import ImagingSettings

CutoutTask = tuple[Frame, ImagingSettings, NDArray]  # the array has a row (x, y) for each particle

_ROOM, _LEAST_SIDE = 1.7, 32  # a picture's side over its particle's longest extent, and in pixels
_NEAR, _LEAST_REACH = 0.2, 2.0  # how far a centroid may have moved: over the particle's diameter, and in pixels


@dataclass(frozen=True, eq=False)
class Cutout:
    """A square picture with a particle in its middle.

    Attributes
    ----------
    pixels
        8-bit grey levels, spread over the whole range.
    outline
        Rows of (x, y), in shares of the picture's side from its upper left corner.
    side
        The picture's side, in area-equivalent diameters of the particle.
    """

    pixels: NDArray
    outline: NDArray
    side: float


def cut_out(task: CutoutTask, resolution: int) -> list[Cutout | None]:
    """A picture of `resolution` pixels a side for each centroid (x, y) in a frame, or None where no object lies.

    Outlines are too bulky to keep with a measurement, so the frame is segmented again.
    """
    frame, settings, centroids = task
    image = read_frame(frame, settings)
    findings, outlines = find_objects(image, settings)
    objects, cutouts = findings.objects, []
    diameters = equivalent_diameter(objects["area"])
    for x, y in centroids:
        distances = np.hypot(objects["x"] - x, objects["y"] - y)
        near = np.flatnonzero(distances <= np.maximum(_NEAR * diameters, _LEAST_REACH))
        index = min(near, key=distances.__getitem__, default=None)
        cutouts.append(None if index is None else _cutout(image, outlines[index], diameters[index], resolution))
    return cutouts


def _cutout(image: NDArray, outline: NDArray, diameter: float, resolution: int) -> Cutout:
    left, top, width, height = cv2.boundingRect(outline)
    side = max(int(_ROOM * max(width, height)), _LEAST_SIDE)
    corner = np.array([left - (side - width) // 2, top - (side - height) // 2])
    columns, rows = corner[:, None] + np.arange(side)
    picture = image[np.ix_(rows.clip(0, image.shape[0] - 1), columns.clip(0, image.shape[1] - 1))].astype(np.float32)
    is_in_frame = np.outer((rows >= 0) & (rows < image.shape[0]), (columns >= 0) & (columns < image.shape[1]))
    picture[~is_in_frame] = np.median(picture[is_in_frame])
    interpolation = cv2.INTER_AREA if side > resolution else cv2.INTER_LINEAR
    resized = cv2.resize(picture, (resolution, resolution), interpolation=interpolation)
    grey = np.rint((resized - resized.min()) * (255 / (np.ptp(resized) or 1))).astype(np.uint8)
    return Cutout(grey, (outline - corner + 0.5) / side, side / diameter)
