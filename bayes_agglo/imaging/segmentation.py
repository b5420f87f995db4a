"""Which pixels of a camera frame are particle: section 2.2.2 of Eiermann et al. (arXiv:2503.22422).

Two steps are added to the paper's. The background is taken off before the range filter, for uneven light, and the
outlines are refined after the thresholds.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from bayes_agglo.imaging.background import Background, estimate_background, noise_of
from bayes_agglo.imaging.blocks import BLOCK, Box, block_means, boxes_around, crop, to_pixels
from bayes_agglo.imaging.clipping import clipped_noise
from bayes_agglo.imaging.settings import ImagingSettings
from bayes_agglo.imaging.view import View

_SIGNS = {"bright": 1, "dark": -1, "auto": None}
_EDGE_NOISE_SIGMAS = 6  # noise alone almost never rises this far above the background
_SMOOTHING_GAIN = 0.8  # the share of clipped noise that is taken to survive smoothing, as coarse noise does
_NOISE_ROWS = 8
_LEAST_MARGIN = 20  # pixels of background around a particle, for measuring its blur
_RIM = 4  # refining moves an outline by at most this many pixels


@dataclass(frozen=True)
class Patch:
    """A part of a frame that holds whole objects.

    Attributes
    ----------
    left, top
        Its place in the frame.
    mask
        255 on the objects and 0 elsewhere.
    contrast
        How far each smoothed pixel stands out from the background, in grey levels.
    noise
        The standard deviation of the smoothed background.
    """

    left: int
    top: int
    mask: NDArray
    contrast: NDArray
    noise: float


@dataclass(frozen=True)
class Segmentation:
    """The objects of a camera frame.

    Attributes
    ----------
    patches, background
        The parts of the frame that hold objects, and the light behind them.
    gain
        The grey levels in one unit of the stored values.
    is_clipped
        The background lies at the end of the sensor's range, so that the foot of each edge is cut off.
    """

    patches: list[Patch]
    background: Background
    gain: float
    is_clipped: bool


@dataclass(frozen=True)
class _Filtered:
    """A box of a frame after the filters, as 8-bit images."""

    box: Box
    light: NDArray
    contrast: NDArray
    span: NDArray
    lowest: NDArray


def to_grey_levels(image: NDArray, bit_depth: int | None) -> tuple[NDArray, float]:
    """A frame on the 8-bit scale of the settings, and the gain. Without a bit depth, a deep frame's range fills it."""
    if image.dtype == np.uint8:
        return image, 1.0
    values = image if image.dtype == np.uint16 else image.astype(np.float32)
    if bit_depth is None:
        low, high, *_ = cv2.minMaxLoc(cv2.medianBlur(values, 3))  # the median keeps hot pixels out of the range
        if image.dtype.kind != "f":
            high = max(high, low + 255)  # a step of one count is never more than one grey level
    else:
        low, high = 0, 2**bit_depth - 1
    gain = 255 / (high - low) if high > low else 1
    return cv2.addWeighted(values, gain, values, 0, -low * gain, dtype=cv2.CV_8U), gain


def segment(view: View, settings: ImagingSettings) -> Segmentation:
    """Find the objects in the visible part of a frame."""
    grey, gain = to_grey_levels(view.image, settings.bit_depth)
    background = estimate_background(grey, _SIGNS[settings.polarity])
    hidden_noise = clipped_noise(view.image, grey, background.sign)
    noise = max(_noise_after_smoothing(grey, background, settings), _SMOOTHING_GAIN * (hidden_noise or 0))
    # A background of zeros without any noise was subtracted on purpose.
    is_clipped = hidden_noise is not None and (background.sign < 0 or hidden_noise > 0)
    least_edge = max(settings.range_threshold, _EDGE_NOISE_SIGMAS * noise)
    parts = [_filter(grey, box, background, settings) for box in _boxes_with_contrast(background, settings)]

    edges = np.zeros(background.level.shape, np.uint8)
    for part in parts:
        edges[part.box] = block_means(_above(part.span, np.ceil(least_edge) - 1), cv2.BORDER_CONSTANT)
    regions = regions_of_interest(edges, settings)

    level = _typical_threshold(background, regions) if settings.global_threshold is None else settings.global_threshold
    # A dark particle takes away a share of the light, and so has less contrast where the light is dim.
    light = cv2.mean(background.level, regions)[0] if background.sign < 0 else None
    patches = []
    for part in parts:
        if not regions[part.box].any():
            continue
        mask = _global_threshold(part, level, light) | _local_threshold(part.contrast, settings)
        mask &= _above(part.contrast, least_edge / 2)
        mask &= to_pixels(regions[part.box], mask.shape, cv2.INTER_NEAREST)
        if settings.fill_holes:
            mask = _filled(mask)
        if settings.refine_edges:
            mask = _trim_rim(mask, part, noise)
        if view.visible is not None:
            mask *= crop(view.visible, part.box)
        patches.append(Patch(part.box[1].start * BLOCK, part.box[0].start * BLOCK, mask, part.contrast, noise))
    return Segmentation(patches, background, gain, is_clipped)


