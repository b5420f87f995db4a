"""The choice of the hidden share's default prior, scored on pairs of populations that had no say in it.

Without a feed sample or labels the data say nothing of the hidden shares. So one ``mle`` fit of each blend gives the
apparent shares at the window's ends, and each candidate prior turns those into intervals of a and b. For each pair of
classes in turn, the candidate with the least interval score (Gneiting and Raftery, JASA 102, 359, 2007) on the other
pairs is chosen, and is then judged on that pair.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from blends import listed_pairs
from harness import arguments, quickly_fitted, resumable
from real_particles import blend_experiment, scores

import bayes_agglo as ba
from bayes_agglo.estimation.mle.objective import nudged, slopes
from bayes_agglo.likelihood.assumptions import STUDENT_DF
from bayes_agglo.likelihood.observations import apparent_share, true_fraction

MEDIANS, SCALES = (0.0, 0.01, 0.02), (0.01, 0.02, 0.025, 0.03, 0.04)
_DRAWS = 20_000


def simulate_one(pair: int, number: int) -> list[dict[str, Any]]:
    """A row for each candidate, and for a and b."""
    experiment, truth = blend_experiment("plain", pair, number)
    mode = quickly_fitted(ba.Study((experiment,)), number).experiments[0].mle.mode()
    values = mode.layout.values(nudged(mode.x))
    hidden = mode.objective.hidden_share(values)
    ends = apparent_share(np.column_stack([values["a"], values["b"]]), hidden[:, :1], hidden[:, 1:])
    rng = np.random.default_rng(0)
    apparent = rng.multivariate_normal(ends[0], slopes(ends).T @ mode.covariance @ slopes(ends), _DRAWS)
    standard, rows = rng.standard_t(STUDENT_DF, (2, _DRAWS, 1)), []
    for median, scale in product(MEDIANS, SCALES):
        draws = true_fraction(apparent, *np.clip(median + scale * standard, -0.4, 0.4))
        bounds = np.quantile(draws[((draws >= 0) & (draws <= 1)).all(axis=1)], [0.5, 0.025, 0.975], axis=0).T
        for name, (estimate, lower, upper) in zip("ab", bounds, strict=True):
            labels = {"pair": pair, "candidate": f"median {median}, sd {scale}", "parameter": name}
            rows.append(labels | {"truth": truth[name], "estimate": estimate, "lower": lower, "upper": upper})
    return rows


if __name__ == "__main__":
    options = arguments(__doc__, "hidden_share", 4)
    table = resumable(simulate_one, list(product(range(len(listed_pairs())), options.numbers)), options)
    missed_by = (table["truth"] - table["truth"].clip(table["lower"], table["upper"])).abs()
    table["score"] = table["upper"] - table["lower"] + 2 / 0.05 * missed_by
    print(scores(table, ["candidate"]).assign(score=table.groupby("candidate")["score"].mean().round(3)).to_string())
    chosen = {p: table[table["pair"] != p].groupby("candidate")["score"].mean().idxmin() for p in set(table["pair"])}
    left_out = table[table["candidate"] == table["pair"].map(chosen)]
    print("\nChosen without each pair", pd.Series(chosen).to_string(), sep="\n")
    print("\nOn the pairs that were left out", scores(left_out, ["parameter"]).to_string(), sep="\n")
