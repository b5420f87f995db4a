"""One experiment's ``mle``, as the arrays of the group ``fit/mle`` of format 2."""

from __future__ import annotations

import json

import numpy as np

from bayes_agglo.estimation.mle.trend import Trend
from bayes_agglo.storage.component_variables import (
    COMPONENT_LABELS,
    read_components,
    read_family_weights,
    write_components,
    write_family_weights,
)
from bayes_agglo.storage.curve_records import read_curve, write_curve
from bayes_agglo.storage.earlier.kinetics import Kinetics
from bayes_agglo.storage.earlier.level import Level, Readings
from bayes_agglo.storage.earlier.mle import EarlierMle, LevelBasis
from bayes_agglo.storage.earlier.populations import Cells, Drift, Evidence
from bayes_agglo.storage.earlier.steps import ClassCounts, Steps
from bayes_agglo.storage.variables import Labelled, Values, parse_json

MLE_LABELS = COMPONENT_LABELS | {"trait": ("tau_pp", "tau_agg", "size_agg")}


def _write_cells(cells: Cells) -> Labelled:
    return {
        "diameter_unit": ("", cells.unit),
        "diameter_edges": ("diameter_edge", cells.diameter_edges),
        "ratio_edges": ("ratio_edge", cells.ratio_edges),
        "counts": ("step diameter_cell ratio_cell", cells.counts),
        "diameter_moments": ("power diameter_cell", cells.diameter_moments),
        "ratio_moments": ("power ratio_cell", cells.ratio_moments),
    }


def _read_cells(values: Values) -> Cells:
    return Cells(
        unit=float(values["diameter_unit"]),
        diameter_edges=values["diameter_edges"],
        ratio_edges=values["ratio_edges"],
        counts=values["counts"],
        elapsed=values["elapsed"],
        diameter_moments=values["diameter_moments"],
        ratio_moments=values["ratio_moments"],
    )


def _write_steps(steps: Steps, prefix: str) -> Labelled:
    return {
        f"{prefix}_centre": ("step", steps.centre),
        f"{prefix}_constant": ("step", steps.constant),
        f"{prefix}_scores": (f"{prefix}_class step", steps.scores),
        f"{prefix}_weights": (f"{prefix}_class step", steps.weights),
        f"{prefix}_estimate": ("step", steps.estimate),
        f"{prefix}_sd": ("step", steps.sd),
    }


def _read_steps(values: Values, prefix: str) -> Steps:
    return Steps(
        centre=values[f"{prefix}_centre"],
        constant=values[f"{prefix}_constant"],
        scores=values[f"{prefix}_scores"],
        weights=values[f"{prefix}_weights"],
        estimate=values[f"{prefix}_estimate"],
        sd=values[f"{prefix}_sd"],
    )


def _write_evidence(evidence: Evidence) -> Labelled:
    return {
        "cell_probability": ("population cell", evidence.components),
        "effective_count": ("population", evidence.effective_counts),
        "cell_loadings": ("loading population cell", evidence.loadings),
        "traits": ("trait", evidence.traits),
        "trait_root": ("trait trait_error", evidence.trait_root),
        "shared_trait_shifts": ("trait shared_error", evidence.shared_trait_shifts),
        "step_shifts": ("step error", evidence.shifts),
        "step_stretches": ("error", evidence.stretches),
        **_write_steps(evidence.steps, "step"),
    }


def _read_evidence(values: Values) -> Evidence:
    return Evidence(
        components=values["cell_probability"],
        effective_counts=values["effective_count"],
        loadings=values["cell_loadings"],
        traits=values["traits"],
        trait_root=values["trait_root"],
        shared_trait_shifts=values["shared_trait_shifts"],
        shifts=values["step_shifts"],
        stretches=values["step_stretches"],
        steps=_read_steps(values, "step"),
    )


def _write_kinetics(kinetics: Kinetics) -> Labelled:
    is_shape = np.ones(kinetics.x.size, dtype=bool)
    is_shape[np.hstack([kinetics.index[name] for name in ("a", "b", "errors")])] = False
    return {
        "curve": ("", json.dumps(write_curve(kinetics.curve))),
        "a": ("", kinetics.estimate("a")),
        "b": ("", kinetics.estimate("b")),
        "curve_shape": ("curve_parameter", kinetics.x[is_shape]),
        "scatter": ("", kinetics.scatter),
        "elapsed": ("step", kinetics.elapsed),
        "curve_errors": ("curve_error", kinetics.x[kinetics.index["errors"]]),
        "curve_shifts": ("step curve_error", kinetics.shifts),
        "curve_stretches": ("curve_error", kinetics.stretches),
        **_write_steps(kinetics.steps, "curve"),
    }


