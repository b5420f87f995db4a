"""The three methods side by side."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import ndtri

METHODS = ("paper", "mle", "bayes")


def compare_methods(summary: pd.DataFrame) -> pd.DataFrame:
    """From the long summary table. θ is left out: the methods may have chosen different copula families."""
    prob = summary["prob"].iloc[0]
    rows = summary[~summary["parameter"].str.startswith("theta")].set_index(["experiment", "parameter"])
    index = rows.index.unique()
    found = {method: rows[rows["method"] == method].reindex(index) for method in METHODS}
    table = pd.DataFrame({method: found[method]["estimate"] for method in METHODS})
    for method in METHODS:
        table[f"width_{method}"] = found[method]["upper"] - found[method]["lower"]
    half = table["width_mle"] / 2
    table["shrinkage"] = (table["bayes"] - table["mle"]) / half * ndtri((1 + prob) / 2)

    lower = {method: found[method]["lower"].fillna(table[method] - half) for method in METHODS}
    upper = {method: found[method]["upper"].fillna(table[method] + half) for method in METHODS}
    pairs = list(combinations(METHODS, 2))
    apart = np.column_stack([(lower[i] > upper[j]) | (lower[j] > upper[i]) for i, j in pairs])
    names = np.array([f"{i} and {j}" for i, j in pairs])
    kinds = [", ".join(row) for row in zip(*(found[method]["interval"] for method in METHODS), strict=True)]
    return table.assign(disagree=["; ".join(names[row]) for row in apart], prob=prob, intervals=kinds).reset_index()
