import gzip
import json
import re
import runpy
import shutil
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, logit

import bayes_agglo as ba
from bayes_agglo.bayes.compat import arviz
from bayes_agglo.bayes.design import Predictor
from bayes_agglo.bayes.priors import RatePrior
from bayes_agglo.bayes.stated import Stated
from bayes_agglo.curves.free import FreeCurve
from bayes_agglo.data.experiment import Feed
from bayes_agglo.data.schedule import Schedule
from bayes_agglo.data.study import Crop
from bayes_agglo.errors import Caveat
from bayes_agglo.estimation.mle.fit import MleFit, Use
from bayes_agglo.estimation.mle.objective import Objective
from bayes_agglo.estimation.paper.procedure import Restart
from bayes_agglo.estimation.selection import Candidate
from bayes_agglo.likelihood.assumptions import Assumption
from bayes_agglo.reporting.analysis import Analysis
from bayes_agglo.reporting.answer import doubts
from bayes_agglo.reporting.findings import unsound
from bayes_agglo.storage import netcdf
from bayes_agglo.storage.fit_groups import read_fit, write_fit
from bayes_agglo.storage.rounding import rounded, rounded_draws

STORED = Path(__file__).parent / "stored"
AS_RELEASED = runpy.run_path(str(STORED / "as_released.py"))["TABLES"]
FORMAT_1_FILES = ["format_1", "format_1_predictors"]
EARLIER_RESULTS = [*FORMAT_1_FILES, "format_2", "format_2_study", "format_2_own_curve"]
OUTPUTS = runpy.run_path(str(STORED / "released_outputs.py"))


@cache
def earlier(name):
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
    elif isinstance(expected, np.ndarray) or isinstance(found, np.ndarray):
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
def full_result(small_result):
    """A result in which every optional field has a value somewhere. It is made for storing, and is no sound analysis.

    Its experiments differ in what they have, and in the lengths of their arrays.
    """
    result = small_result
    first, second, third = result.fit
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
    limited = {"weight": 1 + third.experiment.diameter / 500, "min_diameter": 1e-3, "max_diameter": 1e6}
    limited["schedule"] = Schedule((0.0, 600.5), {"shear rate": (50.0, 300.0), "dosing": (0.0, 1.0)})
    third = with_particles(third, feed=Feed(rng.uniform(1, 9, 20), rng.random(20)), **limited)

    without_shapes = replace(first.paper.pp, diameter=ba.distributions.Marginal("norm", (), 7.0, 2.0, 0.5, 90.0))
    rankings = first.paper.rankings | {"pp diameter": (Candidate("norm", -1.5), Candidate("gamma", None, "refusé"))}
    restarts = (Restart(0.1, 0.7, -50.5, -60.5, 4), Restart(0.2, 0.6, -40.5, -55.5, 2))
    paper = replace(first.paper, pp=without_shapes, rankings=rankings, restarts=restarts, notes=("A departure.",))
    result = replace(result, fit=replace(result.fit, settings=replace(result.fit.settings, restarts=2, bootstrap=20)))
    first = replace(first, paper=paper, bootstrap=rng.normal(size=(20, 11)))
    cells = second.mle.cells
    in_classes = {name: np.repeat(getattr(cells, name), 3, axis=-1) for name in ("counts", "recorded")}
    labelled = rng.integers(3, size=(2, *in_classes["counts"].shape))
    cells = replace(cells, **in_classes, feed=labelled[0, 0], labels=labelled, of_particle=3 * cells.of_particle + 2)
    mle = replace(
        second.mle,
        cells=cells,
        populations=np.repeat(second.mle.populations, 3, axis=-1) / 3,
        curve_model=FreeCurve(tuple(cells.elapsed.tolist()), 0.25),
        parameters=second.mle.parameters | {"waves": rng.normal(size=20), "class_terms": rng.normal(size=(2, 16))},
        curve_evidence={"free": -3.5},
        may_be_one=True,
        direction=-1,
        drifting=("imaging_drift", "growth"),
        odd_steps=(0, 7),
        named_by="labels",
        feed=Use.USED,
        labels=Use.CONTRADICTS,
    )
    second, third = replace(second, mle=mle), replace(third, bootstrap=np.array([]))

    experiments = (first, second, third)
    crops = tuple(
        Crop(name, 30.0, 7.5, 0.8, rng.integers(256, size=(8, 8), dtype="u1"), 20.5) for name in ("DV1", "DV2")
    )
    said = {"notes": ("A note.",), "warnings": (Caveat("code", "DV1", "A warning."),)}
    study = replace(result.fit.study, experiments=[found.experiment for found in experiments], crops=crops, **said)
    fit = replace(result.fit, study=study, experiments=experiments, reused=("DV1",), warnings=study.warnings)
    stated = Stated("a", "value", "DV", "DV1", "a ~ Beta(2, 20)", (-3.0, -2.0), "a copula")
    assumptions = result.priors.assumptions | {"misfit": Assumption(0.123, 0.45)}
    priors = replace(result.priors, stated=(stated,), assumptions=assumptions, rates=RatePrior(2.5, 0.7, 0.1, 1.25))
    design = replace(result.design, predictors=(Predictor("stirrer", "fast", 0.3, 0.4),), matrix=rng.random((3, 1)))
    return replace(result, fit=fit, priors=priors, design=design, extended=True, report_options={"prob": 0.9})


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


