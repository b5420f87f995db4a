"""Simulation-based calibration of the hierarchy (Talts et al., arXiv:1804.06788).

Studies of two conditions with two repeats each are drawn from the default priors, in NumPy and by the manual's
equations. Their particles are drawn in classes, and the errors of their populations from the stated Gaussian. If the
sampled model is the stated one, each true value's rank among its posterior draws is uniform.

The choice of curve and the extra spread of odd repeats depend on the data. curves.py and studies.py measure those.
"""

from typing import Any

import numpy as np
import pandas as pd
from class_counts import experiment, posterior
from harness import arguments, resumable
from scipy import special, stats

from bayes_agglo.bayes.priors import REPEAT_DF, SPREAD_DF, default_priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.bayes.sampling import SamplerSettings
from bayes_agglo.estimation.joint.step_likelihood import Steps

CONDITION_OF = np.array([0, 0, 1, 1])
X = np.linspace(0, 1, 8)
PARTICLES = 400
PP, AGG = np.array([[0.45, 0.3, 0.15, 0.1], [0.1, 0.15, 0.3, 0.45]])
TRAIT_ROOT = np.array([[0.02, 0, 0], [0.005, 0.03, 0], [0.01, -0.01, 0.03]])
SHARED_TRAIT_SHIFTS = np.array([[0.02, 0], [0, -0.02], [0, 0.03]])
SHIFTS = 0.01 * (np.array([1, 0, 0, 2, 0, 0, 5, 0]) + np.outer(np.sin(3 * X), np.arange(8) == 5))
STRETCHES = 0.01 * np.array([1, -1, -1, 2, 2, 0, 5, -5])
RANKS = 100


def draw_truth(rng: np.random.Generator) -> dict[str, np.ndarray]:
    priors, count = default_priors(), len(QUANTITIES)
    between, within = (
        priors.column(name) * np.abs(rng.standard_t(SPREAD_DF, count)) for name in ("condition_spread", "repeat_spread")
    )
    study = rng.normal(priors.centres, priors.column("sd"))
    conditions = study + between * rng.normal(size=(2, count))
    levels = conditions[CONDITION_OF] + within * rng.standard_t(REPEAT_DF, (CONDITION_OF.size, count))
    a, rise, lam = special.expit(levels[:, :3].T)
    b, eta, scatter = a + (1 - a) * rise, levels[:, 2:3], rng.gamma(0.5, 2 * priors.scatter, a.size)
    on_curve = a[:, None] + (b - a)[:, None] * np.expm1(eta * X) / np.expm1(eta)
    m = special.expit(rng.normal(special.logit(np.clip(on_curve, 1e-9, 1 - 1e-9)), scatter[:, None]))
    values = a, b, lam, np.tanh(levels[:, 3]), np.tanh(levels[:, 4]), np.exp(levels[:, 5])
    hierarchy = {"study_level": study, "condition_level": conditions, "experiment_level": levels}
    spreads = {"condition_spread": between, "repeat_spread": within, "scatter": scatter}
    return dict(zip(QUANTITIES, values, strict=True)) | hierarchy | spreads | {"m": m.ravel()}


def simulate_one(number: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng([number, 3])
    truth, shared, runs = draw_truth(rng), rng.normal(size=(2, 2)), []
    for index, (condition, m) in enumerate(zip(CONDITION_OF, truth["m"].reshape(-1, X.size), strict=True)):
        errors = np.append(rng.normal(size=6), shared[condition])
        apparent = (m + SHIFTS @ errors) / (1 + STRETCHES @ errors)
        counts = rng.multinomial(PARTICLES, PP + np.clip(apparent, -0.28, 1.28)[:, None] * (AGG - PP))
        traits = truth["experiment_level"][index, 3:] - TRAIT_ROOT @ errors[:3] - SHARED_TRAIT_SHIFTS @ errors[6:]
        evidence = {"traits": traits, "trait_root": TRAIT_ROOT, "shared_trait_shifts": SHARED_TRAIT_SHIFTS}
        evidence |= {"shifts": SHIFTS, "stretches": STRETCHES}
        runs.append(experiment(str(index), str(condition), X, Steps.of(counts, PP, AGG), **evidence))
    draws = posterior(runs, True, SamplerSettings(number, 200, 200, 2, 0.9))

    entries = {name: (name, (0,)) for name in (*QUANTITIES, "scatter")} | {"m": ("m", (3,))}
    for k, quantity in enumerate(QUANTITIES[:3]):
        entries |= {f"{name} {quantity}": (name, (k,)) for name in ("study_level", "condition_spread", "repeat_spread")}
        entries[f"condition_level {quantity}"] = ("condition_level", (0, k))
    thinned = {label: draws[name][(..., *index)][::4][: RANKS - 1] for label, (name, index) in entries.items()}
    return [{label: np.sum(thinned[label] < truth[name][index]) for label, (name, index) in entries.items()}]


def uniformity(ranks: pd.DataFrame, bins: int = 10) -> pd.DataFrame:
    """Each variable's rank histogram, and the p-value of Pearson's test that it is flat."""
    table = pd.DataFrame({name: np.bincount(r * bins // RANKS, minlength=bins) for name, r in ranks.items()}).T
    return table.assign(p_value=stats.chisquare(table, axis=1).pvalue)


if __name__ == "__main__":
    options = arguments(__doc__, "calibration", 60)
    print(uniformity(resumable(simulate_one, [(number,) for number in options.numbers], options)).round(3).to_string())
