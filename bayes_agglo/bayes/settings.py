"""The sampler's settings."""

from dataclasses import dataclass
from typing import Any

from bayes_agglo.errors import InputError
from bayes_agglo.support.parallel import job_count
from bayes_agglo.support.seeds import stream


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
