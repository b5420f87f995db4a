"""How often the 95% intervals hold the truth, and each method's error, on simulated experiments.

Each experiment is fitted alone with the default settings and priors, and sampled with two chains. A full bootstrap
of the paper's procedure for each would take days, so each gets two replicates, and the replicates of a design stand in
for each other (the warp-speed method of Giacomini, Politis and White, 2013).
"""

from typing import Any

import numpy as np
import pandas as pd
from designs import SCENARIOS, Case
from harness import arguments, resumable
from scipy.special import expit, logit

import bayes_agglo as ba
from bayes_agglo.estimation.paper.bootstrap import basic_intervals, replicate_error
from bayes_agglo.estimation.settings import Particles
from bayes_agglo.support.seeds import stream

PARAMETERS = ["a", "b", "lambda", "m_t", "tau_pp", "tau_agg"]
REPLICATES = ["first replicate", "second replicate"]


def size_rows(result: ba.Result, case: Case) -> pd.DataFrame:
    """The steps' fractions by volume and their diameters' quantiles, beside the truth."""
    volume = ba.process.volume_fractions(result).query("basis == 'volume'").assign(quantile="m")
    table = pd.concat([volume, ba.process.size_quantiles(result)], ignore_index=True)
    table["parameter"] = table["quantile"] + " by " + table["basis"]
    truth = np.concatenate([case.sizes[name] for name in table["parameter"].unique()])
    return table.assign(method="bayes", truth=truth)


def simulate_one(scenario: str, number: int) -> list[dict[str, Any]]:
    """A row for each method and each parameter or step."""
    case = SCENARIOS[scenario](number)
    fit = ba.fit(ba.Study((case.experiment,), simulated=True), number, jobs=1, progress=False)
    result = ba.HierarchicalModel(fit).sample(seed=number, chains=2, draws=1000, jobs=1, progress=False)
    summary = result.summary().query(f"parameter in {PARAMETERS}")
    table = pd.concat([summary, result.fractions().assign(parameter="m_t")])
    table["truth"] = [*summary["parameter"].map(case.truth), *np.tile(case.fractions, 3)]
    if case.sizes:
        table = pd.concat([table, size_rows(result, case)])
    table["entry"] = table.groupby("method").cumcount()
    particles, rng = Particles.of(case.experiment, fit.settings), stream(number, "bootstrap")
    for name in REPLICATES:
        errors = replicate_error(particles, fit.experiments[0].mle, fit.settings, rng)
        table.loc[table["method"] == "paper", name] = errors
    labels = {"scenario": scenario, "design": case.design, "number": number}
    columns = ["parameter", "entry", "method", "truth", "estimate", "lower", "upper", *REPLICATES]
    return (
        table[columns]
        .assign(**labels, warnings=" ".join({w.code for w in result.warnings}) or "(none)")
        .to_dict("records")
    )


def with_bootstrap(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    for _, rows in table[table["method"] == "paper"].groupby(["scenario", "design", "entry"]):
        to, back = (logit, expit) if rows["parameter"].iloc[0] == "lambda" else (np.asarray, np.asarray)
        bounds = basic_intervals(to(rows["estimate"].to_numpy()), rows[REPLICATES].to_numpy().ravel(), 0.95)
        table.loc[rows.index, ["lower", "upper"]] = back(bounds).T
    return table


def coverage(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """In percent, with the Monte Carlo standard error. An experiment's steps count as one observation."""
    held = table["truth"].between(table["lower"], table["upper"]) * 100.0
    by_experiment = held.groupby([table[name] for name in (*by, "parameter", "number")]).mean()
    groups = by_experiment.groupby([*by, "parameter"])
    return (groups.mean().map("{:.1f}".format) + groups.sem().map(" ± {:.1f}".format)).unstack()


def rmse(table: pd.DataFrame) -> pd.DataFrame:
    squares = (table["estimate"] - table["truth"]) ** 2
    means = squares.groupby([table[name] for name in ("scenario", "method", "parameter")]).mean()
    return np.sqrt(means).unstack()[PARAMETERS]


def main() -> None:
    options = arguments(__doc__, "coverage", 300, first=150)  # lower numbers are for trying out changes
    table = with_bootstrap(resumable(simulate_one, [(s, n) for n in options.numbers for s in SCENARIOS], options))
    bayes = table[table["method"] == "bayes"]
    warned = bayes.groupby(["scenario", "number"])["warnings"].first().str.get_dummies(" ").groupby("scenario").mean()
    print(
        f"Coverage in % of {options.count} simulated experiments",
        coverage(table, ["scenario", "method"])[PARAMETERS].to_string(),
        sep="\n",
    )
    print("\nOf bayes, by design", coverage(bayes, ["scenario", "design"])[PARAMETERS].to_string(), sep="\n")
    sizes = bayes[~bayes["parameter"].isin(PARAMETERS)]
    print("\nOf volumes and diameters", coverage(sizes, ["method"]).T.to_string(), sep="\n")
    print("\nThe same by design", coverage(sizes, ["design"]).to_string(), sep="\n")
    print("\nRoot mean squared error", rmse(table).round(4).to_string(), sep="\n")
    print("\nShare of experiments with each warning", warned.round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()
