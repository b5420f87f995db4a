"""Empty cells that stand for something: a formula, a merged cell, an empty frame, or the end of a set of objects."""

import zipfile

import openpyxl
import pandas as pd
import pytest

from bayes_agglo.errors import InputError
from bayes_agglo.io import read_study

HEADER = ["experiment", "time", "diameter", "aspect_ratio", "weight"]


@pytest.fixture
def workbook(tmp_path):
    """Save rows as a workbook. `saved` is the XML of a type and a value to give to every formula."""

    def workbook(rows, merged=(), saved=None):
        book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(path)
        if saved:
            with zipfile.ZipFile(path) as archive:
                parts = {name: archive.read(name).decode() for name in archive.namelist()}
            with zipfile.ZipFile(path, "w") as archive:
                for name, xml in parts.items():
                    xml = (
                        xml.replace("><f>", f' t="{saved[0]}"><f>').replace("<v />", "<v/>").replace("<v></v>", "<v/>")
                    )
                    archive.writestr(name, xml.replace("<v/>", f"<v>{saved[1]}</v>"))
        return path

    return workbook


def test_experiments_from_unsaved_formulas(cases):
    with pytest.raises(InputError, match=r"column 'experiment', row 2.*recalculate it and save"):
        read_study(cases / "formula_experiment.xlsx")


@pytest.mark.parametrize("saved", [None, ("n", 0)], ids=["no value", "a stand-in of 0"])
@pytest.mark.parametrize("position", range(len(HEADER)))
def test_an_unsaved_formula_in_any_column(workbook, position, saved):
    row = ["A", 0, 5, 0.5, 2]
    rows = [HEADER, *[row] * 300, [*row[:position], "=1+1", *row[position + 1 :]]]
    with pytest.raises(InputError, match=f"column '{HEADER[position]}', row 302: a formula has no saved value"):
        read_study(workbook(rows, saved=saved))


def test_saved_formulas_give_their_values(workbook):
    rows = [HEADER, ["A", 0, 5, 0.5, "=1+1"]]
    assert read_study(workbook(rows, saved=("n", 2)))["A"].weight.tolist() == [2]
    assert read_study(workbook(rows, saved=("str", "")))["A"].weight is None


def test_unsaved_formulas_that_are_not_used_do_no_harm(workbook):
    rows = [["id", "diameter", "aspect_ratio"], ["=ROW()", 5, 0.5], ["Total", "=SUM(B2:B2)"]]
    assert len(read_study(workbook(rows))["experiment"]) == 1


def test_a_merged_cell_holds_for_all_its_rows(workbook):
    rows = [HEADER[:4], ["A", 0, 5, 0.5], [None, None, 6, 0.5], [None, 10, 7, 0.5], ["B", 0, 8, 0.5]]
    study = read_study(workbook(rows, merged=["A2:A4", "B2:B3"]))
    assert (study["A"].time.tolist(), len(study["B"]), study.warnings) == ([0, 0, 10], 1, ())


def test_a_failed_formula_names_no_experiment(read):
    with pytest.raises(InputError, match="6 with no experiment"):
        read("experiment,diameter,aspect_ratio\n" + "#REF!,5,0.5\n" * 6)


def test_silcam_rows_for_empty_frames(cases):
    path = cases / "silcam_empty_frames.csv"
    for source in (path, pd.read_csv(path)):
        study = read_study(source, feed=source.copy() if source is not path else None)
        assert study["experiment"].times.tolist() == [1, 3, 5, 7, 9, 11]  # the first frame is empty, and is the start
        assert len(study["experiment"]) == 12
        assert "unusable_rows" not in {warning.code for warning in study.warnings}
        assert any("empty frames" in note for note in study.notes)
    assert len(study["experiment"].feed) == 12


@pytest.mark.parametrize("nothing", ["", "NaN", "NA", "0", "-"])
def test_empty_frames_within_one_step(read, nothing):
    rows = "".join(f"5,{frame},{nothing},{nothing}\n" for frame in range(2, 10))
    study = read("time,frame,diameter,aspect_ratio\n5,1,20,0.5\n" + rows)
    assert (len(study["experiment"]), study.warnings) == (1, ())


def test_a_blank_row_among_the_particles_of_a_frame_is_a_fault(read):
    study = read("time,frame,diameter,aspect_ratio\n5,1,20,0.5\n5,1,,\n")
    assert [warning.code for warning in study.warnings] == ["unusable_rows"]


def test_two_sets_of_objects(cases):
    path = cases / "cp_two_objects.csv"
    with pytest.raises(InputError, match=r"'Flocs' and 'Cores'.*--objects"):
        read_study(path)
    with pytest.raises(InputError, match="Did you mean 'Cores'"):
        read_study(path, objects="Core")
    two_levels = pd.read_csv(path, header=[0, 1])
    prefixed = two_levels.set_axis(two_levels.columns.map("_".join), axis="columns")
    for source in (path, two_levels, prefixed):
        assert read_study(source, objects="Flocs")["experiment"].aspect_ratio.tolist() == [10 / 14]
        assert read_study(source, objects="Cores")["experiment"].aspect_ratio.tolist() == [7 / 9]


def test_a_shorter_set_of_objects_is_padded(read):
    text = "Image,Flocs,,Cores,\nframe,diameter,aspect_ratio,diameter,aspect_ratio\n1,9,0.5,4,0.9\n" + "1,9,0.5,,\n" * 9
    assert [len(read(text, objects=name)["experiment"]) for name in ("Flocs", "Cores")] == [10, 1]


def test_each_condition_is_an_experiment_where_none_is_named(cases, write, read):
    study = read_study(cases / "condition_without_experiment.csv")
    assert [(e.name, e.condition, len(e)) for e in study] == [("fast", "fast", 6), ("slow", "slow", 6)]
    for name in ("slow_0", "slow_5", "fast_0"):
        folder = write(f"runs/{name}.csv", "diameter,aspect_ratio\n5,0.5\n").parent
    study = read_study(folder, pattern="{condition}_{time}", min_diameter=2)
    assert [(e.name, len(e), e.min_diameter) for e in study] == [("fast", 1, 2), ("slow", 2, 2)]
    assert read("condition,diameter,aspect_ratio\nslow,5,0.5\n")["experiment"].condition == "slow"
