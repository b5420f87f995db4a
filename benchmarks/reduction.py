"""The reduced likelihood beside an unreduced PyMC model, on small simulated experiments."""

from typing import Any

import numpy as np
import nutpie
import pandas as pd
from harness import arguments, resumable
from plain_models import DESIGNS, small_fit, unreduced

import bayes_agglo as ba
from bayes_agglo.bayes.compat import arviz
from bayes_agglo.distributions.copula import CopulaForm
from bayes_agglo.estimation.joint.correction import tau_gradient

NAMES = ("a", "b", "lambda", "scatter", "tau_pp", "tau_agg", "m")
CHAINS = 2
RUN = ["design", "seed"]


def _grid_tau(draws: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return np.array([[cells @ tau_gradient(cells.reshape(shape)) / 2 for cells in pair] for pair in draws])


def simulate_one(design: str, seed: int) -> list[dict[str, Any]]:
    """A row for each parameter and step."""
    fit = small_fit(seed, design)
    mle = fit["small"].mle
    reduced = ba.HierarchicalModel(fit, pooling="none").sample(seed=seed, draws=4000, jobs=1, progress=False)
    compiled = nutpie.compile_pymc_model(unreduced(fit["small"]), jitter_rvs=set())
    trace = nutpie.sample(
        compiled, draws=1500, tune=500, chains=CHAINS, cores=1, seed=seed, target_accept=0.9, progress_bar=False
    )
    full = {name: v.to_numpy().reshape(-1, *v.shape[2:]) for name, v in trace["posterior"].data_vars.items()}
    by_correction = _grid_tau(full["components"], mle.cells.shape) - _grid_tau(full["plain"], mle.cells.shape)
    full["tau_pp"], full["tau_agg"] = (CopulaForm("frank").tau(full["theta"]) + by_correction).T
    labels = {
        "design": design,
        "seed": seed,
        "kappa": mle.correction,
        "unreduced kappa": np.sqrt(np.exp(2 * full["log_kappa"]).mean()),
        "divergences": int(trace["sample_stats"]["diverging"].sum()),
        "rhat": max(float(arviz().rhat(full[name].reshape(CHAINS, -1))) for name in (*NAMES[:-1], "log_kappa")),
    }
    return [
        labels | {"parameter": name, "gap": (x.mean() - y.mean()) / y.std(), "ratio": x.std() / y.std()}
        for name in NAMES
        for x, y in zip(reduced.draws(name).T, np.atleast_2d(full[name].T), strict=True)
    ]


def worst(table: pd.DataFrame, column: str, ideal: float) -> str:
    rows = table.loc[(table[column] - ideal).abs().groupby([table[key] for key in (*RUN, "parameter")]).idxmax()]
    return rows.pivot(index=RUN, columns="parameter", values=column)[list(NAMES)].round(3).to_string()


if __name__ == "__main__":
    options = arguments(__doc__, "reduction", 4)
    table = resumable(simulate_one, [(design, n + 1) for n in options.numbers for design in DESIGNS], options)
    print("Gap in means, in standard deviations (for m, the worst step)", worst(table, "gap", 0), sep="\n")
    print("\nRatio of standard deviations", worst(table, "ratio", 1), sep="\n")
    print(table.groupby(RUN)[["kappa", "unreduced kappa", "divergences", "rhat"]].first().round(3).to_string())
