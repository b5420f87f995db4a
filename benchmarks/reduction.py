"""The posterior under the Binomial likelihood of the steps, beside that under the multinomial of all their classes.

Each simulated experiment has 10 steps, and two overlapping normal populations that are counted in 30 classes. The
exact posterior comes from the model's own draws, weighted by the ratio of the two likelihoods.
"""

from typing import Any

import numpy as np
from class_counts import experiment, posterior
from harness import arguments, resumable
from scipy import special, stats

from bayes_agglo.bayes.sampling import SamplerSettings
from bayes_agglo.distributions import agglomerate_fraction
from bayes_agglo.estimation.joint.step_likelihood import Steps

# The particles of a step, a, b, and the populations' distance in standard deviations
DESIGNS = {
    "ordinary": (500, 0.1, 0.7, 2.0),
    "small steps": (15, 0.1, 0.7, 2.0),
    "near 0": (500, 0.001, 0.05, 3.0),
    "small steps near 0 and 1": (30, 0.01, 0.98, 3.0),
    "much overlap": (500, 0.05, 0.6, 1.0),
}
NAMES = ["a", "b", "lambda", "scatter", "m"]
X = np.linspace(0, 1, 10)


def simulate_one(design: str, number: int) -> list[dict[str, Any]]:
    """A row for each parameter and step."""
    (n, a, b, distance), rng = DESIGNS[design], np.random.default_rng([number, 4])
    edges = np.array([-np.inf, *np.linspace(-2.5, distance + 2.5, 29), np.inf])
    pp, agg = (np.diff(stats.norm.cdf(edges, mean)) for mean in (0, distance))
    fractions = special.expit(rng.normal(special.logit(agglomerate_fraction(X, a, b, 0.1)), 0.1))
    counts = rng.multinomial(n, pp + fractions[:, None] * (agg - pp))
    steps = Steps.of(counts, pp, agg)
    no_errors = {"shifts": np.zeros((X.size, 6)), "stretches": np.zeros(6), "shared_trait_shifts": np.empty((3, 0))}
    run = experiment("run", "run", X, steps, traits=np.zeros(3), trait_root=0.1 * np.eye(3), **no_errors)
    draws = posterior([run], False, SamplerSettings(number, 1000, 300, 2, 0.9))

    m, (n, k, p_pp, p_agg) = draws["m"], steps.binomial
    exact = (counts * np.log(pp + m[..., None] * (agg - pp))).sum(axis=(1, 2))
    reduced = stats.beta.logpdf(np.clip(p_pp + (p_agg - p_pp) * m, 1e-9, 1 - 1e-9), k + 1, n - k + 1).sum(axis=1)
    weights = special.softmax(exact - reduced)
    rows = []
    for name in NAMES:
        for x in draws[name].T:
            mean = weights @ x
            sd = np.sqrt(weights @ (x - mean) ** 2)
            rows.append({"parameter": name, "gap": abs(x.mean() - mean) / sd, "ratio": x.std() / sd})
    return [row | {"design": design, "effective": 1 / (weights @ weights) / weights.size} for row in rows]


if __name__ == "__main__":
    options = arguments(__doc__, "reduction", 3)
    table = resumable(simulate_one, [(design, n) for n in options.numbers for design in DESIGNS], options)
    groups = table.groupby(["design", "parameter"], sort=False)
    print("Largest gap in means, in exact standard deviations", groups["gap"].max().unstack()[NAMES].round(2), sep="\n")
    ratios = groups["ratio"].agg(lambda ratio: f"{ratio.min():.2f} to {ratio.max():.2f}")
    print("\nRatio of standard deviations", ratios.unstack()[NAMES].to_string(), sep="\n")
    print(
        "\nLeast effective share of the weighted draws", table.groupby("design")["effective"].min().round(2), sep="\n"
    )
