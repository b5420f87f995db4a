"""The manual's examples and the notebooks run, and the manual keeps up with the package."""

import re
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
import pytest

import bayes_agglo as ba

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OWN_TESTS = {"input.md", "imaging.md"}  # their examples need files, which tests/io and tests/imaging make


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def example_result():
    return ba.HierarchicalModel(ba.fit(ba.example_study(), jobs=1, progress=False)).sample(jobs=1, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p) and p.name not in OWN_TESTS], ids=lambda p: p.name)
def test_examples_run(page, example_result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").symlink_to(ROOT / "models")
    example_result.save("result.nc")
    names = {"ba": ba, "fit": example_result.fit, "result": example_result}
    for block in blocks(page):
        exec(block, names)
    assert capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_have_outputs_and_run(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_manual():
    manual = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    modules = ba, ba.distributions, ba.estimation, ba.imaging, ba.plots, ba.process, ba.reporting, ba.simulation
    assert [name for module in modules for name in module.__all__ if name not in manual] == []


def test_the_example_table_is_the_example_study():
    stored = ba.read_study(ROOT / "data" / "simulated_example.csv")
    assert stored.simulated
    tables = [study.overview().set_index("experiment") for study in (stored, ba.example_study())]
    pd.testing.assert_frame_equal(*tables, check_like=True, rtol=1e-6)
