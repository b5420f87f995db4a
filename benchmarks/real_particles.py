"""Coverage, error and width of `bayes` and `mle` on blends of real particles, and on tanks that break the model.

Experiments are sampled in batches without pooling, so each stands alone under the default priors. Only the design with
repeats is pooled. The blends need BAYES_AGGLO_REAL_DATA (see blends.py).
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from blends import COLUMNS as MEASURED
from blends import COUNT, STEPS, blend, listed_pairs
from harness import arguments, quickly_fitted, resumable, sampled_apart
from tanks import tank

import bayes_agglo as ba
from bayes_agglo.support.seeds import stream

LABELS, DRIFT, WRONG_LABELS = 200, 0.1, 0.1
DESIGNS = {
    "plain": "diameter and aspect ratio",
    "all": "with solidity, feed and labels",
    "drift": "sizes drift by 10%",
    "spoilt": "one spoilt step",
    "wrong": "10% wrong labels",
    "repeats": "three repeats, pooled",
    "tanks": "tanks",
}
TANKS = ("population_balance", "growing_agglomerates", "coarse_feed")
COLUMNS = ["method", "parameter", "truth", "estimate", "lower", "upper"]


def blend_experiment(design: str, pair: int, number: int, run: str = "") -> tuple[ba.Experiment, dict[str, float]]:
    """Blend `number` of a pair of classes in one of the `DESIGNS`, and its truth."""
    drawn, rng = blend(listed_pairs()[pair], number, run=run), stream(number, "labels", pair)
    table, options = drawn.particles.drop(columns="is_agglomerate"), {}
    if design in ("all", "wrong"):
        labelled = rng.permutation(STEPS * COUNT) < LABELS
        is_wrong = (rng.random(STEPS * COUNT) < WRONG_LABELS) & (design == "wrong")
        words = (drawn.particles["is_agglomerate"] ^ is_wrong).map({True: "agglomerate", False: "primary"})
        table["population"] = words.where(labelled)
    if design == "all":
        options = {"descriptors": ["solidity"], "feed": drawn.feed}
    is_odd = (pair + number) % 2
    if design == "drift":  # up or down, in turn
        table["diameter"] *= 1 + (-1) ** is_odd * DRIFT * table["time"] / (STEPS - 1)
    if design == "spoilt":  # the first or the last step holds particles like those of the other end
        end, other = (STEPS - 1) * is_odd, blend(listed_pairs()[pair], number, run="spoilt").particles
        table.loc[table["time"] == end, MEASURED] = other.loc[other["time"] == STEPS - 1 - end, MEASURED].to_numpy()
    experiment = ba.read_study(table, **options).experiments[0]
    return replace(experiment, name=f"{pair}{run}", condition=str(pair)), drawn.truth


def blend_rows(design: str, number: int) -> pd.DataFrame:
    """Blend `number` of every pair."""
    runs = ("A", "B", "C") if design == "repeats" else ("",)
    cases = [blend_experiment(design, pair, number, run) for pair in range(len(listed_pairs())) for run in runs]
    fit = quickly_fitted(ba.Study(tuple(experiment for experiment, _ in cases)), number)
    result = sampled_apart(fit, number, "partial" if design == "repeats" else "none")
    truths = [(e.name, int(e.condition), *item) for e, truth in cases for item in truth.items()]
    known = pd.DataFrame(truths, columns=["experiment", "pair", "parameter", "truth"])
    return result.summary().merge(known).assign(design=DESIGNS[design])


def tank_rows(number: int) -> pd.DataFrame:
    """Three tanks of each process."""
    cases = {f"{process} {n}": tank(process, n) for process in TANKS for n in range(3 * number, 3 * number + 3)}
    study = ba.Study(tuple(replace(case.experiment, name=name, condition=name) for name, case in cases.items()))
    rows = sampled_apart(quickly_fitted(study, number), number).fractions()
    truth = np.concatenate([np.tile(case.fractions, 3) for case in cases.values()])
    return rows.assign(parameter="m_t", truth=truth, design=rows["experiment"].str.split().str[0], pair=0)


def simulate_one(design: str, number: int) -> list[dict[str, Any]]:
    rows = (tank_rows(number) if design == "tanks" else blend_rows(design, number)).query("method != 'paper'")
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
    options = arguments(__doc__, "real_particles", 4, first=10)  # lower numbers served to choose the priors
    # The plain design gets all numbers, and each of the others a quarter of them.
    fewer = options.numbers[: -(-options.count // 4)]
    tasks = [(design, n) for design in DESIGNS for n in (options.numbers if design == "plain" else fewer)]
    table = resumable(simulate_one, tasks, options)
    levels = table.query("parameter != 'lambda'")
    print(scores(levels, ["design", "method"]).to_string())
    print("\nBy parameter", scores(table, ["design", "method", "parameter"]).to_string(), sep="\n")
    blends = levels.query("method == 'bayes' and parameter != 'm_t'")
    print("\nOf bayes, by pair", scores(blends, ["design", "pair"]).to_string(), sep="\n")


if __name__ == "__main__":
    main()
