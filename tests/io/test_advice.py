"""Every message about tables that names an option is provoked, and then its advice is followed."""

import ast
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import openpyxl
import pytest
from click.testing import CliRunner

import bayes_agglo.io
from bayes_agglo.cli import main
from bayes_agglo.errors import InputError
from bayes_agglo.io import read_study
from bayes_agglo.io.options import OPTION_KEYS


@dataclass(frozen=True)
class Advice:
    """An input whose message `says` something, and what must hold once that is done.

    `files` is one table, or several files by name with the source first. Following the advice adds the options
    `follow`, and writes the files `edit`.
    """

    says: str
    files: str | bytes | dict
    follow: dict
    then: Callable
    options: dict = field(default_factory=dict)
    edit: dict = field(default_factory=dict)


def rows(header, *cells):
    return f"{header},aspect_ratio\n" + "".join(f"{cell},0.5\n" for cell in cells)


def timed(header, *cells):
    return rows(f"{header},diameter", *(f"{cell},5" for cell in cells))


def first(study):
    return next(iter(study))


def diameters(*values):
    return lambda study: (first(study).diameter.tolist(), study.length_unit) == (pytest.approx(values, rel=1e-3), "µm")


def times(*values):
    return lambda study: first(study).times.tolist() == list(values)


def names(*values):
    return lambda study: [experiment.name for experiment in study] == list(values)


def ratio(value):
    return lambda study: first(study).aspect_ratio[0] == pytest.approx(value)


def feed(*values):
    return lambda study: first(study).feed.diameter.tolist() == list(values)


def has_solidity(study):
    return list(first(study).descriptors) == ["solidity"]


def two_sheets():
    book, data = openpyxl.Workbook(), io.BytesIO()
    for title, diameter in (("A", 5), ("B", 7)):
        page = book.create_sheet(title)
        page.append(["diameter (um)", "aspect_ratio"])
        page.append([diameter, 0.5])
    book.save(data)
    return data.getvalue()


def study_of(toml="", **tables):
    """A study file that lists these tables, one entry each."""
    entries = "".join(f'[[tables]]\nfiles = "{name}.csv"\n' for name in tables)
    return {"study.toml": entries + toml} | {f"{name}.csv": text for name, text in tables.items()}


def ambiguous(form, *cells, header="time"):
    return Advice(f'"{form}"', timed(header, *cells), {"time_format": form}, times(0, 86_400))


MICRONS, PIXELS, BARE = rows("diameter (um)", 10), rows("diameter (px)", 10), rows("diameter", 10)
CALIBRATED = "area,major_axis_length,minor_axis_length\n" + "78.54,14,7\n" * 2
SOLIDITY = rows("diameter,solidity", "5,0.9")
UM, SECONDS, SCALE = {"length_unit": "um"}, {"time_unit": "s"}, {"pixel_size": 2}
REPEATS = {"runs/slow_1.csv": BARE, "runs/fast_1.csv": BARE}
BY_NAME = '[[tables]]\nfiles = "runs"\npattern = "{condition}_{experiment}"\n'
TWO_SETS = "Flocs,Flocs,Cores,Cores\n" + rows("diameter (um),aspect_ratio,diameter (um)", "9,0.5,4")

