"""Times and lengths in every form."""

import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bayes_agglo.errors import InputError
from bayes_agglo.io import read_study


def table(times, header="time"):
    return f"{header};diameter;aspect_ratio\n" + "".join(f"{time};5;0.5\n" for time in times)


def frame(times):
    return pd.DataFrame({"time": times, "diameter": 5.0, "aspect_ratio": 0.5})


@pytest.mark.parametrize(
    ("cells", "options", "times", "unit"),
    [
        (["-5", "2.5"], {}, [-5, 2.5], None),
        (["30", "60"], {"time_unit": "minutes"}, [30, 60], "min"),
        (["30 s", "2min", "0,1 h"], {}, [30, 120, 360], "s"),
        (["00:30", "12:05.5", "75:00"], {}, [30, 725.5, 4500], "s"),
        (["59:00", "1:00:30"], {"time_unit": "min"}, [59, 60.5], "min"),
        (["0", "0 days 00:00:30", "1 day, 0:01:00"], {}, [0, 30, 86_460], "s"),
        (["0:30", "2:15"], {"time_unit": "h"}, [0.5, 2.25], "h"),
        (["2024-03-01T10:00:00", "2024-03-01 10:00:01,5"], {}, [0, 1.5], "s"),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"], {"time_unit": "h"}, [0, 1], "h"),
        (["20240301", "20240304"], {}, [0, 259_200], "s"),
        (["2024-03-01-1200", "20240302_180000"], {"time_unit": "d"}, [0, 1.25], "d"),
        (["01.02.2024", "01.03.2024"], {"time_unit": "d"}, [0, 29], "d"),
        (["12/01/2024", "13/01/2024"], {"time_unit": "d"}, [0, 1], "d"),
        (["1/12/24 11:00 AM", "1/13/24 1:00 PM"], {"time_unit": "h"}, [0, 26], "h"),
        (["01/02/2024 10:00", "01/02/2024 10:01"], {}, [0, 60], "s"),
        (["01/02/2024", "01/03/2024"], {"time_format": "%m/%d/%Y", "time_unit": "d"}, [0, 1], "d"),
        (["31 Jan 2024", "Feb 2, 2024"], {"time_unit": "d"}, [0, 2], "d"),
        (["14:00:00", "14:02:00"], {"time_format": "%H:%M:%S"}, [0, 120], "s"),
    ],
)
def test_forms_of_time(read, cells, options, times, unit):
    study = read(table(cells), **options)
    assert (study["experiment"].times.tolist(), study.time_unit, study.warnings) == (times, unit, ())


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("date;time", ["2024-03-01;23:00", "2024-03-02;05:00"]),
        ("timestamp", ["45352.5", "45352.75"]),
        ("timestamp", ["1709290000", "1709311600"]),
    ],
)
def test_clock_columns(read, header, cells):
    assert read(table(cells, header), time_unit="h")["experiment"].times.tolist() == [0, 6]


@pytest.mark.parametrize(
    "times",
    [
        pd.to_datetime(["2024-03-01 10:00", "2024-03-01 10:02"]),
        pd.to_datetime(["2024-03-01 10:00", "2024-03-01 10:02"]).tz_localize("UTC"),
        pd.to_timedelta([0, 2], unit="min"),
    ],
)
def test_typed_times(times):
    assert read_study(frame(times))["experiment"].times.tolist() == [0, 120]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "01/03/2024"], "01 February 2024 or 02 January 2024.*time_format"),
        (["13/01/2024", "01/14/2024"], "some dates have the day first"),
        (["45352.5", "45352.75"], "look like spreadsheet dates"),
        (["30", "2 min"], "an unstated unit and min.*time_unit"),
    ],
)
def test_ambiguous_times_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(table(cells))


def test_runs_on_different_days_overlap(read):
    cells = ["A;2024-03-01 10:00", "A;2024-03-01 10:05", "B;2024-06-09 15:10", "B;2024-06-09 15:00"]
    assert [e.times.tolist() for e in read(table(cells, "experiment;time"))] == [[0, 300], [0, 600]]


def test_continuous_times_are_grouped_alike_in_any_order_and_unit():
    seconds = np.arange(4000) + 0.5
    grouped = read_study(frame(seconds))
    assert grouped["experiment"].counts.tolist() == [200] * 20
    assert grouped["experiment"].times == pytest.approx(100 + 200 * np.arange(20))
    assert "grouped into 20 steps" in grouped.notes[-1]
    shuffled = read_study(frame(np.random.default_rng(1).permutation(seconds)))
    assert np.array_equal(shuffled["experiment"].time, grouped["experiment"].time)
    assert read_study(frame(seconds / 3600))["experiment"].counts.tolist() == [200] * 20


