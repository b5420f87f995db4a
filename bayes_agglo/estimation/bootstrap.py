"""A parametric bootstrap of the paper's whole procedure, family choices, stopping rule and restarts included.

Replicates are drawn from the ``mle`` fit, step scatter and all, since the procedure's own fit can be far off. The
replicates' errors against that known truth then stand for the procedure's error, its bias included.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from bayes_agglo.curves.base import inside_unit
from bayes_agglo.distributions.component import sample_mixture
from bayes_agglo.estimation.fit_settings import FitSettings, Particles
from bayes_agglo.estimation.mle.fit import MleFit
from bayes_agglo.estimation.paper.procedure import PaperFit, fit_paper
from bayes_agglo.estimation.samples import boundaries, is_rounded
from bayes_agglo.likelihood.assumptions import STUDENT_DF
from bayes_agglo.likelihood.observations import scattered
from bayes_agglo.support.arrays import Array


def estimates(fit: PaperFit | MleFit, fractions: Array) -> Array:
    """a, b, logit λ, τ of pp and of agg, then the steps' `fractions`."""
    return np.array([fit.a, fit.b, logit(fit.lam), fit.pp.copula.tau, fit.agg.copula.tau, *fractions])


def _rounded_like(values: Array, recorded: Array) -> Array:
    distinct, counts = np.unique(recorded, return_counts=True)
    return distinct[np.searchsorted(boundaries(distinct)[1:-1], values)] if is_rounded(counts) else values


def replicate_error(particles: Particles, mle: MleFit, settings: FitSettings, rng: np.random.Generator) -> Array:
    """The procedure's error in `estimates` on one experiment drawn from `mle`, with the counts of `particles`."""
    deviations = mle.scatter * rng.standard_t(STUDENT_DF, particles.elapsed.size)
    fractions = scattered(inside_unit(mle.curve_at(particles.elapsed)), deviations)
    diameter, ratio = sample_mixture(mle.pp, mle.agg, fractions[particles.step], rng)
    replicate = replace(
        particles,
        diameter=np.clip(_rounded_like(diameter / particles.unit, particles.diameter), *particles.limits),
        aspect_ratio=_rounded_like(ratio, particles.aspect_ratio),
    )
    paper = fit_paper(replicate, settings, rng)
    return estimates(paper, paper.fractions) - estimates(mle, fractions)  # NaN for λ if the true curve has none


def basic_intervals(estimate: Array, errors: Array, prob: float) -> Array:
    """Lower and upper bounds as two rows. Where the bias would put the estimate outside, they are stretched to it."""
    high, low = np.quantile(errors, [(1 + prob) / 2, (1 - prob) / 2], axis=0, method="weibull")
    return np.array([estimate - np.maximum(high, 0), estimate - np.minimum(low, 0)])
