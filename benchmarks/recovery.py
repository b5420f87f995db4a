"""The paper's five experiments, simulated at full size: errors, posterior widths, diagnostics and verdicts."""

from dataclasses import asdict
from typing import Any

from harness import arguments, resumable

import bayes_agglo as ba
from bayes_agglo.simulation import published_truths, simulate

# Standard errors with the right families and every parameter free, at these particle counts.
LIMITS = {
    "a": {"DV1": 0.0040, "DV2": 0.0045, "UDV1": 0.0062, "UDV2": 0.0081, "IB3": 0.0018},
    "b": {"DV1": 0.0057, "DV2": 0.0054, "UDV1": 0.0068, "UDV2": 0.0100, "IB3": 0.0041},
}


def simulate_one(number: int) -> list[dict[str, Any]]:
    seed, truths = number + 1, published_truths()
    fit = ba.fit(simulate(truths.values(), seed), seed, jobs=1, progress=False)
    result = ba.HierarchicalModel(fit).sample(seed=seed, jobs=1, progress=False)
    table = result.summary().query("parameter in ('a', 'b')")
    sd = result.groups["posterior"][["a", "b"]].std(("chain", "draw"))
    verdicts = result.consistency().set_index(["condition", "parameter"])["verdict"]
    study = asdict(result.diagnostics) | {
        " ".join(key): verdicts[key] for key in (("DV", "a"), ("DV", "b"), ("UDV", "lambda"))
    }
    return [
        {"seed": seed, "method": row.method, "parameter": row.parameter}
        | {"error": abs(row.estimate - truths[row.experiment].parameters[row.parameter])}
        | {
            "sd_over_limit": sd[row.parameter].sel(experiment=row.experiment).item()
            / LIMITS[row.parameter][row.experiment]
        }
        | study
        for row in table.itertuples()
    ]


if __name__ == "__main__":
    options = arguments(__doc__, "recovery", 3)
    table = resumable(simulate_one, [(number,) for number in options.numbers], options)
    print(table.groupby(["method", "parameter"])["error"].agg(["median", "max"]).round(4).to_string())
    print(table.groupby("parameter")["sd_over_limit"].agg(["min", "median", "max"]).round(2).to_string())
    print(table.groupby("seed").first().iloc[:, 4:].round(3).to_string())
