"""The package as users get it: built, installed away from the checkout, and run from another folder."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
SHORT = "--chains=2", "--tune=60", "--draws=50"


def run(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_commands_run_from_an_installed_copy(source, tmp_path):
    if source == "wheel":
        run("-m", "build", "--outdir", tmp_path, ROOT)
        requirement = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    run("-m", "pip", "install", "--quiet", "--no-deps", "--target", site, requirement)
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert run("-c", "import bayes_agglo; print(bayes_agglo.__file__)", **away).stdout.startswith(str(site))

    if source == "git":  # the same files as the wheel's, so the long demo is run only from that
        tracked = subprocess.check_output(["git", "ls-files", "bayes_agglo"], cwd=ROOT, text=True).split()
        assert [name for name in tracked if not (site / name).is_file()] == []
        assert "demo" in run(site / "bin" / "bayes-agglo", "--help", **away).stdout
        return
    shown = run(site / "bin" / "bayes-agglo", "demo", "--size", 0.1, "--out", "demo", *SHORT, **away).stdout
    assert "Simulated truth beside the estimates" in shown
    table = pd.read_csv(tmp_path / "demo" / "truth.csv").query("method == 'bayes'")
    assert ((table["estimate"] - table["truth"]).abs() < table["upper"] - table["lower"]).all()
    assert "imulated" in (tmp_path / "demo" / "report.html").read_text(encoding="utf-8")
