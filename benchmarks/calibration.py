"""Simulation-based calibration of the hierarchy (Talts et al., arXiv:1804.06788).

Studies of two conditions with two repeats each are drawn from the default priors in NumPy. Their particles are drawn
in cells from fixed components, and their component errors from the Gaussian that the evidence states. If the sampled
model is the stated one, each true value's rank among its posterior draws is uniform.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from harness import arguments, resumable
from scipy import stats

from bayes_agglo.bayes.design import Design
from bayes_agglo.bayes.generative import draw_fractions, draw_prior
from bayes_agglo.bayes.inputs import evidence_inputs, prior_inputs
from bayes_agglo.bayes.priors import QUANTITIES, resolve_priors
from bayes_agglo.bayes.sampling import SamplerSettings, sample_kernel
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.joint.evidence import ERRORS, Evidence
from bayes_agglo.estimation.joint.step_likelihood import Steps
from bayes_agglo.estimation.joint.trend import Trend

DESIGN = Design("partial", ("A", "B"), np.array([0, 0, 1, 1]), np.ones(4, dtype=bool), (), np.empty((4, 0)), 1.0)
ELAPSED = np.linspace(0, 1, 8)
PARTICLES = 400
COMPONENTS = np.array([[0.5, 0.3, 0.13, 0.07], [0.07, 0.13, 0.3, 0.5]])
TRAIT_ROOT = np.array([[0.02, 0, 0], [0.005, 0.03, 0], [0.01, -0.01, 0.03]])
SHIFTS = 0.01 * np.column_stack([1 - ELAPSED, ELAPSED, ELAPSED, 2 - 2 * ELAPSED, -2 * ELAPSED, np.sin(3 * ELAPSED)])
RANKS = 100


def _observe(levels: np.ndarray, fractions: np.ndarray, rng: np.random.Generator) -> Any:
    """What the joint fit of an experiment with this truth hands to the model."""
    errors, (pp, agg) = rng.standard_normal(ERRORS), COMPONENTS
    counts = rng.multinomial(PARTICLES, pp + (fractions + SHIFTS @ errors)[:, None] * (agg - pp))
    steps = Steps.of(counts, pp, agg)
    evidence = Evidence(COMPONENTS, steps, levels[3:] - TRAIT_ROOT @ errors[:3], TRAIT_ROOT, SHIFTS, np.empty(0))
    cells, kinetics = SimpleNamespace(unit=1.0, n=counts.sum(axis=1)), Kinetics.fit(ELAPSED, steps, SHIFTS)
    return SimpleNamespace(evidence=evidence, cells=cells, kinetics=kinetics, trend=Trend(9.0, 0.0), informs_curve=True)


def simulate_one(number: int) -> list[dict[str, Any]]:
    rng, priors = np.random.default_rng([number, 3]), resolve_priors(None)
    truth = {name: values[0] for name, values in draw_prior(priors, DESIGN, 1, rng).items()}
    fractions = draw_fractions(truth["experiment_level"], truth["scatter"], ELAPSED, rng)
    fit: Any = [
        SimpleNamespace(mle=_observe(*pair, rng)) for pair in zip(truth["experiment_level"], fractions, strict=True)
    ]
    inputs = prior_inputs(priors, DESIGN) | evidence_inputs(fit, DESIGN)
    draws, _ = sample_kernel(inputs, "calibration", SamplerSettings(number, 500, 300, 2, 0.85), 1, False)

    entries = {name: (name, (0,)) for name in (*QUANTITIES, "scatter")} | {"m": ("m", (3,))}
    for k, quantity in enumerate(QUANTITIES[:3]):
        entries |= {f"{name} {quantity}": (name, (k,)) for name in ("study_level", "condition_spread", "repeat_spread")}
        entries[f"condition_level {quantity}"] = ("condition_level", (0, k))
    truth["m"] = fractions.ravel()
    ranks = {}
    for label, (name, index) in entries.items():
        ranks[label] = np.sum(draws[name].to_numpy()[(..., *index)].ravel()[::10][: RANKS - 1] < truth[name][index])
    return [ranks]


def uniformity(ranks: pd.DataFrame, bins: int = 10) -> pd.DataFrame:
    """Each variable's rank histogram, and the p-value of Pearson's test that it is flat."""
    table = pd.DataFrame({name: np.bincount(r * bins // RANKS, minlength=bins) for name, r in ranks.items()}).T
    return table.assign(p_value=stats.chisquare(table, axis=1).pvalue)


if __name__ == "__main__":
    options = arguments(__doc__, "calibration", 200)
    print(uniformity(resumable(simulate_one, [(number,) for number in options.numbers], options)).round(3).to_string())
