"""The way a table is written, and the order of its rows, never change what is read."""

import csv
import datetime
import gzip
import io

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bayes_agglo.errors import InputError
from bayes_agglo.io import read_study

HEADER = ["experiment", "time", "diameter", "aspect_ratio"]
UNITS = ["", "s", "µm", "-"]
NAMES = ["1", "01", "NA", "=1+1", "<b>x</b>", "a/b", "Rühr; 2,5", 'the "fast" one']
CLEAN = "experiment,time,diameter,aspect_ratio\nA,0,12.5,0.9\nA,1200,1234.5,0.5\n"
CLEAN_ROWS = [["A", "A", 0, 12.5, 0.9], ["A", "A", 1200, 1234.5, 0.5]]

particles = st.lists(
    st.tuples(
        st.sampled_from(NAMES),
        st.sampled_from([0, 30, 600, 1200]),
        st.integers(1, 5_000_000).map(lambda n: n / 1000),
        st.integers(1, 1000).map(lambda n: n / 1000),
    ),
    min_size=1,
    max_size=12,
)


def spell(value, decimal, thousands):
    if isinstance(value, str):
        return value
    return f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


@st.composite
def written_tables(draw):
    """Particles, and the bytes of one of the many ways to save them."""
    rows = draw(particles)
    case = draw(st.sampled_from([str.lower, str.upper, str.title]))
    header = [case(name.replace("_", draw(st.sampled_from("_ ")))) for name in HEADER]
    unit_form = draw(st.sampled_from(["{} ({})", "{} [{}]", "{}_{}", "{} / {}", None]))
    top = [[header[0], *map(unit_form.format, header[1:3], UNITS[1:3]), header[3]]] if unit_form else [header, UNITS]
    top += draw(st.sampled_from([[], [["text", "int", "float", "float"]]]))
    decimal, thousands = draw(st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0")]))
    # The last particle leaves no doubt about the decimal mark.
    rows.append(("1", 0, 7.5, 0.5))
    body = [[spell(value, decimal, thousands) for value in row] for row in draw(st.permutations(rows))]
    order, index = draw(st.permutations(range(4))), draw(st.booleans())
    grid = [
        [*([str(number) if number >= len(top) else ""] if index else []), *(row[i] for i in order)]
        for number, row in enumerate(top + body)
    ]
    grid.insert(draw(st.integers(len(top), len(grid))), draw(st.sampled_from([[], [""] * 4, ["  "]])))
    grid = draw(st.sampled_from([[], [["Flocs of 3 May"], []], [["Operator", "K"], ["Time", "10:00"]]])) + grid
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(grid)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]))
    return rows, text.getvalue().encode(encoding)


def rows_of(study):
    return sorted(study.to_frame(bare=True)[HEADER].itertuples(index=False, name=None))


seeded = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))


@settings(seeded, max_examples=100)
@given(table=written_tables())
def test_any_way_of_writing_text(read, table):
    rows, content = table
    study = read(content)
    assert rows_of(study) == sorted(rows)
    assert (study.length_unit, study.time_unit, study.warnings) == ("µm", "s", ())


@settings(seeded, max_examples=15)
@given(rows=particles, data=st.data())
def test_any_container_and_row_order(tmp_path, rows, data):
    frame = pd.DataFrame(data.draw(st.permutations(rows)), columns=HEADER)
    frame.to_parquet(tmp_path / "t.parquet")
    book = openpyxl.Workbook()
    for row in [HEADER, *frame.itertuples(index=False)]:
        book.active.append(list(row))
    for cell in book.active["A"]:
        cell.data_type = "s"  # text, not a formula
    book.save(tmp_path / "t.xlsx")
    reference = read_study(pd.DataFrame(rows, columns=HEADER))
    assert rows_of(reference) == sorted(rows)
    indexed = frame.astype({"experiment": "category", "diameter": object}).set_index("time")
    for source in (tmp_path / "t.parquet", tmp_path / "t.xlsx", frame, indexed):
        pd.testing.assert_frame_equal(
            read_study(source).to_frame(bare=True), reference.to_frame(bare=True), check_exact=True
        )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN + "Total,1200,1247,1.4\n",
        CLEAN.replace("0.9\n", "0.9\nexperiment,time,diameter,aspect_ratio\n"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", ").replace("A", '"A"'),
        CLEAN.replace("9\n", "9,\n").replace("5\n", "5,\n"),
        CLEAN.replace("A,0", "1,A,0").replace("A,12", "2,A,12"),
        CLEAN.replace("12.5", "１２.５").replace("1234.5", "1.2345E3"),
        "sep=;\n" + CLEAN.replace(",", ";").replace("12.5", "12,5").replace("1234.5", "1.2345e3"),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_oddities(read, content):
    study = read(content)
    assert (study.to_frame(bare=True).to_numpy().tolist(), study.warnings) == (CLEAN_ROWS, ())


def test_imagej_summary_rows_are_not_particles(read):
    study = read(" ,Label,Area,Feret,MinFeret\n1,,50,10,5\n2,,60,12,6\n3,Mean,55,11,5.5\n4,SD,7,1.4,0.7\n")
    assert len(study["experiment"]) == 2
    assert "row 4, 5 as a total" in study.notes[1]


def test_three_decimals_after_a_comma_are_not_thousands(read):
    assert read("diameter;Feret;MinFeret\n12,345;20,000;10,000\n")["experiment"].diameter.tolist() == [12.345]


def test_experiments_come_in_natural_order(read):
    study = read("experiment,diameter,aspect_ratio\nrun10,1,1\nRun2,1,1\nrun1,1,1\n")
    assert [experiment.name for experiment in study] == ["run1", "Run2", "run10"]


def test_another_code_page_must_be_named(read):
    content = CLEAN.replace("A", "Опыт").encode("cp1251")
    with pytest.raises(InputError, match=r"line 2.*set encoding"):
        read(content)
    assert len(read(content, encoding="cp1251")["Опыт"]) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('diameter,aspect_ratio\n"1,200",1\n800,1\n', "'1,200' could mean 1200 or 1.2"),
        ('diameter,aspect_ratio,note\n5,1,"open\n6,1,\n7,1,\n', "line 2: a quotation mark is not closed"),
        (b"", "no usable particles"),
        ("diameter,aspect_ratio\n", "no usable particles"),
        (b"PK\x03\x04 cut off", "not a whole .xlsx"),
        (b"PAR1 cut off", "not a whole Parquet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be read"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"\x89PNG\r\n", "is an image"),
        (bytes(range(256)) * 9, "neither UTF-8"),
    ],
)
def test_ambiguous_and_damaged_files_are_refused(read, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(content)


def test_workbook_sheets_and_cell_types(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    times = {"clock": datetime.timedelta(hours=25), "dates": datetime.datetime(2024, 3, 1)}
    for title, start in times.items():
        sheet = book.create_sheet(title)
        later = start + datetime.timedelta(seconds=90)
        for row in ([], [None, *HEADER[1:]], [None, start, "12,5", 0.9], [None, later, 14.5, 0.8]):
            sheet.append(row)
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(InputError, match=r"several sheets.*'clock', 'dates'"):
        read_study(path)
    assert rows_of(read_study(path, sheet="clock")) == [
        ("experiment", 90_000, 12.5, 0.9),
        ("experiment", 90_090, 14.5, 0.8),
    ]
    assert read_study(path, sheet="dates")["experiment"].times.tolist() == [0, 90]
