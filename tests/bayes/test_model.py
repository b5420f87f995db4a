import _thread
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from threadpoolctl import threadpool_limits

import bayes_agglo as ba
from bayes_agglo.bayes.compat import arviz, plain_mode, without_compilers
from bayes_agglo.bayes.counts import core_values, step_cells
from bayes_agglo.bayes.inputs import copula_families
from bayes_agglo.bayes.prior_input import resolve_priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.checks.assumptions import assumption_warnings
from bayes_agglo.likelihood.populations import core_cells
from bayes_agglo.simulation import published_truths, simulate


def alone(fit):
    return replace(fit, study=ba.Study(fit.study.experiments[:1]), experiments=fit.experiments[:1])


@pytest.fixture(scope="module")
def sampler(small_fit):
    """The compiled density of the default model, and the arrays that it takes."""
    model = ba.HierarchicalModel(small_fit)
    return model._runner.compiled(model.priors, model._design, progress=False)


@pytest.mark.slow
def test_the_sampled_density_is_the_pymc_model_in_other_coordinates(small_fit, sampler):
    """Its value is PyMC's own plus the log Jacobian, and its gradient that of its value. Both by differences."""
    graph, (compiled, arrays) = ba.HierarchicalModel(small_fit).pymc_model, sampler
    with without_compilers():
        pymc_logp = graph.compile_fn(graph.logp(jacobian=False), inputs=graph.value_vars, mode=plain_mode())

    def density(point):
        return [np.asarray(part) for part in compiled.log_density(point, *arrays.values())]

    constants, steps = [], 1e-5 * np.eye(compiled.size)
    for point in np.random.default_rng(0).uniform(0.2, 1, (2, compiled.size)) * [[1], [-1]]:
        kept = compiled.expanded(np.array([point + steps, point - steps]), arrays)["posterior"]
        free = {rv: kept[rv.name].to_numpy() for rv in graph.free_RVs}
        is_positive = {rv: graph.rvs_to_transforms[rv] is not None for rv in free}
        values = {rv: np.log(x) if is_positive[rv] else x for rv, x in free.items()}
        jacobian = np.hstack([(x[0] - x[1]).reshape(compiled.size, -1) for x in values.values()]) / 2e-5
        at = {graph.rvs_to_values[rv].name: np.asarray(x.mean(axis=(0, 1))) for rv, x in values.items()}
        log_slopes = sum(values[rv].mean(axis=(0, 1)).sum() for rv in free if is_positive[rv])
        value, gradient = density(point)
        constants.append(value - pymc_logp(at) - log_slopes - np.linalg.slogdet(jacobian)[1])
        numeric = [(density(point + h)[0] - density(point - h)[0]) / 2e-5 for h in steps[::3]]
        np.testing.assert_allclose(gradient[::3], numeric, rtol=1e-4, atol=1e-3)
    assert np.ptp(constants) < 1e-3


@pytest.mark.slow
def test_the_gradient_is_finite_where_lambda_is_1_in_floating_point(sampler):
    compiled, arrays = sampler
    is_lambda = np.array(QUANTITIES) == "lambda"
    arrays = arrays | {"prior_centre": arrays["prior_centre"] + 40 * is_lambda}
    arrays["silence"] = arrays["silence"] + 1e3 * is_lambda  # so that nothing guides λ away from its prior
    point = np.full(compiled.size, 0.5)
    assert (compiled.expanded(point[None, None], arrays)["posterior"]["lambda"] == 1).all()
    assert np.isfinite(compiled.log_density(point, *arrays.values())[1]).all()


@pytest.mark.long
def test_without_data_the_posterior_is_the_stated_prior(small_fit, quick):
    """The reference is the manual's equations, drawn with SciPy."""
    (first,) = alone(small_fit)
    silent = replace(alone(small_fit), experiments=(replace(first, mle=replace(first.mle, identified=False)),))
    model = ba.HierarchicalModel(silent, {"a": {"median": 0.3, "sd": 0.4}})
    model._design = replace(model._design, pooled=np.ones(1, dtype=bool))
    result, rng, n = model.sample(**quick | {"draws": 1500}), np.random.default_rng(0), 20_000
    between, within = np.abs(rng.standard_t(4, (2, n))) * [[1.0], [0.3]]
    level = rng.normal(special.logit(0.3), 0.4, n) + between * rng.normal(size=n) + within * rng.standard_t(3, n)
    expected = {"a": special.expit(level), "condition_spread": between, "repeat_spread": within}
    for name, reference in (expected | {"scatter": rng.gamma(0.5, 0.3, n)}).items():
        assert stats.ks_2samp(result.draws(name)[:, 0], reference).statistic < 0.06, name
        assert stats.ks_2samp(result.idata["prior"][name][0, :, 0], reference).pvalue > 0.001, name


