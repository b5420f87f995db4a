import _thread
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import bayes_agglo as ba
from bayes_agglo.bayes.compat import arviz, plain_mode
from bayes_agglo.simulation import published_truths, simulate

QUICK = {"draws": 300, "tune": 200, "chains": 2, "jobs": 1, "progress": False}


def with_evidence(fit, change):
    """The fit with each experiment's evidence changed, and its curve fitted again."""

    def changed(mle):
        evidence, old = change(mle), mle.kinetics
        kinetics = old.fit(old.elapsed, old.steps, evidence.shifts, evidence.stretches, old.curve)
        return replace(mle, evidence=evidence, kinetics=kinetics)

    return replace(fit, experiments=tuple(replace(e, mle=changed(e.mle)) for e in fit))


def test_the_sampled_density_is_the_pymc_model_in_other_coordinates(small_fit):
    """Its value is PyMC's own plus the log Jacobian, and its gradient that of its value. Both by differences."""
    model = ba.HierarchicalModel(small_fit)
    graph, density = model.pymc_model, model._runner.bound_density(model.priors, model._design)
    pymc_logp = graph.compile_fn(graph.logp(jacobian=False), inputs=graph.value_vars, mode=plain_mode())
    constants, steps = [], 1e-6 * np.eye(density.size)
    for point in np.random.default_rng(0).uniform(0.2, 1, (2, density.size)) * [[1], [-1]]:
        kept = density.expand(np.array([point + steps, point - steps]))
        free = {rv: kept["posterior", rv.name] for rv in graph.free_RVs}
        is_positive = {rv: graph.rvs_to_transforms[rv] is not None for rv in free}
        values = {rv: np.log(x) if is_positive[rv] else x for rv, x in free.items()}
        jacobian = np.hstack([(x[0] - x[1]).reshape(density.size, -1) for x in values.values()]) / 2e-6
        at = {graph.rvs_to_values[rv].name: x.mean(axis=(0, 1)) for rv, x in values.items()}
        log_slopes = sum(values[rv].mean(axis=(0, 1)).sum() for rv in free if is_positive[rv])
        value, gradient = density(point)
        constants.append(value - pymc_logp(at) - log_slopes - np.linalg.slogdet(jacobian)[1])
        numeric = [(density(point + h)[0] - density(point - h)[0]) / 2e-6 for h in steps]
        np.testing.assert_allclose(gradient, numeric, rtol=1e-4, atol=1e-3)
    assert np.ptp(constants) < 1e-3


def test_the_gradient_is_finite_where_lambda_is_1_in_floating_point(small_fit):
    model = ba.HierarchicalModel(with_evidence(small_fit, lambda mle: mle.evidence.silenced()), {"lambda": {"sd": 1e3}})
    model._runner.kinetics[:] = [None] * 3  # so that nothing guides λ away from its prior
    density = model._runner.bound_density(model.priors, model._design)
    point = np.full(density.size, 0.5)
    assert (density.expand(point[None, None])["posterior", "lambda"] == 1).all()
    assert np.isfinite(density(point)[1]).all()


def test_without_data_the_posterior_is_the_stated_prior(small_fit):
    """The reference is the manual's equations, drawn with SciPy."""
    silent = with_evidence(small_fit, lambda mle: mle.evidence.silenced())
    silent = replace(silent, experiments=tuple(replace(e, mle=replace(e.mle, identified=False)) for e in silent))
    model = ba.HierarchicalModel(silent, {"a": {"median": 0.3, "sd": 0.4}})
    model._design = replace(model._design, pooled=np.ones(3, dtype=bool))
    result, rng, n = model.sample(**QUICK | {"draws": 1500}), np.random.default_rng(0), 20_000
    between, within = np.abs(rng.standard_t(4, (2, n))) * [[1.0], [0.3]]
    level = rng.normal(special.logit(0.3), 0.4, n) + between * rng.normal(size=n) + within * rng.standard_t(3, n)
    expected = {"a": special.expit(level), "condition_spread": between, "repeat_spread": within}
    for name, reference in (expected | {"scatter": rng.gamma(0.5, 0.3, n)}).items():
        assert stats.ks_2samp(result.draws(name)[:, 0], reference).statistic < 0.06, name
        assert stats.ks_2samp(result.idata["prior"][name][0, :, 0], reference).statistic < 0.06, name


