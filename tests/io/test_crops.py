"""A study's crops are kept in the cache of its frames."""

import numpy as np
import pytest
import tifffile

from bayes_agglo.imaging import cutouts
from bayes_agglo.io import read_study


def test_a_repeated_read_cuts_out_only_the_frames_that_changed(write, tmp_path, monkeypatch):
    def draw(name, *sides):
        mask = np.zeros((60, 120), np.uint8)
        for number, side in enumerate(sides):
            mask[10 : 10 + side, 10 + 50 * number : 10 + 50 * number + side] = 255
        tifffile.imwrite(tmp_path / name, mask)

    def crops(**cache):
        opened.clear()
        found = read_study(study, jobs=1, **cache).crops
        return sorted((crop.diameter, crop.side, crop.pixels.dtype, crop.pixels.tolist()) for crop in found)

    opened, read_frame = [], cutouts.read_frame
    monkeypatch.setattr(cutouts, "read_frame", lambda frame, s: opened.append(frame.name) or read_frame(frame, s))
    study = write("study.toml", '[imaging]\nmasks = true\n[[frames]]\nfiles = "*.tif"\ntimes = [0, 1]')
    draw("a.tif", 10, 20)
    draw("b.tif", 30)
    fresh = crops()
    assert [crop[1] for crop in fresh] == pytest.approx([32, 34, 51])
    assert (crops(cache=tmp_path / "cache"), opened) == (fresh, ["a.tif", "b.tif"])
    assert (crops(cache=tmp_path / "cache"), opened) == (fresh, [])
    draw("b.tif", 40)
    assert ([crop[1] for crop in crops(cache=tmp_path / "cache")], opened) == (pytest.approx([32, 34, 68]), ["b.tif"])
