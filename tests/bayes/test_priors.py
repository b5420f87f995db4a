from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import bayes_agglo as ba
from bayes_agglo.bayes.compat import arviz, pymc
from bayes_agglo.bayes.prior_input import resolve_priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.likelihood.assumptions import KINDS
from bayes_agglo.support.quantile_tables import SCORES

MODELS = Path(__file__).parents[2] / "models"
pm = pymc()


def prior_of(fit, priors, **options):
    model = ba.HierarchicalModel(fit, priors, **options)
    from bayes_agglo.bayes.groups import prior_draws

    return prior_draws(model.pymc_model, (), seed=1)["prior"].isel(chain=0)


def follows(draws, distribution):
    return stats.kstest(np.asarray(draws), distribution.cdf).pvalue > 0.001


def test_printing_the_model_lists_every_prior(small_fit):
    model = ba.HierarchicalModel(small_fit, {"lambda": {"median": 0.123}, "scatter": {"mean": 0.456}})
    for text in (repr(model), model._repr_html_()):
        assert all(word in text for word in (*QUANTITIES, *KINDS, "0.123", "0.456", "HalfStudentT"))


@pytest.mark.long
def test_a_tight_prior_decides_the_posterior(small_fit, quick):
    priors = {"lambda": {"median": 0.2, "sd": 0.001, "condition_spread": 0, "repeat_spread": 0}}
    result = ba.HierarchicalModel(small_fit, priors).sample(**quick)
    np.testing.assert_allclose(result.draws("lambda"), 0.2, atol=0.002)
    assert np.median(result.draws("lambda", unpooled=True)[:, 0]) < 0.15


def test_the_commented_defaults_are_the_defaults():
    assert resolve_priors(MODELS / "default.toml") == resolve_priors(None)


@pytest.mark.parametrize("path", sorted(set(MODELS.glob("*.toml")) - {MODELS / "default.toml"}), ids=lambda p: p.name)
def test_other_prior_files_change_something(path):
    assert resolve_priors(path) != resolve_priors(None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[lamda]\nsd = 1", "Did you mean 'lambda'"),
        ("[a]\nmedain = 0.1", "Did you mean 'median'"),
        ("[a]\nmedian = 5", "between 0 and 1"),
        ("[a]\nsd = 0", "above 0"),
        ("[b]\nsd = '1'", "must be a number"),
        ("[b]\nsd = true", "must be a number"),
        ("[b]\nsd = nan", "must be a number"),
        ("[hidden_share]\nmedian = 0.5", "from -0.4 to below 0.4"),
        ("[misfit]\nsd = -1", "0 or more"),
        ("[drift]\nmean = 1", "Did you mean 'median'"),
        ("a = 0.1", "must be a table"),
        ("[theta_pp]\nsd = 1", "tau_pp"),
        ("[a]\ndistribution = 'Betta'", "Did you mean 'Beta'"),
        ("[a]\ndistribution = 'Beta'\nalfa = 2\nbeta = 3", "by their PyMC names"),
        ("[a]\ndistribution = 'Beta'\nalpha = -2\nbeta = 3", "Check its parameters"),
        ("[a]\ndistribution = 'Normal'\nmu = 0.1\nsd = 3", "sigma"),
        ("[a]\ndistribution = 'Normal'\nmu = -2.4\nsigma = 1", "on the quantity's own scale"),
        ("[a.conditions.DV]\nmedian = 0.1", "both median and sd"),
        ("[theta_pp]\ncopula = 'claiton'", "Did you mean 'clayton'"),
        ("[theta_pp]\ncopula = 'clayton'", "needs a distribution"),
    ],
)
def test_a_bad_prior_names_file_key_and_fix(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(ba.InputError, match=rf"mine\.toml.*{message}"):
        resolve_priors(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pooling": "partal"}, "Did you mean 'partial'"),
        ({"priors": {"a": {"conditions": {"DW": stats.beta(2, 3)}}}}, "Unknown condition.*Valid: DV, UDV"),
        ({"priors": {"a": pm.Poisson.dist(2)}}, "one continuous distribution"),
        ({"priors": {"a": pm.Beta.dist([1, 2], 3)}}, "one continuous distribution"),
        ({"priors": {"a": pm.Beta}}, "must be a table"),
        (
            {"priors": {"tau_pp": stats.norm(0, 0.2), "theta_pp": {"copula": "frank", "distribution": stats.norm()}}},
            "both",
        ),
        ({"predictors": ["ultrasund"]}, "Did you mean 'ultrasound'"),
        ({"predictors": ["stirrer"]}, "same in every experiment"),
        ({"predictors": ["ultrasound"], "pooling": "none"}, "need partial or complete"),
    ],
)
def test_a_bad_design_is_refused(small_fit, options, message):
    with pytest.raises(ba.InputError, match=message):
        ba.HierarchicalModel(small_fit, **options)


@pytest.mark.parametrize(
    ("stated", "reference"),
    [
        (pm.Beta.dist(2, 30), stats.beta(2, 30)),
        (pm.Beta.dist(3000, 7000), stats.beta(3000, 7000)),
        (pm.Uniform.dist(0.2, 0.3), stats.uniform(0.2, 0.1)),
        (pm.Normal.dist(0.02, 0.05), stats.truncnorm(-0.4, 19.6, 0.02, 0.05)),
        ({"distribution": "Beta", "mu": 0.25, "sigma": 0.25}, stats.beta(0.5, 1.5)),
        (stats.triang(0.2, 0.1, 0.5), stats.triang(0.2, 0.1, 0.5)),
    ],
)
def test_a_stated_distribution_has_scipys_quantiles(stated, reference):
    (found,) = resolve_priors({"a": stated}).stated
    middle = np.abs(SCORES) < 3.1
    scores = stats.norm.ppf(reference.cdf(special.expit(found.quantiles)))
    np.testing.assert_allclose(scores[middle], SCORES[middle], atol=0.02)


