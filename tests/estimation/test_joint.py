import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from bayes_agglo.distributions import Copula, agglomerate_fraction
from bayes_agglo.distributions.copula import CopulaForm
from bayes_agglo.estimation.joint.curve_fit import Kinetics
from bayes_agglo.estimation.joint.distortion import Distortion
from bayes_agglo.estimation.joint.family_likelihood import Model, Part, cell_masses, mixture_local
from bayes_agglo.estimation.joint.grid import kendall_tau
from bayes_agglo.estimation.joint.step_likelihood import Steps

SEPARATE = np.array([1 - 1e-12, 1e-12]), np.array([1e-12, 1 - 1e-12])


def test_gradient_of_the_joint_likelihood_matches_differences():
    pp = Part("genhyperbolic", np.array([0.8, -1.3, -1, 0.3, 1])), Part("beta", np.array([0.8, -2.3, 2, 1]))
    agg = Part("burr12", np.array([1.8, -0.4, 1, 1])), Part("johnsonsu", np.array([0.6, -2, 0.2, 0.8]))
    copulas = Part(CopulaForm("clayton", 90), np.array([0.5])), Part(CopulaForm("amh", 180), np.array([-0.6]))
    model = Model((*pp, copulas[0], *agg, copulas[1]), np.array([0.1, 0.7]))
    edges, counts = (np.geomspace(0.4, 4, 7), np.linspace(0.4, 0.95, 5)), np.arange(48.0).reshape(2, 24)

    def local(x):
        at = model.at(x)
        return mixture_local(counts, at.fractions, at.cells(0, edges), at.cells(1, edges))

    numeric = [(local(model.x + h).value - local(model.x - h).value) / 2e-5 for h in 1e-5 * np.eye(model.x.size)]
    np.testing.assert_allclose(local(model.x).gradient, numeric, rtol=2e-3, atol=0.02)
    component = model.component(0, edges)
    cdf = component.copula.cdf(component.diameter.cdf(edges[0])[:, None], component.aspect_ratio.cdf(edges[1]))
    np.testing.assert_allclose(model.cells(0, edges)[0], cell_masses(cdf).ravel(), atol=2e-5)


def test_tau_of_a_fine_grid_is_the_copulas():
    copula, u = Copula("frank", -3), np.linspace(0, 1, 201)
    cells = cell_masses(copula.cdf(u[:, None], u))
    assert kendall_tau(cells)[0] == pytest.approx(copula.tau, abs=1e-3)


def test_steps_of_separate_components_are_binomial():
    k, n = np.array([0, 1, 7, 20]), 20
    steps = Steps.of(np.column_stack([n - k, k]).astype(float), *SEPARATE)
    for m in (0.05, 0.4, 0.9):
        expected = stats.binom.logpmf(k, n, m)
        np.testing.assert_allclose(steps.log_likelihood(np.full(4, m)) + steps.constant, expected, atol=1e-6)


def test_a_step_without_agglomerates_rules_out_an_apparent_fraction_below_0():
    steps = Steps.of(np.array([[5000.0, 0], [0, 5000]]), *SEPARATE)
    at_bound, beyond = (steps.log_likelihood(np.array([x, 1 - x])) + steps.constant for x in (0, -0.002))
    np.testing.assert_allclose(at_bound, 0, atol=0.02)
    np.testing.assert_allclose(beyond, 1 - np.hypot(1, 5000 * 0.002), atol=0.02)


def test_two_classes_follow_the_likelihood_of_all_cells(small_fit):
    mle = small_fit["DV1"].mle
    pp, agg = mle.evidence.components
    steps = Steps.of(mle.cells.flat, pp, agg)
    for offset in (-3, 3):
        m = np.clip(steps.centre + offset * steps.sd, 0.002, 1)
        exact = (
            mle.cells.flat * np.log((pp + m[:, None] * (agg - pp)) / (pp + steps.centre[:, None] * (agg - pp)))
        ).sum(1)
        # The two classes have the expected information, and all cells the observed one: sd within 5%.
        np.testing.assert_allclose(steps.log_likelihood(m), exact, rtol=0.1, atol=0.01)


@pytest.mark.parametrize("scatter", [0.05, 0.4, 1.2])
def test_integrating_the_scatter_matches_quadrature(scatter):
    k, n = np.array([0, 12, 150]), 200
    steps = Steps.of(np.column_stack([n - k, k]).astype(float), *SEPARATE)
    on_curve = np.array([0.01, 0.08, 0.65])
    for count, median, found in zip(
        k, on_curve, steps.integrated(on_curve, Distortion(), scatter) + steps.constant, strict=True
    ):

        def density(z, count=count, median=median):
            return stats.norm.pdf(z) * stats.binom.pmf(count, n, special.expit(special.logit(median) + scatter * z))

        expected = np.log(integrate.quad(density, -8, 8, limit=200)[0])
        assert found == pytest.approx(expected, abs=0.03)


def test_curve_and_profile_interval_match_a_binomial_fit():
    x = np.linspace(0, 1, 200)
    k = np.rint(300 * agglomerate_fraction(x, 0.02, 0.7, 0.1))  # no scatter, and less noise than counting gives
    fitted = Kinetics.fit(x, Steps.of(np.column_stack([300 - k, k]), *SEPARATE), np.empty((200, 0)), np.empty(0))

    def least(a):
        def loss(p):
            return -stats.binom.logpmf(k, 300, agglomerate_fraction(x, a, *p)).sum()

        return optimize.minimize(loss, [0.7, 0.1], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-6}).fun

    assert fitted.scatter == 0
    assert fitted.x[:3] == pytest.approx([0.02, 0.7, special.logit(0.1)], abs=0.005)
    for bound in fitted.intervals(0.9)[0]:
        assert 2 * (least(bound) - least(fitted.x[0])) == pytest.approx(stats.t.ppf(0.95, 197) ** 2, abs=0.05)


def test_scatter_is_recovered():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 300)
    k = rng.binomial(500, special.expit(rng.normal(special.logit(agglomerate_fraction(x, 0.1, 0.7, 0.2)), 0.3)))
    steps = Steps.of(np.column_stack([500 - k, k]).astype(float), *SEPARATE)
    assert Kinetics.fit(x, steps, np.empty((300, 0)), np.empty(0)).scatter == pytest.approx(0.3, abs=0.04)
