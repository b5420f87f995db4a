import os
from pathlib import Path

import pytest

import bayes_agglo as ba
from bayes_agglo.simulation import published_truths, simulate


@pytest.fixture(scope="session")
def small_truths():
    truths = published_truths(size=0.2, steps=12)
    return {name: truths[name] for name in ("DV1", "DV2", "UDV1")}


@pytest.fixture(scope="session")
def small_fit(small_truths):
    return ba.fit(simulate(small_truths.values()), jobs=1, progress=False)


@pytest.fixture(scope="session")
def small_result(small_fit):
    return ba.HierarchicalModel(small_fit).sample(jobs=1, progress=False)


@pytest.fixture(scope="session")
def real_data():
    if "BAYES_AGGLO_REAL_DATA" not in os.environ:
        pytest.skip("BAYES_AGGLO_REAL_DATA does not name the folder of real measurements")
    return Path(os.environ["BAYES_AGGLO_REAL_DATA"])
