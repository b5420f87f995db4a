"""PyMC models of one experiment in which every marginal parameter is sampled. They share no likelihood code with
the package. Marginals are Johnson's S_U, and copulas are Frank's."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import bayes_agglo as ba
from bayes_agglo.bayes.priors import resolve_priors
from bayes_agglo.distributions import Component, Copula, Marginal
from bayes_agglo.estimation.fit import ExperimentFit
from bayes_agglo.estimation.joint.correction import KAPPAS, directions
from bayes_agglo.estimation.joint.family_likelihood import SHAPE_SD
from bayes_agglo.simulation import Truth, simulate

# Diameter and aspect ratio of the primary particles, then of the agglomerates, as a, b, loc and scale. With light
# tails the data cannot rule out the family's normal or lognormal limit, and its shapes have a skewed posterior.
DESIGNS = {
    "light tails": ((-1.6, 1.7, 6, 2.6), (1.5, 1.9, 0.87, 0.07), (-1.8, 2.4, 14, 8), (0.5, 3.0, 0.68, 0.27)),
    "heavy tails": ((-1.0, 1.3, 6.5, 1.8), (1.0, 1.3, 0.86, 0.045), (-1.0, 1.4, 17, 4.5), (0.3, 1.3, 0.66, 0.09)),
}


def small_fit(seed: int, design: str = "light tails") -> ba.Fit:
    """A simulated experiment of 10 steps and 5,000 particles, fitted with these families alone."""
    marginals = [Marginal("johnsonsu", (a, b), loc, scale) for a, b, loc, scale in DESIGNS[design]]
    pp, agg = Component(*marginals[:2], Copula("frank", -2.5)), Component(*marginals[2:], Copula("frank", -1.2))
    truth = Truth("small", "small", pp, agg, 0.1, 0.7, 0.1, np.arange(10.0), np.full(10, 500), scatter=0.1)
    return ba.fit(simulate([truth], seed), seed, families=["johnsonsu"], copulas=["frank"], jobs=1, progress=False)


def _fractions(elapsed: np.ndarray) -> Any:
    """The curve and the steps around it, under the package's priors for an experiment without pooling."""
    priors = resolve_priors(None)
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
    """The model as one would first write it: a mixture density for each particle, and no correction."""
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


def unreduced(fit: ExperimentFit) -> pm.Model:
    """The package's whole model with nothing expanded or integrated out: cells, correction, κ and all."""
    cells, fitted = fit.mle.cells, fit.mle.evidence.components
    rows, columns = cells.shape
    padded = np.array([np.pad(edges, (0, rows + 1 - edges.size), "edge") for edges in cells.edges])
    basis = np.array([directions(p.reshape(cells.shape)) / p for p in fitted])
    with pm.Model() as model:
        m = _fractions(fit.mle.kinetics.elapsed)
        cdf, theta = _ranks(_normal_scores(padded)[0]), _theta()[:, None, None]
        cdf = (cdf - cdf[..., :1]) / (cdf[..., -1:] - cdf[..., :1])
        u, v = cdf[:, 0, :, None], cdf[:, 1, None, : columns + 1]
        joint = -pt.log1p(pt.expm1(-theta * u) * pt.expm1(-theta * v) / pt.expm1(-theta)) / theta
        plain = pm.Deterministic("plain", pt.diff(pt.diff(joint, axis=1), axis=2).reshape((2, -1)) + 1e-9)

        kappa = pt.exp(pm.Uniform("log_kappa", *np.log(KAPPAS[[0, -1]]), initval=-4.0))
        tilted = plain * pt.exp(kappa * (pm.Normal("beta", shape=(*basis.shape[:2], 1)) * basis).sum(axis=1))
        tilted /= tilted.sum(axis=1, keepdims=True)
        exchange = kappa * fit.mle.evidence.overlap * pm.Normal("exchange", shape=(2, 1))
        components = pm.Deterministic("components", tilted + exchange * (tilted[::-1] - tilted))
        pp, agg = components[0], components[1]
        pm.Potential("particles", (cells.flat * pt.log(pt.maximum(pp + m[:, None] * (agg - pp), 1e-12))).sum())
    return model
