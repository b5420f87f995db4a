"""The draws, with all that is needed to interpret them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.generative import curves, draw_prior
from bayes_agglo.bayes.inputs import FREE_STEP_SD
from bayes_agglo.bayes.priors import QUANTITIES, Priors
from bayes_agglo.bayes.sampling import DIMS, SamplerSettings
from bayes_agglo.errors import unknown_name
from bayes_agglo.estimation.fit import Fit
from bayes_agglo.estimation.joint.evidence import ERRORS, FREE_ERRORS
from bayes_agglo.estimation.joint.joint_fit import theta_at
from bayes_agglo.support.arrays import Array
from bayes_agglo.support.seeds import stream

_PRIOR_DRAWS = 1000
_CHUNK = 100  # draws whose quadrature is held in memory at once


def coordinates(fit: Fit, design: Design) -> dict[str, list[Any]]:
    """The labels of the model's dimensions."""
    return {
        "experiment": [e.name for e in fit],
        "condition": list(design.conditions),
        "quantity": list(QUANTITIES),
        "predictor": [predictor.name for predictor in design.predictors],
        "step": [f"{e.name} {time!r}" for e in fit.study for time in e.times.tolist()],
        "error": list(range(ERRORS)),
        "free_error": list(range(FREE_ERRORS)),
    }


def labelled(draws: xr.Dataset, fit: Fit, design: Design) -> xr.Dataset:
    """The draws with their dimensions' labels, and with each copula's θ at its τ."""
    draws = draws.assign_coords({dim: labels for dim, labels in coordinates(fit, design).items() if dim in draws.dims})
    for population in ("pp", "agg"):
        tau = draws[f"tau_{population}"]
        thetas = [theta_at(getattr(e.mle, population), tau.to_numpy()[..., i]) for i, e in enumerate(fit)]
        draws[f"theta_{population}"] = tau.copy(data=np.stack(thetas, axis=-1))
    return draws


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The draws of a hierarchical model.

    `groups` holds ``posterior`` and ``sample_stats``; and for a study of several experiments also
    ``unpooled_posterior`` and ``unpooled_sample_stats``, from which repeats are compared.
    """

    fit: Fit
    priors: Priors
    design: Design
    sampler: SamplerSettings
    groups: dict[str, xr.Dataset]

    def draws(self, name: str, *, unpooled: bool = False) -> Array:
        """A variable's draws, with the chains joined on the first axis."""
        group = "unpooled_posterior" if unpooled and "unpooled_posterior" in self.groups else "posterior"
        if name not in self.groups[group]:
            raise unknown_name("variable", name, map(str, self.groups[group]))
        values = self.groups[group][name].to_numpy()
        return values.reshape(-1, *values.shape[2:])

    def step_draws(self, index: int) -> Array:
        """The draws of the fractions of experiment number `index`."""
        ends = np.cumsum([0, *(e.times.size for e in self.fit.study)])
        return self.draws("m")[:, ends[index] : ends[index + 1]]

    def component_draws(self, index: int, count: int, *, unpooled: bool = False) -> tuple[Array, Array]:
        """Up to `count` evenly spread draw numbers, and for each the cell probabilities by component and cell."""
        errors, found = self.draws("errors", unpooled=unpooled)[:, index], self.fit.experiments[index]
        numbers = np.unique(np.linspace(0, len(errors) - 1, count).astype(int))
        rng = stream(self.sampler.seed, "components", found.name)
        return numbers, found.mle.evidence.draw_components(errors[numbers], rng)


def _log_likelihood(posterior: Posterior, index: int) -> Array:
    """Each step's, with its own scatter integrated out: a left-out step's fraction is as unknown as a new one's."""
    mle = posterior.fit.experiments[index].mle
    on_curve = curves(posterior.draws("experiment_level")[:, index], mle.kinetics.elapsed)
    scatter = posterior.draws("scatter")[:, index, None]
    if mle.trend.falling:
        on_curve, scatter = np.full_like(on_curve, 0.5), np.full_like(scatter, FREE_STEP_SD)
    shift = posterior.draws("errors")[:, index] @ mle.evidence.shifts.T
    chunks = (np.array_split(array, len(shift) // _CHUNK + 1) for array in (on_curve, shift, scatter))
    return np.vstack(list(map(mle.evidence.steps.integrated, *chunks))) + mle.evidence.steps.constant


def derived_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """The groups that ArviZ looks for beside the draws."""
    fit, m = posterior.fit, posterior.groups["posterior"]["m"]
    pointwise = np.hstack([_log_likelihood(posterior, index) for index in range(len(fit))])
    prior = draw_prior(posterior.priors, posterior.design, _PRIOR_DRAWS, stream(posterior.sampler.seed, "prior"))
    prior_draws = xr.Dataset(
        {name: (("chain", "draw", *DIMS[name]), values[None]) for name, values in prior.items()},
        {"chain": [0], "draw": np.arange(_PRIOR_DRAWS)},
    )

    def by_step(**columns: list[Array]) -> xr.Dataset:
        return xr.Dataset({name: ("step", np.concatenate(parts)) for name, parts in columns.items()}, {"step": m.step})

    return {
        "log_likelihood": m.copy(data=pointwise.reshape(m.shape)).to_dataset(name="particles"),
        "prior": labelled(prior_draws, fit, posterior.design),
        "observed_data": by_step(particles=[e.counts for e in fit.study]),
        "constant_data": by_step(
            step_time=[e.times for e in fit.study],
            step_experiment=[np.full(e.times.size, e.name, dtype=object) for e in fit.study],
        ),
    }
