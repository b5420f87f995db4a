import gzip
import json
import re
import runpy
import shutil
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_agglo as ba
from bayes_agglo.bayes.compat import arviz
from bayes_agglo.curves.free import FreeCurve
from bayes_agglo.estimation.paper.procedure import Restart
from bayes_agglo.estimation.selection import Candidate
from bayes_agglo.experiment import Feed
from bayes_agglo.storage import netcdf
from bayes_agglo.storage.fit_groups import read_fit, write_fit
from bayes_agglo.study import Crop

STORED = Path(__file__).parent / "stored"
FORMAT_1_FILES = ["format_1", "format_1_predictors"]
OUTPUTS = runpy.run_path(str(STORED / "released_outputs.py"))


@cache
def format_1_result(name):
    return ba.load(STORED / f"{name}.nc")


@cache
def released(name):
    """What commit 6ec60af gave for a stored file."""
    return json.loads(gzip.decompress((STORED / f"released_{name}.json.gz").read_bytes()))


def assert_same(found, expected, where="result"):
    """Equal in every dataclass field, at any depth, and in the kind of every value."""
    if is_dataclass(expected):
        assert type(found) is type(expected), where
        for field in fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name), f"{where}.{field.name}")
    elif isinstance(expected, xr.Dataset):
        xr.testing.assert_equal(found, expected)
    elif isinstance(expected, Mapping):
        assert list(found) == list(expected), where
        for key in expected:
            assert_same(found[key], expected[key], f"{where}[{key!r}]")
    elif isinstance(expected, tuple):
        assert isinstance(found, tuple) and len(found) == len(expected), where
        for index, item in enumerate(expected):
            assert_same(found[index], item, f"{where}[{index}]")
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, err_msg=where, strict=True)
    else:
        plain = expected.item() if isinstance(expected, np.generic) else expected
        assert isinstance(found, type(plain)), where
        np.testing.assert_equal(found, plain, err_msg=where)


