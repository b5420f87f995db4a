"""Time `measure` against the plain OpenCV filter chain, on simulated full-size frames read from disk.

python benchmarks/imaging_speed.py [--frames 160] [--format png]

Run it on an idle machine with at least two cores.
"""

import argparse
import shutil
import tempfile
import threading
import time
from pathlib import Path

import cv2
import numpy as np
import psutil

from bayes_agglo.imaging import list_frames, measure
from bayes_agglo.simulation.frames import Scene, write_frames

DISTINCT_FRAMES = 16
PLAIN_FRAMES = 4
ROUNDS = 2
AVERAGE_RATE, BURST_RATE = 3.6, 20  # frames a second, as the experiment makes them


def plain_chain(file: Path) -> int:
    """The paper's filters as direct OpenCV calls, up to the regions of interest. It measures nothing."""
    smooth = cv2.bilateralFilter(cv2.imread(str(file), cv2.IMREAD_GRAYSCALE), 5, 20, 2)
    edges = cv2.morphologyEx(smooth, cv2.MORPH_GRADIENT, np.ones((17, 17), np.uint8)) >= 9
    _, labels, stats, _ = cv2.connectedComponentsWithStats(edges.view(np.uint8))
    large = edges & (stats[:, cv2.CC_STAT_AREA] > 50)[labels]
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (119, 119))
    return cv2.connectedComponents(cv2.morphologyEx(large.view(np.uint8), cv2.MORPH_CLOSE, disc))[0]


def make_frames(folder: Path, count: int, suffix: str) -> list[Path]:
    """Copies of a few frames, far enough apart in the series that their particles are not taken for deposits."""
    write_frames(folder / "distinct", Scene(), DISTINCT_FRAMES)
    distinct = [file.with_suffix(suffix) for file in list_frames(folder / "distinct")]
    for file in distinct:
        cv2.imwrite(str(file), cv2.imread(str(file.with_suffix(".png")), cv2.IMREAD_UNCHANGED))
    return [shutil.copy(distinct[n % DISTINCT_FRAMES], folder / f"{n}{suffix}") for n in range(count)]


def watch_memory(readings: list[int], stop: threading.Event) -> None:
    """Record the resident memory of this process and its workers together."""
    me = psutil.Process()
    while not stop.wait(0.25):
        readings.append(sum(process.memory_info().rss for process in [me, *me.children(recursive=True)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=160)
    parser.add_argument("--format", choices=["png", "bmp"], default="png")
    options = parser.parse_args()
    cv2.setNumThreads(1)
    readings, stop = [], threading.Event()
    with tempfile.TemporaryDirectory() as folder:
        files = make_frames(Path(folder), options.frames, f".{options.format}")
        ways = {
            "plain chain, one core": (PLAIN_FRAMES, lambda: [plain_chain(file) for file in files[:PLAIN_FRAMES]]),
            "measure, one core": (len(files), lambda: measure(files, 1, jobs=1, progress=False)),
            "measure, two cores": (len(files), lambda: measure(files, 1, jobs=2, progress=False)),
        }
        rates = {name: [] for name in ways}
        threading.Thread(target=watch_memory, args=(readings, stop)).start()
        try:
            for name, (count, job) in [*ways.items()] * ROUNDS:
                start = time.perf_counter()
                job()
                rates[name].append(count / (time.perf_counter() - start))
        finally:
            stop.set()

    for name, each in rates.items():
        rate = np.mean(each)
        against = f"{rate / AVERAGE_RATE:.2f} × the average rate, {rate / BURST_RATE:.2f} × a burst"
        print(f"{name:22} {rate:6.2f} frames/s  (rounds: {np.round(each, 2)})  {against}")
    plain, one, two = map(np.mean, rates.values())
    gigabytes = max(readings) / 1e9
    print(f"one core / plain chain {one / plain:6.2f}")
    print(f"two cores / one core   {two / one:6.2f}  (the first round starts the workers)")
    print(f"peak memory, GB        {gigabytes:6.2f}")


if __name__ == "__main__":
    main()
