"""The report: one self-contained HTML page. Its template sets the order, and says what each part means."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from bayes_agglo.errors import InputError
from bayes_agglo.intervals import check_prob
from bayes_agglo.io.atomic import atomic_path
from bayes_agglo.reporting import evidence, pictures
from bayes_agglo.reporting.analysis import Analysis
from bayes_agglo.reporting.findings import findings, grouped_warnings
from bayes_agglo.reporting.methods import extent, methods_text, population
from bayes_agglo.reporting.templates import TEMPLATES
from bayes_agglo.support.paths import PathLike, user_path

if TYPE_CHECKING:
    from bayes_agglo.result import Result


def _render(analysis: Analysis) -> str:
    return TEMPLATES.get_template("report.html").render(
        analysis=analysis,
        result=analysis.result,
        study=analysis.study,
        extent=extent(analysis.study),
        population=population(analysis.study),
        findings=findings(analysis),
        warnings=grouped_warnings(analysis.result.warnings),
        evidence=evidence,
        figures=pictures.overall(analysis),
        checks=pictures.by_experiment(analysis),
        methods=methods_text(analysis),
    )


def write_report(
    result: Result,
    path: PathLike,
    *,
    prob: float = 0.95,
    tolerances: Mapping[str, float] | None = None,
    truth: Mapping[str, Mapping[str, float]] | None = None,
) -> None:
    """Write the page, whole or not at all. `truth` holds known values by experiment and parameter."""
    check_prob(prob)
    if user_path(path).suffix.lower() == ".pdf":
        raise InputError(f"The report is HTML, and {path} would not open. Name it .html, and print it from a browser.")
    with atomic_path(path) as staged:
        staged.write_text(_render(Analysis(result, prob, tolerances, truth or {})), encoding="utf-8")
