"""The warnings that the deterministic fits call for. docs/checks.md lists the thresholds."""

from collections.abc import Iterator

import numpy as np

from bayes_agglo.checks.goodness import LEVEL, curve_misfit, drift, family_misfit
from bayes_agglo.errors import Caveat
from bayes_agglo.estimation.fit import ExperimentFit
from bayes_agglo.estimation.joint.joint_fit import MAX_OVERLAP, JointFit
from bayes_agglo.estimation.marginal_fit import PAPER_FAMILIES
from bayes_agglo.estimation.settings import FitSettings
from bayes_agglo.study import Study
from bayes_agglo.support.text import time_span

Found = Iterator[tuple[str, str]]


def _why_unidentified(mle: JointFit) -> str:
    if not (mle.trend.rising or mle.trend.falling):
        return "without a clear change in time, any split would rest on the families' shapes alone"
    if mle.evidence.overlap >= MAX_OVERLAP:
        return f"the fitted ones overlap by {mle.evidence.overlap:.0%}, and may be one population that changes"
    return "quite different splits fit as well, because the particles are few or the families miss their shape"


def _identification(mle: JointFit) -> Found:
    if mle.trend.falling:
        yield (
            "no_trend",
            "The agglomerate fraction falls over this run, and the published curve can only rise. Read the steps' "
            "fractions and the curve of mle, which may fall. Nothing of paper holds here, and the a, b and λ of "
            "bayes repeat the prior. If the particles should have grown, check the time column.",
        )
    elif not mle.trend.rising:
        yield (
            "no_trend",
            f"The particles do not grow detectably beyond the scatter of these {mle.cells.n.size} steps (t = "
            f"{mle.trend.statistic:.1f}). Only change in time tells two populations from one, so these data cannot "
            "give the agglomerate fraction. More steps or particles, or a run that starts earlier or lasts longer, "
            "may show a trend.",
        )
    if not mle.identified:
        yield (
            "weak_separation",
            f"The data do not tell two components apart: {_why_unidentified(mle)}. So the intervals of mle are the "
            "whole range, those of bayes are the prior, and no point estimate should be reported.",
        )
    if mle.identified and (least := mle.kinetics.smoothed.min()) > 0.3:
        yield (
            "high_start",
            f"Even the least agglomerated step has about {least:.0%} agglomerates, so primary "
            "particles are never seen nearly alone. The paper's procedure assumes that they are, and the other "
            "methods lean more on the families' shapes. Add a step of the dispersed feed if you can.",
        )


def _assumptions(mle: JointFit) -> Found:
    families = family_misfit(mle)
    if families.p_value < LEVEL and families.size > 0.005:
        yield (
            "poor_fit",
            f"No offered family describes these particles well (excess deviance {families.size:.3f} a particle). The "
            "intervals of mle and bayes allow for a smooth misfit, but not for a second mode in one population. Look "
            "at the component plots and predictive checks; coarse rounding or a third population are usual causes.",
        )
    shape = curve_misfit(mle)
    if shape.p_value < 10 * LEVEL and mle.scatter > 0:
        yield (
            "poor_fit",
            f"The steps leave the kinetic curve in runs (autocorrelation {shape.size:.2f}), as after a lag or a "
            "breakage phase. The intervals of a, b and λ take the scatter as independent, and are too narrow. Rely "
            "on the steps' fractions, or fit a shorter stretch of the run.",
        )
    change = drift(mle.cells)
    if change.p_value < LEVEL:
        yield (
            "components_drift",
            f"The size and shape distributions change in a way that two fixed components cannot give (p = "
            f"{change.p_value:.1g}; {change.size:.1%} of the main change). Agglomerates may keep growing, or the "
            "imaging may have changed. The fractions are then relative to time-averaged components, and their "
            "intervals do not include that error.",
        )


def _procedure(fit: ExperimentFit, settings: FitSettings) -> Found:
    paper, mle, counts = fit.paper, fit.mle, fit.experiment.counts
    if np.median(counts) < 50 or counts.sum() < 1000:
        yield (
            "few_particles",
            f"A typical step has {np.median(counts):.0f} particles, and the run {counts.sum():,}. The components are "
            "then roughly known, the paper's procedure is erratic, and priors matter. Aim at 200 particles a step.",
        )
    gaps = np.abs([paper.a - mle.a, paper.b - mle.b])
    far = (gaps > np.maximum(0.04, 3 * np.sqrt(mle.kinetics.covariance.diagonal()[:2]))).any()
    if far and mle.gain > 10 and mle.informs_curve:
        yield (
            "stopped_early",
            f"The paper's procedure stopped after {paper.history[-1].j} iterations with a = {paper.a:.3f}, b = "
            f"{paper.b:.3f}. The joint fit is better by {mle.gain:.0f} in log-likelihood, at a = {mle.a:.3f}, b = "
            f"{mle.b:.3f}. Report mle or bayes, which do not depend on that stop"
            + (", or try the strict stopping rule." if settings.stopping == "published" else "."),
        )
    first, last = mle.kinetics.elapsed[[0, -1]]
    if max(abs(first), abs(last - 1)) > 0.25:
        (start, end), times = settings.window, fit.experiment.times
        yield (
            "time_window",
            f"This run lasts from {time_span(times[0], times[-1])}, but a and b refer to the ends of the window "
            f"{time_span(start, end)} for every experiment alike. Set the window for other times.",
        )


def fit_warnings(fit: ExperimentFit, settings: FitSettings) -> list[Caveat]:
    found = (*_identification(fit.mle), *_assumptions(fit.mle), *_procedure(fit, settings))
    return [Caveat(code, fit.name, message) for code, message in found]


def limit_warnings(study: Study) -> list[Caveat]:
    limits = {(e.min_diameter or 0, e.max_diameter or np.inf) for e in study}
    message = (
        "The experiments have different detection limits, so their fractions are shares of different populations. "
        "Pooling, verdicts and contrasts treat them as one. Read the study again with the narrowest limits for all."
    )
    return [Caveat("unequal_limits", None, message)] if len(limits) > 1 else []


def family_warnings(settings: FitSettings) -> list[Caveat]:
    """No fit can show that a family which it was not offered would have split the particles differently."""
    missing = [name for name in PAPER_FAMILIES if name not in settings.families]
    message = (
        f"The marginals were chosen without {', '.join(missing)}. If none of the others has the primary particles' "
        "upper tail, those particles count as agglomerates: a and b can then be 0.1 too high, beyond their intervals "
        "and with no visible misfit. Check the result with the default families before you report it."
    )
    return [Caveat("few_families", None, message)] if missing else []
