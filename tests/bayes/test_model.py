from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import bayes_agglo as ba
from bayes_agglo.bayes.compat import arviz
from bayes_agglo.bayes.generative import draw_prior
from bayes_agglo.bayes.sampling import Density
from bayes_agglo.estimation.joint.trend import Trend

QUICK = {"draws": 300, "tune": 200, "chains": 2, "jobs": 1, "progress": False}


def with_first(fit, **changes):
    first = replace(fit.experiments[0], mle=replace(fit.experiments[0].mle, **changes))
    return replace(fit, experiments=(first, *fit.experiments[1:]))


@pytest.mark.parametrize("options", [{}, {"pooling": "complete", "predictors": ["ultrasound"]}])
def test_the_kernel_is_the_pymc_model(small_fit, options):
    model = ba.HierarchicalModel(with_first(small_fit, trend=Trend(-9.0, 0.0)) if options else small_fit, **options)
    graph, density = model.pymc_model, Density.of(model._inputs)
    outputs = [graph.logp(), graph.dlogp(), *graph.replace_rvs_by_values(graph.deterministics)]
    reference = graph.compile_fn(outputs, inputs=graph.value_vars, mode="FAST_COMPILE")
    shapes = [[len(graph.coords[dim]) for dim in graph.named_vars_to_dims[rv.name]] for rv in graph.free_RVs]
    constants = []
    for point in np.random.default_rng(0).normal(0, [[0.5], [1], [3]], (3, density.size)):
        pieces = np.split(point, np.cumsum(list(map(np.prod, shapes)))[:-1])
        named = zip(graph.value_vars, pieces, shapes, strict=True)
        logp, gradient, *values = reference({v.name: piece.reshape(shape) for v, piece, shape in named})
        ours = density.log_density()(point)
        constants.append(logp - ours[0])
        np.testing.assert_allclose(ours[1], gradient, rtol=1e-6, atol=1e-7)
        variables = density.variables(point[None])
        assert set(variables) == {variable.name for variable in graph.deterministics}
        for variable, value in zip(graph.deterministics, values, strict=True):
            np.testing.assert_allclose(variables[variable.name][0], value, rtol=1e-8, atol=1e-10)
    assert np.ptp(constants) < 1e-6
    assert not model._was_changed()
    graph.set_data("prior_sd", np.ones(6))
    assert model._was_changed()


def test_without_data_the_posterior_is_the_stated_prior(small_fit):
    """The guesses that steer the sampler stay, so this also shows that they leave the distribution alone."""
    model = ba.HierarchicalModel(small_fit, {"a": {"median": 0.3, "sd": 0.4}}, predictors=["ultrasound"])
    for name in ("step_weights", "shifts"):
        model._inputs[name] = 0 * model._inputs[name]
    model._inputs["error_map"] = np.broadcast_to(np.eye(6, 9, 6), (3, 6, 9))
    model._inputs |= {"guess_sd": np.full((3, 6), 4.0), "step_sd": np.ones(36)}
    result = model.sample(draws=1500, jobs=1, progress=False)
    prior = draw_prior(model.priors, model._design, 20_000, np.random.default_rng(0))
    for name in ("a", "b", "lambda", "tau_agg", "scatter", "repeat_spread", "condition_spread"):
        assert stats.ks_2samp(result.draws(name)[:, 0], prior[name][:, 0]).statistic < 0.06, name
    assert stats.kstest(result.draws("study_level")[:, 0], stats.norm(special.logit(0.3), 0.4).cdf).statistic < 0.04


def test_posterior_recovers_the_truth_with_sound_diagnostics(small_result, small_truths):
    for index, truth in enumerate(small_truths.values()):
        pairs = [(small_result.draws(name)[:, index], value) for name, value in truth.parameters.items()]
        for draws, value in [*pairs, (small_result.step_draws(index), truth.fractions())]:
            assert (np.abs(draws.mean(axis=0) - value) < 4 * draws.std(axis=0)).all()
    assert (small_result.draws("a") < small_result.draws("b")).all()
    assert small_result.diagnostics.problems == []


def test_theta_follows_tau_within_the_family(small_result):
    for index, found in enumerate(small_result.fit):
        tau, theta = (small_result.draws(f"{name}_pp")[:, index] for name in ("tau", "theta"))
        assert theta.std() > 0
        assert replace(found.mle.pp.copula, theta=np.median(theta)).tau == pytest.approx(np.median(tau), abs=1e-4)


def test_the_seed_alone_decides_the_draws(small_fit):
    model = ba.HierarchicalModel(small_fit)
    first = model.sample(seed=5, **QUICK).draws("m")
    np.testing.assert_array_equal(first, model.sample(seed=5, **QUICK | {"jobs": 2}).draws("m"))
    assert not np.array_equal(first, model.sample(seed=6, **QUICK).draws("m"))


def test_poolings_differ_as_they_should_and_arviz_compares_them(small_fit, small_result):
    complete, none = (ba.HierarchicalModel(small_fit, pooling=p).sample(**QUICK) for p in ("complete", "none"))
    gaps = [np.std(r.draws("b")[:, 0] - r.draws("b")[:, 1]) for r in (complete, small_result, none)]
    assert gaps[0] == 0 < gaps[1] < gaps[2]
    assert complete.consistency().equals(none.consistency())  # neither is judged with its own pooling
    az = arviz()
    assert float(az.loo(small_result.idata, pointwise=True).pareto_k.median()) < 0.5
    assert set(az.compare({"complete": complete.idata, "none": none.idata}).index) == {"complete", "none"}
    assert len(az.summary(small_result.idata, var_names=["a", "b"])) == 6


def test_pointwise_log_likelihood_integrates_the_counts_likelihood(small_result):
    mle, draw, step = small_result.fit["DV1"].mle, 7, 4
    a, b, lam, scatter = (small_result.draws(name)[draw, 0] for name in ("a", "b", "lambda", "scatter"))
    z = np.linspace(-7, 7, 701)
    m = special.expit(special.logit(ba.distributions.agglomerate_fraction(step / 11, a, b, lam)) + scatter * z)
    m += mle.evidence.shifts[step] @ small_result.draws("errors")[draw, 0]
    (pp, agg), counts = mle.evidence.components, mle.cells.flat[step]
    relative = np.log(pp + m[:, None] * (agg - pp)) @ counts - special.xlogy(counts, counts / counts.sum()).sum()
    expected = special.logsumexp(relative + stats.norm.logpdf(z)) + np.log(z[1] - z[0])
    assert small_result.idata["log_likelihood"]["particles"][0, draw, step] == pytest.approx(expected, abs=0.02)


def test_one_experiment_works_and_says_what_rests_on_the_prior(small_fit):
    alone = replace(small_fit, study=ba.Study(small_fit.study.experiments[:1]), experiments=small_fit.experiments[:1])
    result = ba.HierarchicalModel(alone).sample(**QUICK)
    assert "repeat spread rests on its prior" in repr(result)
    assert result.consistency().empty
    assert result.component_consistency().empty
    assert np.median(result.draws("b")) == pytest.approx(small_fit["DV1"].mle.b, abs=0.02)


def test_predictors_may_come_as_an_array(small_fit):
    model = ba.HierarchicalModel(small_fit, predictors=np.array(["ultrasound", "ultrasound"]))
    assert repr(model) == repr(ba.HierarchicalModel(small_fit, predictors="ultrasound"))


def test_a_misspelt_variable_gets_the_right_name(small_result):
    with pytest.raises(ba.InputError, match="Did you mean 'lambda'"):
        small_result.draws("lam")
