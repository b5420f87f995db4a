"""NUTS by nutpie, on the model's density."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_agglo.bayes.compat import as_dataset
from bayes_agglo.errors import InputError
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.parallel import job_count
from bayes_agglo.support.seeds import stream

if TYPE_CHECKING:
    from bayes_agglo.bayes.density import BoundDensity, Key


@dataclass(frozen=True)
class SamplerSettings:
    """The arguments of `HierarchicalModel.sample` that shape its draws."""

    seed: int
    draws: int
    tune: int
    chains: int
    target_accept: float

    def __post_init__(self) -> None:
        if self.draws < 10 or self.tune < 10 or self.chains < 2 or not 0 < self.target_accept < 1:
            raise InputError(
                "Sampling needs at least 10 draws, 10 tuning steps and 2 chains (for R-hat), and a target_accept "
                f"between 0 and 1. Got {self}."
            )

    def arguments(self, label: str, jobs: int | None) -> tuple[int, dict[str, Any]]:
        """The seed of the stream with this label, and the keywords that nutpie and PyMC both take."""
        shared = {name: getattr(self, name) for name in ("draws", "tune", "chains", "target_accept")}
        return int(stream(self.seed, label).integers(2**31)), shared | {"cores": min(job_count(jobs), self.chains)}


def _keeping_thread_state(density: BoundDensity) -> Callable[[Array], tuple[float, Array]]:
    """The same function, for a thread of nutpie's.

    Python would set that thread up and tear it down around every call, which costs as much as a small study's
    gradient. One claim on the thread's state that is never given back prevents this. It does not hold the lock.
    """
    thread = threading.local()

    def call(point: Array) -> tuple[float, Array]:
        if not hasattr(thread, "claim"):
            thread.claim = ctypes.pythonapi.PyGILState_Ensure()
        return density(point)

    return call


def sample_density(
    density: BoundDensity, label: str, settings: SamplerSettings, jobs: int | None, progress: bool
) -> tuple[dict[Key, Array], xr.Dataset]:
    """What the density keeps, by chain and draw, and the sampler's statistics. `label` names the random stream."""
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    size = density.size
    density(np.full(size, 0.1))  # Numba compiles here, where an error or an interrupt is plain to see
    model = from_pyfunc(
        size,
        lambda: _keeping_thread_state(density),
        lambda *_: lambda point: {"point": np.array(point)},
        [np.dtype(float)],
        [(size,)],
        ["point"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    seed, options = settings.arguments(label, jobs)
    running = sample(model, seed=seed, save_warmup=False, progress_bar=progress, blocking=False, **options)
    try:
        trace = running.wait()
    except BaseException:  # left to itself, nutpie answers an interrupt with the draws made so far
        running.cancel()
        raise
    return density.expand(trace["posterior"]["point"].to_numpy()), as_dataset(trace["sample_stats"])
