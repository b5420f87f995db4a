"""The field of view within a field stop: a round aperture, black bars, or a margin drawn around the picture."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

_LEAST_SIDE = 128  # pixels; a smaller picture may be a crop of one particle
_BLACK = 1 / 3  # of the light in the middle of the frame
_LEAST_CONTRAST = 0.08  # likewise
_REACH = 0.04  # of the frame's shorter side: the distance to each side of an edge at which its step is read
_LEAST_STEP = 0.4  # of the difference between stop and field; vignetting rises by less over that distance
_LEAST_SHARP_SHARE = 0.8
_LEVEL_SLOPE = 0.004  # of the difference between stop and field, for each pixel
_LEAST_SPAN = 0.8  # of the frame's shorter side
_LEAST_AREA = 0.15  # of the frame
_FULL = 0.97  # the share of a rectangle or a circle that a field of that shape covers
_LEAST_OBJECT = 50  # pixels


def field_of_view(image: NDArray, polarity: str) -> NDArray | None:
    """A mask that is 1 inside the field stop and clear of its edge, or None if the frame has no stop.

    A stop covers at least two corners, and meets the field in a sharp edge. The field is convex, so particles that
    touch the stop are no part of the stop.
    """
    height, width = image.shape
    if min(height, width) < _LEAST_SIDE:
        return None
    reach = max(8, round(_REACH * min(height, width)))
    light = float(np.median(image[height // 4 : -height // 4 : reach // 4, width // 4 : -width // 4 : reach // 4]))
    stop = _stop_level(image, light, reach)
    if stop is None:
        return None

    openness = (image.astype(np.float32) - stop) / (light - stop)  # 0 on the stop and 1 in the middle of the field
    is_open = (cv2.medianBlur(openness, 3) > 0.25).view(np.uint8)
    outlines, _ = cv2.findContours(is_open, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    if not outlines:
        return None
    hull = cv2.convexHull(max(outlines, key=cv2.contourArea))
    field = cv2.fillConvexPoly(np.zeros_like(is_open), hull, 1)
    is_black = stop < _BLACK * light
    if not _is_field(field, openness, is_black, polarity) or not _has_sharp_edge(field, openness, reach):
        return None
    return _clear_of_edge(field, openness, reach)


def _stop_level(image: NDArray, light: float, reach: int) -> float | None:
    """The grey of the stop, from a quick look along the four lines from the corners to the middle."""
    height, width = image.shape
    steps = int(np.hypot(height, width) / 2)
    rows, columns = (np.arange(steps) * side // (2 * steps) for side in (height, width))
    levels = []
    for flipped in (image, image[::-1], image[:, ::-1], image[::-1, ::-1]):
        line = flipped[rows, columns].astype(float)
        corner, roughness = line[0], np.abs(np.diff(line[steps // 2 :])).mean()
        if light <= 0 or abs(light - corner) < max(_LEAST_CONTRAST * light, 3 * roughness):
            continue
        openness = (line - corner) / (light - corner)
        edge = int(np.argmax(openness > 0.25))
        before, after = openness[max(0, edge - reach)], openness[min(edge + reach, steps - 1)]
        if after - before > _LEAST_STEP:
            levels.append(corner)
    return float(np.median(levels)) if len(levels) >= 2 and light != np.median(levels) else None


def _is_field(field: NDArray, openness: NDArray, is_black: bool, polarity: str) -> bool:
    """Whether a convex area is a field of view, not one large particle or a frame with particles in its corners."""
    _, _, width, height = cv2.boundingRect(field)
    area = cv2.countNonZero(field)
    if not _LEAST_AREA * field.size <= area <= field.size - min(field.shape):
        return False
    spans_frame = max(width, height) >= _LEAST_SPAN * min(field.shape)
    if not is_black:  # only a drawn margin, which leaves a smaller rectangle
        return spans_frame and _FULL * width * height < area <= width * height < field.size
    is_round = area > _FULL * np.pi * max(width, height) ** 2 / 4
    return spans_frame or polarity == "dark" or (is_round and _holds_objects(field, openness))


def _holds_objects(field: NDArray, openness: NDArray) -> bool:
    """Whether at least two separate things stand out well within the field."""
    inner = cv2.erode(field, np.ones((21, 21), np.uint8))
    stands_out = (np.abs(openness - 1) > _LEAST_CONTRAST) & (inner > 0)
    areas = cv2.connectedComponentsWithStats(stands_out.view(np.uint8))[2][1:, cv2.CC_STAT_AREA]
    return bool(np.count_nonzero(areas >= _LEAST_OBJECT) >= 2)


def _has_sharp_edge(field: NDArray, openness: NDArray, reach: int) -> bool:
    """Whether the light steps up across most of the field's outline, where that is not the frame's own rim."""
    height, width = field.shape
    outline = cv2.findContours(field, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0][0].reshape(-1, 2)
    inwards = outline.mean(axis=0) - outline
    inwards *= reach / np.hypot(*inwards.T)[:, None]
    last = np.array([width - 1, height - 1])
    meets_stop = ((outline > 0) & (outline < last)).all(axis=1)
    inner, outer = (np.rint(outline + sign * inwards).astype(int).clip(0, last)[meets_stop] for sign in (1, -1))
    step = openness[inner[:, 1], inner[:, 0]] - openness[outer[:, 1], outer[:, 0]]
    return bool(step.size and np.mean(step > _LEAST_STEP) >= _LEAST_SHARP_SHARE)


def _clear_of_edge(field: NDArray, openness: NDArray, reach: int) -> NDArray:
    """The field without the band in which the light still rises from the stop."""
    depth = cv2.distanceTransform(field, cv2.DIST_L2, cv2.DIST_MASK_5)
    is_near = (depth > 0) & (depth < 2 * reach)
    ring, values = np.ceil(depth[is_near]), openness[is_near]
    profile = np.array([np.median(values[ring == distance]) for distance in np.unique(ring)])
    slope = np.diff(profile, append=profile[-1])
    has_levelled = slope <= np.median(slope[len(slope) // 2 :]) + _LEVEL_SLOPE  # vignetting goes on rising
    margin = 1.5 * np.argmax(has_levelled) + 1  # the faint tail of a soft edge reaches half as far again
    return (depth > margin).view(np.uint8)
