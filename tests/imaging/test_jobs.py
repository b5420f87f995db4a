"""Workers, the cache and overlays."""

import shutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from PIL import Image

from bayes_agglo.errors import InputError
from bayes_agglo.imaging import ImagingSettings, list_frames, measure, measurement


@pytest.fixture(scope="module")
def local(series):
    return measure(series, 1, jobs=1)


def assert_same(result, expected):
    assert len(expected.particles) > 20
    assert_frame_equal(result.particles, expected.particles, check_exact=True)
    assert_frame_equal(result.frames, expected.frames, check_exact=True)


def test_two_workers_give_the_table_of_one(series, local):
    assert_same(measure(series, 1, jobs=2), local)


def test_a_killed_job_resumes(series, local, tmp_path):
    script = """
import os, sys
from bayes_agglo.imaging import measurement
examine = measurement.examine
measurement.examine = lambda frame, settings: os._exit(9) if "_11" in frame.name else examine(frame, settings)
measurement.measure(sys.argv[1], 1, jobs=1, cache=sys.argv[2])
"""
    assert subprocess.run([sys.executable, "-c", script, series, tmp_path]).returncode == 9
    resumed = measure(series, 1, jobs=1, cache=tmp_path)
    assert resumed.resumed == 10
    assert_same(resumed, local)


def test_only_what_is_outdated_is_redone(series, tmp_path):
    files = [shutil.copy(file, tmp_path) for file in list_frames(series)[:3]]

    def resumed(pixel_size=1, **settings):
        arguments = files, pixel_size, ImagingSettings(**settings)
        result = measure(*arguments, jobs=1, cache=tmp_path / "cache")
        assert_frame_equal(result.particles, measure(*arguments, jobs=1).particles)
        return result.resumed

    assert [resumed(), resumed(), resumed(2, max_blur=1.7), resumed(min_area=400)] == [0, 3, 3, 0]
    shutil.copy(list_frames(series)[5], files[0])
    assert resumed() == 2


def test_a_damaged_cache_names_the_fix(series, tmp_path):
    (tmp_path / "frames.sqlite").write_text("not a database, though long enough to be taken for one")
    with pytest.raises(InputError, match="Delete it"):
        measure(series, 1, cache=tmp_path)


def test_memory_does_not_hold_the_frames(series):
    def peak(count):
        tracemalloc.start()
        measure(list_frames(series)[:count], 1, jobs=1)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(24) - peak(8) < 4 * 400 * 320


def test_overlays_colour_each_outline_by_its_fate(tmp_path, discs):
    Image.fromarray(discs((80, 120, 60), (220, 120, 70, 8))).save(tmp_path / "a.png")
    measure(tmp_path, 1, overlays=tmp_path / "overlays")
    red, green, _ = np.asarray(Image.open(tmp_path / "overlays" / "a.png.overlay.png"), int)[:240].transpose(2, 0, 1)
    assert np.nonzero(green > red)[1].mean() == pytest.approx(80, abs=2)
    assert np.nonzero(red > green)[1].mean() == pytest.approx(220, abs=5)
    measure(tmp_path, 1, overlays=tmp_path)
    assert list_frames(tmp_path) == [tmp_path / "a.png"]


def test_a_dask_cluster_that_loses_a_worker_gives_the_local_table(series, local, monkeypatch):
    distributed = pytest.importorskip("distributed")
    parallel_map = measurement.parallel_map

    def kill_a_worker_midway(*arguments, **options):
        for done, result in enumerate(parallel_map(*arguments, **options)):
            if done == 5:
                workers[0].kill()
            yield result

    monkeypatch.setattr(measurement, "parallel_map", kill_a_worker_midway)
    options = {"n_workers": 0, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads=1"]
        workers = [subprocess.Popen([*command, "--host=127.0.0.1", "--no-nanny", "--no-dashboard"]) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            assert_same(measure(series, 1, scheduler=cluster.scheduler_address), local)
            assert len(client.nthreads()) == 1
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
