"""NUTS: by nutpie on the compiled kernel, or by PyMC on a model that the user has extended."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayes_agglo.bayes.compat import arviz, as_dataset
from bayes_agglo.bayes.inputs import RAW
from bayes_agglo.bayes.priors import QUANTITIES, natural
from bayes_agglo.errors import InputError
from bayes_agglo.estimation.joint.evidence import FREE_ERRORS
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.parallel import job_count
from bayes_agglo.support.seeds import stream

DIMS = {
    **dict.fromkeys((*QUANTITIES, "scatter"), ("experiment",)),
    **dict.fromkeys(("study_level", "condition_spread", "repeat_spread"), ("quantity",)),
    "condition_level": ("condition", "quantity"),
    "experiment_level": ("experiment", "quantity"),
    "effect": ("predictor", "quantity"),
    "errors": ("experiment", "error"),
    "m": ("step",),
}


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
        """The seed of the stream with this label, and the keywords that both samplers take."""
        shared = {name: getattr(self, name) for name in ("draws", "tune", "chains", "target_accept")}
        return int(stream(self.seed, label).integers(2**31)), shared | {"cores": min(job_count(jobs), self.chains)}


def _records(columns: Mapping[str, Array]) -> Array:
    count = len(next(iter(columns.values())))
    records = np.empty(count, [(name, column.dtype, column.shape[1:]) for name, column in columns.items()])
    for name, column in columns.items():
        records[name] = column
    return records


@dataclass(frozen=True, eq=False)
class Density:
    """The model's inputs, bound to the kernel."""

    inputs: dict[str, Array]
    arguments: tuple[Any, ...]
    size: int

    @classmethod
    def of(cls, inputs: dict[str, Array]) -> Density:
        def prefixed(prefix: str) -> dict[str, Array]:
            return {name.removeprefix(prefix): value.T for name, value in inputs.items() if name.startswith(prefix)}

        priors, counts = prefixed("prior_"), np.bincount(inputs["experiment_of"])
        runs = {"steps": counts, "scatter": np.full(counts.size, priors.pop("scatter"))}
        runs |= {
            name: inputs[name] for name in ("condition_of", "pooled", "guess", "guess_sd", "error_map", "error_offset")
        }
        steps = prefixed("step_") | {name: inputs[name] for name in ("elapsed", "shifts", "follows_curve")}
        predictors, conditions = np.ascontiguousarray(inputs["predictors"]), int(inputs["condition_of"].max()) + 1
        size = (predictors.shape[1] + 3 + conditions + counts.size) * len(QUANTITIES)
        size += counts.size * (1 + FREE_ERRORS) + counts.sum()
        return cls(inputs, (_records(priors), _records(runs), _records(steps), predictors, conditions), int(size))

    def log_density(self) -> Callable[[Array], tuple[float, Array]]:
        """The function from a point to its log density and gradient."""
        from bayes_agglo.bayes.kernel import log_density

        return lambda point: log_density(np.array(point), *self.arguments)

    def variables(self, points: Array) -> dict[str, Array]:
        """The PyMC model's named variables at rows of `points`."""
        from bayes_agglo.bayes.kernel import evaluate

        inputs, (experiments, predictors) = self.inputs, self.inputs["predictors"].shape
        found = (evaluate(np.array(point), *self.arguments)[2:] for point in points)
        levels, errors, m = map(np.array, zip(*((n["value"].T.copy(), e, m) for n, e, m in found), strict=True))
        tree_size = (predictors + 2 + levels.shape[1]) * len(QUANTITIES)
        raw = points[:, :tree_size].reshape(len(points), -1, len(QUANTITIES))
        return natural(levels[:, -experiments:], inputs["reference_size"]) | {
            "scatter": inputs["prior_scatter"] * points[:, tree_size : tree_size + experiments] ** 2,
            "m": m,
            "study_level": levels[:, 0],
            "condition_level": levels[:, 1:-experiments],
            "experiment_level": levels[:, -experiments:],
            "condition_spread": inputs["prior_condition_spread"] * np.exp(raw[:, predictors]),
            "repeat_spread": inputs["prior_repeat_spread"] * np.exp(raw[:, predictors + 1]),
            "errors": errors,
            **({"effect": inputs["prior_effect"] * raw[:, :predictors]} if predictors else {}),
        }


def sample_kernel(
    inputs: dict[str, Array], label: str, settings: SamplerSettings, jobs: int | None, progress: bool
) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws and the sampler's statistics. `label` names the random stream."""
    arviz()
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    density = Density.of(inputs)
    density.log_density()(np.zeros(density.size))  # compiles here, where an error or an interrupt is plain to see
    model = from_pyfunc(
        density.size,
        density.log_density,
        lambda *_: lambda point: {"point": np.array(point)},
        [np.dtype(float)],
        [(density.size,)],
        ["point"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, density.size),
    )
    seed, arguments = settings.arguments(label, jobs)
    trace = sample(model, seed=seed, save_warmup=False, progress_bar=progress, **arguments)
    points = trace["posterior"]["point"].to_numpy()
    if points.shape[:2] != (settings.chains, settings.draws) or np.isnan(points).any():
        raise KeyboardInterrupt  # nutpie answers an interrupt with the draws made so far
    variables = density.variables(points.reshape(-1, density.size))
    draws = {
        name: (("chain", "draw", *DIMS[name]), values.reshape(*points.shape[:2], *values.shape[1:]))
        for name, values in variables.items()
    }
    statistics = as_dataset(trace["sample_stats"])
    return xr.Dataset(draws, {name: statistics[name] for name in ("chain", "draw")}), statistics


def sample_pymc(
    model: Any, settings: SamplerSettings, jobs: int | None, progress: bool
) -> tuple[xr.Dataset, xr.Dataset]:
    """The same for any PyMC model."""
    import pymc as pm

    seed, arguments = settings.arguments("posterior", jobs)
    trace = pm.sample(
        model=model,
        random_seed=seed,
        progressbar=progress,
        nuts_sampler="pymc",
        compute_convergence_checks=False,
        **arguments,
    )
    draws = as_dataset(trace["posterior"])
    return draws[[name for name in draws if not str(name).endswith(RAW)]], as_dataset(trace["sample_stats"])
