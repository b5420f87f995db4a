"""The stored files of format 2, and every table and public attribute that release 0.2.0 gave for them.

This script must be run with the package of commit 1f785a7 on the path, and never again: it made the files `FILES`
(but for `format_2.nc`, which is older) and their records `released_*.json.gz`. It overwrites nothing.
tests/test_released_format_2.py calls `outputs` with today's package, and compares. All particles are simulated, and
the chains are far too short for a sound analysis.

format_2.nc
    A result with the paper's, the lag and the free curve, a further descriptor, a feed sample, labels, repeats and a
    stated prior.
format_2_study.nc
    A result with two repeats, a run that drifts, one that falls and one without a trend. It has weights, a detection
    limit, a shared feed sample, labels, a further descriptor, a predictor and stated priors.
format_2_own_curve.nc
    A result of one run with a user's own curve, a bootstrap and restarts.
format_2_fit.nc
    A fit with all three curves, drift and a run without a trend, the default families, a window and a reused run.
"""

import gzip
import json
import subprocess
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import bayes_agglo as ba

COMMIT = "1f785a7"
FILES = ("format_2", "format_2_study", "format_2_own_curve", "format_2_fit")
ROWS_KEPT = 150  # of a long table
PROBS = (0.95, 0.8)
TIMES = (-60, 0, 333, 660, 1500)  # before, within and beyond the runs

PAPER = ("a", "b", "lam", "fractions", "mse", "first_steps", "end_steps", "initial_fractions", "chosen", "notes")
PAPER_RECORDS = {
    "history": ("j", "m_first", "m_end", "log_likelihood_first", "log_likelihood_end", "rank_sum"),
    "restarts": ("a", "b", "log_likelihood_first", "log_likelihood_end", "rank_sum"),
}
MLE = (
    *("a", "b", "lam", "fractions", "curve", "scatter", "family_weights", "correction", "gain"),
    *("identified", "informs_curve"),
)
EXPERIMENT = ("name", "condition", "min_diameter", "max_diameter", "settings")
SETTINGS = ("seed", "families", "copulas", "stopping", "window", "bootstrap", "restarts")
SAMPLER = ("seed", "draws", "tune", "chains", "target_accept")
DIAGNOSTICS = ("rhat_max", "ess_bulk_min", "ess_tail_min", "divergences", "bfmi_min")
STATED = ("quantity", "part", "condition", "experiment", "text", "copula")
DRAWS = ("a", "b", "lambda", "theta_pp", "theta_agg", "tau_pp", "tau_agg", "size_agg", "scatter", "m", "curve")


def plain(value):
    """`value` as JSON holds it. A table keeps its length, its columns' means and evenly spaced rows."""
    if isinstance(value, pd.DataFrame):
        kept = np.unique(np.linspace(0, len(value) - 1, min(len(value), ROWS_KEPT)).astype(int))
        record = {"rows": len(value), "columns": value.iloc[kept].to_dict("list")}
        if len(value) > ROWS_KEPT:  # so that a change in a row that is left out shows too
            record["means"] = value.select_dtypes("number").replace([-np.inf, np.inf], np.nan).mean().to_dict()
        return plain(record)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def _named(item, names):
    return {name: getattr(item, name) for name in names}


def _warnings(owner):
    return [_named(warning, ("code", "experiment", "message")) for warning in owner.warnings]


def _component(component):
    marginal = ("family", "shapes", "loc", "scale", "lower", "upper")
    return {
        "diameter": _named(component.diameter, marginal),
        "aspect_ratio": _named(component.aspect_ratio, marginal),
        "copula": _named(component.copula, ("family", "theta", "rotation", "tau")),
        "pdf": component.pdf([6.0, 10.0, 20.0], [0.8, 0.7, 0.6]),
    }


def _method(found, names):
    return _named(found, names) | {"pp": _component(found.pp), "agg": _component(found.agg)}


def _paper(paper):
    records = {name: [_named(item, keys) for item in getattr(paper, name)] for name, keys in PAPER_RECORDS.items()}
    rankings = {
        part: [_named(candidate, ("family", "log_likelihood", "note")) for candidate in ranking]
        for part, ranking in paper.rankings.items()
    }
    return _method(paper, PAPER) | records | {"rankings": rankings}


def _experiment(experiment):
    def particles(sample):
        columns = _named(sample, ("diameter", "aspect_ratio", "weight")) | dict(sample.descriptors)
        return pd.DataFrame({name: values for name, values in columns.items() if values is not None})

    feed = None if experiment.feed is None else particles(experiment.feed)
    labels = None if experiment.population is None else [np.sum(experiment.population == label) for label in (0, 1)]
    return _named(experiment, EXPERIMENT) | {
        "descriptors": list(experiment.descriptors),
        "feed": feed,
        "labels": labels,
    }


