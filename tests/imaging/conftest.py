"""Frames drawn independently of the package's simulator."""

import numpy as np
import pytest
import tifffile
from scipy.special import ndtr

from bayes_agglo.imaging import ImagingSettings, measure
from bayes_agglo.simulation.frames import Scene, write_frames


@pytest.fixture
def discs():
    """Draws 8-bit frames with discs given as (x, y, diameter) or (x, y, diameter, blur)."""
    rng = np.random.default_rng(0)

    def draw(*circles, shape=(240, 320), background=60.0, contrast=80.0, noise=2.0, dtype=np.uint8):
        rows, columns = np.indices(shape)
        cover = np.zeros(shape)
        for x, y, diameter, *blur in circles:
            cover = np.maximum(cover, ndtr((diameter / 2 - np.hypot(columns - x, rows - y)) / (blur or [1])[0]))
        image = background + contrast * cover + rng.normal(0, noise, shape)
        return image.astype(dtype) if dtype is np.float32 else np.rint(image).clip(0, np.iinfo(dtype).max).astype(dtype)

    return draw


@pytest.fixture
def measured(tmp_path):
    """Measures arrays as a series of frames, in pixels."""

    def run(*images, **settings):
        files = [tmp_path / f"{number}.tif" for number in range(len(images))]
        for file, image in zip(files, images, strict=True):
            tifffile.imwrite(file, image)
        return measure(files, 1, ImagingSettings(**settings), jobs=1)

    return run


@pytest.fixture(scope="session")
def series(tmp_path_factory):
    """A folder of 24 small simulated frames."""
    folder = tmp_path_factory.mktemp("series")
    write_frames(folder, Scene(width=400, height=320, particles=4, diameter=20, defocus=(6, 8)), 24)
    return folder
