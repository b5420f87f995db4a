import os
import shutil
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
    return ba.HierarchicalModel(small_fit).sample(chains=2, draws=400, tune=200, jobs=1, progress=False)


@pytest.fixture(scope="session")
def real_data():
    if "BAYES_AGGLO_REAL_DATA" not in os.environ:
        pytest.skip("BAYES_AGGLO_REAL_DATA does not name the folder of real measurements")
    return Path(os.environ["BAYES_AGGLO_REAL_DATA"])


@pytest.fixture
def browser():
    """An empty page of Chromium, offline, with every request that it makes and everything that it logs."""
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page, requests, log = playwright.chromium.launch(executable_path=chromium).new_page(offline=True), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: log.append(message.text))
        page.on("pageerror", log.append)
        yield page, requests, log
