"""What the long studies share: results kept on disk one task at a time, so that a stopped study resumes."""

import argparse
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bayes_agglo as ba
from bayes_agglo.support.atomic import atomic_path
from bayes_agglo.support.parallel import parallel_map


def arguments(
    description: str | None, name: str, count: int, first: int = 0, flags: Mapping[str, str] | None = None
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=count, help="simulations for each row (default: %(default)s)")
    parser.add_argument("--first", type=int, default=first, help="the first simulation's number, which seeds it")
    parser.add_argument("--jobs", type=int, help="processes (default: all cores)")
    parser.add_argument(
        "--keep", type=Path, default=Path("out", name), help="finished simulations; delete it when the package changes"
    )
    for flag, purpose in (flags or {}).items():
        parser.add_argument(flag, action="store_true", help=purpose)
    options = parser.parse_args()
    options.numbers = range(options.first, options.first + options.count)
    return options


class SampledOnce(ba.HierarchicalModel):
    """Cuts short the second run of the sampler, which only the verdicts on repeats would use."""

    def _unpooled(self, settings: Any, *others: Any) -> Any:
        return super()._unpooled(replace(settings, draws=10, tune=10), *others)


def quickly_fitted(study: ba.Study, seed: int) -> ba.Fit:
    """With one family of marginals. That makes ``paper`` quick and poor, and changes no number of the other two."""
    return ba.fit(study, seed, families=["lognorm"], jobs=1, progress=False)


def sampled_apart(fit: ba.Fit, seed: int, pooling: str = "none") -> ba.Result:
    """Many experiments in one short run, by default without pooling. They share the cost of compiling."""
    return SampledOnce(fit, pooling=pooling).sample(seed=seed, chains=2, draws=150, tune=100, jobs=1, progress=False)


def _file(folder: Path, task: tuple[Any, ...]) -> Path:
    return folder / f"{'-'.join(map(str, task))}.json"


def _run(function: Callable[..., list[dict[str, Any]]], folder: Path, task: tuple[Any, ...]) -> None:
    rows = function(*task)
    with atomic_path(_file(folder, task)) as path:
        path.write_text(json.dumps(rows, default=lambda number: number.item()))


def resumable(
    function: Callable[..., list[dict[str, Any]]], tasks: Sequence[tuple[Any, ...]], options: argparse.Namespace
) -> pd.DataFrame:
    """The rows of ``function(*task)`` for all tasks, computing only those that are not kept yet."""
    missing = [task for task in tasks if not _file(options.keep, task).exists()]
    list(parallel_map(partial(_run, function, options.keep), missing, jobs=options.jobs, progress="Simulating"))
    return pd.DataFrame(row for task in tasks for row in json.loads(_file(options.keep, task).read_text()))