@pytest.mark.long
def test_the_hidden_share_sets_the_width_of_the_level_and_leaves_the_course_sharp(small_fit, small_result, quick):
    result = ba.HierarchicalModel(small_fit, {"hidden_share": {"sd": 0.002}}).sample(**quick)
    mean_b = [r.draws("b")[:, :2].mean(axis=1) for r in (result, small_result)]
    assert mean_b[0].std() < 0.75 * mean_b[1].std()
    assert 0.67 < result.draws("lambda")[:, 0].std() / small_result.draws("lambda")[:, 0].std() < 1.5


def test_repeats_do_not_average_the_hidden_share_away_and_it_cancels_between_them(small_result):
    b, hidden = small_result.draws("b"), small_result.draws("hidden_share")[:, 0, 1]
    assert np.corrcoef(hidden, b[:, :2].mean(axis=1))[0, 1] > 0.5
    assert abs(np.corrcoef(hidden, b[:, 0] - b[:, 1])[0, 1]) < 0.25


@pytest.mark.long
def test_an_odd_repeat_stands_apart_and_is_warned_of(quick):
    truth = published_truths(size=0.2, steps=12)["DV1"]
    runs = [*(replace(truth, name=name) for name in "ABC"), replace(truth, name="odd", lam=0.6)]
    fit = ba.fit(simulate(runs), families=["lognorm", "johnsonsu"], copulas=["frank"], jobs=1, progress=False)
    result = ba.HierarchicalModel(fit).sample(**quick)
    alone, pooled = (special.logit(result.draws("lambda", unpooled=u)[:, 3]) for u in (True, False))
    others = special.logit(result.draws("lambda")[:, :3]).mean()
    # The run's b is pooled too, and takes its λ a little way along.
    assert abs(pooled.mean() - alone.mean()) < min(alone.std(), 0.15 * abs(alone.mean() - others))
    assert any(w.code == "pooling_conflict" and "differ in λ" in w.message for w in result.warnings)


def test_one_feed_is_warned_of_where_the_check_rejects_it(small_result):
    assert any(w.code == "pooling_conflict" and "one feed" in w.message for w in small_result.warnings)
    different_feeds = replace(small_result, priors=resolve_priors({"tau_pp": {"condition_spread": 0.15}}))
    assert not any("one feed" in w.message for w in assumption_warnings(different_feeds))


def test_predict_is_the_curve_of_the_draws(small_result):
    start, end = small_result.fit.settings.window
    rows = small_result.predict([start, (start + end) / 2, 2 * end], 0.8).query("experiment == 'DV2'")
    draws = (small_result.draws(name)[:, 1, None] for name in ("a", "b", "lambda"))
    curves = ba.distributions.agglomerate_fraction((rows["time"].to_numpy() - start) / (end - start), *draws)
    np.testing.assert_allclose(
        rows[["lower", "estimate", "upper"]].T, np.quantile(curves, [0.1, 0.5, 0.9], 0), atol=1e-3
    )
    assert list(rows)[:5] == ["experiment", "time", "estimate", "lower", "upper"]
    assert rows["caution"].str.contains("extrapolation").tolist() == [False, False, True]
    at_steps = small_result.predict(small_result.fit.study["DV1"].times)["estimate"]
    np.testing.assert_allclose(at_steps, np.median(small_result.draws("curve"), axis=0), atol=1e-4)
    for bad in ("soon", [], [np.nan], [[1, 2]]):
        with pytest.raises(ba.InputError, match="finite numbers"):
            small_result.predict(bad)


def test_progress_has_the_shape_of_fractions_and_holds_the_truth(small_result, small_truths):
    table = small_result.progress(0.99)
    assert table.iloc[:, :4].equals(small_result.fractions().iloc[:, :4])
    truth = np.concatenate([(t.fractions() - t.a) / (t.b - t.a) for t in small_truths.values()])
    for method in ("mle", "bayes"):
        rows = table[table["method"] == method]
        assert np.mean((rows["lower"] <= truth) & (truth <= rows["upper"])) > 0.9


@pytest.mark.slow
def test_an_interrupt_gives_no_short_result(small_fit, sampler, quick):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores the signal
    threading.Timer(3, _thread.interrupt_main).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            ba.HierarchicalModel(small_fit).sample(**quick | {"draws": 20_000})
    finally:
        signal.signal(signal.SIGINT, before)