@pytest.fixture(scope="module")
def loaded(saved):
    return ba.load(saved)


@pytest.fixture(scope="module")
def refitted():
    return ba.HierarchicalModel(earlier("format_1").fit).fit


def table_of(result, name):
    return getattr(result, name)() if hasattr(result, name) else getattr(ba.process, name)(result)


@pytest.mark.parametrize(
    "name",
    [
        *("summary", "compare", "spreads", "consistency", "component_consistency", "posterior_predictive"),
        *("prior_predictive", "contrasts", "new_repeat", "forecast", "agglomerate_sizes"),
    ],
)
def test_a_loaded_result_gives_the_same_table(small_result, loaded, name):
    pd.testing.assert_frame_equal(table_of(loaded, name), table_of(small_result, name), check_exact=True)


@pytest.mark.parametrize(
    "name", ["fractions", "progress", "volume_fractions", "size_quantiles", "particle_probabilities"]
)
def test_rounding_moves_a_table_of_steps_by_under_a_thousandth_of_its_intervals(small_result, loaded, name):
    found, expected, numbers = table_of(loaded, name), table_of(small_result, name), ["estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(found.drop(columns=numbers), expected.drop(columns=numbers))
    width = (expected["upper"] - expected["lower"]).fillna(0)
    for column in numbers:
        assert np.isclose(found[column], expected[column], 0, 1e-3 * width.clip(0, 1e9) + 1e-9, equal_nan=True).all()


def test_rounding_leaves_the_sensitivity(small_result, loaded):
    pd.testing.assert_frame_equal(loaded.sensitivity(), small_result.sensitivity(), rtol=0, atol=0.005)


def test_rounding_leaves_cross_validation(small_result, loaded):
    def elpd(result):
        values = result.groups["log_likelihood"]["particles"]
        return -np.log(np.exp(values.max(("chain", "draw")) - values).mean(("chain", "draw"))).sum()

    assert abs(elpd(loaded) - elpd(small_result)) < 0.3


@pytest.mark.parametrize("bits", [5, 10])
def test_draws_move_by_at_most_half_of_the_stated_step(bits):
    values = np.random.default_rng(1).standard_t(2, (2, 500, 3)) * [1e-30, 1, 1e4] + [0, -300, 0]
    found, iqr = rounded_draws(values, bits), stats.iqr(values, axis=(0, 1))
    moved = np.abs(found - values).max(axis=(0, 1)) / iqr * 2**bits
    assert ((moved > 0.2) & (moved <= 0.5)).all()


def test_fractions_near_0_and_1_keep_their_logit():
    values = expit(np.random.default_rng(1).normal(0, 8, (2, 500)))
    assert np.abs(logit(rounded_draws(values, 10, is_fraction=True)) - logit(values)).max() < 2**-10


def test_constant_and_infinite_draws_stay_as_they_are():
    values = np.array([[[0.1, np.nan, -np.inf, 0.0]] * 8])
    np.testing.assert_array_equal(rounded_draws(values, 5), values)


def test_the_draws_of_a_variable_that_a_user_added_are_not_rounded(small_result):
    posterior = small_result.groups["posterior"]
    groups = rounded({"posterior": posterior.assign(added=posterior["m"] / 3)})
    np.testing.assert_array_equal(groups["posterior"]["added"], posterior["m"] / 3)


def test_the_posterior_takes_about_a_third_of_its_memory_in_the_file(small_result, saved):
    with h5py.File(saved) as file:
        stored = sum(array.id.get_storage_size() for array in file["posterior"].values())
    assert stored < 0.37 * small_result.groups["posterior"].nbytes


def test_saving_a_loaded_result_changes_nothing_more(loaded, tmp_path):
    loaded.save(tmp_path / "again.nc")
    assert_same(ba.load(tmp_path / "again.nc"), loaded)


def test_a_loaded_fit_gives_its_intervals_without_the_likelihood(small_fit, saved, monkeypatch):
    monkeypatch.delattr(Objective, "__init__")
    fit = ba.load(saved).fit
    for name in ("summary", "fractions", "progress"):
        pd.testing.assert_frame_equal(getattr(fit, name)(0.8), getattr(small_fit, name)(0.8), check_exact=True)


def test_a_loaded_fit_gives_the_model_the_same_maximum(small_fit, loaded):
    for found, expected in zip(loaded.fit, small_fit, strict=True):
        np.testing.assert_array_equal(found.mle.mode().covariance, expected.mle.mode().covariance)
    assert ba.HierarchicalModel(loaded.fit).fit is loaded.fit


def test_a_loaded_result_keeps_its_particles_settings_and_warnings(small_result, loaded):
    pd.testing.assert_frame_equal(loaded.fit.study.to_frame(), small_result.fit.study.to_frame())
    for name in ("priors", "sampler", "diagnostics", "warnings", "versions"):
        assert getattr(loaded, name) == getattr(small_result, name)
    assert loaded.fit.settings == small_result.fit.settings
    assert loaded.fit["DV1"].paper.history == small_result.fit["DV1"].paper.history
    assert loaded.fit.study["DV1"].settings["ultrasound"] is True


def test_every_field_of_a_new_result_survives(small_result, loaded):
    assert_same(loaded, replace(small_result, groups=rounded(small_result.groups)))


def test_every_optional_field_survives(full_result, full_file):
    loaded = ba.load(full_file)
    assert_same(loaded, replace(full_result, groups=rounded(full_result.groups)))
    assert loaded.fit.study["DV1"].feed is loaded.fit.study["DV2"].feed
    assert all(found.experiment is experiment for found, experiment in zip(loaded.fit, loaded.fit.study, strict=True))


@pytest.fixture(scope="module")
def binned_fits(kinds):
    return tuple(ba.fit(study, jobs=1, progress=False) for study in (kinds.volume(), kinds.chords()))


def test_fits_of_bins_come_back_whole(binned_fits, tmp_path):
    for fit in binned_fits:
        fit.save(tmp_path / "fit.nc")
        assert_same(ba.load(tmp_path / "fit.nc"), fit)


def test_the_round_trips_leave_no_field_at_its_default(full_result, small_result, binned_fits):
    """A field that is never written still comes back with its default. So give a new one a value in `full_result`."""
    everything, tried = set(), set()
    for item in dataclasses_in((full_result, small_result, *binned_fits)):
        for field in fields(item):
            name = f"{type(item).__name__}.{field.name}"
            everything.add(name)
            if not has_its_default(item, field):
                tried.add(name)
    assert everything - tried == set()


def test_the_fit_is_stored_apart_from_the_posterior(full_result, tmp_path):
    full_result.fit.save(tmp_path / "fit.nc")
    assert_same(ba.load(tmp_path / "fit.nc"), full_result.fit)


def test_experiments_of_unequal_lengths_survive_and_add_no_variables(small_fit, refitted, full_result, tmp_path):
    """The time to save and load goes with the number of variables."""
    unlike = [*small_fit, *refitted, replace(small_fit["DV2"], mle=full_result.fit["DV2"].mle)] * 8
    fits = tuple(replace(found, experiment=replace(found.experiment, name=str(i))) for i, found in enumerate(unlike))
    large = replace(small_fit, study=ba.Study([found.experiment for found in fits]), experiments=fits)
    variables = [{name: list(group) for name, group in write_fit(fit).items()} for fit in (small_fit, large)]
    assert variables[0] == variables[1]
    netcdf.write_file(tmp_path / "fit.nc", {}, write_fit(large))
    with netcdf.reading(tmp_path / "fit.nc") as stored:
        assert_same(ba.Fit(**vars(read_fit(stored.groups))), large)


def test_a_setting_that_cannot_be_stored_is_refused(full_result, tmp_path):
    with pytest.raises(ba.InputError, match=r"cannot be saved, because it is a set\. Give it as a number"):
        replace(full_result, report_options={"prob": {0.9}}).save(tmp_path / "result.nc")
    assert list(tmp_path.iterdir()) == []


def test_arviz_opens_it(small_result, saved):
    opened = arviz().from_netcdf(saved)
    np.testing.assert_array_equal(opened["posterior"]["b"], small_result.idata["posterior"]["b"])
    assert "logit a" in opened["posterior"]["study_level"].attrs["description"]
    assert opened["log_likelihood"]["particles"].shape[-1] == 36


@pytest.mark.slow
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
    with h5py.File(saved) as file:  # a fixed place could be padding, which is zeros already
        start = file["posterior/m"].id.get_chunk_info(0).byte_offset
    zeroed = content[:start] + bytes(64) + content[start + 64 :]
    for damaged in (b"", b"experiment,time\n", content[: len(content) // 2], zeroed):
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


def test_a_chunk_that_its_index_has_lost_is_noticed(tmp_path):
    """An address of all ones is HDF5's mark of a chunk that was never written, which would read as NaN."""
    path = tmp_path / "bad.nc"
    draws = xr.Dataset({"m": (("draw", "step"), np.random.default_rng(0).random((2000, 50)))})
    netcdf.write_file(path, {}, {"posterior": draws})
    with h5py.File(path) as file:
        address = file["posterior/m"].id.get_chunk_info(1).byte_offset.to_bytes(8, "little")
    content = path.read_bytes()
    assert content.count(address) == 1
    path.write_bytes(content.replace(address, b"\xff" * 8))
    with pytest.raises(ba.InputError, match=r"bad\.nc is damaged"), netcdf.reading(path):
        pass


def test_a_file_that_lacks_a_part_is_called_damaged(full_file, tmp_path):
    path = Path(shutil.copy(full_file, tmp_path))
    with h5py.File(path, "r+") as file:
        del file["fit/paper"]
    with pytest.raises(ba.InputError, match=r"is damaged.*fit/paper"):
        ba.load(path)


@pytest.mark.parametrize("name", FORMAT_1_FILES)
def test_format_1_still_opens_whole(name):
    """The stored files are simulated results in the first format. They are never made again."""
    result = earlier(name)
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
    found = pd.DataFrame((OUTPUTS["TABLES"] | AS_RELEASED)[table](result).to_dict("list"))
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
    assert_released_table(earlier(name), name, table)


@pytest.mark.parametrize(("name", "plot"), [(n, plot) for n in FORMAT_1_FILES for plot in released(n)["plots"]])
def test_format_1_gives_the_released_plot(name, plot):
    """Each panel draws all that it drew. It may draw more."""
    panels = OUTPUTS["drawn"](OUTPUTS["PLOTS"][plot](earlier(name)))
    for number, (found, expected) in enumerate(zip(panels, released(name)["plots"][plot], strict=True)):
        for points in expected:
            alike = [other for other in found if len(other) == len(points)]
            assert any(np.allclose(other, points, rtol=1e-6, atol=1e-5) for other in alike), f"panel {number}: {points}"


@pytest.mark.parametrize("name", FORMAT_1_FILES)
def test_format_1_gives_the_released_findings_and_warnings(name):
    result = earlier(name)
    analysis = Analysis(result, result.report_options.get("prob", 0.95), None, {})
    beside_the_answer = [*doubts(analysis), *unsound(analysis)]
    expected = [sentence.replace("detectably grow", "detectably change") for sentence in released(name)["findings"]]
    assert OUTPUTS["findings"](result) == [sentence for sentence in expected if sentence not in beside_the_answer]
    assert [[item.code, item.experiment, item.message] for item in result.warnings] == released(name)["warnings"]


@pytest.mark.parametrize("name", [*EARLIER_RESULTS, "format_2_fit"])
def test_an_earlier_file_is_saved_in_format_2_and_loses_nothing(name, tmp_path):
    earlier(name).save(tmp_path / "again.nc")
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["format_version"] == 2
    assert_same(ba.load(tmp_path / "again.nc"), earlier(name))


def test_format_2_saved_again_has_every_variable_that_it_had(tmp_path):
    earlier("format_2_study").save(tmp_path / "again.nc")
    with netcdf.reading(STORED / "format_2_study.nc") as before, netcdf.reading(tmp_path / "again.nc") as after:
        assert set(after.groups) == set(before.groups)
        for name, group in before.groups.items():
            compared = after.groups[name].drop_vars("json", errors="ignore"), group.drop_vars("json", errors="ignore")
            xr.testing.assert_identical(*compared)


def test_the_fit_of_an_earlier_result_is_saved_alone(tmp_path):
    earlier("format_1").fit.save(tmp_path / "fit.nc")
    assert_same(ba.load(tmp_path / "fit.nc"), earlier("format_1").fit)


@pytest.mark.parametrize(("name", "repeats"), [("format_1", "Normal("), ("format_2", "StudentT(3, ")])
def test_an_earlier_result_describes_its_own_model(name, repeats):
    result = earlier(name)
    lines, methods = " ".join(result.priors.lines()), result.methods()
    assert f"experiment ~ {repeats}condition" in lines and "logit m_t ~ Normal(" in lines
    assert "profile likelihood" in methods and "logit (b − a)/(1 − a)" in methods
    assert ("log density ratio" in methods) == (name == "format_2")
    assert not result.priors.assumptions and "hidden" not in lines + methods


def test_an_earlier_result_says_that_it_has_no_draws_of_the_populations():
    with pytest.raises(ba.InputError, match="Sample again"):
        earlier("format_2").population_draws(0)


@pytest.mark.parametrize("name", ["format_2_own_curve", pytest.param("format_2_study", marks=pytest.mark.slow)])
def test_format_2_gives_a_report(name, tmp_path):
    earlier(name).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "log density ratio" in page and all(found.name in page for found in earlier(name).fit)


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def inner_keys(name, value):
    """The keys within a JSON value, but for those that users or other packages choose."""
    if name in ("quantities", "assumptions"):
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


def test_the_manual_names_the_groups_of_a_written_file(full_file, saved):
    page = (Path(__file__).parents[1] / "docs" / "storage.md").read_text(encoding="utf-8")
    for path in (saved, full_file):
        with netcdf.reading(path) as stored:
            assert f"| `format_version` | {stored.format_version} |" in page
            assert set(stored.attributes) | set(stored.groups) <= set(quoted(page))


def test_a_written_file_describes_each_variable_and_key(full_file):
    schema = tomllib.loads(Path(netcdf.__file__).with_name("schema.toml").read_text(encoding="utf-8"))["tables"]
    with netcdf.reading(full_file) as stored:
        own_groups = {name: group for name, group in stored.groups.items() if "/" in name}
    assert set(own_groups) == {name for table in schema for name in table["groups"]}
    for name, group in own_groups.items():
        texts = {key: text for t in schema if name in t["groups"] for key, text in t.get("variables", {}).items()}
        assert {key: array.attrs["description"] for key, array in group.items() if key != "json"} == {
            key: text for key, text in texts.items() if not key.startswith("bin_")
        }
        if "json" in group:
            keys = dict(line.split(": ", 1) for line in group["json"].attrs["description"].splitlines())
            record = json.loads(group["json"].item())
            assert set(record) == set(keys), name
            for key, value in record.items():
                assert set(inner_keys(key, value)) <= set(quoted(keys[key])), f"{name}: {key}"


def test_a_model_of_an_earlier_fit_fits_mle_again_and_keeps_paper(refitted, tmp_path):
    fit, old = refitted, earlier("format_1").fit
    for found, stored in zip(fit, old, strict=True):
        assert isinstance(found.mle, MleFit) and found.paper is stored.paper
        _, lower, upper = stored.mle.curve_rows(0.95)[1]
        assert lower <= found.mle.b <= upper  # with under 100 particles a step, both can reach 1
    fit.save(tmp_path / "fit.nc")
    assert_same(ba.load(tmp_path / "fit.nc"), fit)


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
