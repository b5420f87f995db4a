"""A PyMC model of one experiment in which every marginal parameter is sampled. It shares no likelihood code with
the package. Marginals are Johnson's S_U, and copulas are Frank's."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import bayes_agglo as ba
from bayes_agglo.bayes.priors import default_priors
from bayes_agglo.distributions import Component, Copula, Marginal
from bayes_agglo.estimation.joint.family_likelihood import SHAPE_SD
from bayes_agglo.estimation.study_fit import ExperimentFit
from bayes_agglo.simulation import Truth, simulate

# Diameter and aspect ratio of the primary particles, then of the agglomerates, as a, b, loc and scale.
MARGINALS = ((-1.6, 1.7, 6, 2.6), (1.5, 1.9, 0.87, 0.07), (-1.8, 2.4, 14, 8), (0.5, 3.0, 0.68, 0.27))


def small_fit(seed: int) -> ba.Fit:
    """A simulated experiment of 10 steps and 5,000 particles, fitted with these families alone."""
    marginals = [Marginal("johnsonsu", (a, b), loc, scale) for a, b, loc, scale in MARGINALS]
    pp, agg = Component(*marginals[:2], Copula("frank", -2.5)), Component(*marginals[2:], Copula("frank", -1.2))
    truth = Truth("small", "small", pp, agg, 0.1, 0.7, 0.1, np.arange(10.0), np.full(10, 500), scatter=0.1)
    return ba.fit(simulate([truth], seed), seed, families=["johnsonsu"], copulas=["frank"], jobs=1, progress=False)


def _fractions(elapsed: np.ndarray) -> Any:
    """The curve and the steps around it, under the package's priors for an experiment without pooling."""
    priors = default_priors()
    levels = pm.Normal("levels", priors.centres[:3], priors.unpooled_sd[:3])
    a = pm.Deterministic("a", pt.sigmoid(levels[0]))
    b = pm.Deterministic("b", a + (1 - a) * pt.sigmoid(levels[1]))
    lam = pm.Deterministic("lambda", pt.sigmoid(levels[2]))
    on_curve = a + (b - a) * (lam**elapsed * (1 - lam) ** (1 - elapsed) + lam - 1) / (2 * lam - 1)
    scatter = pm.Deterministic("scatter", priors.scatter * pm.Normal("scatter_root", initval=0.7) ** 2)
    return pm.Deterministic("m", pt.sigmoid(pm.math.logit(on_curve) + scatter * pm.Normal("steps", shape=elapsed.size)))


def _normal_scores(values: np.ndarray) -> tuple[Any, Any]:
    """Normal scores of `values` (descriptor by value) and the log of their slopes, by population and descriptor."""
    median = pm.Normal("median", 1, 10, shape=(2, 2, 1), initval=np.array([[0.7, 0.8], [1.7, 0.6]])[..., None])
    log_spread = pm.Normal("log_spread", 0, 10, shape=(2, 2, 1), initval=np.log([[0.2, 0.06], [0.4, 0.1]])[..., None])
    skew, log_b = (pm.Normal(name, centre, SHAPE_SD, shape=(2, 2, 1)) for name, centre in (("skew", 0), ("log_b", 0.7)))
    quartile = special.ndtri(0.75) * pt.exp(-log_b)
    scale = 1.349 * pt.exp(log_spread) / (pt.sinh(quartile - skew) + pt.sinh(quartile + skew))
    z = (values - median) / scale - pt.sinh(skew)
    return pt.exp(log_b) * (skew + pt.arcsinh(z)), log_b - pt.log(scale) - pt.log1p(z * z) / 2


def _ranks(scores: Any) -> Any:
    return (1 + pt.erf(scores / np.sqrt(2))) / 2


def _theta() -> Any:
    return pm.Normal("theta", 0, 10, shape=2, initval=[-2.0, -1.0])


def per_particle(fit: ExperimentFit) -> pm.Model:
    """The model as one would first write it: a mixture density for each particle."""
    e = fit.experiment
    with pm.Model() as model:
        m = _fractions(fit.mle.kinetics.elapsed)[e.step]
        scores, log_slopes = _normal_scores(np.array([e.diameter / fit.mle.cells.unit, e.aspect_ratio]))
        ranks, theta = _ranks(scores), _theta()[:, None]
        u, v = ranks[:, 0], ranks[:, 1]
        copula = -theta * pt.expm1(-theta) * pt.exp(-theta * (u + v))
        copula /= (pt.expm1(-theta) + pt.expm1(-theta * u) * pt.expm1(-theta * v)) ** 2
        densities = copula * pt.exp((log_slopes - scores**2 / 2).sum(axis=1))
        pm.Potential("particles", pt.log((1 - m) * densities[0] + m * densities[1]).sum())
    return model
