"""Coverage, error and width of `bayes` and `mle` on blends of real particles, and on tanks that break the model.

Each experiment is fitted alone with the default settings and priors, and sampled with two chains. The blends need
BAYES_AGGLO_REAL_DATA (see blends.py), and the comparison with other uses of labels needs the extra `benchmarks`.
"""

from typing import Any

import numpy as np
import pandas as pd
from blends import COUNT, STEPS, Blend, blend, listed_pairs
from harness import arguments, resumable
from tanks import tank

import bayes_agglo as ba
from bayes_agglo.distributions import agglomerate_fraction
from bayes_agglo.support.seeds import stream

LABELS = 200
CURES = {
    "diameter and aspect ratio": (),
    "with solidity": ("solidity",),
    "with solidity, feed and labels": ("solidity", "feed", "labels"),
    "with labels": ("labels",),
}
TANKS = ("population_balance", "growing_agglomerates", "coarse_feed")
COLUMNS = ["method", "parameter", "truth", "estimate", "lower", "upper"]


def _result(study: ba.Study, seed: int) -> ba.Result:
    fit = ba.fit(study, seed, jobs=1, progress=False)
    return ba.HierarchicalModel(fit).sample(seed=seed, chains=2, draws=600, jobs=1, progress=False)


def _other_uses_of_labels(drawn: Blend, labelled: np.ndarray) -> pd.DataFrame:
    """a and b by regressing the labels on the progress: alone, and by prediction-powered inference.

    Both are given the true λ. The predictions are those of a quadratic logistic classifier in time and the log
    descriptors, out of fold for the labelled particles.
    """
    from ppi_py import classical_ols_ci, ppi_ols_ci
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures, StandardScaler

    table = drawn.particles
    progress = agglomerate_fraction(table["time"] / (STEPS - 1), 0, 1, drawn.truth["lambda"])
    design, y = np.column_stack([1 - progress, progress]), table["is_agglomerate"].to_numpy(float)[labelled]
    features = np.column_stack([progress, np.log(table[["diameter", "aspect_ratio"]])])
    classifier = make_pipeline(StandardScaler(), PolynomialFeatures(2), LogisticRegression(max_iter=1000))
    out_of_fold = cross_val_predict(classifier, features[labelled], y, cv=10, method="predict_proba")[:, 1]
    predicted = classifier.fit(features[labelled], y).predict_proba(features[~labelled])[:, 1]
    bounds = {
        "labels alone": classical_ols_ci(design[labelled], y, alpha=0.05),
        "prediction-powered": ppi_ols_ci(design[labelled], y, out_of_fold, design[~labelled], predicted, alpha=0.05),
    }
    return pd.DataFrame(
        [
            (method, name, drawn.truth[name], *np.clip([(lower + upper) / 2, lower, upper], 0, 1))
            for method, found in bounds.items()
            for name, lower, upper in zip("ab", *found, strict=True)
        ],
        columns=COLUMNS,
    )


def one_blend(design: str, pair: int, number: int) -> pd.DataFrame:
    drawn, cures = blend(listed_pairs()[pair], number), CURES[design]
    labelled = stream(number, "labels", pair).permutation(STEPS * COUNT) < LABELS
    table = drawn.particles.drop(columns="is_agglomerate")
    if "labels" in cures:
        words = drawn.particles["is_agglomerate"].map({True: "agglomerate", False: "primary"})
        table["population"] = words.where(labelled)
    options = {"descriptors": ["solidity"] * ("solidity" in cures), "feed": drawn.feed if "feed" in cures else None}
    rows = _result(ba.read_study(table, **options), number).summary().query("parameter in ('a', 'b', 'lambda')")
    rows = rows.assign(truth=rows["parameter"].map(drawn.truth))
    return pd.concat([rows, _other_uses_of_labels(drawn, labelled)]) if cures == ("labels",) else rows


def one_tank(process: str, number: int) -> pd.DataFrame:
    case = tank(process, number)
    rows = _result(ba.Study((case.experiment,), simulated=True), number).fractions()
    return rows.assign(parameter="m_t", truth=np.tile(case.fractions, 3))


def simulate_one(design: str, pair: int, number: int) -> list[dict[str, Any]]:
    rows = one_tank(design, number) if design in TANKS else one_blend(design, pair, number)
    return rows.query("method != 'paper'")[COLUMNS].assign(design=design, pair=pair, number=number).to_dict("records")


def scores(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """An interval that is missing counts as one that fails."""
    groups = table.assign(
        held=100.0 * table["truth"].between(table["lower"], table["upper"]),
        square=(table["estimate"] - table["truth"]) ** 2,
        width=table["upper"] - table["lower"],
    ).groupby(by, sort=False)
    columns = {
        "intervals": groups.size(),
        "hold in %": groups["held"].mean().round(1),
        "RMSE": np.sqrt(groups["square"].mean()).round(3),
        "median width": groups["width"].median().round(3),
        "wider than 0.4 in %": groups["width"].agg(lambda width: 100 * (width > 0.4).mean()).round(1),
    }
    return pd.DataFrame(columns)


def main() -> None:
    options = arguments(__doc__, "real_particles", 10)
    tasks = []
    for number in options.numbers:
        # The comparison of labels runs on every second blend.
        designs = [design for design in CURES if design != "with labels" or number % 2 == 0]
        tasks += [(design, pair, number) for design in designs for pair in range(len(listed_pairs()))]
        tasks += [(process, 0, 2 * number + repeat) for process in TANKS for repeat in range(2)]
    table = resumable(simulate_one, tasks, options)
    levels = table.query("parameter != 'lambda'")
    print(scores(levels, ["design", "method"]).to_string())
    print("\nBy parameter", scores(table, ["design", "method", "parameter"]).to_string(), sep="\n")
    blends = levels.query("method == 'bayes' and parameter != 'm_t'")
    print("\nOf bayes, by pair", scores(blends, ["design", "pair"]).to_string(), sep="\n")


if __name__ == "__main__":
    main()
