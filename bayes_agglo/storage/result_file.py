"""The result file: a fit's groups and a posterior's groups, side by side."""

from __future__ import annotations

from collections.abc import Callable

from bayes_agglo.estimation.study_fit import Fit
from bayes_agglo.sampled_model import SampledModel
from bayes_agglo.storage.fit_groups import read_fit, write_fit
from bayes_agglo.storage.format_1 import read_format_1
from bayes_agglo.storage.netcdf import Groups, reading, write_file
from bayes_agglo.storage.posterior_groups import read_posterior, write_posterior
from bayes_agglo.support.paths import PathLike


def write_result(path: PathLike, result: SampledModel, arviz_groups: Groups) -> None:
    """Write a result in today's format. `arviz_groups` are its draws, with the groups derived from them."""
    groups = write_posterior(result, arviz_groups) | write_fit(result.fit)
    write_file(path, {"simulated": int(result.fit.study.simulated)}, groups)


def write_fit_file(path: PathLike, fit: Fit) -> None:
    """The same file without the posterior's groups."""
    write_file(path, {"simulated": int(fit.study.simulated)}, write_fit(fit))


def read_result(path: PathLike, build: Callable[..., SampledModel]) -> SampledModel | Fit:
    """Read a file of any format. If it has a posterior, call `build` with the fields of a `Result` as keywords."""
    with reading(path) as stored:
        if stored.format_version == 1:
            return build(**read_format_1(stored))
        if all(name.partition("/")[0] == "fit" for name in stored.groups):
            return read_fit(stored.groups)
        return build(fit=read_fit(stored.groups), **read_posterior(stored.groups))
