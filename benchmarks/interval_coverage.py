"""How often the 95% intervals hold the truth, and each method's error, on simulated experiments.

Experiments are fitted with the default settings, and sampled ten at a time without pooling, so each stands alone under
the default priors. With --bootstrap, `paper` gets intervals too. A full bootstrap for each experiment would take days,
so each gets two replicates, and the replicates of a design stand in for each other (the warp-speed method of
Giacomini, Politis and White, 2013). They need --count 30 to reach 95%.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from designs import SCENARIOS, Case
from harness import arguments, resumable, sampled_apart
from scipy.special import expit, logit

import bayes_agglo as ba
from bayes_agglo.estimation.bootstrap import basic_intervals, replicate_error
from bayes_agglo.estimation.fit_settings import Particles
from bayes_agglo.support.seeds import stream

PARAMETERS = ["a", "b", "lambda", "m_t", "tau_pp", "tau_agg"]
BATCH = 10
REPLICATES = ["first replicate", "second replicate"]


def size_rows(result: ba.Result, name: str, case: Case) -> pd.DataFrame:
    """The steps' fractions by volume and their diameters' quantiles, beside the truth."""
    volume = ba.process.volume_fractions(result, name).query("basis == 'volume'").assign(quantile="m")
    table = pd.concat([volume, ba.process.size_quantiles(result, name)], ignore_index=True)
    table["parameter"] = table["quantile"] + " by " + table["basis"]
    truth = np.concatenate([case.sizes[parameter] for parameter in table["parameter"].unique()])
    return table.assign(method="bayes", truth=truth)


def _on_unit_window(case: Case, name: str) -> ba.Experiment:
    e = case.experiment
    return replace(e, name=name, condition=name, time=(e.time - e.times[0]) / np.ptp(e.times))


def simulate_batch(scenario: str, batch: int, bootstrap: bool = False, size: int = BATCH) -> list[dict[str, Any]]:
    """A row for each experiment, each method and each parameter or step."""
    cases = {str(number): SCENARIOS[scenario](number) for number in range(batch * size, (batch + 1) * size)}
    study = ba.Study(tuple(_on_unit_window(case, name) for name, case in cases.items()), simulated=True)
    fit = ba.fit(study, batch, jobs=1, progress=False)
    result = sampled_apart(fit, batch)
    summaries = result.summary().query(f"parameter in {PARAMETERS}").groupby("experiment")
    steps, rows = result.fractions().assign(parameter="m_t").groupby("experiment"), []
    for name, case in cases.items():
        table = pd.concat([summary := summaries.get_group(name), steps.get_group(name)])
        table["truth"] = [*summary["parameter"].map(case.truth), *np.tile(case.fractions, 3)]
        if case.sizes:
            table = pd.concat([table, size_rows(result, name, case)])
        table["entry"] = table.groupby("method").cumcount()
        particles, rng = Particles.of(study[name], fit.settings), stream(int(name), "bootstrap")
        for column in REPLICATES:
            errors = replicate_error(particles, fit[name].mle, fit.settings, rng) if bootstrap else np.nan
            table.loc[table["method"] == "paper", column] = errors
        codes = " ".join({w.code for w in fit.warnings if w.experiment == name}) or "(none)"
        labels = {"scenario": scenario, "design": case.design, "number": int(name), "warnings": codes}
        columns = ["parameter", "entry", "method", "truth", "estimate", "lower", "upper", *REPLICATES]
        rows += table[columns].assign(**labels).to_dict("records")
    return rows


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
    # Calibrate on lower numbers only, so that these stay a test.
    options = arguments(__doc__, "coverage", 6, first=15, flags={"--bootstrap": "give intervals for paper too"})
    tasks = [(scenario, batch, options.bootstrap) for batch in options.numbers for scenario in SCENARIOS]
    table = resumable(simulate_batch, tasks, options)
    with_intervals = with_bootstrap(table) if options.bootstrap else table[table["method"] != "paper"]
    bayes = table[table["method"] == "bayes"]
    warned = bayes.groupby(["scenario", "number"])["warnings"].first().str.get_dummies(" ").groupby("scenario").mean()
    print(
        f"Coverage in % of {BATCH * options.count} simulated experiments",
        coverage(with_intervals, ["scenario", "method"])[PARAMETERS].to_string(),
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
