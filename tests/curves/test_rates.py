"""The curve of rates, against numerical integration and closed forms. All data are simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.integrate import solve_ivp

import bayes_agglo as ba
from bayes_agglo.bayes.run_curves import rate_terms
from bayes_agglo.curves import RatesCurve
from bayes_agglo.curves.rates import Term
from bayes_agglo.data.schedule import Schedule
from bayes_agglo.distributions import agglomerate_fraction
from bayes_agglo.support.wording import briefly

TIMES = np.linspace(0, 30, 16)
PLANS = {
    "slow": Schedule((0,), {"speed": (100,)}),
    "stepped": Schedule((0, 14, 20), {"speed": (150, 400, 150)}),
    "fast": Schedule((0,), {"speed": (300,)}),
}
OPTIONS = {"families": ["lognorm"], "copulas": ["frank"], "jobs": 1, "progress": False}


def true_rates(speed):
    return 0.16 * (speed / 200), 0.07 * (speed / 200) ** 2


def integrated(rates_at, a, times):
    def slope(time, m):
        return np.dot(rates_at(time), [1 - m[0], -m[0]])

    return solve_ivp(slope, (0, times[-1]), [a], t_eval=times, max_step=abs(times[-1]) / 2000, rtol=1e-8).y[0]


def course(plan):
    return integrated(lambda time: true_rates(plan.at("speed", time)), 0.1, TIMES)


def run(name, fractions, schedule, count=500):
    rng, step = np.random.default_rng(list(name.encode())), np.repeat(np.arange(TIMES.size), count)
    kind = rng.random(step.size) < fractions[step]
    shape = special.expit(rng.normal(1 - kind, 0.5))
    return ba.Experiment(name, name, TIMES[step], rng.lognormal(kind, 0.3), shape, schedule=schedule)


def holds(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).all()


@pytest.fixture(scope="module")
def fit():
    runs = [run(name, course(plan), plan) for name, plan in PLANS.items()]
    return ba.fit(ba.Study(runs, "µm", "min", simulated=True), **OPTIONS)


@pytest.fixture(scope="module")
def result(fit, quick, sampled_once):
    return sampled_once(fit).sample(**quick | {"draws": 200})


@pytest.mark.parametrize("x", [np.linspace(0, 1.4, 15), np.linspace(0, -0.3, 7)], ids=["forward", "backward"])
@pytest.mark.parametrize("pieces", [0, 7])
def test_the_closed_form_solves_the_equation(x, pieces):
    plan = Schedule((-0.5, -0.1, 0.3, 0.55), {"rpm": (50, 100, 400, 200), "dose": (0, 0, 1, 3)})
    curve = RatesCurve.along(plan, [Term.of(name, [plan]) for name in plan.settings], pieces)
    values = {"log_rates": np.log([3, 1.5]), "exponent_a": np.array([1, 0.6]), "exponent_b": np.array([2, -0.3])}

    def rates_at(x):
        speed, dose = plan.at("rpm", x) / np.sqrt(50 * 400), (plan.at("dose", x) - 1.5) / 3
        return 3 * speed * np.exp(0.6 * dose), 1.5 * speed**2 * np.exp(-0.3 * dose)

    assert curve.at(x, values | {"a": 0.4}) == pytest.approx(integrated(rates_at, 0.4, x), abs=1e-5)


def test_constant_rates_give_the_papers_curve():
    x = np.linspace(0, 1, 9)
    found = RatesCurve().at(x, {"a": 0.05, "log_rates": np.log([3.0, 1.0])})
    assert found == pytest.approx(agglomerate_fraction(x, 0.05, 0.75 - 0.7 * np.exp(-4), special.expit(-4)))


@pytest.mark.parametrize(
    ("name", "least", "is_log"),
    [("Speed (rpm)", 1, True), ("G", 1, True), ("shear_rate", 1, True), ("speed", 0, False), ("gas", 1, False)],
)
def test_speed_and_shear_enter_in_their_logarithms(name, least, is_log):
    assert Term.of(name, [Schedule((0, 1), {name: (least, 5)})]).is_log == is_log


def test_the_rates_follow_the_scheduled_settings_and_the_constant_ones_that_differ():
    first, second = (run(name, course(PLANS[name]), PLANS[name], 10) for name in ("slow", "stepped"))
    first, second = (
        replace(e, settings={"dose": k, "pH": 7, "salt": k, "by": "x"}) for k, e in enumerate([first, second])
    )
    assert [term.setting for term in rate_terms([first, second])] == ["speed", "dose", "salt"]
    assert [term.setting for term in rate_terms([first, second], ["salt"])] == ["speed", "salt"]
    with pytest.raises(ba.InputError, match="'speed', which has no value for slow"):
        rate_terms([replace(first, schedule=None), second])


def test_mle_chooses_the_rates_and_finds_them(fit):
    assert [found.mle.curve for found in fit] == ["rates"] * 3
    assert [found.mle.b for found in fit] == pytest.approx([course(plan)[-1] for plan in PLANS.values()], abs=0.05)
    table = ba.process.rates(fit, prob=0.99).query("parameter != 'plateau'")
    assert table["start"].tolist()[2:8] == [0, 0, 14, 14, 20, 20] and set(table["unit"]) == {"1/min"}
    assert holds(table, np.ravel([true_rates(s) for plan in PLANS.values() for s in plan.settings["speed"]]))
    exponents = ba.process.exponents(fit)
    assert holds(exponents, [1, 2]) and (exponents["upper"] - exponents["lower"] < 1.5).all()


def test_agglomerates_that_do_not_regrow_are_warned_of():
    plan = PLANS["stepped"]
    spent = integrated(
        lambda time: np.multiply(true_rates(plan.at("speed", time)), [0.2 if time > 20 else 1, 1]), 0.1, TIMES
    )
    fit = ba.fit(ba.Study([run("spent", spent, plan)]), **OPTIONS)
    assert fit["spent"].mle.curve == "free"
    assert any(caveat.code == "poor_fit" and "do not regrow fully" in caveat.message for caveat in fit.warnings)
    assert ba.process.rates(fit)["caution"].str.contains("poor fit").all()


def test_rates_are_not_told_apart_far_from_the_plateau():
    fit = ba.fit(ba.Study([run("early", np.linspace(0.05, 0.3, TIMES.size), PLANS["slow"])]), **OPTIONS)
    assert ba.process.rates(fit)["caution"].str.contains("not told apart").all()
    assert ba.process.exponents(fit)["caution"].str.contains("varies too little").all()


def test_strength_and_recovery_are_ratios_of_the_measured_means(fit):
    table, stepped = ba.process.regrowth(fit), fit.study["stepped"]
    (d1, e1), (d2, e2), (d3, _) = (
        (sizes.mean(), sizes.std() / np.sqrt(sizes.size))
        for t in (14, 20, 30)
        for sizes in [stepped.diameter[stepped.time == t]]
    )
    assert table[["experiment", "before", "broken", "regrown"]].values.tolist() == [["stepped", 14, 20, 30]] * 2
    assert table["estimate"].tolist() == pytest.approx([d2 / d1, (d3 - d2) / (d1 - d2)], rel=0.01)
    by_delta_method = 2 * 1.96 * d2 / d1 * np.hypot(e1 / d1, e2 / d2)
    assert table["upper"][0] - table["lower"][0] == pytest.approx(by_delta_method, rel=0.05)
    assert ba.process.regrowth(fit, "slow", times=[26, 28, 30])["upper"].tolist()[1] == np.inf
    with pytest.raises(ba.InputError, match="three steps of slow"):
        ba.process.regrowth(fit, "slow", times=[10, 5, 20])


def test_an_own_curve_sees_the_settings(fit):
    class Camp(ba.Curve):
        name = "camp"

        def inputs(self, x):
            return self.schedule.integral("speed", x) / self.schedule.integral("speed", 1.0)

        def value(self, x, xp, a, b):
            return a + (b - a) * x

    curve = ba.HierarchicalModel(fit, curve=Camp)._design.curves[1]
    assert curve.at(np.array([0.5]), {"a": 0, "b": 1}) == pytest.approx((14 * 150 + 400) / (24 * 150 + 6 * 400))


def test_priors_of_the_rates(fit):
    assert "each exponent ~ Normal(0, 0.7)" in str(ba.HierarchicalModel(fit, {"rates": {"effect": 0.7}}))
    for priors, message in [
        ({"b": {"median": 0.9}}, "b follows from the rates"),
        ({"rates": {"median": 0}}, "between"),
    ]:
        with pytest.raises(ba.InputError, match=message):
            ba.HierarchicalModel(fit, priors)


@pytest.mark.slow
def test_the_samplers_coordinates_make_a_normal_likelihood_standard_normal():
    """Up to a constant, the log density in them is then −|u|²/2 plus that of the spread alone."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from scipy import stats

    from bayes_agglo.bayes.chart import Chart
    from bayes_agglo.bayes.compat import plain_mode
    from bayes_agglo.bayes.rate_law import place_rates, run_parameters

    rng, curve = np.random.default_rng(0), RatesCurve().under(PLANS["stepped"])
    roots, seen, pooled = rng.normal(size=(3, 4, 4)), rng.normal(size=(3, 4)), np.array([1.0, 0, 1])
    precision, mean, sd = roots @ roots.mT + np.eye(4), np.array([0.3, 0.3, 0, 0]), np.array([2, 2, 1.5, 1.5])
    arrays = {
        "prior_rate_mean": mean,
        "prior_rate_sd": sd,
        "prior_rate_spread": np.full(2, 0.2),
        "rates_pooled": pooled,
    }
    arrays |= {"rates_precision": precision, "rates_linear": (precision @ seen[..., None])[..., 0]}
    data = {name: pt.constant(x) for name, x in (arrays | {"rates_slopes": np.zeros((3, 4, 1))}).items()}
    sizes = {
        "rates_experiment": 3,
        "rate_parameter": 4,
        "log_rates_entry": 2,
        "exponent_a_entry": 1,
        "exponent_b_entry": 1,
    }
    with pm.Model(coords={name: range(size) for name, size in sizes.items()}) as model:
        gap = pt.concatenate(list(run_parameters(data, curve).values()), axis=1) - seen
        pm.Potential("seen", -(gap[:, :, None] * precision * gap[:, None, :]).sum() / 2)
    place_rates(chart := Chart(model), data, pt.zeros((3, 1)))
    density = pytensor.function(
        [chart.point], chart.substitute([model.logp()])[0] + chart.log_jacobian, mode=plain_mode()
    )

    def expected(u):
        spread = 0.2 * np.exp(u[:2])
        own = [np.diag(np.append(spread, [0, 0]) ** 2 if is_pooled else sd**2) for is_pooled in pooled]
        covariance = np.kron(np.outer(pooled, pooled), np.diag(sd**2))
        for e in range(3):
            covariance[4 * e : 4 * e + 4, 4 * e : 4 * e + 4] += own[e] + np.linalg.inv(precision[e])
        of_spread = stats.t.logpdf(spread, 4, scale=0.2).sum() + u[:2].sum()
        return (
            stats.multivariate_normal.logpdf(seen.ravel(), np.tile(mean, 3), covariance) + of_spread - u[2:] @ u[2:] / 2
        )

    assert np.ptp([density(u) - expected(u) for u in rng.normal(size=(5, chart.size))]) < 1e-8


