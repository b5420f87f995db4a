import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_agglo as ba
from bayes_agglo.bayes.compat import arviz

STORED = Path(__file__).parent / "stored"


@pytest.fixture(scope="module")
def saved(small_result, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "result.nc"
    small_result.save(path)
    return path


@pytest.mark.parametrize("table", ["summary", "fractions", "consistency", "component_consistency", "spreads"])
def test_a_loaded_result_gives_the_same_tables(small_result, saved, table):
    pd.testing.assert_frame_equal(getattr(ba.load(saved), table)(), getattr(small_result, table)())


def test_a_loaded_result_keeps_its_particles_settings_and_warnings(small_result, saved):
    loaded = ba.load(saved)
    pd.testing.assert_frame_equal(loaded.fit.study.to_frame(), small_result.fit.study.to_frame())
    for name in ("priors", "sampler", "diagnostics", "warnings", "versions"):
        assert getattr(loaded, name) == getattr(small_result, name)
    assert loaded.fit.settings == small_result.fit.settings
    assert loaded.fit["DV1"].paper.history == small_result.fit["DV1"].paper.history
    assert loaded.fit.study["DV1"].settings["ultrasound"] is True


def test_arviz_opens_it(small_result, saved):
    opened = arviz().from_netcdf(saved)
    np.testing.assert_array_equal(opened["posterior"]["b"], small_result.idata["posterior"]["b"])
    assert opened["log_likelihood"]["particles"].shape[-1] == 36


def test_odd_names_and_settings_survive(small_fit, tmp_path):
    names, settings = ["01", "NA", "<b>a/b</b> =1+1 粒子"], {"none": None, "flag": False, "dict": {"array": 1.5}}
    experiments = [
        replace(e, name=n, condition="1", settings=settings) for e, n in zip(small_fit.study, names, strict=True)
    ]
    fits = tuple(replace(found, experiment=e) for found, e in zip(small_fit, experiments, strict=True))
    fit = replace(small_fit, study=ba.Study(experiments), experiments=fits)
    ba.HierarchicalModel(fit).sample(draws=20, tune=20, chains=2, progress=False).save(tmp_path / "Größe µm.nc")
    loaded = ba.load(tmp_path / "Größe µm.nc")
    assert loaded.idata["posterior"]["experiment"].to_numpy().tolist() == names
    assert loaded.fit.study["NA"].settings == settings


def test_saving_over_the_loaded_file_works_and_an_interrupt_leaves_it_whole(saved, tmp_path, monkeypatch):
    path = Path(shutil.copy(saved, tmp_path))
    loaded = ba.load(path)
    loaded.save(path)
    before = path.read_bytes()
    write = Path.write_bytes

    def interrupted(self, content):
        write(self, content[:1000])
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        loaded.save(path)
    assert (path.read_bytes() == before, list(tmp_path.iterdir())) == (True, [path])
    assert ba.load(path).warnings == loaded.warnings


def test_newer_foreign_and_damaged_files_get_a_clear_message(saved, tmp_path):
    content, path = saved.read_bytes(), tmp_path / "bad.nc"
    middle = len(content) // 2
    for damaged in (b"", b"experiment,time\n", content[:middle], content[:middle] + bytes(64) + content[middle + 64 :]):
        path.write_bytes(damaged)
        with pytest.raises(ba.InputError, match=r"bad\.nc is damaged"):
            ba.load(path)
    path.write_bytes(content)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ba.InputError, match=r"format 99.*Upgrade"):
        ba.load(path)
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ba.InputError, match="not a result of bayes_agglo"):
        ba.load(tmp_path / "other.nc")
    with pytest.raises(ba.InputError, match="no file"):
        ba.load(tmp_path / "missing.nc")


@pytest.mark.parametrize("name", ["format_1", "format_1_predictors"])
def test_format_1_still_opens_whole(name, tmp_path):
    """The stored files are simulated results in the first format. They are never made again."""
    result = ba.load(STORED / f"{name}.nc")
    expected = pd.read_csv(STORED / f"{name}_summary.csv").drop(columns=["simulated", "caution"], errors="ignore")
    pd.testing.assert_frame_equal(result.summary()[expected.columns], expected, check_dtype=False, atol=2e-3)
    assert result.consistency()["first"].tolist()[:5] == ["DV1"] * 5
    result.report(tmp_path / "report.html")
    assert "DV2" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_format_1_keeps_weights_limits_priors_and_predictors():
    result = ba.load(STORED / "format_1_predictors.nc")
    study = result.fit.study
    np.testing.assert_allclose(study["DV2"].weight, 1 + study["DV2"].diameter / 500)
    assert (study["UDV1"].min_diameter, study["UDV1"].max_diameter, study.notes) == (0.5, 1000, ("A note.",))
    assert result.priors.quantities["a"].median == 0.03
    assert set(ba.process.effects(result)["setting"]) == {"ultrasound"}
    assert ("no_trend", "flat") in {(warning.code, warning.experiment) for warning in result.warnings}
