"""Which curve the default options choose in simulated tanks, and how well a, b and `predict` then hold the truth.

`predict` is judged at the steps' times. The last row is the paper's five experiments in turn, every other one with
step scatter, where the paper's curve is true. Sampling has two chains, half the default.
"""

from typing import Any

import numpy as np
import pandas as pd
from designs import published
from harness import arguments, resumable
from interval_coverage import coverage
from tanks import tank

import bayes_agglo as ba

PAPERS = "paper's curve"
PROCESSES = ("lag_phase", "breakup_and_regrowth", "dispersion", PAPERS)


def simulate_one(process: str, number: int) -> list[dict[str, Any]]:
    """A row for a, b and each step."""
    case = published(number, uneven=bool(number % 2)) if process == PAPERS else tank(process, number)
    fit = ba.fit(ba.Study((case.experiment,), simulated=True), number, jobs=1, progress=False)
    result = ba.HierarchicalModel(fit).sample(seed=number, chains=2, jobs=1, progress=False)
    times, on_curve = case.experiment.times, case.fractions
    if process == PAPERS:
        shape = (case.truth[name] for name in ("a", "b", "lambda"))
        on_curve = ba.distributions.agglomerate_fraction(fit.settings.elapsed(times), *shape)
    ends = result.summary().query("method == 'bayes' and parameter in ('a', 'b')")
    table = pd.concat([ends, result.predict(times).assign(parameter="predict")])
    table = table[["parameter", "estimate", "lower", "upper"]].assign(truth=[*on_curve[[0, -1]], *on_curve])
    warned = any(warning.code == "sampler" for warning in result.warnings)
    labels = {"process": process, "number": number, "curve": result.curves[case.experiment.name]}
    return table.assign(**labels, warned=warned).to_dict("records")


if __name__ == "__main__":
    options = arguments(__doc__, "curves", 4)
    table = resumable(simulate_one, [(process, n) for n in options.numbers for process in PROCESSES], options)
    runs, by = table.drop_duplicates(["process", "number"]), [table["process"], table["parameter"]]
    print("Chosen curves", pd.crosstab(runs["process"], runs["curve"]).to_string(), sep="\n")
    print(f"\nCoverage in % of {options.count} runs", coverage(table, ["process"]).to_string(), sep="\n")
    squares = ((table["estimate"] - table["truth"]) ** 2).groupby(by).mean()
    print("\nRoot mean squared error", np.sqrt(squares).unstack().round(3).to_string(), sep="\n")
    print("\nMedian width", (table["upper"] - table["lower"]).groupby(by).median().unstack().round(3), sep="\n")
    print("\nShare of runs that warn `sampler`")
    print(runs.groupby("process")["warned"].mean().round(2).to_string())