def _read_kinetics(values: Values) -> Kinetics:
    return Kinetics(
        curve=read_curve(parse_json(str(values["curve"]))),
        x=np.hstack([values["a"], values["b"], values["curve_shape"], values["curve_errors"]]),
        scatter=float(values["scatter"]),
        elapsed=values["elapsed"],
        shifts=values["curve_shifts"],
        stretches=values["curve_stretches"],
        steps=_read_steps(values, "curve"),
    )


def _write_classes(classes: ClassCounts) -> Labelled:
    return {
        "class_counts": ("step class", classes.counts),
        "class_probability": ("population step class", np.array([classes.pp, classes.agg])),
    }


def _write_basis(basis: LevelBasis) -> Labelled:
    return {
        "family_reading_weight": ("", basis.family_weight),
        "named_by": ("", basis.named_by),
        "may_be_one": ("", basis.may_be_one),
        "feed_verdict": ("", basis.feed),
        "labels_verdict": ("", basis.labels),
    }


def _read_basis(values: Values) -> LevelBasis:
    return LevelBasis(
        family_weight=float(values["family_reading_weight"]),
        named_by=str(values["named_by"]),
        may_be_one=bool(values["may_be_one"]),
        feed=str(values["feed_verdict"]),
        labels=str(values["labels_verdict"]),
    )


def _write_readings(readings: Readings | None) -> Labelled:
    levels = [level for level in (readings.family_free, readings.families) if level] if readings else []
    return {
        "reading_ends": ("reading line_end", np.reshape([level.ends for level in levels], (-1, 2))),
        "reading_own": ("reading line_end other_end", np.reshape([level.own for level in levels], (-1, 2, 2))),
        "reading_shared": ("reading line_end other_end", np.reshape([level.shared for level in levels], (-1, 2, 2))),
        "least_visible_misfit": ("", readings.least_visible_misfit if readings else np.nan),
        "ratio_overlap": ("", readings.overlap if readings else np.nan),
        "one_population": ("", readings.one_population if readings else np.nan),
        "position_range": ("line_end", readings.position if readings else np.full(2, np.nan)),
    }


def _read_readings(values: Values) -> Readings | None:
    levels = list(map(Level, values["reading_ends"], values["reading_own"], values["reading_shared"]))
    if not levels:
        return None
    return Readings(
        family_free=levels[0],
        families=levels[1] if levels[1:] else None,
        least_visible_misfit=float(values["least_visible_misfit"]),
        overlap=float(values["ratio_overlap"]),
        one_population=float(values["one_population"]),
        position=values["position_range"],
    )


def _write_drift(drift: Drift | None, cells: int) -> Labelled:
    drift = drift or Drift(np.empty((0, cells)), np.empty(0), np.empty(0))
    return {
        "drift_factors": ("drift_step cell", drift.factors),
        "drift_log_size": ("drift_step", drift.log_size),
        "drift_log_size_sd": ("drift_step", drift.log_size_sd),
    }


def _read_drift(values: Values) -> Drift | None:
    drift = Drift(values["drift_factors"], values["drift_log_size"], values["drift_log_size_sd"])
    return drift if drift.log_size.size else None


def write_mle(mle: EarlierMle) -> Labelled:
    return {
        "fraction": ("step", mle.fractions),
        "particle_log_odds": ("particle", np.empty(0) if mle.particle_log_odds is None else mle.particle_log_odds),
        **_write_classes(mle.classes),
        **_write_basis(mle.basis),
        **_write_readings(mle.readings),
        **_write_drift(mle.drift, mle.cells.flat.shape[1]),
        "identified": ("", mle.identified),
        "correction": ("", mle.correction),
        "gain": ("", mle.gain),
        "trend_statistic": ("", mle.trend.statistic),
        "trend_p_value": ("", mle.trend.p_value),
        **write_components(mle.pp, mle.agg),
        **write_family_weights(mle.family_weights),
        **_write_cells(mle.cells),
        **_write_evidence(mle.evidence),
        **_write_kinetics(mle.kinetics),
    }


def read_mle(values: Values) -> EarlierMle:
    pp, agg = read_components(values)
    return EarlierMle(
        fractions=values["fraction"],
        particle_log_odds=values["particle_log_odds"] if values["particle_log_odds"].size else None,
        classes=ClassCounts(values["class_counts"], *values["class_probability"]),
        basis=_read_basis(values),
        readings=_read_readings(values),
        drift=_read_drift(values),
        identified=bool(values["identified"]),
        correction=float(values["correction"]),
        gain=float(values["gain"]),
        trend=Trend(statistic=float(values["trend_statistic"]), p_value=float(values["trend_p_value"])),
        pp=pp,
        agg=agg,
        family_weights=read_family_weights(values),
        cells=_read_cells(values),
        evidence=_read_evidence(values),
        kinetics=_read_kinetics(values),
    )
