"""Time and memory of `read_study` against the number of rows, on simulated tables.

Run ``python benchmarks/reading.py`` on Linux or macOS.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from bayes_agglo.io import read_study
from bayes_agglo.io.writing import write_csv

SIZES = (600_000, 2_000_000, 6_000_000)


def write_table(path: Path, rows: int) -> None:
    """Five experiments of 52 steps, at full precision and in random order."""
    rng = np.random.default_rng(rows)
    run = rng.integers(5, size=rows)
    columns = {
        "experiment": pd.Categorical.from_codes(run, [f"simulated{number}" for number in range(5)]),
        "condition": pd.Categorical.from_codes(run // 2, ["first", "second", "third"]),
        "time": 30 * rng.integers(52, size=rows),
        "diameter": rng.lognormal(4, 0.6, rows),
        "aspect_ratio": rng.beta(6, 2, rows),
    }
    write_csv(pd.DataFrame(columns), path)


def peak_mb() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def read_table(path: Path) -> dict[str, float]:
    """The cost of one reading, beside that of parsing alone with pandas."""
    before, start = peak_mb(), time.process_time()
    rows = sum(map(len, read_study(path)))
    seconds, peak = time.process_time() - start, peak_mb()
    start = time.process_time()
    pd.read_csv(path, float_precision="round_trip")
    return {
        "rows": rows,
        "file_mb": path.stat().st_size / 1e6,
        "cpu_seconds": seconds,
        "over_read_csv": seconds / (time.process_time() - start),
        "peak_mb": peak,
        "added_mb": peak - before,
    }


def main() -> None:
    results = []
    # A new process for each task keeps one task's peak out of the next.
    with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        path = Path(folder, "simulated.csv")
        for rows in SIZES:
            pool.submit(write_table, path, rows).result()
            results.append(pool.submit(read_table, path).result())
    table = pd.DataFrame(results)
    per_row = table[["cpu_seconds", "added_mb"]].div(table["rows"], axis="index")
    time_growth, memory_growth = per_row.iloc[-1] / per_row.iloc[0]
    print(table.round(2).to_string(index=False))
    print(f"Cost of a row, largest table over smallest: time {time_growth:.2f}, memory {memory_growth:.2f}")


if __name__ == "__main__":
    main()
