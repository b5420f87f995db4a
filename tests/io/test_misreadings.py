"""Tables that invite a wrong reading: by a column's name, a cell's format, a time's spelling or a file beside them."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from bayes_agglo.errors import InputError
from bayes_agglo.io import read_study
from bayes_agglo.io.columns.cells import as_strings

RNG = np.random.default_rng(0)
DIAMETER, RATIO = np.sort(RNG.lognormal(-1.1, 0.3, 60)), RNG.beta(8, 3, 60)
AREA, LENGTH = np.pi / 4 * DIAMETER**2, DIAMETER / np.sqrt(RATIO)


def codes(study):
    return {warning.code for warning in study.warnings} - {"no_time"}


def only(study):
    (run,) = study
    return run


def timed(*cells, header="time"):
    return f"{header},diameter\n" + "".join(f'"{cell}",5\n' for cell in cells)


@pytest.fixture
def workbook(tmp_path):
    """Save rows as a workbook, with a number format for each column that is named by its letter."""

    def save(rows, name="table.xlsx", **formats):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for letter, form in formats.items():
            for cell in book.active[letter][1:]:
                cell.number_format = form
        book.save(tmp_path / name)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("name", "median", "unit", "times", "warned"),
    [
        ("rounded_areas.csv", 0.3315, None, [0], set()),
        ("skimage_3d.csv", 66.3, "px", [0], {"ellipse_ratio"}),
        ("qupath.tsv", 66.3, "µm", [0], set()),
        ("trackmate_spots.csv", 66.3, "µm", [0, 30, 60], {"ellipse_ratio"}),
    ],
)
def test_twelve_particles(cases, name, median, unit, times, warned):
    study = read_study(cases / name)
    run = only(study)
    assert (len(run), study.length_unit, run.times.tolist(), codes(study)) == (12, unit, times, warned)
    assert (np.median(run.diameter), np.median(run.aspect_ratio)) == pytest.approx((median, 0.725), rel=2e-4)


def test_even_tabs_win_over_spaces(read):
    study = read("Image name\tObject type\tTime of day or so\tArea µm^2\n" + "a b c d.tif\tx y\tnoon\t78.54\n" * 2)
    assert only(study).diameter == pytest.approx([10, 10], rel=1e-4)


@pytest.mark.parametrize(
    "columns",
    [
        {"diameter": DIAMETER.round(1), "area": AREA, "aspect_ratio": RATIO},
        {"diameter": DIAMETER, "area": AREA.round(1), "aspect_ratio": RATIO},
        {"diameter": DIAMETER, "aspect_ratio": RATIO.round(1), "Feret": LENGTH, "MinFeret": LENGTH * RATIO},
        {"Area": AREA, "aspect_ratio": RATIO, "Feret": LENGTH.round(1), "MinFeret": (LENGTH * RATIO).round(1)},
        {"diameter (mm)": (DIAMETER / 1e3).round(4), "area (µm²)": AREA, "aspect_ratio": RATIO},
    ],
)
def test_the_column_that_loses_least_is_taken(columns):
    study = read_study(pd.DataFrame(columns))
    assert (only(study).diameter, only(study).aspect_ratio) == (pytest.approx(DIAMETER), pytest.approx(RATIO))
    assert not codes(study)


@pytest.mark.parametrize(
    ("columns", "code"),
    [
        ({"area": (AREA + 0.1).round(1)}, "coarse_rounding"),
        ({"diameter": DIAMETER / 2, "area": AREA}, "doubtful_column"),
        ({"area": (100 * DIAMETER) ** 3, "Feret": 100 * LENGTH, "MinFeret": 100 * LENGTH * RATIO}, "doubtful_column"),
    ],
)
def test_a_column_that_cannot_be_trusted_is_named(columns, code):
    assert codes(read_study(pd.DataFrame(columns))) == {code}


def test_shares_under_a_header_in_percent_are_kept(read):
    study = read("diameter,aspect ratio (%)\n1,0.91\n2,0.62")
    assert (only(study).aspect_ratio.tolist(), codes(study)) == ([0.91, 0.62], {"doubtful_column"})


def test_an_object_with_two_images_counts_once(cases):
    assert only(read_study(cases / "ecotaxa_two_images.tsv")).counts.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("name", "field", "values"),
    [
        ("xlsx_percent_format.xlsx", "aspect_ratio", [0.91, 0.62, 0.57]),
        ("xlsx_mmss_header.xlsx", "time", [0, 330, 660]),
        ("xlsx_days_duration.xlsx", "time", [3600 * hours for hours in (0, 6, 12, 36, 60, 84, 108)]),
        ("xlsx_filtered_rows.xlsx", "diameter", [12.5, 4800, 52]),
        ("flowcam_date_time.csv", "time", [0, 300]),
    ],
)
def test_a_few_rows(cases, name, field, values):
    study = read_study(cases / name)
    assert (getattr(only(study), field).tolist(), codes(study)) == (values, set())
    assert any("hidden" in note for note in study.notes) == ("filtered" in name)


def test_typed_numbers_stay_beside_text_with_a_comma(cases, workbook):
    assert only(read_study(cases / "xlsx_text_comma.xlsx")).diameter[0] == pytest.approx(2 * np.sqrt(112.125 / np.pi))
    path = workbook([["diameter"], [112.125], ["1,5"], ["1,125"]])
    assert only(read_study(path)).diameter.tolist() == [1.125, 1.5, 112.125]


@pytest.mark.parametrize(
    ("header", "value", "form", "expected"),
    [
        ("aspect ratio", 0.91, "0%", 0.91),
        ("aspect ratio (%)", 91, '0"%"', 0.91),
        ("diameter", 1.5, '0.0 "mm"', 1500),
        ("diameter (µm)", 1500, '0.0, "mm"', 1500),
        ("time", datetime.time(1, 5, 30), "mm:ss", 3930),
        ("time", datetime.time(5, 30), "h:mm", 19_800),
        ("time [min:s]", datetime.timedelta(hours=25, minutes=30), "[h]:mm:ss", 1530),
        ("time (h)", 70.25, 'd "d" hh:mm', 1686),
    ],
)
def test_a_cells_format_is_part_of_its_meaning(workbook, header, value, form, expected):
    rows = [[header], [value]] if "diameter" in header else [[header, "diameter"], [value, 5]]
    field = "aspect_ratio" if "aspect" in header else header.split()[0]
    assert getattr(only(read_study(workbook(rows, A=form))), field).tolist() == [expected]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("experiment,time,diameter,setting:dose,lower_detection_limit\n1.5,0.5,12.125,-0.25,1.5\n2,1,8,1.125,1.5", {}),
        ("time (min),1.5,2.5,3.5\n0.5,1.125,2.5,3\n1.5,4,5.5,6", {"basis": "volume", "bins": "centre"}),
        ("size (µm),0.5,1.5\n1.125,1.5,2\n2.25,3,4.5\n4.5,5,6", {"basis": "volume", "bins": "lower"}),
        ("timestamp,diameter\n45352.5,1.5\n45352.75,2.5", {}),
    ],
)
def test_a_workbook_of_numbers_reads_like_its_text(read, workbook, text, options):
    rows = [[float(cell) if cell[-1].isdigit() else cell for cell in row] for row in csv.reader(io.StringIO(text))]
    pd.testing.assert_frame_equal(read_study(workbook(rows), **options).to_frame(), read(text, **options).to_frame())


@pytest.mark.parametrize(
    ("name", "cause"),
    [("csv_yy_mm_dd.csv", "year could be first"), ("flowcam_resaved_by_excel.csv", "lost their hours")],
)
def test_times_that_lack_a_part_are_refused(cases, name, cause):
    with pytest.raises(InputError, match=cause):
        read_study(cases / name)


def test_the_year_first_once_it_is_stated(cases):
    study = read_study(cases / "csv_yy_mm_dd.csv", time_format="%y-%m-%d %H:%M:%S")
    assert only(study).times.tolist() == [0, 1200]


@pytest.mark.parametrize(
    "cells",
    [
        ("14/03/24 23:50", "15/03/24 00:10"),
        ("14-Mar-24 23:50", "15-Mar-24 00:10"),
        ("2024-03-31 01:50 GMT+1", "2024-03-31 03:10 GMT+2"),
        ("Sun Mar 31 2024 01:50:00 GMT+0100 (CET)", "Sun Mar 31 2024 03:10:00 GMT+0200 (CEST)"),
        ("Sun Mar 31 01:50:00 GMT+01:00 2024", "Sun Mar 31 03:10:00 GMT+02:00 2024"),
        ("Thu Mar 14 23:50:00 CET 2024", "Fri Mar 15 00:10:00 CET 2024"),
        ("3/14/2024 11:50 PM EDT", "3/15/2024 12:10 AM EDT"),
        ("2024-03-14 23:50 UTC", "2024-03-15T01:10+01:00"),
        ("0 days 23:50:00", "1 days 00:10:00"),
        ("2024:03:14 23:50:00", "2024:03:15 00:10:00"),
    ],
)
def test_twenty_minutes(read, cells):
    assert np.diff(only(read(timed(*cells))).times).tolist() == [1200]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("24-Mar-14 23:50", "24-Mar-15 00:10"), "year could be first"),
        (("24/3/14 23:50", "24/3/15 00:10"), "year could be first"),
        (("240314235000", "240315001000"), "dates without separators"),
        (("2024-03-31 01:50 CET", "2024-03-31 03:10 CEST"), "with CEST and with CET"),
        (("2024-03-31T01:50Z", "2024-03-31T03:10"), "with an offset and with no zone"),
        (("12:50:00", "12:55:00", "01:00:00"), "lost their AM and PM"),
        (("50:00.0", "10:00.0", "30:00.0", "50:00.0", "10:00.0"), "lost their hours"),
    ],
)
def test_no_spelling_of_a_time_is_guessed_in_silence(read, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(timed(*cells))


def test_the_files_of_one_experiment_share_their_zone(write, tmp_path):
    write("a.csv", timed("2024-03-31 01:50 CET"))
    write("b.csv", timed("2024-03-31 03:10 CEST"))
    with pytest.raises(InputError, match="with CEST and with CET"):
        read_study(tmp_path)


def test_zoned_timestamps_become_text_without_arrow():
    """Arrow would write +0100, and needs a database of zones for it that Windows lacks."""
    stamps = pd.Series(pd.to_datetime(["2024-03-31 00:50Z", None, "2024-03-31 01:10Z"])).dt.tz_convert("Europe/Berlin")
    assert as_strings(pa.array(stamps)).to_pylist() == ["2024-03-31 01:50:00+01:00", "", "2024-03-31 03:10:00+02:00"]
    assert only(read_study(pd.DataFrame({"time": stamps, "diameter": 5}))).times.tolist() == [0, 1200]


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("run_summary.csv", "List File,run.lst\nSampling Time,52 sec\n\nCount,1\nParticles / ml,34"),
        ("run.lst", "017\nnum-fields|2\nid|int32\nabd_diameter|double\n1|12.5"),
        ("Summary.csv", "Slice,Count,Total Area,Average Size,%Area\na.tif,1,122.7,122.7,0.1"),
        ("MyExpt_Experiment.csv", "Key,Value\nCellProfiler_Version,4.2.1"),
        ("run_tracks.csv", "LABEL,TRACK_ID,NUMBER_SPOTS\nTrack_0,0,3"),
    ],
)
def test_a_side_file_is_passed_over_with_a_note(write, tmp_path, name, text, listed):
    write("run/run.csv", "Diameter (ABD),Length,Width\n12.5,14,12")
    write(f"run/{name}", text)
    study = read_study(write("study.toml", '[[tables]]\nfiles = "run/*"') if listed else tmp_path / "run")
    assert only(study).diameter.tolist() == [12.5]
    assert any(note.startswith(f"Passed over {name}") for note in study.notes)


def test_particles_under_a_summarys_name_are_read(write, tmp_path):
    write("run.csv", "diameter\n1")
    write("run_summary.csv", "diameter\n2")
    assert only(read_study(tmp_path)).diameter.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("header", "cell", "seconds"),
    [
        ("time (dd:hh:mm)", "01:02:03", 93_780),
        ("time (mm:ss:ms)", "01:02:500", 62.5),
        ("time (min.sec)", "1.3", 90),
        ("time (hh.mm.ss)", "01.02.03", 3723),
        ("time (h:min)", "1:15", 4500),
        ("time (h:min:s)", "1:00:30.5", 3630.5),
        ("time (mm:ss.s)", "01:30.5", 90.5),
        ("time", "1 h 30 min", 5400),
        ("time", "PT5M30S", 330),
    ],
)
def test_a_duration_in_parts(read, header, cell, seconds):
    study = read(timed(cell, header=header))
    assert (only(study).times * {"s": 1, "h": 3600}[study.time_unit]).tolist() == [seconds]
    assert not codes(study)


@pytest.mark.parametrize(
    ("header", "cells", "fix", "last"),
    [
        ("time (hh:mm)", ("14:00", "14:30"), {"time_format": "%H:%M"}, 1800),
        ("time (h:min:s)", ("14:00:00", "14:30:00"), {"time_format": "%H:%M:%S"}, 1800),
        ("time", ("2024-03-01 12:30", "2024-03-01 01:30"), {"time_format": "%Y-%m-%d %H:%M"}, 39_600),
    ],
)
def test_a_time_with_two_readings_is_doubted_until_one_is_stated(read, header, cells, fix, last):
    assert codes(read(timed(*cells, header=header))) == {"guessed_time"}
    study = read(timed(*cells, header=header), **fix)
    assert (only(study).times.tolist(), codes(study)) == ([0, last], set())


def test_hours_in_cells_under_a_header_in_minutes_are_doubted(workbook):
    path = workbook([["time (min)", "diameter"], [datetime.time(5, 30), 5]], A="h:mm")
    assert codes(read_study(path)) == {"guessed_time"}


def test_a_number_that_is_shown_as_a_date_stays(workbook):
    path = workbook([["time (min)", "diameter"], [0, 5], [2.5, 5], [90, 5]], A="d-mmm")
    assert only(read_study(path)).times.tolist() == [0, 2.5, 90]


@pytest.mark.parametrize(
    ("columns", "fix"),
    [
        ({"Area": 4 * AREA, "Feret": LENGTH, "MinFeret": LENGTH * RATIO}, {"area": "Area"}),
        ({"Area": AREA / 1e6, "Feret": LENGTH, "MinFeret": LENGTH * RATIO}, {"area": "Area"}),
        ({"Area (µm²)": 4 * AREA, "Volume (µm³)": np.pi / 6 * DIAMETER**3}, {"area": "Area"}),
        ({"diameter": DIAMETER, "weight": DIAMETER**3}, {"weight": "none"}),
        (
            {"diameter": DIAMETER, "aspect_ratio": 1 - RATIO, "feret_min": LENGTH * RATIO, "feret_max": LENGTH},
            {"feret_min": "feret_min", "feret_max": "feret_max"},
        ),
    ],
)
def test_a_column_that_others_contradict_is_doubted_until_it_is_named(columns, fix):
    assert codes(read_study(pd.DataFrame(columns))) == {"doubtful_column"}
    assert not codes(read_study(pd.DataFrame(columns), columns=fix))


@pytest.mark.parametrize(
    "columns",
    [
        {"area": AREA, "volume": np.pi / 6 * DIAMETER**3},
        {"diameter": DIAMETER, "weight": 1 / (1 - DIAMETER) ** 2},
        {"diameter": DIAMETER, "aspect_ratio": 1 / RATIO, "feret_min": LENGTH * RATIO, "feret_max": LENGTH},
        {"AreaShape_EquivalentDiameter": 100 * DIAMETER, "AreaShape_Volume": np.pi / 6 * (100 * DIAMETER) ** 3},
    ],
)
def test_columns_that_agree_raise_no_doubt(columns):
    assert codes(read_study(pd.DataFrame(columns))) <= {"converted_ratio"}


@pytest.mark.parametrize("header", ["# time diameter", "time (min) diameter (µm)", "Time point   Equivalent diameter"])
def test_a_header_between_spaces_has_a_name_for_each_column(read, header):
    run = only(read(f"{header}\n0  12.5\n5  48.5"))
    assert (run.times.tolist(), run.diameter.tolist()) == ([0, 5], [12.5, 48.5])


@pytest.mark.parametrize("second", ["time (min),diameter (mm)", "time (s),diameter (µm)", "diameter (µm),time (min)"])
def test_tables_that_were_joined_need_one_header(read, second):
    first = f"time (min),diameter (µm)\n0,12.5\n{second}\n"
    with pytest.raises(InputError, match="row 3: another header begins"):
        read(first + "5,48.5")
    assert only(read(first + "Mean,12.5")).diameter.tolist() == [12.5]


@pytest.mark.parametrize("word", ["n/a", "N/A", "n.a.", "n. a.", "n.d.", "N/D"])
@pytest.mark.parametrize("place", [0, 1])
def test_a_missing_size_is_no_header(read, word, place):
    rows = ["0,12.5", "5,48.5"]
    rows.insert(place, f"0,{word}")
    study = read("\n".join(["time (min),diameter (µm)", *rows]))
    assert only(study).diameter.tolist() == [12.5, 48.5]
    assert codes(study) == {"unusable_rows"}


def test_a_binned_sample_that_stands_twice(read):
    rows = [f"{time},{edge},{edge + 1},{100 * edge + min(time, 5)}" for time in (0, 5, 10) for edge in range(1, 7)]
    (warning,) = read("\n".join(["time,lower,upper,count", *rows])).warnings
    assert (warning.code, warning.message[:8]) == ("repeated_particles", "Time 10 ")


def test_an_unknown_summary_in_a_folder_is_named(write, tmp_path):
    write("run.csv", "diameter\n1\n3")
    summary = write("run_means.csv", "diameter\n2")
    assert (codes(read_study(tmp_path)), codes(read_study(summary))) == ({"doubtful_table"}, set())
    write("run_means.csv", "file,D50\nrun,2")
    with pytest.raises(InputError, match="move it out of the folder"):
        read_study(tmp_path)
