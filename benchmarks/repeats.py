"""How often repeats are called inconsistent, at the paper's full size.

Each simulation has two identical repeats and a third whose b is 0.12 higher, from the paper's five experiments in
turn. It gives one pair of each kind, independent of all other simulations.
"""

from dataclasses import replace
from typing import Any

import pandas as pd
from harness import arguments, resumable

import bayes_agglo as ba
from bayes_agglo.simulation import published_truths, simulate


def simulate_one(number: int) -> list[dict[str, Any]]:
    truth = list(published_truths().values())[number % 5]
    truths = (
        replace(truth, name="first"),
        replace(truth, name="identical"),
        replace(truth, name="higher", b=truth.b + 0.12),
    )
    fit = ba.fit(simulate(truths, number), number, jobs=1, progress=False)
    result = ba.HierarchicalModel(fit).sample(seed=number, chains=2, draws=500, jobs=1, progress=False)
    return result.consistency().query("first == 'first'").assign(number=number).to_dict("records")


if __name__ == "__main__":
    options = arguments(__doc__, "repeats", 60)
    table = resumable(simulate_one, [(number,) for number in options.numbers], options)
    print(pd.crosstab([table["second"], table["parameter"]], table["verdict"]).to_string())