def _idata(result):
    """Each group's variables, with their dimensions."""
    idata = result.idata
    groups = idata.groups() if callable(idata.groups) else idata.children  # under ArviZ 0.23, and under ArviZ 1
    return {group: {name: values.dims for name, values in idata[group].data_vars.items()} for group in groups}


def _draws(result, name):
    draws = result.draws(name)
    return {"shape": draws.shape, "first": draws[0], "mean": draws.mean(axis=0), "sd": draws.std(axis=0)}


def _fit_outputs(fit):
    study = fit.study
    found = {
        "study": lambda: _named(study, ("notes", "simulated", "length_unit", "time_unit")),
        "study.warnings": partial(_warnings, study),
        "study.experiments": lambda: [_experiment(experiment) for experiment in study],
        "study.overview": study.overview,
        "study.to_frame": study.to_frame,
        "fit.settings": lambda: _named(fit.settings, SETTINGS),
        "fit.reused": lambda: fit.reused,
        "fit.warnings": partial(_warnings, fit),
        "fit.paper": lambda: {e.name: _paper(fit[e.name].paper) for e in study},
        "fit.mle": lambda: {e.name: _method(fit[e.name].mle, MLE) for e in study},
    }
    for name in ("summary", "fractions", "progress"):
        found |= {f"fit.{name} {prob}": partial(getattr(fit, name), prob) for prob in PROBS}
    return found | {f"validation {method}": partial(ba.validation, fit, method) for method in ("paper", "mle")}


def _result_outputs(result):
    priors = result.priors
    found = {"predict": partial(result.predict, TIMES), "predict hdi": partial(result.predict, TIMES, 0.8, "hdi")}
    for name in ("summary", "fractions", "progress", "spreads", "consistency", "component_consistency"):
        found |= {name: getattr(result, name), f"{name} hdi": partial(getattr(result, name), 0.8, "hdi")}
    for name in ("compare", "posterior_predictive", "prior_predictive", "sensitivity"):
        found[name] = getattr(result, name)
    return found | {
        "warnings": partial(_warnings, result),
        "diagnostics": lambda: _named(result.diagnostics, DIAGNOSTICS),
        "sampler": lambda: _named(result.sampler, SAMPLER),
        "priors": priors.to_frame,
        "priors.stated": lambda: {"scatter": priors.scatter, "stated": [_named(s, STATED) for s in priors.stated]},
        "curves": lambda: result.curves,
        "versions": lambda: result.versions,
        "extended": lambda: result.extended,
        "idata": partial(_idata, result),
        "draws": lambda: {name: _draws(result, name) for name in DRAWS},
    }


def _process_outputs(result):
    names = (
        *("contrasts", "forecast", "new_repeat", "volume_fractions", "size_quantiles", "agglomerate_sizes"),
        *("particle_probabilities", "effects"),
    )
    found = {f"process.{name}": partial(getattr(ba.process, name), result) for name in names}
    found["process.effects unbounded"] = partial(ba.process.effects, result, unbounded=True)
    found["process.rank_settings"] = partial(ba.process.rank_settings, result, {"b": (0.6, None)})
    for condition in dict.fromkeys(experiment.condition for experiment in result.fit.study):
        plan = partial(ba.process.plan, result, condition)
        found[f"process.plan {condition} particles"] = partial(plan, particles=4)
        found[f"process.plan {condition} cures"] = partial(plan, repeats=4, labels=300, feed=2000)
    return found


def outputs(loaded):
    """By name, a function for each thing that a loaded result or fit gives."""
    if not hasattr(loaded, "idata"):
        return _fit_outputs(loaded)
    return _fit_outputs(loaded.fit) | _result_outputs(loaded) | _process_outputs(loaded)


def _record(loaded):
    record = {}
    for name, output in outputs(loaded).items():
        try:
            record[name] = plain(output())
        except ba.InputError as error:  # such as effects, in a model without predictors
            print(f"No table {name}: {error}")
    return json.loads(json.dumps(record), parse_float=lambda digits: float(f"{float(digits):.10g}"))


def _particles(is_agglomerate, rng, gap=1.0, solidity=False):
    """Rounded, so that the files are small."""
    noise = rng.normal(size=(3, is_agglomerate.size))
    further = {"solidity": expit(3 - 1.5 * is_agglomerate + 0.5 * noise[2]).round(3)}
    return {
        "diameter": np.exp(2 + gap * is_agglomerate + 0.25 * noise[0]).round(1),
        "aspect_ratio": expit(1.2 - 0.8 * is_agglomerate + 0.45 * noise[1] - 0.15 * noise[0]).round(3),
        "descriptors": further if solidity else {},
    }