def test_a_large_common_error_widens_the_level_and_leaves_the_course_sharp(small_fit, small_result):
    def uncertain(mle):
        shifts, stretches = mle.evidence.shifts.copy(), mle.evidence.stretches.copy()
        shifts[:, 6:], stretches[6:] = [0.08, 0], [0.08, -0.08]  # each end of the line has this standard error
        return replace(mle.evidence, shifts=shifts, stretches=stretches)

    result = ba.HierarchicalModel(with_evidence(small_fit, uncertain)).sample(**QUICK | {"draws": 600})
    assert result.diagnostics.rhat_max < 1.03 and result.diagnostics.divergences < 5
    for unpooled in (False, True):  # two repeats do not average it away, and it cancels between them
        b = result.draws("b", unpooled=unpooled)
        assert b[:, :2].mean(axis=1).std() > 0.05 > (b[:, 0] - b[:, 1]).std()
    assert result.draws("lambda")[:, 0].std() < 1.5 * small_result.draws("lambda")[:, 0].std()
    widths = [r.progress().query("method == 'bayes'").eval("upper - lower").mean() for r in (result, small_result)]
    assert widths[0] < 1.5 * widths[1]


def test_an_odd_repeat_stands_apart_and_is_warned_of():
    truth = published_truths(size=0.2, steps=12)["DV1"]
    runs = [*(replace(truth, name=name) for name in "ABC"), replace(truth, name="odd", lam=0.6)]
    fit = ba.fit(simulate(runs), families=["lognorm", "johnsonsu"], copulas=["frank"], jobs=1, progress=False)
    result = ba.HierarchicalModel(fit).sample(**QUICK)
    alone, pooled = (special.logit(result.draws("lambda", unpooled=u)[:, 3]) for u in (True, False))
    assert abs(pooled.mean() - alone.mean()) < 0.75 * alone.std()
    assert any(w.code == "pooling_conflict" and "differ in λ" in w.message for w in result.warnings)


def test_one_feed_is_warned_of_where_the_check_rejects_it(small_fit, small_result):
    assert any(w.code == "pooling_conflict" and "one feed" in w.message for w in small_result.warnings)
    result = ba.HierarchicalModel(small_fit, {"tau_pp": {"condition_spread": 0.15}}).sample(**QUICK)
    assert not any("one feed" in w.message for w in result.warnings)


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


def test_an_interrupt_gives_no_short_result(small_fit, small_result):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores the signal
    threading.Timer(3, _thread.interrupt_main).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            ba.HierarchicalModel(small_fit).sample(**QUICK | {"draws": 20_000})
    finally:
        signal.signal(signal.SIGINT, before)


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


def test_pointwise_log_likelihood_integrates_the_scatter_out(small_result):
    evidence, draw, step = small_result.fit["DV1"].mle.evidence, 7, 4
    a, b, lam, scatter = (small_result.draws(name)[draw, 0] for name in ("a", "b", "lambda", "scatter"))
    z = np.linspace(-7, 7, 701)
    m = special.expit(special.logit(ba.distributions.agglomerate_fraction(step / 11, a, b, lam)) + scatter * z)
    errors = small_result.draws("errors")[draw, 0]
    m = (m + evidence.shifts[step] @ errors) / (1 + evidence.stretches @ errors)
    n, k, p_pp, p_agg = (column[step] for column in evidence.steps.binomial)
    binomial = stats.beta.logpdf(p_pp + (p_agg - p_pp) * m, k + 1, n - k + 1) - np.log(n + 1)
    expected = special.logsumexp(binomial + stats.norm.logpdf(z)) + np.log(z[1] - z[0])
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


def test_two_repeats_a_few_standard_errors_apart_keep_their_own_values(small_fit):
    first, second, _ = small_fit

    def with_gap(standard_errors):
        """The second repeat is the first again, with a τ of its agglomerates that is off by this much."""
        sd = 0.06
        evidence = replace(first.mle.evidence, trait_root=sd * np.eye(3))
        other = replace(evidence, traits=evidence.traits + np.array([0, standard_errors * sd * np.sqrt(2), 0]))
        pair = (replace(e, mle=replace(first.mle, evidence=x)) for e, x in ((first, evidence), (second, other)))
        return replace(small_fit, study=small_fit.study.select(["DV1", "DV2"]), experiments=tuple(pair))

    assert "extra spread" not in repr(ba.HierarchicalModel(with_gap(1.5)))
    assert "extra spread" not in repr(ba.HierarchicalModel(with_gap(3), {"tau_agg": {"repeat_spread": 0.01}}))
    model = ba.HierarchicalModel(with_gap(3))
    assert "extra spread of 0.18 in tau_agg" in repr(model)
    result = model.sample(**QUICK)
    pooled, alone = (np.diff(result.draws("tau_agg", unpooled=u)).mean() for u in (False, True))
    assert pooled > 0.8 * alone