ADVICE = [
    # Columns
    Advice("--column diameter=HEADER", rows("d (um)", 5), {"columns": {"diameter": "d"}}, diameters(5)),
    Advice("area will also do", rows("F (um2)", 78.54), {"columns": {"area": "F"}}, diameters(10)),
    Advice("--column aspect_ratio=HEADER", "area,q\n9,0.4", {"columns": {"aspect_ratio": "q"}}, ratio(0.4)),
    Advice(
        "--column feret_max=HEADER",
        "area,b,l\n9,2,5",
        {"columns": {"feret_min": "b", "feret_max": "l"}},
        ratio(0.4),
        {"columns": {"feret_min": "b"}},
    ),
    Advice(
        "could each be the diameter. Name the right one",
        rows("diameter (px),diameter (um)", "10,5"),
        {"columns": {"diameter": "diameter (um)"}},
        diameters(5),
    ),
    Advice(
        "--column feret_min=Minor --column feret_max=Major",
        "area,Minor,Major,aspect_ratio\n" + "9,2,5,0.5\n9,2,5,2\n" * 3,
        {"columns": {"feret_min": "Minor", "feret_max": "Major"}},
        ratio(0.4),
    ),
    Advice("--objects NAME", TWO_SETS, {"objects": "Cores"}, diameters(4)),
    Advice("--sheet NAME", two_sheets(), {"sheet": "B"}, diameters(7)),
    Advice("--descriptor solidity", SOLIDITY, {"descriptors": ["solidity"]}, has_solidity),
    Advice(
        "--descriptor NAME",
        study_of(a=SOLIDITY, b=rows("diameter,solidity,is_descriptor:solidity", "5,0.9,true")),
        {"descriptors": ["solidity"]},
        has_solidity,
    ),
    # Lengths
    Advice("lost a µ", rows("Diameter...m.", 10), {"length_unit": "mm"}, diameters(10_000)),
    Advice("length_unit overrules it", "AreaShape_Area,AreaShape_Eccentricity\n314,0.5", UM, diameters(20)),
    Advice("Set length_unit to their unit.", CALIBRATED, UM, diameters(10, 10)),
    Advice("a second time", CALIBRATED, UM, diameters(10, 10), SCALE),
    Advice("or to px", CALIBRATED, {"length_unit": "px"}, diameters(20, 20), SCALE),
    Advice("Set length_unit to the true unit", rows("diameter (m)", 10), UM, diameters(10)),
    Advice("Check that pixel_size is in µm", PIXELS, SCALE, diameters(20), {"pixel_size": 2e-6}),
    Advice("Set pixel_size", study_of(a=MICRONS, b=PIXELS), SCALE, diameters(10, 20)),
    Advice("Set length_unit", study_of(a=MICRONS, b=BARE), UM, diameters(10, 10)),
    Advice("Set length_unit", study_of(a=PIXELS, b=BARE), {"length_unit": "px"}, lambda s: s.length_unit == "px"),
    Advice("Set length_unit", rows("diameter", 10, "1 mm"), UM, diameters(10, 1000)),
    Advice("Set pixel_size", "area,feret_min (px),feret_max (um)\n9,1,5", SCALE, ratio(0.4)),
    Advice("Set length_unit", "area,feret_min,feret_max\n9,2,5\n9,2 um,5", UM, ratio(0.4)),
    # Detection limits
    Advice("Set pixel_size", PIXELS, SCALE, diameters(20), {"min_diameter": "15 um"}),
    Advice("Set length_unit", BARE, UM, diameters(10), {"min_diameter": "5 um"}),
    Advice("Write it in µm", PIXELS, {"min_diameter": "10 µm"}, diameters(20), {"min_diameter": "5 px"} | SCALE),
    Advice('"5 µm"', PIXELS, {"min_diameter": "5 µm"}, diameters(20), {"min_diameter": 5} | SCALE),
    Advice("Check min_diameter", MICRONS, {"min_diameter": "5 um"}, diameters(10), {"min_diameter": "5 mm"}),
    # Times
    Advice("--column time=HEADER", timed("Dauer", 0, 5), {"columns": {"time": "Dauer"}}, times(0, 5)),
    Advice("file names with a pattern", {"t5.csv": BARE}, {"pattern": "t{time}"}, times(5)),
    Advice("Set time_unit", timed("time", 30, "2 min"), SECONDS, times(30, 120)),
    Advice("Set time_unit", timed("time", 0, 10, 40), SECONDS, times(5, 40), {"time_step": "30 s"}),
    Advice("for h:mm, set time_unit to h", timed("time", "0:00", "1:30"), {"time_unit": "h"}, times(0, 1.5)),
    Advice("guessed to be dates", timed("time", 20240301, 20240302), SECONDS, times(20240301, 20240302)),
    Advice("hhmmss is a guess", timed("date,time", "20240301,10000"), SECONDS, times(10_000)),
    Advice("look like spreadsheet dates", timed("time", 45352, 45353), SECONDS, times(45352, 45353)),
    Advice(
        "name the column 'timestamp'",
        timed("time", 45352, 45353),
        {},
        times(0, 86_400),
        {},
        {"table.csv": timed("timestamp", 45352, 45353)},
    ),
    Advice(
        "name the column 'time' and",
        timed("timestamp", 45352),
        SECONDS,
        times(45352),
        {},
        {"table.csv": timed("time", 45352)},
    ),
    Advice('"%H%M%S"', timed("time", 95800, 100100), {"time_format": "%H%M%S"}, times(0, 180)),
    Advice('"%H%M"', timed("time", "0958", "1001"), {"time_format": "%H%M"}, times(0, 180)),
    Advice('"%H:%M"', timed("time", "9:58", "10:01"), {"time_format": "%H:%M"}, times(0, 180)),
    Advice('"%H:%M:%S"', timed("time", "09:58:00", "10:01:00"), {"time_format": "%H:%M:%S"}, times(0, 180)),
    Advice("If the guess is right", timed("time", "09:58", "10:01"), SECONDS, times(598, 601)),
    ambiguous("%d/%m/%Y", "01/02/2024", "02/02/2024"),
    ambiguous("%m-%d-%y %H:%M:%S", "02-01-24 10:00:00", "02-02-24 10:00:00"),
    ambiguous("%m/%d/%Y %I:%M %p", "2/1/2024 1:00 PM", "2/2/2024 1:00 PM"),
    ambiguous("%d/%m/%Y", "01/02/2024,10:00:00", "02/02/2024,10:00:00", header="date,time"),
    Advice("see time_format", timed("time", *["10h00", "10h01"] * 3), {"time_format": "%Hh%M"}, times(0, 60)),
    Advice("not a strptime format", timed("time", "10h00"), {"time_format": "%Hh%M"}, times(0), {"time_format": "%Q"}),
    Advice("or set time_format", study_of('time = "10h00"', a=BARE), {"time_format": "%Hh%M"}, times(0)),
    Advice(
        "a time or pattern in the study file",
        study_of(a=timed("time", 0), b=BARE),
        {},
        times(0, 5),
        edit=study_of("time = 5", a=timed("time", 0), b=BARE),
    ),
    Advice("Set a wider time_step", timed("time", *range(1002)), {"time_step": 501}, times(250, 751), {"time_step": 1}),
    Advice("time_step sets the width", timed("time", *range(402)), {"time_step": 201}, times(100, 301)),
    # Experiments
    Advice(
        "the experiment column or pattern",
        rows("experiment,run,diameter", *(f"{number},A,5" for number in range(501))),
        {"columns": {"experiment": "run"}},
        names("A"),
    ),
    Advice(
        'experiment = "{condition}-{experiment}"',
        {"study.toml": BY_NAME} | REPEATS,
        {},
        names("fast-1", "slow-1"),
        edit={"study.toml": BY_NAME + 'experiment = "{condition}-{experiment}"'},
    ),
    Advice(
        "give a list of patterns",
        {"A-5.csv": BARE},
        {"pattern": ["{experiment}_{time}", "{experiment}-{time}"]},
        times(5),
        {"pattern": "{experiment}_{time}"},
    ),
    # The feed
    Advice("Set length_unit, or write", {"run.csv": MICRONS, "f.csv": BARE}, UM, feed(10), {"feed": "f.csv"}),
    Advice("Set pixel_size", {"run.csv": MICRONS, "f.csv": PIXELS}, SCALE, feed(20), {"feed": "f.csv"}),
    Advice(
        'Set min_diameter = "5 µm"',
        {"run.csv": MICRONS, "f.csv": rows("diameter (um),lower_detection_limit", "8,5")},
        {"min_diameter": "5 µm"},
        feed(8),
        {"feed": "f.csv"},
    ),
    Advice(
        "feed = [...]",
        study_of('[experiments.experiment]\nfeed = "quartz"', a=BARE) | {"quartz/f.csv": BARE},
        {},
        feed(10),
        edit=study_of('[experiments.experiment]\nfeed = ["quartz"]', a=BARE),
    ),
    # Encodings
    Advice(
        "set encoding to its code page",
        rows("experiment,diameter", "Опыт,5").encode("cp1251"),
        {"encoding": "cp1251"},
        names("Опыт"),
    ),
    Advice(
        "If names look wrong",
        rows("experiment,diameter", "Łódź,5").encode("cp1250"),
        {"encoding": "cp1250"},
        names("Łódź"),
    ),
    Advice(
        "set encoding to utf-8",
        rows("experiment,diameter", "Öl,5"),
        {"encoding": "utf-8"},
        names("Öl"),
        {"encoding": "cp1251"},
    ),
    Advice(
        "Save the file as UTF-8, or set encoding",
        {"study.toml": '[[tables]]\nfiles = "a.csv"\nexperiment = "Опыт"'.encode("cp1251"), "a.csv": BARE},
        {"encoding": "cp1251"},
        names("Опыт"),
    ),
]