def dataclasses_in(value):
    if is_dataclass(value):
        yield value
        value = tuple(getattr(value, field.name) for field in fields(value))
    if isinstance(value, dict | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from dataclasses_in(item)


def has_its_default(item, field):
    default = field.default if field.default_factory is MISSING else field.default_factory()
    value = getattr(item, field.name)
    return type(value) is type(default) and value == default


@pytest.fixture(scope="module")
def full_result():
    """A result in which every optional field has a value somewhere. It is made for storing, and is no sound analysis.

    Its experiments differ in what they have, and in the lengths of their arrays.
    """
    result = format_1_result("format_1_predictors")
    first, second, third, fourth = result.fit
    rng = np.random.default_rng(1)

    def descriptors(count, names):
        return {name: rng.random(count) for name in names}

    def with_particles(found, **changes):
        return replace(found, experiment=replace(found.experiment, **changes))

    names = ["solidity", "area / hull (µm²)"]
    feed = Feed(rng.uniform(1, 9, 30), rng.random(30), 1 + rng.random(30), descriptors(30, names))
    labels = rng.choice([0, 1, np.nan], len(first.experiment))
    first = with_particles(first, descriptors=descriptors(labels.size, names), population=labels, feed=feed)
    second = with_particles(second, descriptors=descriptors(len(second.experiment), names[::-1]), feed=feed)
    third = with_particles(third, feed=Feed(rng.uniform(1, 9, 20), rng.random(20)))

    without_shapes = replace(first.paper.pp, diameter=ba.distributions.Marginal("norm", (), 7.0, 2.0))
    rankings = first.paper.rankings | {"pp diameter": (Candidate("norm", -1.5), Candidate("gamma", None, "refusé"))}
    restarts = (Restart(0.1, 0.7, -50.5, -60.5, 4), Restart(0.2, 0.6, -40.5, -55.5, 2))
    paper = replace(first.paper, pp=without_shapes, rankings=rankings, restarts=restarts)
    result = replace(result, fit=replace(result.fit, settings=replace(result.fit.settings, restarts=2)))
    first = replace(first, paper=paper, bootstrap=rng.normal(size=(20, 11)))
    old = second.mle.kinetics
    free = old.fit(old.elapsed, old.steps, old.shifts, old.stretches, FreeCurve())
    evidence = replace(second.mle.evidence, shared_trait_shifts=rng.normal(size=(3, 2)))
    second = replace(second, mle=replace(second.mle, kinetics=free, evidence=evidence))
    fourth = replace(fourth, bootstrap=np.array([]))

    experiments = (first, second, third, fourth)
    crops = tuple(
        Crop(name, 30.0, 7.5, 0.8, rng.integers(256, size=(8, 8), dtype="u1"), 20.5) for name in ("DV1", "DV2")
    )
    study = replace(result.fit.study, experiments=[found.experiment for found in experiments], crops=crops)
    fit = replace(result.fit, study=study, experiments=experiments, reused=("DV1",))
    return replace(result, fit=fit, extended=True)


@pytest.fixture(scope="module")
def full_file(full_result, tmp_path_factory):
    path = tmp_path_factory.mktemp("full") / "result.nc"
    full_result.save(path)
    return path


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


def test_every_field_of_a_new_result_survives(small_result, saved):
    assert_same(ba.load(saved), replace(small_result, groups=small_result._all_groups))


def test_every_optional_field_survives(full_result, full_file):
    loaded = ba.load(full_file)
    assert_same(loaded, full_result)
    assert loaded.fit.study["DV1"].feed is loaded.fit.study["DV2"].feed
    assert all(found.experiment is experiment for found, experiment in zip(loaded.fit, loaded.fit.study, strict=True))


def test_the_round_trips_leave_no_field_at_its_default(full_result, small_result):
    """A field that is never written still comes back with its default. So give a new one a value in `full_result`."""
    everything, tried = set(), set()
    for item in dataclasses_in((full_result, small_result)):
        for field in fields(item):
            name = f"{type(item).__name__}.{field.name}"
            everything.add(name)
            if not has_its_default(item, field):
                tried.add(name)
    assert everything - tried == set()


def test_the_fit_is_stored_apart_from_the_posterior(full_result, tmp_path):
    full_result.fit.save(tmp_path / "fit.nc")
    assert_same(ba.load(tmp_path / "fit.nc"), full_result.fit)


def test_experiments_of_unequal_lengths_survive_and_add_no_variables(small_fit, tmp_path):
    """The time to save and load goes with the number of variables."""
    unlike = [*small_fit, *format_1_result("format_1_predictors").fit] * 8
    fits = tuple(replace(found, experiment=replace(found.experiment, name=str(i))) for i, found in enumerate(unlike))
    large = replace(small_fit, study=ba.Study([found.experiment for found in fits]), experiments=fits)
    variables = [{name: list(group) for name, group in write_fit(fit).items()} for fit in (small_fit, large)]
    assert variables[0] == variables[1]
    netcdf.write_file(tmp_path / "fit.nc", {}, write_fit(large))
    with netcdf.reading(tmp_path / "fit.nc") as stored:
        assert_same(read_fit(stored.groups), large)


def test_a_setting_that_cannot_be_stored_is_refused(full_result, tmp_path):
    with pytest.raises(ba.InputError, match=r"cannot be saved, because it is a set\. Give it as a number"):
        replace(full_result, report_options={"prob": {0.9}}).save(tmp_path / "result.nc")
    assert list(tmp_path.iterdir()) == []


def test_arviz_opens_it(small_result, saved):
    opened = arviz().from_netcdf(saved)
    np.testing.assert_array_equal(opened["posterior"]["b"], small_result.idata["posterior"]["b"])
    assert "logit a" in opened["posterior"]["study_level"].attrs["description"]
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


@pytest.mark.parametrize("variable", ["fit/study/json", "fit/study/diameter", "fit/mle/marginal_family", "posterior/b"])
def test_one_changed_byte_in_numbers_or_text_is_noticed(full_file, variable, tmp_path):
    with h5py.File(full_file) as file:
        assert file[variable].fletcher32
        chunk = file[variable].id.get_chunk_info(0)
    content = bytearray(full_file.read_bytes())
    content[chunk.byte_offset + chunk.size // 2] ^= 1
    (tmp_path / "bad.nc").write_bytes(content)
    with pytest.raises(ba.InputError, match=r"bad\.nc is damaged"):
        ba.load(tmp_path / "bad.nc")


def test_a_file_that_lacks_a_part_is_called_damaged(full_file, tmp_path):
    path = Path(shutil.copy(full_file, tmp_path))
    with h5py.File(path, "r+") as file:
        del file["fit/paper"]
    with pytest.raises(ba.InputError, match=r"is damaged.*fit/paper"):
        ba.load(path)


@pytest.mark.parametrize("name", FORMAT_1_FILES)
def test_format_1_still_opens_whole(name):
    """The stored files are simulated results in the first format. They are never made again."""
    result = format_1_result(name)
    expected = pd.read_csv(STORED / f"{name}_summary.csv").drop(columns=["simulated", "caution"], errors="ignore")
    pd.testing.assert_frame_equal(result.summary()[expected.columns], expected, check_dtype=False, atol=2e-3)
    assert result.consistency()["first"].tolist()[:5] == ["DV1"] * 5


def test_format_1_keeps_weights_limits_priors_and_predictors():
    result = ba.load(STORED / "format_1_predictors.nc")
    study = result.fit.study
    np.testing.assert_allclose(study["DV2"].weight, 1 + study["DV2"].diameter / 500)
    assert (study["UDV1"].min_diameter, study["UDV1"].max_diameter, study.notes) == (0.5, 1000, ("A note.",))
    assert result.priors.quantities["a"].median == 0.03
    assert set(ba.process.effects(result)["setting"]) == {"ultrasound"}
    assert ("no_trend", "flat") in {(warning.code, warning.experiment) for warning in result.warnings}


def assert_released_table(result, name, table):
    """The released columns, with the released rows in their order. Further columns are allowed."""
    expected = pd.DataFrame(released(name)["tables"][table])
    found = pd.DataFrame(OUTPUTS["TABLES"][table](result).to_dict("list"))
    # The release itself differs a little between versions: by ArviZ's power scaling, and by SciPy's optimisers.
    atol = 5e-4 if table == "sensitivity" else 1e-5
    if table == "prior_predictive":  # it now takes the stored prior draws, so its bands agree within sampling error
        bounds = ["estimate", "lower", "upper"]
        gaps = (found[bounds] - expected[bounds]).abs().div(expected["upper"] - expected["lower"], axis=0)
        assert gaps.mean().max() < 0.1
        expected = expected.drop(columns=bounds)
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-6, atol=atol, obj=table)


@pytest.mark.parametrize(("name", "table"), [(n, table) for n in FORMAT_1_FILES for table in released(n)["tables"]])
def test_format_1_gives_the_released_table(name, table):
    assert_released_table(format_1_result(name), name, table)


@pytest.mark.parametrize(("name", "plot"), [(n, plot) for n in FORMAT_1_FILES for plot in released(n)["plots"]])
def test_format_1_gives_the_released_plot(name, plot):
    """Each panel draws all that it drew. It may draw more."""
    panels = OUTPUTS["drawn"](OUTPUTS["PLOTS"][plot](format_1_result(name)))
    for number, (found, expected) in enumerate(zip(panels, released(name)["plots"][plot], strict=True)):
        for points in expected:
            alike = [other for other in found if len(other) == len(points)]
            assert any(np.allclose(other, points, rtol=1e-6, atol=1e-5) for other in alike), f"panel {number}: {points}"


@pytest.mark.parametrize("name", FORMAT_1_FILES)
def test_format_1_gives_the_released_findings_and_warnings(name):
    result = format_1_result(name)
    assert OUTPUTS["findings"](result) == released(name)["findings"]
    assert [[item.code, item.experiment, item.message] for item in result.warnings] == released(name)["warnings"]


@pytest.mark.parametrize("name", FORMAT_1_FILES)
def test_format_1_saved_as_format_2_is_the_same_result(name, tmp_path):
    format_1_result(name).save(tmp_path / "again.nc")
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["format_version"] == 2
    again = ba.load(tmp_path / "again.nc")
    assert_same(again, format_1_result(name))
    for table in released(name)["tables"]:
        assert_released_table(again, name, table)


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def documented_schema():
    """From docs/storage.md, by group: each variable's dimensions, and each JSON key's description."""
    variables, keys = defaultdict(dict), defaultdict(dict)
    page = (Path(__file__).parents[1] / "docs" / "storage.md").read_text(encoding="utf-8")
    for heading, section in re.findall(r"^### (.*?)\n(.*?)(?=^#|\Z)", page, re.MULTILINE | re.DOTALL):
        for row in re.findall(r"^\| (`.*) \|$", section, re.MULTILINE):
            names, *cells = row.split("|")
            for group, name in product(quoted(heading), quoted(names)):
                if len(cells) == 2:
                    first = ["experiment"] if group in ("fit/paper", "fit/mle") else []
                    variables[group][name] = (*first, *cells[0].replace(",", " ").split())
                else:
                    keys[group][name] = cells[0]
    return page, variables, keys


def inner_keys(name, value):
    """The keys within a JSON value, but for those that users or other packages choose."""
    if name == "quantities":
        value = list(value.values())
    if name in ("warnings", "versions", "report_options"):
        return
    if isinstance(value, list):
        for item in value:
            yield from inner_keys(None, item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield key
            if key != "settings":
                yield from inner_keys(key, item)


def test_the_manual_gives_the_schema_of_a_written_file(full_file, saved):
    page, variables, keys = documented_schema()
    for path in (saved, full_file):
        with netcdf.reading(path) as stored:
            assert f"| `format_version` | {stored.format_version} |" in page
            assert set(stored.attributes) | set(stored.groups) <= set(quoted(re.sub(r"(?s)```.*?```", "", page)))
    own_groups = {name: group for name, group in stored.groups.items() if "/" in name}
    assert set(own_groups) == set(variables) | set(keys)
    for name, group in own_groups.items():
        assert {key: array.dims for key, array in group.items() if key != "json"} == variables[name], name
        record = json.loads(group["json"].item()) if "json" in group else {}
        assert set(record) == set(keys[name]), name
        for key, value in record.items():
            assert set(inner_keys(key, value)) <= set(quoted(keys[name][key])), f"{name}: {key}"


def test_the_fit_of_a_format_1_result_is_sampled_again():
    """The means and standard deviations are those that the version which wrote the file gives from 2,000 draws."""
    fit = format_1_result("format_1").fit
    result = ba.HierarchicalModel(fit).sample(draws=2000, tune=400, chains=2, jobs=1, progress=False)
    for name, mean, sd in (("a", [0.0261, 0.0246], 0.023), ("b", [0.8385, 0.8312], 0.063)):
        np.testing.assert_allclose(result.draws(name).mean(axis=0), mean, atol=0.25 * sd)
        # Over both experiments: a has a long tail, which makes the estimate from one alone noisy.
        np.testing.assert_allclose(result.draws(name).std(axis=0).mean(), sd, rtol=0.25)


def test_a_stored_file_of_format_2_gives_the_tables_that_it_gave():
    """Simulated runs with all three curves, a descriptor, a feed sample, labels and a stated prior."""
    result = ba.load(STORED / "format_2.nc")
    assert result.curves == {"lags": "lag", "peaks": "free", "rises": "paper"}
    for name, table in {"summary": result.summary(), "predict": result.predict([0, 333, 780])}.items():
        stored, columns = pd.read_csv(STORED / f"format_2_{name}.csv"), ["estimate", "lower", "upper"]
        np.testing.assert_allclose(table[columns], stored[columns], atol=1e-3)
    first = result.fit.study["rises"]
    assert (len(first), len(first.feed), list(first.descriptors)) == (2800, 300, ["solidity"])
    assert np.isfinite(first.population).any() and "Beta" in repr(result.priors.stated[0].text)
