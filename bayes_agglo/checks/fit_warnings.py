"""The warnings that the deterministic fits call for. docs/checks.md lists the thresholds."""

import numpy as np

from bayes_agglo.checks.level_warnings import Found, level_warnings
from bayes_agglo.errors import Caveat
from bayes_agglo.estimation.fit_settings import FitSettings
from bayes_agglo.estimation.joint.joint_fit import JointFit
from bayes_agglo.estimation.marginal_fit import PAPER_FAMILIES
from bayes_agglo.estimation.study_fit import ExperimentFit
from bayes_agglo.study import Study
from bayes_agglo.support.text import time_span

POOR_FAMILIES = 0.1  # the relative error of the families' density
_FEW_IN_STEP, _FEW_IN_RUN = 50, 1000  # particles
_FAR_GAP = 0.04  # between the a or b of paper and of mle; it must also exceed three standard errors
_CLEAR_GAIN = 10  # in log-likelihood
_OFF_WINDOW = 0.25  # the distance between an end of the run and that of the window, in lengths of the window


def _assumptions(mle: JointFit) -> Found:
    if mle.correction > POOR_FAMILIES and mle.drift is None:
        yield (
            "poor_fit",
            f"No family that was tried describes these particles well: the best miss their density by about "
            f"{mle.correction:.0%}. So the level of mle and bayes gives the families a weight of only "
            f"{mle.basis.family_weight:.0%}, and rests on the density ratio. The components and θ are rough "
            "descriptions, and the numbers of paper may be far off.",
        )
    if mle.informs_curve and mle.curve != "paper":
        yield (
            "other_curve",
            f"The steps do not follow the paper's curve. So mle uses {mle.kinetics.curve.description} "
            f"({mle.curve}), and so does bayes unless you choose another. The new curve has no λ. The a, b and λ of "
            "paper do not describe this run.",
        )
    if mle.drift is not None:
        yield (
            "components_drift",
            "The particles change in a way that two fixed populations cannot give, so mle and bayes let the "
            "agglomerates change in time; process.agglomerate_sizes gives their size at each step. That assumes "
            "that the primary particles and the imaging stay the same. The agglomerates' τ, θ and component are "
            "those of the whole run, and the numbers of paper do not allow for the change.",
        )


def _procedure(fit: ExperimentFit, settings: FitSettings) -> Found:
    paper, mle = fit.paper, fit.mle
    counts = fit.experiment.counts
    if np.median(counts) < _FEW_IN_STEP or counts.sum() < _FEW_IN_RUN:
        yield (
            "few_particles",
            f"A typical step has {np.median(counts):.0f} particles, and the run {counts.sum():,}. The components are "
            "then roughly known, the paper's procedure is erratic, and priors matter. Aim at 200 particles a step.",
        )
    gaps = np.abs([paper.a - mle.a, paper.b - mle.b])
    standard_errors = np.sqrt([mle.kinetics.covariance.diagonal()[mle.kinetics.index[end]] for end in ("a", "b")])
    is_far = (gaps > np.maximum(_FAR_GAP, 3 * standard_errors)).any()
    paper_applies = mle.informs_curve and mle.a < mle.b and mle.curve == "paper"
    if is_far and mle.gain > _CLEAR_GAIN and paper_applies:
        yield (
            "stopped_early",
            f"The paper's procedure stopped after {paper.history[-1].j} iterations with a = {paper.a:.3f}, b = "
            f"{paper.b:.3f}. The joint fit is better by {mle.gain:.0f} in log-likelihood, at a = {mle.a:.3f}, b = "
            f"{mle.b:.3f}. Report mle or bayes, which do not depend on that stop"
            + (", or try the strict stopping rule." if settings.stopping == "published" else "."),
        )
    first, last = mle.kinetics.elapsed[[0, -1]]
    if max(abs(first), abs(last - 1)) > _OFF_WINDOW:
        start, end = settings.window
        times = fit.experiment.times
        yield (
            "time_window",
            f"This run lasts from {time_span(times[0], times[-1])}, but a and b refer to the ends of the window "
            f"{time_span(start, end)} for every experiment alike. Set the window for other times.",
        )


def fit_warnings(fit: ExperimentFit, settings: FitSettings) -> list[Caveat]:
    found = (*level_warnings(fit), *_assumptions(fit.mle), *_procedure(fit, settings))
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
        "upper tail, those particles count as agglomerates: a and b can then be too high, beyond their intervals "
        "and with no visible misfit. Check the result with the default families before you report it."
    )
    return [Caveat("few_families", None, message)] if missing else []
