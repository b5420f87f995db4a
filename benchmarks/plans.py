"""Plans carried out: the widths that `process.plan` promises, beside those of a new study made to the plan.

Each pilot is one condition of two runs: simulated from one of the paper's experiments, or a blend of real populations
(see blends.py). Each plan is then carried out with new particles, from the same truth. Sampling has two short chains.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from blends import blend, listed_pairs
from harness import arguments, resumable

import bayes_agglo as ba
from bayes_agglo.simulation import published_truths
from bayes_agglo.support.seeds import stream

PLANS: dict[str, dict[str, int]] = {
    "4 × particles": {"particles": 4},
    "3 repeats": {"repeats": 3},
    "feed of 2,000": {"feed": 2000},
    "200 labels": {"labels": 200},
}
POPULATIONS = ("published", "real")
MEASURED = ["diameter", "aspect_ratio"]


def _published(number: int, run: str, particles: int, feed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    truth, rng = list(published_truths(0.25 * particles, 20).values())[number % 5], stream(number, "plans", run)
    is_agglomerate = rng.random(truth.counts.sum()) < np.repeat(truth.fractions(), truth.counts)
    pp, agg = (np.array(population.sample(is_agglomerate.size, rng)) for population in (truth.pp, truth.agg))
    table = pd.DataFrame(np.where(is_agglomerate, agg, pp).T, columns=MEASURED)
    table = table.assign(time=np.repeat(truth.times, truth.counts), is_agglomerate=is_agglomerate)
    return table, pd.DataFrame(np.transpose(truth.pp.sample(feed, rng)), columns=MEASURED)


def _real(number: int, run: str, particles: int, feed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    drawn = blend(listed_pairs()[2 * number % 9], number, feed, size=particles, run=run)
    return drawn.particles, drawn.feed[MEASURED]


def _result(population: str, number: int, particles: int = 1, repeats: int = 2, feed: int = 0, labels: int = 0) -> Any:
    runs, draw = [], _published if population == "published" else _real
    for repeat in range(repeats):
        table, sample = draw(number, f"{repeat} {particles} {repeats} {feed} {labels}", particles, feed or 1)
        words = table.pop("is_agglomerate").map({True: "agglomerate", False: "primary"})
        table["population"] = words.where(stream(number, "labels", repeat).permutation(len(table)) < labels)
        run = ba.read_study(table, feed=sample if feed else None).experiments[0]
        runs.append(replace(run, name=str(repeat), condition="planned", feed=runs[0].feed if runs else run.feed))
    fit = ba.fit(ba.Study(tuple(runs), simulated=True), number, jobs=1, progress=False)
    return ba.HierarchicalModel(fit).sample(seed=number, chains=2, draws=500, tune=300, jobs=1, progress=False)


def simulate_one(population: str, number: int) -> list[dict[str, Any]]:
    """A row for each plan and parameter."""
    pilot, rows = _result(population, number), []
    for name, design in PLANS.items():
        result = _result(population, number, **design)
        summary = result.summary().query("method == 'bayes'")
        verdicts = result.consistency().dropna(subset="estimate")
        real = {
            "real": summary.eval("upper - lower").groupby(summary["parameter"]).median(),
            "decided": (verdicts["verdict"] != "undecided").groupby(verdicts["parameter"]).mean(),
            "real_condition": ba.process.plan(result, "planned").set_index("parameter")["condition_width"],
            "today": ba.process.plan(pilot, "planned").set_index("parameter")["width"],
        }
        table = ba.process.plan(pilot, "planned", **design).set_index("parameter").assign(**real).reset_index()
        rows += table.assign(population=population, plan=name, number=number).to_dict("records")
    return rows


if __name__ == "__main__":
    options = arguments(__doc__, "plans", 4)
    table = resumable(simulate_one, [(kind, n) for n in options.numbers for kind in POPULATIONS], options)
    misses = pd.DataFrame(
        {
            "width": table["width"] / table["real"] - 1,
            "condition_width": table["condition_width"] / table["real_condition"] - 1,
            "today's width, unchanged": table["today"] / table["real"] - 1,
        }
    ).abs()
    print("Median of |promised / real − 1|")
    for by in (["population"], ["population", "plan"], ["population", "parameter"]):
        print(misses.groupby([table[name] for name in by], sort=False).median().round(2).to_string(), end="\n\n")
    print("Mean promised chance of a verdict, and share of verdicts reached")
    print(table.groupby(["population", "plan"], sort=False)[["p_decided", "decided"]].mean().round(2).to_string())
