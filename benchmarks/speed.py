"""Whole-process times and peak memory, in units of one plain SciPy selection timed in the same run.

The unit is scipy.stats' fit of the paper's eight families to both descriptors of DV1's first step. Run this on an
idle machine with two cores. It takes about a quarter of an hour; name sections to run only those.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import peers
import psutil

import bayes_agglo as ba
from bayes_agglo.estimation.marginal_fit import PAPER_FAMILIES
from bayes_agglo.io.writing import write_study
from bayes_agglo.simulation import published_truths, simulate

SECTIONS = ("jobs", "scaling", "marginals", "copulas", "sampling")
Row = tuple[str, float, float | None, str | None, float]  # work, seconds, GB, the row it is measured against, target


def _memory(process: psutil.Process) -> int:
    with suppress(psutil.NoSuchProcess):  # it may end between the listing and the reading
        return sum(member.memory_info().rss for member in (process, *process.children(recursive=True)))
    return 0


def measured(*arguments: object, **environment: str) -> tuple[float, float]:
    """Seconds of a Python process, and the peak GB of it and its workers together."""
    start, peak = time.perf_counter(), 0
    command = [sys.executable, *map(str, arguments)]
    with psutil.Popen(
        command, env=os.environ | environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as job:
        while job.poll() is None:
            peak = max(peak, _memory(job))
            time.sleep(min(0.25, (time.perf_counter() - start) / 20))
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command)
    return time.perf_counter() - start, peak / 1e9


def rows(folder: Path, scaling: bool) -> Iterator[Row]:
    truths = published_truths()
    cache = {"PYTENSOR_FLAGS": f"base_compiledir={folder / 'cache'}"}

    def job(command: str, some: list[ba.simulation.Truth]) -> tuple[float, float]:
        write_study(simulate(some), folder / "particles.csv")
        (folder / "out" / "result.nc").unlink(missing_ok=True)  # or `run` would reuse its fits
        return measured("-m", "bayes_agglo", command, folder / "particles.csv", "--out", folder / "out", **cache)

    yield "import bayes_agglo", *measured("-c", "import bayes_agglo"), None, 0.1
    yield "bayes-agglo --help", *measured("-m", "bayes_agglo", "--help"), None, 0.1
    yield "fit of DV1", *job("fit", [truths["DV1"]]), None, 1
    yield "run of five, cold cache", *job("run", list(truths.values())), None, 8
    yield "run of five", *job("run", list(truths.values())), None, 5

    fit = ba.load(folder / "out" / "result.nc").fit
    ba.HierarchicalModel(fit).sample(progress=False)
    start = time.perf_counter()
    ba.HierarchicalModel(fit, {"b": {"median": 0.6}, "a": {"repeat_spread": 0.5}}).sample(progress=False)
    yield "sampling again", time.perf_counter() - start, None, None, 1
    start = time.perf_counter()
    ba.HierarchicalModel(fit, {"a": {"distribution": "Beta", "alpha": 2, "beta": 30}}).sample(progress=False)
    yield "sampling with another prior family", time.perf_counter() - start, None, None, 4
    if scaling:
        yield "fit, 10 × particles", *job("fit", [published_truths(size=10)["DV1"]]), "fit of DV1", 4
        many = [
            replace(t, name=f"{t.name}-{n}", condition=f"{t.condition}-{n}") for n in range(10) for t in truths.values()
        ]
        yield "run, 10 × experiments", *job("run", many), "run of five", 12


def jobs(scaling: bool) -> pd.DataFrame:
    first_step = simulate([published_truths()["DV1"]])["DV1"]
    descriptors = (first_step.diameter[first_step.step == 0], first_step.aspect_ratio[first_step.step == 0])
    unit = sum(peers.timed(peers.scipy_fits, values, PAPER_FAMILIES)[0] for values in descriptors)
    print(f"One unit is {unit:.1f} s.", flush=True)
    with TemporaryDirectory() as folder:
        found = []
        for row in rows(Path(folder), scaling):
            print(f"{row[0]}: {row[1]:.1f} s", file=sys.stderr)
            found.append(row)
    table = pd.DataFrame(found, columns=["work", "seconds", "peak GB", "against", "at most"])
    seconds = {"unit": unit} | dict(zip(table["work"], table["seconds"], strict=True))
    table["against"] = table["against"].fillna("unit")
    table.insert(4, "ratio", table["seconds"] / table["against"].map(seconds))
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"some of {', '.join(SECTIONS)}")
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}")
    if {"jobs", "scaling"} & set(sections):
        print(jobs("scaling" in sections).round(2).to_string(index=False, na_rep=""), flush=True)
    for name in (name for name in SECTIONS[2:] if name in sections):
        print(f"\n{getattr(peers, name)()}", flush=True)