def test_posterior_recovers_the_truth_with_sound_diagnostics(small_result, small_truths):
    for index, truth in enumerate(small_truths.values()):
        pairs = [(small_result.draws(name)[:, index], value) for name, value in truth.parameters.items()]
        for draws, value in [*pairs, (small_result.step_draws(index), truth.fractions())]:
            assert (np.abs(draws.mean(axis=0) - value) < 4 * draws.std(axis=0)).all()
    assert (small_result.draws("a") < small_result.draws("b")).all()
    # Two chains of 300 draws cannot meet the warning's limits, but must not be far apart.
    assert small_result.diagnostics.rhat_max < 1.2 and small_result.diagnostics.divergences < 12


def test_theta_follows_tau_within_the_family(small_result):
    """θ is the core's. The hidden share moves the whole population's τ by about 0.8 times itself."""
    for index, found in enumerate(small_result.fit):
        tau, theta = (small_result.draws(f"{name}_pp")[:, index] for name in ("tau", "theta"))
        hidden = small_result.draws("hidden_share")[:, small_result.design.condition_of[index], 0]
        of_copula = found.mle.copulas[0].tau(theta)
        in_range = (theta > theta.min()) & (theta < theta.max())
        assert in_range.mean() > 0.2
        assert (np.abs(of_copula - tau) < 2 * np.abs(hidden) + 1e-3)[in_range].all()


@pytest.mark.slow
def test_the_seed_alone_decides_the_draws(small_fit, quick):
    model, few = ba.HierarchicalModel(small_fit, pooling="none"), quick | {"draws": 10, "tune": 20}
    first = model.sample(seed=5, **few).draws("m")
    with threadpool_limits(2):
        np.testing.assert_array_equal(first, model.sample(seed=5, **few | {"jobs": 2}).draws("m"))
    assert not np.array_equal(first, model.sample(seed=6, **few).draws("m"))


@pytest.mark.long
def test_poolings_differ_as_they_should_and_arviz_compares_them(small_fit, small_result, quick):
    complete = ba.HierarchicalModel(small_fit, pooling="complete").sample(**quick)
    b = complete.draws("b"), small_result.draws("b"), small_result.draws("b", unpooled=True)
    gaps = [np.std(draws[:, 0] - draws[:, 1]) for draws in b]
    assert gaps[0] == 0 < gaps[1] < gaps[2]
    assert complete.consistency().equals(small_result.consistency())  # neither is judged with its own pooling
    az = arviz()
    # One of 12 steps weighs heavily on its run's populations, so k is high. Below 1, the weights still have a mean.
    assert float(az.loo(small_result.idata, pointwise=True).pareto_k.median()) < 1
    assert set(az.compare({"complete": complete.idata, "partial": small_result.idata}).index) == {"complete", "partial"}
    assert len(az.summary(small_result.idata, var_names=["a", "b"])) == 6


def test_pointwise_log_likelihood_integrates_the_scatter_out(small_result):
    """The reference is SciPy's multinomial, summed over a fine grid of Student's deviations.

    The errors' quantiles are judged, since the draws differ between machines. Of one chain's 300 draws, the 100
    with most scatter are taken. In the first step, some of them lie where the apparent share is bent.
    """
    model, steps = ba.HierarchicalModel(small_result.fit), [0, 4, 35]
    data = {name: x.to_numpy() for name, x in model._runner.inputs(model.priors, model._design).items()}
    draws = {name: small_result.draws(name) for name in small_result.groups["posterior"]}
    z, counts = stats.t.ppf((np.arange(1000) + 0.5) / 1000, 4)[:, None], data["observed_counts"][steps]
    errors = []
    for draw in np.argsort(draws["scatter"][:300, 0])[200:]:
        named = {name: values[draw] for name, values in draws.items()}
        named |= {name: np.array(model.priors.assumptions[name].median) for name in ("misfit", "marginal_shape")}
        cores = core_cells(core_values(named, data), data, copula_families(small_result.fit))
        m = special.expit(special.logit(named["curve"]) + named["scatter"][data["experiment_of"]] * z)
        p = step_cells(cores, m, named, data)[:, steps]
        expected = special.logsumexp(stats.multinomial.logpmf(counts, counts.sum(axis=1), p), axis=0, b=1 / 1000)
        errors.append(small_result.idata["log_likelihood"]["particles"][0, draw, steps].to_numpy() - expected)
    assert np.quantile(np.abs(errors), 0.98, axis=0).max() < 0.05
    assert np.abs(errors).max() < 0.25


@pytest.mark.slow
def test_one_experiment_works_and_says_what_rests_on_the_prior(small_fit, quick):
    result = ba.HierarchicalModel(alone(small_fit)).sample(**quick)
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