def put(files, folder):
    """Write the files, and return the path of the first."""
    files = files if isinstance(files, dict) else {"table.csv": files}
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return next(iter(files), None)


def said(source, options):
    """The refusal, or else all notes and warnings."""
    try:
        study = read_study(source, **options)
    except InputError as error:
        return str(error)
    return "\n".join([*study.notes, *map(str, study.warnings)])


def as_flags(options):
    """The options as the command takes them."""
    for key, value in options.items():
        if key == "columns":
            yield from (f"--column={role}={header}" for role, header in value.items())
        else:
            flag = "descriptor" if key == "descriptors" else key.replace("_", "-")
            yield from (f"--{flag}={item}" for item in (value if isinstance(value, list) else [value]))


@pytest.mark.parametrize("advice", ADVICE, ids=lambda advice: advice.says)
def test_the_advice_works(advice, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = put(advice.files, tmp_path)
    assert advice.says in said(source, advice.options)
    put(advice.edit, tmp_path)
    followed = advice.options | advice.follow
    assert advice.then(read_study(source, **followed))
    result = CliRunner().invoke(main, ["read", source, *as_flags(followed)])
    assert result.exit_code == 0, result.output


FIELD = "\0"  # stands for a field of an f-string
_WORDS = "|".join([key for key in OPTION_KEYS if "_" not in key] + ["feed", "labels"])
_KEYS = "|".join(key for key in OPTION_KEYS if "_" in key)
NAMES_AN_OPTION = re.compile(
    rf"--[a-z]|\b({_KEYS})\b|\b[Ss]et (\0|{_WORDS})|\b({_WORDS}) = |\b(or|a|list of) patterns?\b|Write it (as|in)\b.*\0"
)
# These say what an option has done, and advise nothing.
REPORTS = (" (by length_unit, in place of",)


def sentences(node):
    """The texts in a piece of code, without its docstrings."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else FIELD for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value.replace("{0}", FIELD)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from sentences(child)


def untested(code, messages):
    """The sentences in the code that name an option and are part of no message."""
    advice = [text for text in sentences(ast.parse(code)) if " " in text and NAMES_AN_OPTION.search(text)]
    patterns = {text: ".*".join(map(re.escape, text.strip(FIELD).split(FIELD))) for text in advice}
    return [text for text in advice if not text.startswith(REPORTS) and not re.search(patterns[text], messages)]


def test_every_message_that_names_an_option_has_its_advice_followed(tmp_path, monkeypatch):
    messages = ""
    for number, advice in enumerate(ADVICE):
        source = put(advice.files, tmp_path / str(number))
        monkeypatch.chdir(tmp_path / str(number))
        messages += said(source, advice.options) + "\n"
    of_frames = "frame_entries.py", "crops.py"  # tests/imaging and tests/test_labelling.py have their messages
    modules = [path for path in Path(bayes_agglo.io.__file__).parent.rglob("*.py") if path.name not in of_frames]
    missing = [(path.name, text) for path in modules for text in untested(path.read_text("utf-8"), messages)]
    assert not missing, "Add an entry to ADVICE for each of these."
    for new in ('f"{where} is odd. Set time_unit."', '"Try --new-flag here."', '"It is odd, so set sheet."'):
        assert len(untested(f"raise InputError({new})", messages)) == 1
