"""A job that is stopped, or that cannot write, leaves nothing behind. Only processes started here are signalled."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from PIL import Image

from bayes_agglo.cli import main
from bayes_agglo.imaging import measure, measurement, overlays
from bayes_agglo.support.atomic import staged_directory

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("The job never got there.")


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def started(*arguments):
    """A Python process, and a function that waits for its two workers and gives all its children."""
    job = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),  # as in a terminal
    )

    def children():
        parent = psutil.Process(job.pid)
        wait_until(lambda: sum("LokyProcess" in " ".join(child.cmdline()) for child in parent.children()) == 2)
        return parent.children()

    try:
        yield job, children
    finally:
        with suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)
        job.communicate()


@pytest.fixture
def frames(tmp_path):
    folder = tmp_path / "frames"
    folder.mkdir()
    Image.fromarray(np.random.default_rng(0).integers(95, 105, (500, 600), np.uint8)).save(folder / "0.png")
    for number in range(1, 200):
        os.link(folder / "0.png", folder / f"{number}.png")
    return folder


def measuring(frames, out):
    return (
        "-m",
        "bayes_agglo",
        "measure",
        frames,
        "--pixel-size=1",
        "--jobs=2",
        "--out",
        out / "p.csv",
        "--overlays",
        out,
    )


@pytest.mark.slow
def test_after_a_kill_the_workers_end_and_the_next_job_tidies_up(frames, tmp_path):
    out = tmp_path / "out"
    with started(*measuring(frames, out)) as (job, children):
        wait_until(lambda: any(out.glob("*.overlay.png")))
        helpers = children()
        job.kill()
        wait_until(lambda: not any(map(is_running, helpers)))
    assert len(list(out.glob(".partial-*"))) == 1
    for overlay in out.glob("*.overlay.png"):
        Image.open(overlay).load()
    measure(frames / "0.png", 1, overlays=out)
    assert list(out.glob(".partial-*")) == []


@pytest.mark.slow
def test_a_killed_run_leaves_no_worker_and_its_folder_is_tidied(tmp_path):
    table, out = tmp_path / "p.csv", tmp_path / "out"
    CliRunner().invoke(main, ["simulate", "--size=0.2", "--out", str(table)])
    with started("-m", "bayes_agglo", "run", table, "--jobs=2", "--out", out) as (job, children):
        helpers = children()
        job.kill()
        wait_until(lambda: not any(map(is_running, helpers)))
    assert len(list(out.iterdir())) == 1
    with staged_directory(out):
        pass
    assert list(out.iterdir()) == []


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["workers start", "overlays are drawn"])
def test_ctrl_c_prints_no_traceback(frames, tmp_path, moment):
    out = tmp_path / "out"
    with started(*measuring(frames, out)) as (job, children):
        helpers = children()
        if moment == "overlays are drawn":
            wait_until(lambda: any(out.glob("*.overlay.png")))
        os.killpg(job.pid, signal.SIGINT)  # a terminal sends it to the whole job
        shown = job.communicate(timeout=120)[1]
        wait_until(lambda: not any(map(is_running, helpers)))
    assert shown.strip().endswith("Aborted!")
    assert "Traceback" not in shown
    assert list(out.glob(".partial-*")) == []


def test_ctrl_c_does_not_wait_for_long_tasks():
    script = (
        "import time; from bayes_agglo.support.parallel import *; list(parallel_map(time.sleep, [900] * 9, jobs=2))"
    )
    with started("-c", script) as (job, children):
        children()
        os.killpg(job.pid, signal.SIGINT)
        assert job.communicate(timeout=120)[1].strip().endswith("KeyboardInterrupt")


def test_a_running_jobs_folder_is_left_alone(tmp_path):
    with staged_directory(tmp_path) as first:
        (first / "a.txt").write_text("a")
        with staged_directory(tmp_path) as second:
            (second / "b.txt").write_text("b")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.txt", "b.txt"]


def test_an_old_folder_without_a_lock_is_removed(tmp_path):
    for name in ("old", "new"):
        (tmp_path / f".partial-{name}").mkdir()
    os.utime(tmp_path / ".partial-old", (0, 0))
    with staged_directory(tmp_path):
        pass
    assert [file.name for file in tmp_path.iterdir()] == [".partial-new"]


def test_an_interrupted_overlay_leaves_the_old_one_whole(frames, tmp_path, monkeypatch):
    class Halfway:
        def tofile(self, file):
            file.write_bytes(b"half a picture")
            raise KeyboardInterrupt

    out = tmp_path / "out"
    measure(frames / "0.png", 1, overlays=out)
    before = {file: file.read_bytes() for file in out.iterdir()}
    monkeypatch.setattr(overlays.cv2, "imencode", lambda *_: (True, Halfway()))
    with pytest.raises(KeyboardInterrupt):
        measure(frames / "0.png", 1, overlays=out)
    assert {file: file.read_bytes() for file in out.iterdir()} == before


@pytest.mark.parametrize("option", ["--out", "--frame-table", "--overlays"])
def test_an_unwritable_output_is_noticed_before_any_frame_is_measured(frames, tmp_path, monkeypatch, option):
    monkeypatch.setattr(measurement, "examine", lambda *_, **__: pytest.fail("A frame was measured."))
    outputs = {"--out": tmp_path / "p.csv", option: frames / "0.png" / "below a file" / "x"}
    options = [f"{name}={path}" for name, path in outputs.items()]
    result = CliRunner().invoke(main, ["measure", str(frames), "--pixel-size=1", "--no-cache", "--jobs=1", *options])
    assert (result.exit_code, "Choose another output path" in result.stderr) == (2, True)
