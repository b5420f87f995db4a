import runpy
from pathlib import Path

import numpy as np
import pytest

import bayes_agglo as ba


@pytest.mark.slow
def test_the_worked_extension_updates_the_posterior(small_fit, small_result, tmp_path):
    with_sieve = runpy.run_path(Path(__file__).parents[2] / "models" / "sieve_measurement.py")["with_sieve"]
    before = small_result.draws("b")[:, 2]
    reading = before.mean() + 0.02
    result = with_sieve(small_fit, {"UDV1": reading}).sample(draws=400, tune=300, chains=2, jobs=1, progress=False)
    weights = np.exp(-((before - reading) ** 2) / (2 * (0.01**2 + 0.005**2)))  # the same update, by reweighting
    after = result.draws("b")[:, 2]
    assert after.mean() == pytest.approx(np.average(before, weights=weights), abs=0.003)
    assert after.std() < 0.6 * before.std()
    result.save(tmp_path / "extended.nc")
    assert ba.load(tmp_path / "extended.nc").extended
    assert result.draws("sieve_offset").shape == (800,)
