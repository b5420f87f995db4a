import gc
import os
import pickle
import runpy
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from filelock import FileLock

import bayes_agglo as ba
from bayes_agglo.simulation import published_truths, simulate

# Many tests compile the same model, also in processes of their own. JAX keeps what it has compiled here.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / "out" / "jax-cache"))
# Building a graph makes millions of small objects. Looking for garbage less often saves a sixth of that time.
gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def small_truths():
    truths = published_truths(size=0.2, steps=12)
    return {name: truths[name] for name in ("DV1", "DV2", "UDV1")}


@pytest.fixture(scope="session")
def shared(tmp_path_factory, worker_id):
    """Makes something costly once for all of a test run's workers, or for all runs that name the same folder."""
    folder = tmp_path_factory.getbasetemp() if worker_id == "master" else tmp_path_factory.getbasetemp().parent
    if "BAYES_AGGLO_TEST_FIXTURES" in os.environ:
        folder = Path(os.environ["BAYES_AGGLO_TEST_FIXTURES"], f"python-3.{sys.version_info.minor}")
        folder.mkdir(exist_ok=True)

    def once(name, make):
        with FileLock(folder / f"{name}.lock"):
            if not (path := folder / f"{name}.pickle").exists():
                path.write_bytes(pickle.dumps(make()))
        return pickle.loads(path.read_bytes())

    return once


@pytest.fixture(scope="session")
def small_fit(small_truths, shared):
    return shared("small_fit", lambda: ba.fit(simulate(small_truths.values()), jobs=1, progress=False))


@pytest.fixture(scope="session")
def quick():
    """The sampler's settings of `small_result`."""
    return {"draws": 300, "tune": 150, "chains": 2, "jobs": 1, "progress": False}


@pytest.fixture(scope="session")
def sampled_once():
    class SampledOnce(ba.HierarchicalModel):
        """Cuts short the run without pooling, which only the verdicts on repeats would use."""

        def _unpooled(self, settings, *others):
            return super()._unpooled(replace(settings, draws=10, tune=10), *others)

    return SampledOnce


@pytest.fixture(scope="session")
def small_result(small_fit, quick, shared):
    return shared("small_result", lambda: ba.HierarchicalModel(small_fit).sample(**quick))


@pytest.fixture(scope="session")
def kinds():
    """The module `kinds.py`: simulated studies of other kinds than diameters with aspect ratios, and their truth."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("kinds.py"))))


@pytest.fixture(scope="session")
def kind_result(kinds, quick, shared):
    """The result of one of `kinds.STUDIES`, by name."""

    def sampled(name):
        return ba.HierarchicalModel(ba.fit(kinds.STUDIES[name](), jobs=1, progress=False)).sample(**quick)

    return lambda name: shared(f"kind_{name}", lambda: sampled(name))


@pytest.fixture(scope="session")
def real_data():
    if "BAYES_AGGLO_REAL_DATA" not in os.environ:
        pytest.skip("BAYES_AGGLO_REAL_DATA does not name the folder of real measurements")
    return Path(os.environ["BAYES_AGGLO_REAL_DATA"])


@pytest.fixture(scope="module")
def playwright():
    """For one module, since its event loop is in the way of tests that start their own."""
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright


@pytest.fixture(scope="module")
def chromium(playwright):
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on PATH")
    return playwright.chromium.launch(executable_path=program)


@pytest.fixture
def browser(chromium):
    """An empty page of Chromium, offline, with every request that it makes and everything that it logs."""
    with chromium.new_context(offline=True) as context:
        page, requests, log = context.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: log.append(message.text))
        page.on("pageerror", lambda error: log.append(error))
        yield page, requests, log
