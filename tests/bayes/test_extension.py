import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bayes_agglo as ba
from bayes_agglo.bayes.compat import pymc

pm = pymc()


@pytest.mark.long
def test_the_worked_extension_updates_the_posterior(small_fit, small_result, quick, tmp_path):
    with_sieve = runpy.run_path(Path(__file__).parents[2] / "models" / "sieve_measurement.py")["with_sieve"]
    before = small_result.draws("b")[:, 2]
    reading = before.mean() + 0.02
    result = with_sieve(small_fit, {"UDV1": reading}).sample(**quick)
    weights = np.exp(-((before - reading) ** 2) / (2 * (0.01**2 + 0.005**2)))  # the same update, by reweighting
    after = result.draws("b")[:, 2]
    assert after.mean() == pytest.approx(np.average(before, weights=weights), abs=0.003)
    assert after.std() < 0.6 * before.std()
    result.save(tmp_path / "extended.nc")
    assert ba.load(tmp_path / "extended.nc").extended
    assert result.draws("sieve_offset").shape == (600,)
    idata = ba.load(tmp_path / "extended.nc").idata
    offset = result.draws("sieve_offset")
    for saved, exact in (
        (idata["log_prior"]["sieve_offset"], stats.norm.logpdf(offset, 0, 0.01)),
        (idata["log_likelihood"]["sieve"], stats.norm.logpdf(reading, after + offset, 0.005)),
    ):  # saving rounds both to 10 bits of their interquartile range
        np.testing.assert_allclose(np.ravel(saved), exact, atol=stats.iqr(exact) / 2**10)
    assert float(idata["prior"]["sieve_offset"].std()) == pytest.approx(0.01, rel=0.2)
    assert idata["posterior_predictive"]["sieve"].std() < 0.02 < 0.1 < idata["prior_predictive"]["sieve"].std()
    assert idata["observed_data"]["sieve"].item() == reading
    assert "sieve_offset" in set(result.sensitivity()["prior"])


def test_additions_and_interventions_are_printed(small_fit):
    model = ba.HierarchicalModel(small_fit)
    with model.pymc_model as graph:
        assert model._changed_model() is None
        pm.Potential("gentle", -pm.Normal("offset", 0, 0.01) * graph["b"][0])
    model.pymc_model = pm.do(graph, {"a": np.zeros(3)})
    assert all(line in repr(model) for line in ("Added: offset ~ Normal(0, 0.01)", "Added: gentle", "Fixed: a"))
    with pytest.raises(ba.InputError, match="changed copy"):
        model.pymc_model = pm.Model()


@pytest.mark.slow
def test_a_model_with_a_fixed_quantity_and_a_flat_addition_is_sampled(small_fit, small_result, quick):
    first_run = replace(small_fit, study=small_fit.study.select("DV1"), experiments=small_fit.experiments[:1])
    model = ba.HierarchicalModel(first_run)
    model.pymc_model = pm.do(model.pymc_model, {"lambda": np.full(1, 0.01)})
    with model.pymc_model:
        pm.Potential("pull", -((pm.Flat("free", shape=2) - 3) ** 2).sum() / 2)
    result = model.sample(**quick)
    assert (result.draws("lambda") == 0.01).all()
    assert result.draws("b")[:, 0].mean() < small_result.draws("b")[:, 0].mean() - 0.02  # it levels off too early
    assert result.draws("free").mean() == pytest.approx(3, abs=0.2)
    assert "pull" in result.idata["log_prior"] and "free" not in result.idata["prior"]