@pytest.mark.slow
def test_the_posterior_holds_the_rates_and_predicts_a_new_schedule(result):
    assert set(result.curves.values()) == {"rates"}
    assert not {"poor_fit", "rates_unresolved"} & {caveat.code for caveat in result.warnings if not caveat.experiment}
    assert holds(ba.process.exponents(result, prob=0.99), [1, 2])
    assert holds(ba.process.rates(result, prob=0.99).query("experiment == 'fast'"), [0.24, 0.1575, 0.24 / 0.3975])
    assert result.draws("b")[:, 1] == pytest.approx(result.curve_draws(1, TIMES[-1:])[:, 0])

    plan = {"time": [0, 5, 15], "speed": [350, 120, 500]}
    table = ba.process.what_if(result, pd.DataFrame(plan), TIMES)
    truth = course(Schedule(plan["time"], {"speed": plan["speed"]}))
    assert holds(table, truth) and table["estimate"].tolist() == pytest.approx(truth, abs=0.06)
    assert (table["caution"].str.contains("speed was 100 to 400") == (TIMES > 15)).all()


@pytest.mark.slow
def test_the_soonest_setting_is_that_of_the_closed_form(result):
    table = ba.process.soonest(result, 0.55, [{"speed": speed} for speed in (100, 200, 1000)]).set_index(
        "setting:speed"
    )
    k_a, k_b = true_rates(200)
    assert holds(table.loc[[200]], np.log((k_a - 0.1 * (k_a + k_b)) / (k_a - 0.55 * (k_a + k_b))) / (k_a + k_b))
    assert table["p_soonest"][200] > 0.8 and table["estimate"][1000] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"time": [0], "sped": [100]}, "The rates follow speed"),
        ({"time": [0], "speed": [0]}, "must be above 0"),
        ({"time": [5], "speed": [100]}, "Give the settings from 0 on"),
    ],
)
def test_a_schedule_that_the_rates_cannot_follow_is_refused(result, plan, message):
    with pytest.raises(ba.InputError, match=message):
        ba.process.what_if(result, plan, [10])


