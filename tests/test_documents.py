"""The manual's examples and the notebooks run, and the manual keeps up with the package."""

import doctest
import inspect
import io
import re
from contextlib import chdir, redirect_stdout
from dataclasses import astuple
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

import bayes_agglo as ba
from bayes_agglo import curves
from bayes_agglo.bayes.prior_input import resolve_priors
from bayes_agglo.bayes.quantities import QUANTITIES
from bayes_agglo.distributions import Component, Copula, Marginal, Mixture
from bayes_agglo.io.tables.binned import exports
from bayes_agglo.likelihood.assumptions import DEFAULT_ASSUMPTIONS, KINDS, PARAMETERS
from bayes_agglo.reporting import warning_groups
from bayes_agglo.simulation.frames import Scene, write_frames
from bayes_agglo.storage.curve_records import read_curve, write_curve
from bayes_agglo.summaries.sampled_model import SampledModel

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The README's example is `sampled_example`. The other two pages need files, which tests/io and tests/imaging make.
OWN_TESTS = {"README.md", "input.md", "imaging.md"}
MODULES = (
    ba,
    ba.distributions,
    ba.estimation,
    ba.imaging,
    ba.plots,
    ba.process,
    ba.process.plots,
    ba.reporting,
    ba.simulation,
)
FUNCTIONS = [item for module in MODULES for name in module.__all__ if inspect.isfunction(item := getattr(module, name))]
FUNCTIONS += [
    item
    for kind in (ba.Study, ba.Fit, ba.HierarchicalModel, SampledModel, ba.Result)
    for name, item in vars(kind).items()
    if inspect.isfunction(item) and not name.startswith("_")
] + [ba.Result.draws]
# Examples are run to see that they work, so they get few families and short chains. `make notebooks` runs them in full.
QUICKLY = """
from functools import partialmethod
import bayes_agglo as ba, bayes_agglo.workflow.fitting
setattr(bayes_agglo.workflow.fitting, "DEFAULT_FAMILIES", ("johnsonsu", "johnsonsb"))
setattr(ba.HierarchicalModel, "sample", partialmethod(ba.HierarchicalModel.sample, draws=30, tune=30, chains=2))
"""


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def quickly(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # the tests run side by side already
    exec(QUICKLY, {"setattr": monkeypatch.setattr})


@cache
def sampled_example():
    """The result of the README's example, which the other pages go on from. Also what that printed."""
    names = {}
    with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()) as printed:
        for block in blocks(ROOT / "README.md"):
            exec(block, names)
        assert Path("report.html").stat().st_size
    return names["result"], printed.getvalue()


@pytest.fixture
def example_result(quickly):
    return sampled_example()[0]


@pytest.mark.slow
def test_the_readmes_example_runs(quickly):
    assert "p_chance" in sampled_example()[1]


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p) and p.name not in OWN_TESTS], ids=lambda p: p.name)
def test_examples_run(page, example_result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").symlink_to(ROOT / "models")
    (tmp_path / "out" / "example").mkdir(parents=True)
    if page.name == "tutorial.md":
        example_result.save("out/example/result.nc")
    names = {"ba": ba, "fit": example_result.fit, "result": example_result}
    for block in blocks(page):
        exec(block, names)
    assert capsys.readouterr().out


@pytest.mark.slow
def test_the_docstrings_examples_run(example_result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example_result.save("result.nc")
    write_frames("frames", Scene(width=400, height=300, particles=5), 2)
    names = {"ba": ba, "fit": example_result.fit, "result": example_result}
    texts = [item.__doc__ for item in (*FUNCTIONS, Component, Copula, Marginal, Mixture)]
    examples = [example for text in texts for example in doctest.DocTestParser().get_examples(text)]
    runnable = [example.source for example in examples if doctest.SKIP not in example.options]
    for source in runnable:
        exec(source, names)
    assert len(runnable) > 40 and (tmp_path / "kinetics.pdf").stat().st_size


@pytest.mark.long
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_have_outputs_and_run(path, tmp_path, quickly):
    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    notebook.cells.insert(0, nbformat.v4.new_code_cell(QUICKLY))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)


def test_no_notebook_shows_a_path_of_the_machine_that_ran_it():
    texts = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "notebooks").glob("*.ipynb")}
    assert (
        texts and [name for name, text in texts.items() if re.search(r"site-packages|[ \"']/(tmp|home)/", text)] == []
    )


