import mpmath as mp
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import stats

from bayes_agglo import InputError
from bayes_agglo.distributions import Copula
from bayes_agglo.distributions.copula import CopulaForm
from bayes_agglo.estimation import fit_copula, select_copula

ROTATIONS = (0, 90, 180, 270)
TYPICAL = {"amh": 0.7, "clayton": 2.0, "frank": -4.0, "gumbel": 1.8, "joe": 2.5}
INDEPENDENT = {"amh": 0.0, "clayton": 0.0, "frank": 0.0, "gumbel": 1.0, "joe": 1.0}
GENERATORS = {
    "amh": lambda u, t: mp.log((1 - t * (1 - u)) / u),
    "clayton": lambda u, t: (u**-t - 1) / t,
    "frank": lambda u, t: -mp.log(mp.expm1(-t * u) / mp.expm1(-t)),
    "gumbel": lambda u, t: (-mp.log(u)) ** t,
    "joe": lambda u, t: -mp.log(1 - (1 - u) ** t),
}


@pytest.mark.parametrize(
    ("family", "rotation"), [("frank", 0), *((f, r) for f in ("clayton", "gumbel", "joe") for r in ROTATIONS)]
)
def test_agrees_with_pyvinecopulib(family, rotation):
    theta = TYPICAL[family]
    theirs = pv.Bicop(family=getattr(pv.BicopFamily, family), rotation=rotation, parameters=np.array([[theta]]))
    ours, points = Copula(family, theta, rotation), np.random.default_rng(0).uniform(0.001, 0.999, (200, 2))
    np.testing.assert_allclose(ours.pdf(*points.T), theirs.pdf(points), rtol=1e-8)
    np.testing.assert_allclose(ours.cdf(*points.T), theirs.cdf(points), atol=1e-10)
    by_u, by_v = CopulaForm(family, rotation).partials(*points.T, theta)
    np.testing.assert_allclose([by_u, by_v], [theirs.hfunc1(points), theirs.hfunc2(points)], atol=1e-9)
    assert ours.tau == pytest.approx(theirs.tau, abs=1e-7)


@pytest.mark.parametrize("theta", [-1, -0.4, 0.005, 0.95])
@pytest.mark.parametrize("rotation", ROTATIONS)
def test_amh_agrees_with_high_precision_differentiation(theta, rotation):
    def cdf(u, v):
        x, y = (1 - u if rotation in (90, 180) else u), (1 - v if rotation in (180, 270) else v)
        c = x * y / (1 - theta * (1 - x) * (1 - y))
        return {0: c, 90: v - c, 180: u + v - 1 + c, 270: u - c}[rotation]

    copula = Copula("amh", theta, rotation)
    with mp.workdps(40):
        for u, v in [(0.2, 0.7), (0.01, 0.02), (0.99, 0.97)]:
            assert copula.cdf(u, v) == pytest.approx(float(cdf(mp.mpf(u), mp.mpf(v))), abs=1e-13)
            assert copula.pdf(u, v) == pytest.approx(float(mp.diff(cdf, (u, v), (1, 1))), rel=1e-10)


@pytest.mark.parametrize(
    ("family", "theta"), [*TYPICAL.items(), ("amh", -1), ("amh", 0.005), ("frank", 0.05), ("joe", 2), ("joe", 1.01)]
)
def test_tau_is_the_generators_integral_and_maps_back(family, theta):
    def ratio(u):
        return GENERATORS[family](u, theta) / mp.diff(lambda x: GENERATORS[family](x, theta), u)

    with mp.workdps(25):
        tau = float(1 + 4 * mp.quad(ratio, [1e-9, 0.1, 0.9, 1 - 1e-5]))
    assert Copula(family, theta).tau == pytest.approx(tau, abs=1e-8)
    assert Copula.from_tau(family, -Copula(family, theta).tau, 90).theta == pytest.approx(theta, abs=1e-7)


@pytest.mark.parametrize("family", TYPICAL)
@pytest.mark.parametrize("rotation", ROTATIONS)
def test_samples_follow_the_cdf(family, rotation):
    copula = Copula(family, TYPICAL[family], rotation)
    u, v = copula.sample(20_000, seed=3)
    for x, y in [(0.2, 0.2), (0.2, 0.8), (0.8, 0.2), (0.9, 0.9), (1, 0.4)]:
        assert np.mean((u <= x) & (v <= y)) == pytest.approx(copula.cdf(x, y), abs=0.014)
    assert stats.kendalltau(u, v).statistic == pytest.approx(copula.tau, abs=0.02)


def test_values_that_break_plain_formulas():
    assert Copula("clayton", 2, 90).pdf(0.2, 0.7) == pytest.approx(1.562211, abs=1e-6)
    assert Copula("clayton", 2, 270).pdf(0.2, 0.7) == pytest.approx(1.901324, abs=1e-6)
    assert Copula("gumbel", 63.3).pdf(0.997884893, 0.997895369) == pytest.approx(7290.77, abs=0.01)
    assert Copula("frank", 80).cdf(0.5, 0.5) == pytest.approx(0.4913357, abs=1e-7)


@pytest.mark.parametrize("family", TYPICAL)
@pytest.mark.parametrize("rotation", ROTATIONS)
def test_edges_and_independence_give_finite_values_and_gradients(family, rotation):
    u, v = np.meshgrid(*[[0, 1e-300, 0.3, 1]] * 2)
    form = CopulaForm(family, rotation)
    for theta in (*form.base.bounds, INDEPENDENT[family], TYPICAL[family]):
        values = form.logpdf(u, v, theta), form.cdf(u, v, theta), *form.partials(u, v, theta)
        assert np.isfinite(values).all()
    np.testing.assert_allclose(Copula(family, INDEPENDENT[family], rotation).pdf(u, v), 1, atol=1e-7)


def test_fit_and_selection_match_pyvinecopulib():
    u, v = Copula("clayton", 0.8, 90).sample(3000, seed=1)
    theirs = pv.Bicop(family=pv.BicopFamily.clayton, rotation=90)
    theirs.fit(np.column_stack([u, v]))
    assert fit_copula(u, v, "clayton", 90).theta == pytest.approx(theirs.parameters.item(), abs=0.003)
    selection = select_copula(u, v)
    assert (selection.best.family, selection.best.rotation, len(selection.ranking)) == ("clayton", 90, 17)
    assert selection.ranking[0].log_likelihood == pytest.approx(theirs.loglik(), abs=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Copula("claytn", 1), "Did you mean 'clayton'"),
        (lambda: Copula("gumbel", 0.5), "lies from 1 to 100"),
        (lambda: Copula("joe", 2, 45), "0, 90, 180 or 270"),
        (lambda: Copula.from_tau("amh", 0.5), "-0.1817 to 0.3333"),
        (lambda: select_copula([1, 2, 3], [1, 2, 3]), "from 0 to 1"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_one_family_may_be_named_without_a_list():
    assert [found.family[:5] for found in select_copula(*Copula("frank", 3).sample(200), "frank").ranking] == ["frank"]