def test_a_preliz_distribution_is_taken_and_printed():
    preliz = pytest.importorskip("preliz", reason="PreliZ is tested on Python 3.12 and later")
    ours, theirs = (resolve_priors({"a": beta}).stated[0] for beta in (pm.Beta.dist(2, 30), preliz.Beta(2, 30)))
    np.testing.assert_allclose(theirs.quantiles, ours.quantiles, atol=0.01)
    assert theirs.text.startswith("a ~ Beta(alpha=2")
    with pytest.raises(ba.InputError, match="all its parameters"):
        resolve_priors({"a": preliz.Beta()})


def test_each_experiment_has_exactly_the_prior_that_names_it(small_fit):
    priors = {
        "a": {"distribution": pm.Beta.dist(2, 30), "conditions": {"UDV": pm.Uniform.dist(0.1, 0.3)}},
        "b": {"experiments": {"DV2": pm.Beta.dist(2, 2)}},
        "lambda": {"repeat_spread": pm.Exponential.dist(5), "conditions": {"DV": {"median": 0.1, "sd": 0.5}}},
        "scatter": pm.HalfNormal.dist(0.05),
    }
    prior = prior_of(small_fit, priors)
    assert follows(prior["a"][:, 0], stats.beta(2, 30)) and follows(prior["a"][:, 1], stats.beta(2, 30))
    assert follows(prior["a"][:, 2], stats.uniform(0.1, 0.2))
    assert follows(prior["b"][:, 1], stats.beta(2, 2))
    assert follows(special.logit(prior["lambda"][:, 0]), stats.norm(special.logit(0.1), 0.5))
    assert follows(prior["repeat_spread"].sel(quantity="lambda"), stats.expon(scale=0.2))
    assert follows(prior["scatter"][:, 0], stats.halfnorm(scale=0.05))
    tied, apart = (stats.spearmanr(prior["a"][:, 0], prior["a"][:, other]).statistic for other in (1, 2))
    assert tied > 0.7 > 0.1 > abs(apart)
    printed = repr(ba.HierarchicalModel(small_fit, priors))
    assert "a ~ Beta(2, 30)" in printed and "a of condition UDV ~ Uniform(0.1, 0.3)" in printed


def test_the_assumptions_have_the_priors_that_are_given(small_fit):
    priors = {
        "hidden_share": pm.Exponential.dist(50),
        "misfit": {"median": 0.2, "sd": 0.3},
        "drift": stats.halfnorm(0, 0.1),
    }
    prior = prior_of(small_fit, priors)
    assert follows(prior["hidden_share"][:, 0, 1], stats.expon(scale=0.02))
    assert follows(prior["misfit"], stats.lognorm(0.3, scale=0.2))
    assert follows(prior["drift"][:, 2, 0], stats.halfnorm(scale=0.1))
    assert "hidden_share ~ Exponential" in repr(ba.HierarchicalModel(small_fit, priors))


@pytest.mark.parametrize(("rotation", "sign"), [({"rotation": 0}, 1), ({"rotation": 270}, -1), ({}, -1)])
def test_a_prior_on_theta_is_the_one_on_tau_that_it_implies(small_fit, rotation, sign):
    prior = prior_of(small_fit, {"theta_pp": {"copula": "clayton", "distribution": pm.Gamma.dist(2, 4)} | rotation})
    tau = sign * prior["tau_pp"][:, 0]
    assert follows(2 * tau / (1 - tau), stats.gamma(2, scale=0.25))  # Clayton's τ is θ/(θ + 2)


@pytest.mark.long
def test_the_posterior_under_a_stated_prior_is_the_default_one_reweighted(small_fit, tmp_path):
    options = {"draws": 700, "tune": 150, "chains": 2, "jobs": 1, "progress": False}
    stated = {"lambda": {"experiments": {"DV1": pm.Beta.dist(30, 200)}}, "a": pm.Uniform.dist(0.001, 0.1)}
    result = ba.HierarchicalModel(small_fit, stated, pooling="none").sample(**options)
    a, lam = (result.draws(name, unpooled=True)[:, 0] for name in ("a", "lambda"))
    log_weights = stats.beta.logpdf(lam, 30, 200) + stats.uniform.logpdf(a, 0.001, 0.099)
    for value, median, sd in ((a, 0.08, np.sqrt(1.25**2 + 1.09)), (lam, 0.25, np.sqrt(5.36))):
        log_weights -= stats.norm.logpdf(special.logit(value), special.logit(median), sd) - np.log(value * (1 - value))
    found = result.draws("lambda")[:, 0]
    assert found.mean() == pytest.approx(special.softmax(log_weights) @ lam, abs=0.25 * found.std())
    assert result.draws("a").max() < 0.1
    # The draws that are compared have converged. With two chains, the slowest of all variables need not have.
    assert (arviz().rhat(result.idata, var_names=["lambda"])["lambda"] < 1.02).all()
    result.save(tmp_path / "result.nc")
    assert ba.load(tmp_path / "result.nc").priors == result.priors