def anchors(page):
    headings = re.findall(r"^#{1,3} (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    targets = [(page.parent / file if file else page, anchor) for file, anchor in links]
    assert [file for file, _ in targets if not file.exists()] == []
    assert [(file.name, anchor) for file, anchor in targets if anchor and anchor not in anchors(file)] == []


def test_the_page_of_the_model_has_every_prior_and_the_defaults():
    text = (ROOT / "docs" / "model.md").read_text(encoding="utf-8").replace("−", "-")
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| `")]
    by_name = {name: row for row in rows for name in re.findall(r"`(\w+)`", row[0])}
    of_curves = [name for curve in curves.CURVES.values() for name in curve().parameters]
    assert {*QUANTITIES, *KINDS, *PARAMETERS, *of_curves} - set(by_name) == set()
    for name, prior in DEFAULT_ASSUMPTIONS.items():
        assert by_name[name][3:6] == [f"{prior.median:g}", f"{prior.sd:g}", f"{KINDS[name].low} to {KINDS[name].high}"]
    for name, prior in resolve_priors(None).quantities.items():
        assert by_name[name][2:] == [f"{number:g}" for number in astuple(prior)]


def test_every_warning_of_the_checks_is_explained_and_has_a_title():
    paths = [path for name in ("checks", "summaries", "process") for path in ROOT.glob(f"bayes_agglo/{name}/*.py")]
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    codes = set(re.findall(r'(?:yield \(|Caveat\()\s*"(\w+)",', source))
    explained = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "checks.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert {"odd_step", "sampler", "sizes_disagree"} <= codes
    assert codes - set(explained) == codes - set(warning_groups._TITLES) == set()


def test_every_public_name_is_in_the_manual():
    """As a whole word in code, and not as part of another name or of a sentence."""
    manual = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    code = " ".join(block or span for block, span in re.findall(r"```(.*?)```|`([^`]+)`", manual, re.DOTALL))
    names = {name for module in MODULES for name in module.__all__}
    assert names - set(re.findall(r"\w+", code)) == set()


def test_every_public_function_says_what_it_returns_and_has_an_example():
    returning = [f for f in FUNCTIONS if f.__annotations__["return"] not in (None, "None")]
    assert [f.__qualname__ for f in returning if "Returns\n" not in f.__doc__] == []
    assert [f.__qualname__ for f in FUNCTIONS if "Examples\n" not in f.__doc__] == []


@pytest.mark.parametrize(("page", "folder"), [("model", ""), ("checks", "estimation/mle/")])
def test_the_files_hold_the_functions_named_beside_the_equations(page, folder):
    places = re.findall(r"`([\w/]+)\.py::([\w.]+)`", (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8"))
    assert places
    for file, name in places:
        module = f"bayes_agglo/{folder}{file}".replace("/", ".")
        assert getattr(resolve_name(f"{module}:{name}"), "__module__", module) == module


@pytest.mark.parametrize("page", ["model", "next_run", "checks", "process", "schedules", "priors"])
def test_dotted_paths_exist(page):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    others = ("ba", "fit", "model", "result", "mle", "labels", "pm", "az", "scatter", "diagnostics")
    for path in re.findall(r"`([a-z_]+(?:\.\w+)+)`", text):
        if path.split(".")[0] not in others:
            resolve_name(f"bayes_agglo.{path}")


def recipes(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / "contributing.md").read_text("utf-8"), re.DOTALL)


def test_a_binned_export_is_added_in_one_file(tmp_path, monkeypatch):
    (tmp_path / "acme.py").write_text(recipes("py")[1], encoding="utf-8")
    (tmp_path / "run.csv").write_text(recipes("csv")[0], encoding="utf-8")
    monkeypatch.setattr(exports, "__path__", [*exports.__path__, str(tmp_path)])
    monkeypatch.setattr(exports, "_modules", exports._modules.__wrapped__)
    study = ba.read_study(tmp_path / "run.csv")
    (run,) = study
    assert (run.bins.basis, study.length_unit, study.time_unit) == ("volume", "µm", "min")
    assert run.bins.edges[-3:].tolist() == [10, 20, 40]
    assert run.bins.amounts.tolist() == [[60, 30, 10], [20, 50, 30]]


def test_a_curve_is_added_in_one_file(tmp_path, monkeypatch):
    source = recipes("py")[0]
    (tmp_path / "power.py").write_text(source, encoding="utf-8")
    monkeypatch.setattr(curves, "__path__", [*curves.__path__, str(tmp_path)])
    monkeypatch.setitem(curves.CURVES, "power", curves._curves_in_this_folder()["power"])
    stored = read_curve(write_curve(curves.resolve_curve("power")))
    assert stored.at(np.array([0.5]), {"a": 0.1, "b": 0.5, "log_power": np.log(2)}) == pytest.approx(0.2)


def test_the_example_table_is_the_example_study():
    stored = ba.read_study(ROOT / "data" / "simulated_example.csv")
    assert stored.simulated
    tables = [study.overview().set_index("experiment") for study in (stored, ba.example_study())]
    pd.testing.assert_frame_equal(*tables, check_like=True, rtol=1e-6)
