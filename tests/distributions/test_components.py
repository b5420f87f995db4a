import numpy as np
import pytest
from scipy import integrate

from bayes_agglo.distributions import Component, Copula, Marginal, Mixture, agglomerate_fraction
from bayes_agglo.simulation import published_truths, simulate

DV1 = published_truths()["DV1"]


@pytest.mark.parametrize("lam", [0.01, 0.3, 0.5 + 1e-13, 0.5, 0.9])
def test_curve_is_the_continuous_bernoulli_cdf(lam):
    def mass(x):
        return integrate.quad(lambda s: lam**s * (1 - lam) ** (1 - s), 0, x)[0]

    x = np.linspace(0, 1, 6)
    np.testing.assert_allclose(agglomerate_fraction(x, 0.1, 0.7, lam), [0.1 + 0.6 * mass(s) / mass(1) for s in x])


def test_mixture_density_integrates_to_its_samples():
    mixture = Mixture(DV1.pp, DV1.agg, 0.4)
    d, r = np.linspace(0, 15, 601), np.linspace(0.6, 1, 401)
    mass = np.trapezoid(np.trapezoid(mixture.pdf(d[:, None], r), r), d)
    diameter, ratio = mixture.sample(40_000, seed=1)
    assert np.mean((diameter < 15) & (ratio > 0.6)) == pytest.approx(mass, abs=0.008)
    assert diameter.min() > 0
    assert ratio.max() <= 1


def test_the_papers_first_step_fit_has_its_correlation():
    def hyperbolic(alpha, beta, delta, lam, mu):
        return Marginal("genhyperbolic", (lam, alpha * delta, beta * delta), mu, delta)

    diameter = hyperbolic(0.7192, 0.6848, 2.2314, -1.0307, 5.7799)
    ratio = hyperbolic(81.5848, -72.0746, 0.0301, 0.5085, 0.9208)
    sample = Component(diameter, ratio, Copula("clayton", 0.602, 90)).sample(100_000, seed=1)
    assert np.corrcoef(sample)[0, 1] == pytest.approx(-0.46, abs=0.02)


def test_simulation_has_the_published_design():
    truths = published_truths()
    assert sum(truth.counts.sum() for truth in truths.values()) == pytest.approx(600_000, rel=0.1)
    assert (DV1.counts[[0, -1]].tolist(), DV1.times[[0, 1, -1]].tolist()) == ([6128, 853], [30, 85, 2835])
    small = published_truths(size=0.01, steps=5).values()
    forward, backward = simulate(small, 4), simulate(reversed(small), 4)
    assert forward.simulated
    np.testing.assert_array_equal(forward["IB3"].diameter, backward["IB3"].diameter)
