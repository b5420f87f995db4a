"""The packages that do a part of the job, beside ours. `speed.py` prints these comparisons."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy import stats

from bayes_agglo.estimation import fit_marginal, select_copula
from bayes_agglo.estimation.marginal_fit import DEFAULT_FAMILIES
from bayes_agglo.simulation import published_truths

COMPONENTS = [component for truth in published_truths().values() for component in (truth.pp, truth.agg)]


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def scipy_fits(values: np.ndarray, families: Sequence[str]) -> list[Any]:
    with warnings.catch_warnings(action="ignore"):  # SciPy overflows on the way
        return [getattr(stats, name)(*getattr(stats, name).fit(values)) for name in families]


def marginals() -> str:
    rows = []
    for values in (values for component in COMPONENTS for values in component.sample(3000)):
        for family in DEFAULT_FAMILIES:
            (our_time, ours), (their_time, (theirs,)) = (
                timed(fit_marginal, values, family),
                timed(scipy_fits, values, [family]),
            )
            rows.append((family, our_time, their_time, ours.logpdf(values).sum() - theirs.logpdf(values).sum()))
    groups = pd.DataFrame(rows, columns=["family", "ours", "scipy", "gain"]).groupby("family", sort=False)
    table = (
        groups["gain"]
        .agg(least_gain="min", most_gain="max")
        .assign(times_as_fast=groups["scipy"].sum() / groups["ours"].sum())
    )
    title = "Our log-likelihood less SciPy's, on 3,000 values from each of the 20 published marginals"
    ratio = groups["scipy"].sum().sum() / groups["ours"].sum().sum()
    return f"{title}\n{table.round(2).to_string()}\nIn all, {ratio:.0f} times as fast."


def copulas() -> str:
    shared = ("clayton", "frank", "gumbel", "joe")  # pyvinecopulib has no Ali-Mikhail-Haq family
    controls = pv.FitControlsBicop(
        family_set=[getattr(pv.BicopFamily, name) for name in shared], selection_criterion="loglik"
    )
    rows = []
    for component in COMPONENTS:
        u, v = component.copula.sample(6000)
        our_time, ours = timed(select_copula, u, v, shared)
        their_time, theirs = timed(pv.Bicop.from_data, np.column_stack([u, v]), controls=controls)
        rows.append((our_time, their_time, ours.ranking[0].log_likelihood - theirs.loglik()))
    our_times, their_times, gains = np.array(rows).T
    return (
        f"Selection on 6,000 pairs of each published copula: {their_times.sum() / our_times.sum():.1f} times as "
        f"fast as pyvinecopulib. Our log-likelihood less theirs: {gains.min():.3f} to {gains.max():.3f}."
    )
