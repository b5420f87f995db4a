"""The result file: a fit's groups and a posterior's groups, side by side."""

from __future__ import annotations

from bayes_agglo.estimation.mle.fit import MleFit
from bayes_agglo.estimation.study_fit import FittedStudy
from bayes_agglo.storage.earlier import read_earlier, write_earlier_fit, write_earlier_result
from bayes_agglo.storage.fit_groups import has_posterior, read_fit, write_fit
from bayes_agglo.storage.netcdf import FORMAT_VERSION, Groups, reading, write_file
from bayes_agglo.storage.posterior_groups import read_posterior, write_posterior
from bayes_agglo.storage.rounding import rounded
from bayes_agglo.storage.schema import described
from bayes_agglo.summaries.sampled_model import SampledModel
from bayes_agglo.support.paths import PathLike

_LAST_EARLIER_FORMAT = 2


def _is_earlier(fit: FittedStudy) -> bool:
    return not isinstance(fit.experiments[0].mle, MleFit)


def _write(path: PathLike, fit: FittedStudy, groups: Groups) -> None:
    format_version = _LAST_EARLIER_FORMAT if _is_earlier(fit) else FORMAT_VERSION
    write_file(path, {"format_version": format_version, "simulated": int(fit.study.simulated)}, groups)


def write_result(path: PathLike, result: SampledModel) -> None:
    """Write a result in today's format, or in format 2 if it was loaded from an earlier one."""
    if _is_earlier(result.fit):
        _write(path, result.fit, write_earlier_result(result))
    else:
        _write(path, result.fit, described(write_posterior(result, rounded(result.groups)) | write_fit(result.fit)))


def write_fit_file(path: PathLike, fit: FittedStudy) -> None:
    """The same file without the posterior's groups."""
    if _is_earlier(fit):
        _write(path, fit, write_earlier_fit(fit))
    else:
        _write(path, fit, described(write_fit(fit)))


def read_result(path: PathLike) -> SampledModel | FittedStudy:
    """Read a file of any format."""
    with reading(path) as stored:
        if stored.format_version <= _LAST_EARLIER_FORMAT:
            return read_earlier(stored)
        fit = read_fit(stored.groups)
        return SampledModel(fit=fit, **read_posterior(stored.groups)) if has_posterior(stored.groups) else fit
