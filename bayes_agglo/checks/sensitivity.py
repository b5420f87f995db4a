"""Prior sensitivity by power scaling (Kallioinen et al., arXiv:2107.14054)."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_agglo.bayes.compat import prior_sensitivity
from bayes_agglo.bayes.posterior import Posterior
from bayes_agglo.bayes.priors import QUANTITIES, SPREAD_DF
from bayes_agglo.errors import Caveat
from bayes_agglo.support.arrays import Array

THRESHOLD = 0.05  # from which the method's authors call a posterior sensitive
_CURVE = ("a", "b", "lambda")
_PARAMETERS = (*_CURVE, "tau_pp", "tau_agg")


def log_priors(posterior: Posterior) -> dict[str, Array]:
    """The log density at each draw of the priors that users set, up to constants, in groups."""
    priors, design = posterior.priors, posterior.design

    def in_scales(name: str, scale: Array | float) -> Array:
        return posterior.draws(name) / np.where(np.greater(scale, 0), scale, np.inf)

    alone = (posterior.draws("experiment_level")[:, ~design.pooled] - priors.centres) / priors.unpooled_sd
    study = (posterior.draws("study_level") - priors.centres) / priors.column("sd")
    groups = {"levels": -((study**2).sum(axis=1) + (alone**2).sum(axis=(1, 2))) / 2}
    for name in ("condition_spread", "repeat_spread"):
        groups[name] = (
            -(SPREAD_DF + 1) / 2 * np.log1p(in_scales(name, priors.column(name)) ** 2 / SPREAD_DF).sum(axis=1)
        )
    # As the normal prior of the scatter's root: the Gamma density's pole at 0 cannot be raised to a power.
    groups["scatter"] = -in_scales("scatter", priors.scatter).sum(axis=1) / 2
    if design.predictors:
        groups["effect"] = -(in_scales("effect", priors.column("effect")) ** 2).sum(axis=(1, 2)) / 2
    return {name: values for name, values in groups.items() if np.ptp(values) > 0}


def sensitivity(posterior: Posterior, by_group: bool) -> pd.DataFrame:
    """For all priors together, and if `by_group` also for each group of them."""
    labels = [(e.name, name) for name in _PARAMETERS for e in posterior.fit]
    values = np.hstack([posterior.draws(name) for name in _PARAMETERS])
    spreads = posterior.draws("repeat_spread")
    for name, column in zip(QUANTITIES, spreads.T, strict=True):
        if column.any() and posterior.design.pooled.any():
            labels, values = [*labels, ("", f"repeat_spread_{name}")], np.column_stack([values, column])

    groups, tables = log_priors(posterior), []
    draws = xr.Dataset(
        {"value": (("chain", "draw", "entry"), values[None])}, {"chain": [0], "draw": range(len(values))}
    )
    for name, log_prior in ({"all": np.sum(list(groups.values()), axis=0)} | (groups if by_group else {})).items():
        found = prior_sensitivity(draws, xr.DataArray(log_prior[None], draws.coords, ("chain", "draw")))
        shift = np.log(2) * (log_prior - log_prior.mean()) @ values / len(values) / values.std(axis=0)
        columns = {"prior": name, "sensitivity": found["value"].to_numpy(), "shift": shift}
        tables.append(pd.DataFrame(labels, columns=["experiment", "parameter"]).assign(**columns))
    return pd.concat(tables, ignore_index=True)


def sensitivity_warnings(posterior: Posterior) -> list[Caveat]:
    table = sensitivity(posterior, by_group=False)
    table = table[table["sensitivity"] >= THRESHOLD]
    caveats = [
        Caveat(
            "prior_sensitive",
            str(experiment),
            f"The posterior of {', '.join(rows['parameter'])} depends on the priors (power-scaling sensitivity up to "
            f"{rows['sensitivity'].max():.2f}). Compare it with mle, and report the priors with the result.",
        )
        for experiment, rows in table[table["parameter"].isin(_CURVE)].groupby("experiment", sort=False)
        if posterior.fit[str(experiment)].mle.informs_curve  # the others' warnings say that the prior is all there is
    ]
    spreads = [name for name in _CURVE if f"repeat_spread_{name}" in set(table["parameter"])]
    if spreads and posterior.design.has_repeats:
        message = (
            f"The repeat-to-repeat spread of {', '.join(spreads)} depends on its prior, as so few repeats say little "
            "about it. So do contrasts between conditions and predictions of a new repeat; the verdicts on repeats do "
            "not. Set repeat_spread from what you know of the process, or run more repeats."
        )
        caveats.append(Caveat("prior_sensitive", None, message))
    return caveats
