"""Backgrounds at the end of the sensor's range: overexposed behind dark particles, or black behind bright ones.

Noise is usually judged on the side of the background that particles do not reach. Clipping removes just that side.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

# The highest values of 8 to 16 bits, also when shifted to the top of 16, and of floats.
_CEILINGS = {1.0} | {(2**bits - 1) << shift for bits in (8, 10, 12, 14, 16) for shift in (0, 16 - bits)}
_TILE = 16  # pixels
_TILES_PER_SIDE = 12
_CLIPPED_SHARE = 0.25  # of a tile's pixels, and of the frame's tiles


def is_saturated(value: float) -> bool:
    """Whether a value is the highest that a sensor gives."""
    return float(value) in _CEILINGS


def clipped_noise(image: NDArray, grey: NDArray, sign: int) -> float | None:
    """The standard deviation in grey levels that the background had before clipping, or None if it is not clipped.

    In a tile of normal noise, let u be the share of pixels that escape clipping and z = Φ⁻¹(u). The mean distance
    of all pixels from the clipping level is then σ (φ(z) + z u). Particles inflate it, so σ is the lower third of
    the tiles' estimates.

    Parameters
    ----------
    image, grey
        The frame as stored, and on the 8-bit scale.
    sign
        1 for bright particles, and -1 for dark ones.
    """
    if min(image.shape) < _TILE:
        return None
    stored = _tiles(image)
    limit = stored.min() if sign > 0 else stored.max()
    if not (limit == 0 if sign > 0 else is_saturated(limit)):
        return None
    is_clipped = stored == limit
    clipped_tiles = is_clipped.mean(axis=1) >= _CLIPPED_SHARE
    if clipped_tiles.mean() < _CLIPPED_SHARE:
        return None

    levels = _tiles(grey).astype(float)
    distances = np.abs(levels - levels[is_clipped][0]).mean(axis=1)
    escaped = 1 - is_clipped.mean(axis=1)
    sigmas = list(map(_sigma, escaped[clipped_tiles], distances[clipped_tiles]))
    return float(np.quantile(sigmas, 1 / 3))


def _sigma(escaped_share: float, mean_distance: float) -> float:
    if escaped_share == 0:
        return 0.0
    z = NormalDist().inv_cdf(escaped_share)
    return mean_distance / (NormalDist().pdf(z) + z * escaped_share)


def _tiles(image: NDArray) -> NDArray:
    """Evenly spread squares of the frame, as (tiles, pixels)."""
    windows = np.lib.stride_tricks.sliding_window_view(image, (_TILE, _TILE))
    down, across = (max(1, side // _TILES_PER_SIDE) for side in windows.shape[:2])
    return windows[::down, ::across].reshape(-1, _TILE**2)
