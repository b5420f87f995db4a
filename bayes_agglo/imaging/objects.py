"""The objects of one frame, measured in pixels and not yet judged."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from bayes_agglo.errors import InputError
from bayes_agglo.imaging.descriptors import circularity, edge_blur, feret_diameters, solidity
from bayes_agglo.imaging.files import Frame, read_frame
from bayes_agglo.imaging.labels import mask_polarity
from bayes_agglo.imaging.segmentation import Patch, segment
from bayes_agglo.imaging.settings import ImagingSettings

OBJECT = np.dtype(
    [(name, "<i4") for name in ("left", "top", "width", "height", "area")]
    + [(name, "<f8") for name in ("x", "y", "feret_min", "feret_max", "blur", "solidity", "circularity")]
)
_MIN_AREA_IN_FRAMES = 50


@dataclass(frozen=True)
class Findings:
    """What one frame held, or why it could not be read.

    Attributes
    ----------
    objects
        An `OBJECT` record for each object of at least the minimum area.
    small
        The number of smaller ones.
    coverage
        The share of the frame under objects of any size, or 1 if no clear background was found.
    """

    objects: NDArray = field(default_factory=lambda: np.empty(0, OBJECT))
    width: int = 0
    height: int = 0
    polarity: str = ""
    small: int = 0
    coverage: float = np.nan
    error: str = ""


@dataclass(frozen=True)
class _Shape:
    """An object's outline as (x, y) rows, its pixels within the outline's bounding box, and its patch if it has one."""

    outline: NDArray
    pixels: NDArray
    patch: Patch | None = None

    def blur(self) -> float:
        if self.patch is None:
            return np.nan
        return edge_blur(self.outline - (self.patch.left, self.patch.top), self.patch.contrast, self.patch.noise)


def examine(frame: Frame, settings: ImagingSettings) -> Findings:
    """Read and measure a frame. A fault of the file is recorded, so that the other frames go on."""
    _keep_freed_memory()
    try:
        if settings.masks and frame.is_lossy:
            raise InputError("JPEG compression spoils a mask; save masks as PNG or TIFF")
        image = read_frame(frame, settings)
    except InputError as error:
        return Findings(error=str(error))
    return find_objects(image, settings)[0]


@cache
def _keep_freed_memory() -> None:
    """Spare each frame some 2,000 page faults, a tenth of its time.

    glibc hands freed memory back to the system unless it has seen a larger block freed (M_MMAP_THRESHOLD in
    mallopt(3)). This block is near the largest that counts, and is never touched.
    """
    np.empty(30 * 2**20, np.uint8)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Frames run side by side, and OpenCV's own threads would only compete with them."""
    threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        yield
    finally:
        cv2.setNumThreads(threads)


@_one_thread()
def find_objects(image: NDArray, settings: ImagingSettings) -> tuple[Findings, list[NDArray]]:
    """The findings in a camera frame or a mask, and the outline of each of their objects."""
    if settings.masks:
        polarity, is_hidden = mask_polarity(image, settings.polarity), False
        shapes = _labelled_shapes(image if polarity == "bright" else image.max() - image)
    else:
        patches, background = segment(image, settings)
        polarity, is_hidden = "bright" if background.sign > 0 else "dark", background.is_hidden
        shapes = (shape for patch in patches for shape in _connected_shapes(patch, settings.fill_holes))
    min_area = settings.min_area or (1 if settings.masks else _MIN_AREA_IN_FRAMES)

    records, outlines, small, covered = [], [], 0, 0
    for shape in shapes:
        area = cv2.countNonZero(shape.pixels)
        covered += area
        if area < min_area:
            small += 1
            continue
        left, top, width, height = cv2.boundingRect(shape.outline)
        moments = cv2.moments(shape.pixels, binaryImage=True)
        x, y = left + moments["m10"] / area, top + moments["m01"] / area
        form = solidity(shape.outline, area), circularity(shape.pixels, area)
        records.append((left, top, width, height, area, x, y, *feret_diameters(shape.outline), shape.blur(), *form))
        outlines.append(shape.outline)
    height, width = image.shape
    coverage = 1.0 if is_hidden else covered / image.size
    return Findings(np.array(records, OBJECT), width, height, polarity, small, coverage), outlines


def _outlines(mask: NDArray, offset: tuple[int, int]) -> list[NDArray]:
    """The outer outlines of all 8-connected objects, those within another's hole too, from the top down."""
    outlines, links = cv2.findContours(mask, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_NONE, offset=offset)
    outer = [outline.reshape(-1, 2) for index, outline in enumerate(outlines) if links[0, index, 3] < 0]
    return sorted(outer, key=lambda outline: (outline[0, 1], outline[0, 0]))


def _connected_shapes(patch: Patch, fill_holes: bool) -> Iterator[_Shape]:
    for outline in _outlines(patch.mask, offset=(patch.left, patch.top)):
        left, top, width, height = cv2.boundingRect(outline)
        pixels = np.zeros((height, width), np.uint8)
        cv2.drawContours(pixels, [outline], 0, 255, cv2.FILLED, offset=(-left, -top))
        if not fill_holes:
            pixels &= patch.mask[top - patch.top :, left - patch.left :][:height, :width]
        yield _Shape(outline, pixels, patch)


def _labelled_shapes(mask: NDArray) -> Iterator[_Shape]:
    """Each 8-connected patch of one value above the lowest, so that touching labels stay apart."""
    from skimage.measure import label, regionprops  # slow to import, and camera frames do not need it

    values = mask if mask.dtype.kind != "f" else np.unique(mask, return_inverse=True)[1].reshape(mask.shape)
    for region in regionprops(label(values, background=int(values.min()), connectivity=2)):
        pixels = region.image.astype(np.uint8)
        yield _Shape(_outlines(pixels, offset=(region.bbox[1], region.bbox[0]))[0], pixels)
