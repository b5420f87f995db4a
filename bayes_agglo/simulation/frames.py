"""Simulated camera frames with known truth: spheres and clusters, defocus, noise, uneven light and a deposit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_agglo.errors import InputError
from bayes_agglo.support.paths import PathLike, user_path
from bayes_agglo.support.seeds import DEFAULT_SEED, stream

_CLEARANCE = 6  # pixels between the circles around neighbouring objects, besides their blur
_PLACEMENT_TRIES = 200
_DIRECTIONS = np.linspace(0, np.pi, 360, endpoint=False)
_TRUTH = ["x", "y", "diameter", "aspect_ratio", "spheres", "blur", "status"]


@dataclass(frozen=True, kw_only=True)
class Scene:
    """What a simulated camera sees. Lengths are in pixels and brightness in 8-bit grey levels.

    The defaults resemble the experiment of Eiermann et al. (arXiv:2503.22422) in frame size, particle size and count.

    Attributes
    ----------
    width, height
        The frame's size.
    particles
        The mean number of particles whose centre lies in a frame. They never overlap, but the border cuts some.
    agglomerate_fraction
        The share of clusters among them.
    diameter, diameter_spread
        The median of the primary particles' diameter, and the standard deviation of its logarithm.
    least_axis_ratio
        Primary particles are spheroids with an axis ratio between this and 1.
    cluster_spheres
        The least and greatest number of primary particles in a cluster.
    blur, defocus, defocused_share
        The ranges of the Gaussian blur's sigma in and out of focus, and the share of particles out of focus.
    background, contrast
        The brightness at the frame's centre, and what a typical particle adds. Dark particles have negative contrast.
    vignetting
        The share of the light that is lost in the corners.
    noise
        The standard deviation of the sensor's noise.
    deposit
        Whether a sharp cluster stays at one place in every frame.
    """

    width: int = 2464
    height: int = 2056
    particles: float = 20
    agglomerate_fraction: float = 0.4
    diameter: float = 28
    diameter_spread: float = 0.25
    least_axis_ratio: float = 0.7
    cluster_spheres: tuple[int, int] = (3, 12)
    blur: tuple[float, float] = (0.7, 1.8)
    defocus: tuple[float, float] = (6, 14)
    defocused_share: float = 0.25
    background: float = 70
    contrast: float = 60
    vignetting: float = 0.3
    noise: float = 2
    deposit: bool = True


@dataclass(frozen=True)
class _Body:
    """A union of ellipses around its centre, with a row of (x, y, long radius, short radius, angle) for each."""

    ellipses: NDArray
    blur: float
    brightness: float
    status: str

    @property
    def reach(self) -> float:
        """The radius of a circle that holds the body and most of its blur."""
        x, y, radius = self.ellipses.T[:3]
        return float((np.hypot(x, y) + radius).max()) + 2 * self.blur


def write_frames(folder: PathLike, scene: Scene, count: int, *, seed: int = DEFAULT_SEED) -> pd.DataFrame:
    """Write simulated 8-bit frames ``simulated_1.png``, ``simulated_2.png`` and so on, and return their truth.

    Returns
    -------
    DataFrame
        A row per object that reaches into a frame: ``frame``, the centroid ``x`` and ``y``, the exact ``diameter`` and
        ``aspect_ratio``, the number of ``spheres``, ``blur``, and a ``status`` of ``sharp``, ``defocused``,
        ``deposit`` or ``border``.
    """
    rng = stream(seed, "frames")
    folder = user_path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    size = np.array([scene.width, scene.height])
    deposits = [(_body(scene, True, "deposit", rng), rng.uniform(0.25, 0.75, 2) * size)] if scene.deposit else []
    light = _light(scene)
    rows = []
    for number in range(1, count + 1):
        name = f"simulated_{number}.png"
        signal = np.zeros_like(light)
        for body, centre in _scatter(scene, deposits, rng):
            if truth := _draw(signal, body, centre):
                rows.append((name, *truth))
        image = light * (scene.background + scene.contrast * signal)
        image += scene.noise * rng.standard_normal(image.shape, dtype=np.float32)
        cv2.imencode(".png", np.rint(image).clip(0, 255).astype(np.uint8))[1].tofile(folder / name)
    return pd.DataFrame(rows, columns=["frame", *_TRUTH])


def score(particles: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """How well particles measured with a pixel size of 1 agree with the sharp, whole ones of the truth.

    A particle matches an object if their centroids lie within a quarter of its diameter.

    Returns
    -------
    dict
        The number of ``sharp`` objects, ``precision``, ``recall``, and the matches' median absolute
        ``diameter_error`` (relative) and ``aspect_ratio_error``.
    """
    sharp = truth[truth["status"] == "sharp"]
    pairs = sharp.reset_index().merge(particles, on="frame", suffixes=("", "_found"))
    distance = np.hypot(pairs["x"] - pairs["x_found"], pairs["y"] - pairs["y_found"])
    matches = pairs[distance < pairs["diameter"] / 4].drop_duplicates("index")
    return {
        "sharp": len(sharp),
        "precision": len(matches) / len(particles) if len(particles) else np.nan,
        "recall": len(matches) / len(sharp) if len(sharp) else np.nan,
        "diameter_error": (matches["diameter_found"] / matches["diameter"] - 1).abs().median(),
        "aspect_ratio_error": (matches["aspect_ratio_found"] - matches["aspect_ratio"]).abs().median(),
    }


def _light(scene: Scene) -> NDArray:
    """The share of the light at each pixel, as (row, column): 1 at the centre and 1 − vignetting in the corners."""
    x, y = (np.linspace(-1, 1, side, dtype=np.float32) for side in (scene.width, scene.height))
    return (1 - scene.vignetting) ** ((x**2 + y[:, None] ** 2) / 2)


def _body(scene: Scene, is_cluster: bool, status: str, rng: np.random.Generator) -> _Body:
    count = rng.integers(*scene.cluster_spheres, endpoint=True) if is_cluster else 1
    radius = scene.diameter / 2 * rng.lognormal(0, scene.diameter_spread, count)
    stretch = np.sqrt(rng.uniform(scene.least_axis_ratio, 1, count))
    long, short = radius / stretch, radius * stretch
    centres = np.zeros(count, complex)  # x + iy
    for new in range(1, count):  # each overlaps an earlier one, as touching spheres do in projection
        old = rng.integers(new)
        distance = 0.85 * (short[old] + short[new])
        direction = np.exp(2j * np.pi * rng.random())
        centres[new] = centres[old] + distance * direction
    centres -= centres.mean()
    ellipses = np.column_stack([centres.real, centres.imag, long, short, rng.uniform(0, np.pi, count)])
    blur = rng.uniform(*(scene.defocus if status == "defocused" else scene.blur))
    brightness = rng.uniform(0.7, 1.3)
    return _Body(ellipses, blur, brightness, status)


def _scatter(
    scene: Scene, fixed: list[tuple[_Body, NDArray]], rng: np.random.Generator
) -> Iterator[tuple[_Body, NDArray]]:
    """Bodies placed uniformly in a field wider than the frame, so that the border cuts them as it does real ones."""
    margin = scene.diameter * np.sqrt(scene.cluster_spheres[1])
    size = np.array([scene.width, scene.height])
    field_over_frame = np.prod(1 + 2 * margin / size)  # the ratio of their areas
    count = rng.poisson(scene.particles * field_over_frame)
    statuses = np.where(rng.random(count) < scene.defocused_share, "defocused", "sharp")
    bodies = [_body(scene, rng.random() < scene.agglomerate_fraction, str(status), rng) for status in statuses]
    circles = np.array([(*centre, body.reach) for body, centre in fixed]).reshape(-1, 3)  # rows of (x, y, radius)
    yield from fixed
    for body in sorted(bodies, key=lambda body: -body.reach):
        tries = rng.uniform(-margin, size + margin, (_PLACEMENT_TRIES, 2))
        distances = np.linalg.norm(tries[:, None] - circles[:, :2], axis=2)  # (try, circle)
        gaps = distances - circles[:, 2] - body.reach
        free = tries[(gaps > _CLEARANCE).all(axis=1)]
        if not len(free):
            raise InputError(f"{scene.particles:g} particles do not fit in the frame. Ask for fewer or smaller ones.")
        circles = np.vstack([circles, (*free[0], body.reach)])
        yield body, free[0]


def _draw(signal: NDArray, body: _Body, centre: NDArray) -> tuple | None:
    """Add a body to the signal. Returns its row of the truth, or None if it lies outside the frame."""
    height, width = signal.shape
    half = int(body.reach + 2 * body.blur) + 2  # of the side of a square patch around the body
    x, y = (np.arange(-half, half + 1) + int(middle) for middle in centre)
    in_x = (x >= 0) & (x < width)
    in_y = (y >= 0) & (y < height)
    if not (in_x.any() and in_y.any()):
        return None
    cover = _cover(body.ellipses, (x - centre[0]).astype("f4"), (y - centre[1]).astype("f4")[:, None])
    blurred = cv2.GaussianBlur(cover, (0, 0), body.blur) if body.blur else cover
    signal[np.ix_(y[in_y], x[in_x])] += body.brightness * blurred[np.ix_(in_y, in_x)]

    is_body = cover >= 0.5
    if not is_body[np.ix_(in_y, in_x)].any():
        return None
    columns, rows = x[is_body.any(axis=0)], y[is_body.any(axis=1)]
    is_cut = min(columns[0], rows[0]) < 1 or columns[-1] > width - 2 or rows[-1] > height - 2
    area = float(cover.sum())
    centroid = cover.sum(axis=0) @ x / area, cover.sum(axis=1) @ y / area
    diameter = 2 * np.sqrt(area / np.pi)
    status = "border" if is_cut else body.status
    return *centroid, diameter, _aspect_ratio(body.ellipses), len(body.ellipses), body.blur, status


def _cover(ellipses: NDArray, x: NDArray, y: NDArray) -> NDArray:
    """The share of each pixel under the ellipses, from its signed distance to their outline.

    With (u, v) a pixel's place along an ellipse's axes, in units of its radii, the outline is where L = √(u² + v²)
    is 1. To first order the distance is (L − 1)/|∇L|. `x` has the shape (column,) and `y` (row, 1).
    """
    cover = np.zeros((y.size, x.size), np.float32)
    for x0, y0, long, short, angle in ellipses.tolist():
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        u = ((x - x0) * cos + (y - y0) * sin) / long
        v = ((y - y0) * cos - (x - x0) * sin) / short
        level = np.sqrt(u**2 + v**2) + 1e-6
        outside = (level - 1) * level / (np.sqrt((u / long) ** 2 + (v / short) ** 2) + 1e-6 / short)
        cover = np.maximum(cover, np.clip(0.5 - outside, 0, 1))
    return cover


def _aspect_ratio(ellipses: NDArray) -> float:
    """Least over greatest caliper width, from the ellipses' support functions and not from pixels."""
    x, y, long, short, angle = ellipses.T[:, :, None]
    # Projected on a direction, an ellipse covers middle ± half. Both have the shape (ellipse, direction).
    middle = x * np.cos(_DIRECTIONS) + y * np.sin(_DIRECTIONS)
    half = np.hypot(long * np.cos(_DIRECTIONS - angle), short * np.sin(_DIRECTIONS - angle))
    widths = (middle + half).max(axis=0) - (middle - half).min(axis=0)
    return float(widths.min() / widths.max())