@pytest.mark.slow
def test_steps_on_one_side_of_the_pooled_curve_are_warned_of(result):
    from bayes_agglo.checks.rates import rate_warnings

    posterior = result.groups["posterior"]
    wavy = posterior.assign(step_deviation=0 * posterior["step_deviation"] + 1.5 * np.sin(np.arange(48) / 3))
    changed = replace(result, groups=result.groups | {"posterior": wavy})
    assert [caveat.code for caveat in rate_warnings(changed)] == ["poor_fit"]
    assert ba.process.what_if(changed, PLANS["slow"], [10])["caution"][0].startswith("poor fit")


@pytest.mark.slow
def test_the_saved_result_gives_the_same_answers_and_a_report(result, tmp_path):
    result.save(tmp_path / "result.nc")
    loaded = ba.load(tmp_path / "result.nc")
    for ask in (ba.process.rates, ba.process.contrasts, lambda one: ba.process.what_if(one, PLANS["fast"], TIMES)):
        pd.testing.assert_frame_equal(ask(loaded), ask(result), rtol=1e-3)
    assert "ℓ_experiment ~ Normal(ℓ_study, s)" in loaded.methods()
    assert ba.process.plots.rates(loaded).axes[0].get_xticks().tolist() == [100, 150, 300, 400]
    assert len(ba.process.plots.what_if(loaded, PLANS["stepped"], TIMES).axes[0].patches) == 1
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    exponent = ba.process.exponents(loaded).iloc[1]
    assert f"{briefly(exponent.estimate, exponent.lower, exponent.upper)} for break-up" in page
    assert all(words in page for words in ("At speed 400, in ", "soonest (probability", "rates against the settings"))
    assert "steps do not follow the paper&#39;s curve" not in page