def _above(image: NDArray, level: float) -> NDArray:
    return cv2.threshold(image, level, 255, cv2.THRESH_BINARY)[1]


def _smooth(grey: NDArray, background: Background, settings: ImagingSettings) -> NDArray:
    if settings.bilateral_window == 1:
        return grey
    sigma_grey = max(settings.bilateral_sigma_grey, 3 * background.noise)
    return cv2.bilateralFilter(grey, settings.bilateral_window, sigma_grey, settings.bilateral_sigma_space)


def _noise_after_smoothing(grey: NDArray, background: Background, settings: ImagingSettings) -> float:
    """Measured on a few rows, since smoothing does little to noise that is alike in neighbouring pixels."""
    reach = settings.bilateral_window // 2
    contrasts = []
    for row in np.linspace(0, len(grey), _NOISE_ROWS + 2, dtype=int)[1:-1]:
        smooth = _smooth(grey[max(0, row - reach) : row + reach + 1], background, settings)[min(row, reach)]
        light = to_pixels(background.level[None, row // BLOCK], (1, smooth.size), cv2.INTER_LINEAR)
        contrasts.append(background.sign * (smooth - light))
    return noise_of(np.concatenate(contrasts))


def _boxes_with_contrast(background: Background, settings: ImagingSettings) -> list[Box]:
    """Where the filters could find anything: a block half covered at the least contrast that counts."""
    level = max(settings.range_threshold / 2, 4 * noise_of(background.contrast[::4, ::4]))
    margin = max(_LEAST_MARGIN, settings.local_window // 2, settings.range_window // 2)
    return boxes_around(background.contrast > level, margin)


def _filter(grey: NDArray, box: Box, background: Background, settings: ImagingSettings) -> _Filtered:
    """The bilateral filter, the background taken off, and the range filter."""
    smooth = _smooth(crop(grey, box), background, settings)
    light = to_pixels(cv2.convertScaleAbs(background.level[box]), smooth.shape, cv2.INTER_LINEAR)
    contrast = cv2.subtract(smooth, light) if background.sign > 0 else cv2.subtract(light, smooth)
    window = np.ones((settings.range_window, settings.range_window), np.uint8)
    lowest = cv2.erode(contrast, window)
    return _Filtered(box, light, contrast, cv2.dilate(contrast, window) - lowest, lowest)


def regions_of_interest(edges: NDArray, settings: ImagingSettings) -> NDArray:
    """Drop the small components of the edge pixels, close the rest with the disc, and fill what they enclose.

    A region only says where to look, so it is found on blocks: `edges` holds the block means of a mask of 0 and 255.
    That gives the exact closing to within about a block.
    """
    is_edge = edges > 0
    component = cv2.connectedComponents(edges)[1][is_edge]
    area = np.bincount(component, np.rint(edges[is_edge] * (BLOCK**2 / 255)))
    is_edge[edges > 0] = area[component] > settings.small_component_area
    return _filled(_close(is_edge, settings.closing_diameter / 2 / BLOCK))


def _close(mask: NDArray, radius: float) -> NDArray:
    """Closing by a disc as two distance transforms, whose cost does not depend on the radius."""
    dilated = cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5) <= radius
    return (cv2.distanceTransform(dilated.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5) > radius).view(np.uint8)


def _filled(mask: NDArray) -> NDArray:
    outlines, _ = cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    return cv2.drawContours(np.zeros_like(mask), outlines, -1, 255, cv2.FILLED)


def _typical_threshold(background: Background, regions: NDArray) -> float:
    """Otsu's threshold in the regions is half a typical particle's contrast. Half of it also takes in paler ones."""
    sample = background.contrast[regions > 0].clip(0, 255).astype(np.uint8)
    return cv2.threshold(sample, 0, 255, cv2.THRESH_OTSU)[0] / 2 if sample.size else 0


def _global_threshold(part: _Filtered, level: float, light: float | None) -> NDArray:
    """The pixels above the level. Given the `light` at which it holds, the level rises and falls with the light."""
    if not light:
        return _above(part.contrast, level)
    return cv2.compare(part.contrast, cv2.convertScaleAbs(part.light, alpha=level / light), cv2.CMP_GT)


def _local_threshold(contrast: NDArray, settings: ImagingSettings) -> NDArray:
    local_mean = cv2.blur(contrast, (settings.local_window, settings.local_window))
    return _above(cv2.subtract(contrast, local_mean), settings.local_offset)


def _trim_rim(mask: NDArray, part: _Filtered, noise: float) -> NDArray:
    """Remove the pixels of the rim that lie below half the height of their edge. The inside may be of any shade.

    The top of the edge is sought close by and after a median filter, so that highlights and hot pixels do not count.
    """
    top = cv2.dilate(cv2.medianBlur(part.contrast, 3), cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (9, 9)))
    half_height = cv2.addWeighted(top, 0.5, part.lowest, 0.5, -noise / 2)  # noise lifts a maximum
    inside = cv2.erode(mask, np.ones((2 * _RIM + 1, 2 * _RIM + 1), np.uint8))
    return inside | (mask & cv2.compare(part.contrast, half_height, cv2.CMP_GE))
