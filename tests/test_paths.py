import pytest
from click.testing import CliRunner

import bayes_agglo as ba
from bayes_agglo.cli import main
from bayes_agglo.simulation.frames import Scene, write_frames


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The home folder. The working folder is another, and must stay empty."""
    for name in ("home", "work"):
        (tmp_path / name).mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    yield tmp_path / "home"
    assert list((tmp_path / "work").iterdir()) == []


def test_a_tilde_is_the_home_folder_for_results_and_priors(home, small_result):
    small_result.save("~/result.nc")
    assert (home / "result.nc").is_file()
    assert ba.load("~/result.nc").diagnostics == small_result.diagnostics
    (home / "priors.toml").write_text("[a]\nmedian = 0.02\n")
    assert ba.HierarchicalModel(small_result.fit, "~/priors.toml").priors.quantities["a"].median == 0.02


def test_a_tilde_is_the_home_folder_for_frames(home):
    write_frames("~/frames", Scene(width=400, height=320, particles=4, diameter=20), 1)
    ba.imaging.measure("~/frames", 1, cache="~/cache", overlays="~/overlays", progress=False)
    assert [len(list((home / name).iterdir())) for name in ("frames", "cache", "overlays")] == [1, 1, 1]


def test_a_tilde_in_an_option_cannot_overwrite_the_input(home):
    (home / "result.nc").write_text("kept")
    ran = CliRunner().invoke(main, ["report", str(home / "result.nc"), "--out=~/result.nc"])
    assert (ran.exit_code, "would overwrite" in ran.stderr) == (2, True)


def test_a_name_may_start_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~draft.csv").write_text("time,diameter,aspect_ratio\n0,12.5,0.9\n")
    assert ba.read_study("~draft.csv").to_frame()["diameter"].tolist() == [12.5]


def test_what_is_no_path_is_refused():
    with pytest.raises(ba.InputError, match="not a NoneType"):
        ba.load(None)
