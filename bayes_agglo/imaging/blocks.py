"""Frames seen in blocks of 4 × 4 pixels. Deciding on blocks where to look spares the work on empty background."""

from __future__ import annotations

import cv2
import numpy as np
from numpy.typing import NDArray

BLOCK = 4
ROUNDING_BIAS = 0.25  # what `block_means` adds on average, since it rounds halves up, twice

Box = tuple[slice, slice]  # rows and columns, in blocks


def block_means(image: NDArray, padding: int = cv2.BORDER_REPLICATE) -> NDArray:
    """The mean of each block of an 8-bit image. `padding` completes the last row and column of blocks."""
    rows, columns = (-side % BLOCK for side in image.shape)
    if rows or columns:
        image = cv2.copyMakeBorder(image, 0, rows, 0, columns, padding)
    for _ in range(2):  # OpenCV halves an image far faster than it quarters one
        image = cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return image


def to_pixels(blocks: NDArray, shape: tuple[int, ...], interpolation: int) -> NDArray:
    """Blocks spread over the pixels of an image of this shape."""
    return cv2.resize(blocks, None, fx=BLOCK, fy=BLOCK, interpolation=interpolation)[: shape[0], : shape[1]]


def crop(image: NDArray, box: Box) -> NDArray:
    """The pixels of a box."""
    rows, columns = box
    return image[rows.start * BLOCK : rows.stop * BLOCK, columns.start * BLOCK : columns.stop * BLOCK]


def boxes_around(blocks: NDArray, margin: int) -> list[Box]:
    """Boxes that do not overlap and that hold all marked blocks, with a margin given in pixels."""
    side = 2 * -(-margin // BLOCK) + 1
    covered = cv2.dilate(blocks.view(np.uint8), np.ones((side, side), np.uint8))
    while True:
        outlines, _ = cv2.findContours(covered, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        boxes = [(slice(y, y + height), slice(x, x + width)) for x, y, width, height in map(cv2.boundingRect, outlines)]
        if all(covered[box].all() for box in boxes):
            return boxes[::-1]  # OpenCV lists them from the bottom up
        for box in boxes:
            covered[box] = 1
