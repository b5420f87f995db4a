"""A whole `Fit` as the groups under ``fit/``. They need nothing else in the file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bayes_agglo.estimation.fit_settings import FitSettings
from bayes_agglo.estimation.study_fit import ExperimentFit, Fit
from bayes_agglo.storage.joint_group import JOINT_LABELS, read_joint, write_joint
from bayes_agglo.storage.netcdf import Groups
from bayes_agglo.storage.paper_group import PAPER_LABELS, read_bootstrap, read_paper, write_bootstrap, write_paper
from bayes_agglo.storage.study_groups import read_study, write_study
from bayes_agglo.storage.variables import dataset, read_json, read_warnings, stack, unstack, write_json, write_warnings


def _write_settings(settings: FitSettings) -> dict[str, Any]:
    return {
        "seed": settings.seed,
        "families": settings.families,
        "copulas": settings.copulas,
        "stopping": settings.stopping,
        "window": settings.window,
        "bootstrap": settings.bootstrap,
        "restarts": settings.restarts,
    }


def _read_settings(record: Mapping[str, Any]) -> FitSettings:
    return FitSettings(
        seed=record["seed"],
        families=record["families"],
        copulas=record["copulas"],
        stopping=record["stopping"],
        window=record["window"],
        bootstrap=record["bootstrap"],
        restarts=record["restarts"],
    )


def write_fit(fit: Fit) -> Groups:
    record: dict[str, Any] = {"settings": _write_settings(fit.settings), "warnings": write_warnings(fit.warnings)}
    record |= {"versions": fit.versions, "reused": fit.reused}
    paper = {found.name: write_paper(found.paper) | write_bootstrap(found.bootstrap) for found in fit}
    joint = {found.name: write_joint(found.mle) for found in fit}
    return write_study(fit.study) | {
        "fit/run": dataset(write_json(record)),
        "fit/paper": stack(paper, PAPER_LABELS),
        "fit/mle": stack(joint, JOINT_LABELS),
    }


def read_fit(groups: Groups) -> Fit:
    study, record = read_study(groups), read_json(groups["fit/run"])
    experiments = tuple(
        ExperimentFit(
            experiment=experiment, paper=read_paper(paper), mle=read_joint(joint), bootstrap=read_bootstrap(paper)
        )
        for experiment, paper, joint in zip(
            study, unstack(groups["fit/paper"]), unstack(groups["fit/mle"]), strict=True
        )
    )
    return Fit(
        study=study,
        settings=_read_settings(record["settings"]),
        experiments=experiments,
        warnings=read_warnings(record["warnings"]),
        versions=record["versions"],
        reused=record["reused"],
    )
