"""How often the 95% intervals of whole simulated studies hold the truth, under the default pooling and priors.

A study has two conditions of two repeats, each condition from one of the paper's five experiments. Repeats that
`agree` have the same truth. Of those that `disagree`, the second of each pair is odd: its logit λ is 1.5 to 3 away, or
its b 0.1 to 0.2, or its a is 0.08 to 0.15 higher.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from harness import arguments, resumable
from interval_coverage import coverage
from scipy import special

import bayes_agglo as ba
from bayes_agglo.simulation import Truth, published_truths, simulate

KINDS = ("agree", "disagree")
PARAMETERS = ["a", "b", "lambda", "m_t"]


def _odd(truth: Truth, rng: np.random.Generator) -> Truth:
    changes = (
        {"lam": special.expit(special.logit(truth.lam) + rng.choice([-1, 1]) * rng.uniform(1.5, 3))},
        {"b": truth.b + np.sign(0.6 - truth.b) * rng.uniform(0.1, 0.2)},
        {"a": truth.a + rng.uniform(0.08, 0.15)},
    )
    return replace(truth, **changes[rng.integers(len(changes))])


def simulate_one(kind: str, number: int) -> list[dict[str, Any]]:
    """A row for each experiment and each parameter or step."""
    rng, truths = np.random.default_rng([number, KINDS.index(kind), 5]), []
    published = published_truths(size=0.15, steps=18, scatter=rng.choice([0, 0.1]))
    for source in rng.choice(list(published), 2, replace=False).tolist():
        first, second = (replace(published[source], name=f"{source}-{n}", condition=source) for n in (1, 2))
        truths += [first, second if kind == "agree" else _odd(second, rng)]
    seed = len(KINDS) * number + KINDS.index(kind)
    fit = ba.fit(simulate(truths, seed), seed, jobs=1, progress=False)
    result = ba.HierarchicalModel(fit).sample(seed=seed, jobs=1, progress=False)
    summary = result.summary().query(f"method == 'bayes' and parameter in {PARAMETERS}")
    steps = result.fractions().query("method == 'bayes'").assign(parameter="m_t")
    table = pd.concat([summary, steps])[["parameter", "estimate", "lower", "upper"]]
    table["truth"] = [
        *(truth.parameters[name] for truth in truths for name in PARAMETERS[:3]),
        *np.concatenate([truth.fractions(seed) for truth in truths]),
    ]
    facts = {
        "warns sampler": any(warning.code == "sampler" for warning in result.warnings),
        "warns of its repeats": any("repeats of" in w.message for w in result.warnings if w.code == "pooling_conflict"),
        "keeps the paper's curve": np.mean([curve == "paper" for curve in result.curves.values()]),
    }
    return table.assign(kind=kind, number=number, **facts).to_dict("records")


if __name__ == "__main__":
    options = arguments(__doc__, "studies", 3)
    table = resumable(simulate_one, [(kind, n) for n in options.numbers for kind in KINDS], options)
    print(f"Coverage in % of {options.count} studies of each kind. An empty λ counts as a miss.")
    print(coverage(table, ["kind"])[PARAMETERS].to_string())
    shares = table.groupby(["kind", "number"]).first().loc[:, "warns sampler":].astype(float).groupby("kind").mean()
    print("\nShare of studies, or for the curve of experiments", shares.round(2).T.to_string(), sep="\n")
