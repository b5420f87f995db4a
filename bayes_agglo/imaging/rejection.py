"""Which objects count as particles, and why the others do not."""

from __future__ import annotations

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from bayes_agglo.imaging.descriptors import equivalent_diameter
from bayes_agglo.imaging.settings import ImagingSettings

_DEPOSIT_GAP = 4  # a deposit is still recognised this many frames after it was last seen
_BLUR_LIMITS = (3.5, 6.0)
_PARTIAL_ALLOWANCE = 1.2  # single profiles scatter, so a part of an edge may be this much wider than the limit
_STILL_SHARE = 0.9


class Verdict(IntEnum):
    """An object's fate. Where several reasons apply, the first of them is given."""

    KEPT = 0
    BORDER = 1
    DEPOSIT = 2
    BLURRED = 3


def blur_limit(blur: NDArray, settings: ImagingSettings) -> float:
    """The widest edge to keep. By default it follows the series' sharper objects, which show what the lens can do."""
    if settings.max_blur is not None:
        return settings.max_blur
    if settings.masks or not blur.size:
        return _BLUR_LIMITS[1]
    return round(float(np.clip(2 * np.quantile(blur, 0.25), *_BLUR_LIMITS)), 1)


def judge(objects: NDArray, frame: NDArray, settings: ImagingSettings) -> tuple[NDArray, bool]:
    """A verdict for each object of a series, and whether the series shows a still scene.

    In a still scene, such as a slide or copies of one frame, nearly nothing moves. Deposits cannot be told from
    particles there, so none is rejected.

    Parameters
    ----------
    objects
        `OBJECT` records, in the order of their frames.
    frame
        Each object's frame number.
    """
    is_cut = objects["is_cut"] > 0
    is_blurred = objects["blur"] > blur_limit(objects["blur"], settings)
    is_blurred |= objects["partial_blur"] > _PARTIAL_ALLOWANCE * blur_limit(objects["blur"], settings)
    is_blurred |= objects["blur"] > settings.max_relative_blur * equivalent_diameter(objects["area"])
    is_blurred |= _is_pale(objects["contrast"], ~is_cut & ~is_blurred, settings)
    is_deposit = _deposits(objects, frame, settings) if settings.deposit_frames else np.zeros(len(objects), bool)
    sharp_deposits = is_deposit[~is_cut & ~is_blurred]
    is_still = bool(sharp_deposits.sum() > _STILL_SHARE * sharp_deposits.size)
    reasons = [is_cut, is_deposit & (not is_still), is_blurred]
    return np.select(reasons, [Verdict.BORDER, Verdict.DEPOSIT, Verdict.BLURRED], Verdict.KEPT), is_still


def _is_pale(contrast: NDArray, is_sharp: NDArray, settings: ImagingSettings) -> NDArray:
    """Edges far lower than those of the sharp objects. Defocus makes pale discs, whose rims can be steep."""
    if settings.masks or not is_sharp.any():
        return np.zeros(len(contrast), bool)
    return contrast < settings.min_relative_contrast * np.quantile(contrast[is_sharp], 0.9)


def _deposits(objects: NDArray, frame: NDArray, settings: ImagingSettings) -> NDArray:
    """Objects that recur at one place with one size, and the ones that merge with them in the frames between."""
    tolerance = settings.deposit_tolerance
    places = np.column_stack([objects["x"] / tolerance, objects["y"] / tolerance, frame / (_DEPOSIT_GAP + 0.5)])
    first, second = KDTree(places).query_pairs(1, p=np.inf, output_type="ndarray").T
    is_alike = frame[first] != frame[second]
    for extent in (objects["width"], objects["height"], np.sqrt(objects["area"])):
        is_alike &= np.abs(extent[first] - extent[second]) <= tolerance + 0.03 * extent[first]
    links = coo_array((np.ones(is_alike.sum()), (first[is_alike], second[is_alike])), shape=(len(objects),) * 2)
    _, track = connected_components(links, directed=False)
    is_deposit = np.bincount(track)[track] >= settings.deposit_frames

    sightings = np.flatnonzero(is_deposit)
    sightings = sightings[np.argsort(track[sightings], kind="stable")]
    before, after = sightings[:-1], sightings[1:]
    is_gap = (track[before] == track[after]) & (frame[after] > frame[before] + 1)
    for last, following in zip(before[is_gap], after[is_gap], strict=True):
        between = slice(*np.searchsorted(frame, [frame[last] + 1, frame[following]]))
        is_deposit[between] |= _encloses(objects[between], objects[last], tolerance)
    return is_deposit


def _encloses(outer: NDArray, inner: NDArray, tolerance: float) -> NDArray:
    """Which of the outer bounding boxes hold the inner one."""
    holds = np.ones(len(outer), bool)
    for start, extent in (("left", "width"), ("top", "height")):
        holds &= outer[start] <= inner[start] + tolerance
        holds &= outer[start] + outer[extent] >= inner[start] + inner[extent] - tolerance
    return holds
