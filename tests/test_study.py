from dataclasses import replace

import numpy as np
import pytest

import bayes_agglo as ba
from bayes_agglo.simulation import published_truths, simulate


@pytest.fixture(scope="module")
def study():
    return simulate(published_truths(size=0.02, steps=5))


def test_names_are_in_a_study_and_its_fit(small_fit):
    for container in (small_fit, small_fit.study):
        assert ("DV1" in container, container["DV1"] in container, "IB3" in container) == (True, True, False)


def test_a_selection_keeps_all_that_concerns_it(study):
    warnings = tuple(ba.Caveat("code", name, "") for name in (None, "DV1", "IB3"))
    part = replace(study, warnings=warnings).select(["IB3", "DV2"])
    assert [e.name for e in part] == ["IB3", "DV2"]
    assert (part.simulated, part.time_unit, part.warnings) == (True, "s", warnings[::2])
    with pytest.raises(ba.InputError, match="Did you mean 'IB3'"):
        study.select("IB2")


def test_filtered_rows_read_back_with_all_that_the_study_knew(study):
    limited = replace(study, experiments=[replace(e, min_diameter=0.01) for e in study])
    again = ba.read_study(limited.to_frame().query("experiment != 'DV1'"))
    assert (again.simulated, again.length_unit, again.time_unit, "DV1" in again) == (True, "µm", "s", False)
    assert (again["IB3"].settings, again["IB3"].min_diameter) == (study["IB3"].settings, 0.01)
    np.testing.assert_array_equal(again["IB3"].diameter, study["IB3"].diameter)


@pytest.mark.parametrize("window", [100, ("1 min", "30 min"), (1, 2, 3)])
def test_a_window_is_two_numbers(study, window):
    with pytest.raises(ba.InputError, match="two numbers"):
        ba.fit(study, window=window)