def _run(name, condition, fractions, count, *, seed, growth=0.0, solidity=False, labels=0, **others):
    """`count` particles at each step. The agglomerates' log diameter gains `growth` over the run."""
    rng, step = np.random.default_rng(seed), np.repeat(np.arange(len(fractions)), count)
    elapsed = step / step.max()
    is_agglomerate = rng.random(step.size) < fractions[step]
    population = np.where(rng.permutation(step.size) < labels, is_agglomerate, np.nan)
    particles = _particles(is_agglomerate, rng, 1 - growth / 3 + growth * elapsed, solidity)
    return ba.Experiment(name, condition, (660 * elapsed).round(), **particles, population=population, **others)


def _first_order(steps, a=0.08, b=0.7, lam=0.15):
    return ba.distributions.agglomerate_fraction(np.linspace(0, 1, steps), a, b, lam)


def _weighted(experiment):
    return replace(experiment, weight=1 + experiment.diameter / 100, min_diameter=1.0, max_diameter=500.0)


def _feed(solidity):
    from bayes_agglo.experiment import Feed

    return Feed(**_particles(np.zeros(300, bool), np.random.default_rng(0), solidity=solidity))


def _fit(experiments, **options):
    study = ba.Study(tuple(experiments), "µm", "s", simulated=True)
    return ba.fit(study, **{"families": ["lognorm", "johnsonsb"], "jobs": 1, "progress": False} | options)


def _sample(fit, priors=None, **options):
    return ba.HierarchicalModel(fit, priors, **options).sample(draws=40, tune=150, chains=2, jobs=1, progress=False)


def _make_study():
    both = {"solidity": True, "feed": _feed(solidity=True), "settings": {"power": 0.1}}
    experiments = [
        _run("cured", "A", _first_order(8), 150, seed=1, labels=120, **both),
        _weighted(_run("weighted", "A", _first_order(7, b=0.66), 150, seed=2, **both)),
        _run("drifts", "B", _first_order(8), 300, seed=3, growth=0.9, settings={"power": 0.2}),
        _run("falls", "C", _first_order(8, 0.75, 0.1, 0.3), 250, seed=4, settings={"power": 0.4}),
        _run("flat", "D", np.full(5, 0.3), 120, seed=5, settings={"power": 0.3}),
    ]
    priors = {"a": {"conditions": {"A": stats.beta(2, 20)}}, "b": {"repeat_spread": stats.halfnorm(scale=0.3)}}
    return _sample(_fit(experiments), priors, predictors=["power"])


def _make_own_curve():
    class Power(ba.Curve):
        name = "power"
        parameters = {"log_power": (0.0, 1.0)}  # noqa: RUF012
        is_monotone = True
        description = "a power of time"

        def value(self, x, xp, a, b, log_power):
            return a + (b - a) * xp.maximum(x, 1e-12) ** xp.exp(log_power)

    experiment = _run("alone", "A", 0.08 + 0.6 * np.linspace(0, 1, 8) ** 0.6, 150, seed=6)
    return _sample(_fit([experiment], copulas=["clayton", "frank"], bootstrap=20, restarts=2), curve=Power())


def _make_fit():
    x = np.linspace(0, 1, 14)
    experiments = [
        _weighted(_run("rises", "A", _first_order(8), 150, seed=7, labels=100, feed=_feed(solidity=False))),
        _run("lags", "A", 0.08 + 0.65 * expit(16 * (x - 0.45)), 200, seed=8),
        _run("peaks", "B", 0.08 + 0.25 * x + 0.5 * np.sin(np.pi * x) ** 2, 200, seed=9),
        _run("drifts", "C", _first_order(8), 300, seed=10, growth=0.9, solidity=True),
        _run("flat", "D", np.full(5, 0.3), 120, seed=11),
    ]
    options = {"families": None, "window": (60, 600)}
    return _fit(experiments, previous=_fit(experiments[:1], **options), **options)


def _main():
    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=Path(ba.__file__).parent, text=True)
    changes = subprocess.check_output(["git", "status", "--porcelain", "."], cwd=Path(ba.__file__).parent, text=True)
    if not head.startswith(COMMIT) or changes:
        raise SystemExit(f"{ba.__file__} is not the package of commit {COMMIT}.")
    makers = {"format_2_study": _make_study, "format_2_own_curve": _make_own_curve, "format_2_fit": _make_fit}
    for stem in FILES:
        path = Path(__file__).with_name(f"{stem}.nc")
        if not path.exists():
            with patch("bayes_agglo.bayes.arviz_groups._PRIOR_DRAWS", 200):  # all that prior_predictive uses, of 1,000
                makers[stem]().save(path)
        if not (pinned := path.with_name(f"released_{stem}.json.gz")).exists():
            pinned.write_bytes(gzip.compress(json.dumps(_record(ba.load(path))).encode(), mtime=0))


if __name__ == "__main__":
    _main()
