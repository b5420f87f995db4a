from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.special import expit

import bayes_agglo as ba
from bayes_agglo.distributions import Component, Copula, Marginal
from bayes_agglo.simulation import Truth, simulate


@pytest.fixture(scope="session")
def design_truths():
    """Eight conditions. Ultrasound lowers logit a by 1, and each unit of dose raises logit b by 0.5."""
    pp = Component(Marginal("lognorm", (0.3,), 0, 8), Marginal("johnsonsb", (-1.5, 1.6), 0, 1), Copula("frank", -2.0))
    agg = Component(Marginal("lognorm", (0.3,), 0, 22), Marginal("johnsonsb", (-0.5, 1.5), 0, 1), Copula("frank", -1.0))
    times, counts, truths = np.linspace(0, 900, 10), np.full(10, 500), {}
    for dose, ultrasound in product((0.0, 1.0, 2.0, 3.0), (False, True)):
        name, a = f"dose{dose:g}{'u' * ultrasound}", expit(-1.5 - ultrasound)
        b = expit(-0.25 + 0.5 * dose)
        settings = {"dose": dose, "ultrasound": ultrasound, "probe": "on" if ultrasound else "off"}
        truths[name] = Truth(name, name, pp, agg, a, b, 0.1, times, counts, settings=settings)
    return truths


@pytest.fixture(scope="session")
def sample_briefly(sampled_once):
    def sample(fit, **options):
        return sampled_once(fit, **options).sample(draws=250, tune=150, chains=2, jobs=1, progress=False)

    return sample


@pytest.fixture(scope="session")
def design_result(design_truths, sample_briefly, shared):
    options = {"families": ["lognorm", "johnsonsb"], "copulas": ["frank"], "jobs": 1, "progress": False}
    fit = ba.fit(simulate(design_truths.values()), **options)
    # These priors say that the populations are plain, as they are here. Under the default hidden share an a of 0.08
    # cannot be told from 0, so that no effect on its logit would show.
    priors = {"misfit": {"median": 0.1}, "marginal_shape": {"median": 0.1}, "hidden_share": {"median": 0, "sd": 0.005}}
    return shared("design_result", lambda: sample_briefly(fit, priors=priors, predictors=["dose", "ultrasound"]))


@pytest.fixture(scope="session")
def with_draws():
    """A copy of a result in which these variables have the given values in every draw."""

    def changed(result, **values):
        posterior = result.groups["posterior"]
        fixed = {
            name: posterior[name].copy(data=np.broadcast_to(v, posterior[name].shape)) for name, v in values.items()
        }
        return replace(result, groups=result.groups | {"posterior": posterior.assign(fixed)})

    return changed


def pytest_itemcollected(item):
    """Sampling the eight conditions takes too long for `make test`."""
    if "design_result" in item.fixturenames:
        item.add_marker(pytest.mark.slow)
