"""Unusable rows, and inputs past the limits."""

import gzip

import numpy as np
import pandas as pd
import pytest

from bayes_agglo.errors import InputError
from bayes_agglo.io import limits, read_study

HEADER = "experiment,time,diameter,aspect_ratio,weight\n"
GOOD = "A,0,5,0.5,1.5\n"


@pytest.mark.parametrize(
    ("row", "cause", "example"),
    [
        ("A,0,,0.5,1", "negative size", "diameter = ''"),
        ("A,0,0,0.5,1", "negative size", "diameter = '0'"),
        ("A,0,-3,0.5,1", "negative size", "diameter = '-3'"),
        ("A,0,inf,0.5,1", "negative size", "diameter = 'inf'"),
        ("A,0,5 or so,0.5,1", "negative size", "diameter = '5 or so'"),
        ("A,0,5,1.2,1", "impossible aspect ratio", "aspect_ratio = '1.2'"),
        ("A,0,5,#DIV/0!,1", "impossible aspect ratio", "aspect_ratio = '#DIV/0!'"),
        ("A,0,5", "impossible aspect ratio", "aspect_ratio = ''"),
        ("A,soon,5,0.5,1", "no readable time", "time = 'soon'"),
        (",0,5,0.5,1", "no experiment", "experiment = ''"),
        ("A,0,5,0.5,0", "negative weight", "weight = '0'"),
        ("A,0,5,1,0.5,1", "more cells", "more cells than the header"),
    ],
)
def test_an_unusable_row_is_counted_and_shown(read, row, cause, example):
    study = read("A title\n" + HEADER + GOOD * 2 + "\n" + row + "\n" + GOOD * 27)
    (warning,) = study.warnings
    assert study["A"].weight.tolist() == [1.5] * 29
    assert warning.code == "unusable_rows"
    assert all(part in warning.message for part in ("1 of 30 rows", cause, f"table.csv, row 6 ({example})"))


def test_past_a_fifth_the_table_is_refused(read):
    bad = "A,0,0,0.5,1\n"
    assert len(read(HEADER + GOOD * 80 + bad * 20)["A"]) == 80
    with pytest.raises(InputError, match=r"table.csv: 21 of 100 rows are unusable.*over 20%"):
        read(HEADER + GOOD * 79 + bad * 21)


def test_a_first_row_without_values_is_not_taken_for_a_header(read):
    assert "1 of 2 rows" in read("diameter,aspect_ratio\nNaN,NaN\n5,0.5\n").warnings[0].message


def test_two_negative_feret_diameters_make_no_ratio(read):
    assert len(read("area,feret_min,feret_max\n9,-2,-4\n9,2,4\n")["experiment"]) == 1


def test_an_experiment_that_loses_all_its_rows_is_named(read):
    study = read(HEADER + GOOD * 9 + "B,0,0,0.5,1\n")
    assert (study.warnings[-1].code, study.warnings[-1].experiment) == ("empty_experiment", "B")


def test_missing_values_in_a_dataframe():
    frame = pd.DataFrame({"experiment": [1, 1, None], "diameter": pd.array([5, None, 5], "Int64"), "aspect_ratio": 1})
    study = read_study(frame)
    assert len(study["1"]) == 1
    assert "row 1 (diameter = ''); row 2 (experiment = '')" in study.warnings[0].message


def test_an_experiment_has_one_condition(read):
    with pytest.raises(InputError, match="'1' has the conditions 'fast', 'slow'"):
        read("experiment,condition,diameter,aspect_ratio\n1,slow,5,1\n1,fast,5,1\n")


def test_too_many_steps_or_experiments():
    frame = pd.DataFrame({"time": np.arange(1001), "diameter": 5, "aspect_ratio": 1})
    with pytest.raises(InputError, match="1,001 steps, and the limit is 1,000"):
        read_study(frame, time_step=1)
    with pytest.raises(InputError, match="1,001 experiments, and the limit is 500"):
        read_study(frame, columns={"experiment": "time"})


@pytest.mark.parametrize(("limit", "things"), [("MAX_ROWS", "rows"), ("MAX_TABLE_BYTES", "bytes")])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_too_many_rows_or_bytes(read, monkeypatch, limit, things, pack):
    monkeypatch.setattr(limits, limit, 500)
    with pytest.raises(InputError, match=f"{things}, and the limit is 500"):
        read(pack((HEADER + GOOD * 501).encode()))
