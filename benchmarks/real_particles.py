"""Coverage, error and width of `bayes` and `mle` on blends of real particles, and on tanks that break the model.

Experiments are fitted with the default settings, and sampled in batches without pooling, so each stands alone under
the default priors. The blends need BAYES_AGGLO_REAL_DATA (see blends.py),
and the comparison with other uses of labels needs the extra `benchmarks`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from blends import COUNT, STEPS, Blend, blend, listed_pairs
from harness import arguments, resumable, sampled_apart
from tanks import tank

import bayes_agglo as ba
from bayes_agglo.distributions import agglomerate_fraction
from bayes_agglo.estimation.fit_settings import Particles
from bayes_agglo.estimation.joint.estimator import fit_joint
from bayes_agglo.estimation.study_fit import ExperimentFit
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


def _other_uses_of_labels(drawn: Blend, labelled: np.ndarray) -> pd.DataFrame:
    """a and b by regressing the labels on the progress: alone, and by prediction-powered inference.

    Both are given the true λ. The predictions are those of a quadratic logistic classifier in time and the log
    descriptors, out of fold for the labelled particles.
    """
    from ppi_py import classical_ols_ci, ppi_ols_ci
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import KFold, cross_val_predict
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures, StandardScaler

    table = drawn.particles
    progress = agglomerate_fraction(table["time"] / (STEPS - 1), 0, 1, drawn.truth["lambda"])
    design, y = np.column_stack([1 - progress, progress]), table["is_agglomerate"].to_numpy(float)[labelled]
    features = np.column_stack([progress, np.log(table[["diameter", "aspect_ratio"]])])
    classifier = make_pipeline(StandardScaler(), PolynomialFeatures(2), LogisticRegression(max_iter=1000))
    folds = KFold(10, shuffle=True, random_state=0)  # the rows are in the order of time
    out_of_fold = cross_val_predict(classifier, features[labelled], y, cv=folds, method="predict_proba")[:, 1]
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


def _experiment(drawn: Blend, labelled: np.ndarray, design: str, name: str) -> ba.Experiment:
    cures, table = CURES[design], drawn.particles.drop(columns="is_agglomerate")
    if "labels" in cures:
        words = drawn.particles["is_agglomerate"].map({True: "agglomerate", False: "primary"})
        table["population"] = words.where(labelled)
    options = {"descriptors": ["solidity"] * ("solidity" in cures), "feed": drawn.feed if "feed" in cures else None}
    return replace(ba.read_study(table, **options).experiments[0], name=name, condition=name)


def blend_rows(number: int) -> pd.DataFrame:
    """Blend `number` of every pair, in every design."""
    designs = list(CURES)
    fits, truths, others = [], [], []
    for pair, classes in enumerate(listed_pairs()):
        drawn, labelled = blend(classes, number), stream(number, "labels", pair).permutation(STEPS * COUNT) < LABELS
        experiments = {design: _experiment(drawn, labelled, design, f"{pair} {design}") for design in designs}
        plain = ba.fit(ba.Study((experiments[designs[0]],)), number, jobs=1, progress=False)
        # The paper's procedure uses none of the cures, so one run of it serves all designs.
        fits.append(first := plain.experiments[0])
        for e in list(experiments.values())[1:]:
            joint = fit_joint(Particles.of(e, plain.settings), plain.settings)
            fits.append(ExperimentFit(e, first.paper, joint.compared_with(first.paper)))
        truths += [(e.name, design, pair, *item) for design, e in experiments.items() for item in drawn.truth.items()]
        others.append(_other_uses_of_labels(drawn, labelled).assign(design="with labels", pair=pair))
    together = ba.Fit(ba.Study(tuple(fit.experiment for fit in fits)), plain.settings, tuple(fits))
    known = pd.DataFrame(truths, columns=["experiment", "design", "pair", "parameter", "truth"])
    return pd.concat([sampled_apart(together, number).summary().merge(known), *others])


def tank_rows(number: int) -> pd.DataFrame:
    """Four tanks of each process."""
    cases = {f"{process} {n}": tank(process, n) for process in TANKS for n in range(4 * number, 4 * number + 4)}
    study = ba.Study(tuple(replace(case.experiment, name=name, condition=name) for name, case in cases.items()))
    rows = sampled_apart(ba.fit(study, number, jobs=1, progress=False), number).fractions()
    truth = np.concatenate([np.tile(case.fractions, 3) for case in cases.values()])
    return rows.assign(parameter="m_t", truth=truth, design=rows["experiment"].str.split().str[0], pair=0)


def simulate_one(kind: str, number: int) -> list[dict[str, Any]]:
    rows = (blend_rows if kind == "blends" else tank_rows)(number).query("method != 'paper'")
    return rows[["design", "pair", *COLUMNS]].assign(number=number).to_dict("records")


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
    options = arguments(__doc__, "real_particles", 10, first=10)  # lower numbers calibrate the allowances
    tasks = [("tanks", n) for n in options.numbers[: options.count // 5]] + [("blends", n) for n in options.numbers]
    table = resumable(simulate_one, tasks, options)
    levels = table.query("parameter != 'lambda'")
    print(scores(levels, ["design", "method"]).to_string())
    print("\nBy parameter", scores(table, ["design", "method", "parameter"]).to_string(), sep="\n")
    blends = levels.query("method == 'bayes' and parameter != 'm_t'")
    print("\nOf bayes, by pair", scores(blends, ["design", "pair"]).to_string(), sep="\n")


if __name__ == "__main__":
    main()