def test_time_step():
    assert read_study(frame([0, 10, 50, 60, 100]), time_unit="s", time_step="1 min")["experiment"].times.tolist() == [
        20,
        80,
    ]
    assert read_study(frame(np.arange(300)), time_step=0)["experiment"].times.size == 300


@pytest.mark.parametrize(
    ("header", "cell", "options"),
    [
        ("diameter (nm)", "70000", {}),
        ("Diameter in mm", "0.07", {}),
        ("diameter_um", "70", {}),
        ("diameter [Âµm]", "70", {}),
        ("diameter", "0.007", {"length_unit": "cm"}),
        ("diameter", "0.07 mm", {}),
        ("length_unit,diameter", "mm,0.07", {}),
        ("diameter (pixels)", "100", {"pixel_size": "700 nm"}),
        ("Area (mm²)", np.pi * 0.035**2, {}),
        ("area [px^2]", np.pi * 50**2, {"pixel_size": 0.7}),
    ],
)
def test_lengths_become_micrometres(read, header, cell, options):
    study = read(f"{header},aspect_ratio\n{cell},1\n", **options)
    assert (study["experiment"].diameter.tolist(), study.length_unit) == ([70], "µm")


def test_a_stated_unit_wins_over_the_option_with_a_warning(read):
    study = read("diameter (µm),aspect_ratio\n70,1\n", length_unit="mm")
    assert (study["experiment"].diameter.tolist(), study.warnings[0].code) == ([70], "unit_conflict")


def test_experiments_in_different_units_are_converted_or_refused(write, tmp_path):
    write("A.csv", "time (min),diameter (mm),aspect_ratio\n2,0.07,1\n")
    write("B.csv", "time (s),diameter (µm),aspect_ratio\n120,70,1\n")
    study = read_study(tmp_path, pattern="{experiment}")
    assert (study.to_frame()[["time", "diameter"]].to_numpy().tolist(), study.time_unit) == ([[120, 70]] * 2, "s")
    for header, fix in [
        ("time (s),diameter (px)", "pixel_size"),
        ("time (s),diameter", "length_unit"),
        ("time,diameter (µm)", "time_unit"),
    ]:
        write("B.csv", f"{header},aspect_ratio\n120,70,1\n")
        with pytest.raises(InputError, match=f"Set {fix}"):
            read_study(tmp_path, pattern="{experiment}")


def test_detection_limits(read):
    text = "time,diameter (mm),aspect_ratio\n0,0.01,1\n0,0.07,1\n0,3,1\n"
    study = read(text, min_diameter="70 um", max_diameter="2mm")
    experiment = study["experiment"]
    assert (experiment.diameter.tolist(), experiment.min_diameter, experiment.max_diameter) == ([70], 70, 2000)
    assert "2 of 3 particles lie outside" in study.warnings[0].message
    with pytest.raises(InputError, match=r"min_diameter = 0.05 needs a unit"):
        read(text, min_diameter=0.05)
    with pytest.raises(InputError, match="all outside"):
        read(text, min_diameter="5 mm")


def test_periods_count_from_their_starts(tmp_path):
    months = frame(pd.period_range("2024-01", periods=3, freq="M"))
    months.to_parquet(tmp_path / "column.parquet")
    months.set_index("time").to_parquet(tmp_path / "index.parquet")
    for source in (months, months.astype({"time": "category"}), months.set_index("time"), *tmp_path.iterdir()):
        assert read_study(source, time_unit="d")["experiment"].times.tolist() == [0, 31, 60]
    # In a new process Arrow does not yet know the types of pandas.
    code = "import sys, bayes_agglo.io as io; print(*io.read_study(sys.argv[1], time_unit='d')['experiment'].times)"
    found = subprocess.check_output([sys.executable, "-c", code, tmp_path / "column.parquet"], text=True)
    assert found.split() == ["0.0", "31.0", "60.0"]


@pytest.mark.parametrize(
    ("times", "form"), [(["23:50:00", "23:59:00", "00:10:00"], "%H:%M:%S"), (["11:50 PM", "12:10 AM"], None)]
)
def test_a_run_past_midnight_needs_its_dates(read, times, form):
    with pytest.raises(InputError, match="past midnight"):
        read(table(times), time_format=form)


def test_a_long_day_needs_none(read):
    (experiment,) = read(table(["6:00 AM", "12:00 PM", "9:00 PM"]), time_unit="h")
    assert experiment.times.tolist() == [0, 6, 15]


def test_durations_past_a_day_in_a_cell_that_shows_the_time_of_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "diameter", "aspect_ratio"])
    for row, hours in enumerate([1, 23, 25, 49], 2):
        book.active.append([hours / 24, 10, 0.5])
        book.active.cell(row, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "book.xlsx")
    (experiment,) = read_study(tmp_path / "book.xlsx")
    assert (experiment.times / 3600).tolist() == [1, 23, 25, 49]
