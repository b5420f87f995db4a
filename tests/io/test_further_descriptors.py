"""Numeric columns besides diameter and aspect ratio."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from skimage.measure import label, regionprops

from bayes_agglo.errors import InputError
from bayes_agglo.io import measure_study, read_study

PLAIN = "diameter,aspect_ratio,solidity,skew\n9,0.5,0.7,-2\n4,0.8,0.9,3\n"


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("Area,Feret,MinFeret,Solidity", "solidity"),
        ("Area,Feret,MinFeret,Circ.", "circularity"),
        ("Area,Feret,MinFeret,Circ.", "Circ."),
        ("area,feret_max,feret_min,circularity", "Circ."),
        ("AreaShape_Area,AreaShape_MaxFeretDiameter,AreaShape_MinFeretDiameter,AreaShape_Solidity", "solidity"),
        ("AreaShape_Area,AreaShape_MaxFeretDiameter,AreaShape_MinFeretDiameter,AreaShape_FormFactor", "circularity"),
        ("AreaShape_Area,AreaShape_MaxFeretDiameter,AreaShape_MinFeretDiameter,AreaShape_Zernike_0_0", "zernike_0_0"),
        ("Area (ABD),Length,Width,Edge Gradient", "edge_gradient"),
        ("area,feret_max,feret_min,Solidity [-]", "solidity"),
        ("area,feret_max,feret_min,Brightness (a.u.)", "brightness"),
    ],
)
def test_names_match_as_other_headers_do(read, header, name):
    (e,) = read(f"{header}\n90,9,5,0.7\n40,5,4,0.9\n", descriptors=name)
    assert {key: values.tolist() for key, values in e.descriptors.items()} == {name: [0.9, 0.7]}


def test_decimal_commas_percent_and_signs(read):
    (e,) = read(
        "diameter;aspect_ratio;Solidity (%);skew\n9;0,5;70;-2,5\n4;0,8;90;0\n", descriptors=["solidity", "skew"]
    )
    assert (e.descriptors["solidity"].tolist(), e.descriptors["skew"].tolist()) == ([0.9, 0.7], [0, -2.5])


@pytest.mark.parametrize(
    ("table", "names", "message"),
    [
        (PLAIN, ["solidty"], "Did you mean 'solidity'"),
        (PLAIN, ["Aspect Ratio"], "meaning of its own"),
        (PLAIN, ["solidity", "Solidity"], "already gives the descriptor 'solidity'"),
        (PLAIN, True, "must be text"),
        ("Area,Feret,MinFeret\n9,4,3\n", ["area"], "already gives the area"),
        ("Area (ABD),Length,Width,Circularity (Hu)\n9,4,3,1\n", ["circularity"], "lacks a descriptor"),
        ("diameter,aspect_ratio,s,s\n9,1,3,1\n", ["s"], "could each be"),
        (PLAIN + "5,0.5,,1\n" * 6, ["solidity"], "6 with no number for the descriptor 'solidity'"),
    ],
)
def test_refusals(read, table, names, message):
    with pytest.raises(InputError, match=message):
        read(table, descriptors=names)


def test_rows_without_a_descriptor_are_counted_only_if_it_is_used(read):
    table = PLAIN + "5,0.5,,1\n6,0.5,inf,1\n"
    study = read(table, descriptors=["solidity"])
    assert "2 of 4 rows are unusable: 2 with no number for the descriptor 'solidity'" in study.warnings[0].message
    assert (len(study.experiments[0]), len(read(table).experiments[0])) == (2, 4)


def test_a_known_descriptor_that_is_not_used_gets_a_note(read):
    table = "Area,Feret,MinFeret,Circ.,Solidity,Mean\n9,4,3,0.8,0.9,77\n"

    def hints(**options):
        return [note for note in read(table, **options).notes if "does not use" in note]

    assert "'Solidity' and 'Circ.'" in hints()[0]
    assert "use 'Circ.'." in (hint := hints(descriptors=["solidity"])[0])
    assert "--descriptor circularity" in hint
    assert hints(descriptors=["solidity", "circularity"]) == []


def test_a_written_table_marks_its_descriptors(read):
    table = read(PLAIN, descriptors=["skew"]).to_frame()
    assert read_study(table).experiments[0].descriptors["skew"].tolist() == [3, -2]
    unmarked = table.assign(**{"is_descriptor:skew": False})
    for study in (read_study(table, descriptors=[]), read_study(unmarked), read_study(table.drop(columns="skew"))):
        assert study.experiments[0].descriptors == {}


def test_tables_must_agree_in_their_descriptors_and_units(write):
    write("runs/a.csv", "diameter,aspect_ratio,perimeter (mm),is_descriptor:perimeter\n9,0.5,1,true\n")
    folder = write("runs/b.csv", "diameter,aspect_ratio,perimeter (µm)\n9,0.5,1000\n").parent
    with pytest.raises(InputError, match="Name those to use"):
        read_study(folder)
    with pytest.raises(InputError, match="use one unit"):
        read_study(folder, descriptors=["perimeter"])


def test_a_study_of_frames_with_descriptors_and_labels(write, tmp_path):
    mask = np.zeros((40, 40), np.uint8)
    mask[5:10, 5:10] = mask[20:30, 20:23] = mask[27:30, 20:32] = 255
    tifffile.imwrite(tmp_path / "mask.tif", mask)
    frames = '[[frames]]\nfiles = "mask.tif"\ntime = 0\nimaging = {masks = true}\n'
    table, study = measure_study(write("study.toml", f'descriptors = ["Solidity"]\n{frames}'), jobs=1)
    expected = [region.solidity for region in regionprops(label(mask))]
    for e in (*study, *read_study(table)):
        assert e.descriptors["Solidity"].tolist() == pytest.approx(expected)
    assert any("does not use 'circularity'" in note for note in study.notes)

    table.assign(population=["", "agglomerate"]).to_csv(tmp_path / "labels.csv")
    table, study = measure_study(write("study.toml", f'labels = "labels.csv"\n{frames}'), jobs=1)
    pd.testing.assert_series_equal(table["population"], study.to_frame()["population"])
    np.testing.assert_array_equal(study.experiments[0].population, [np.nan, 1])
    with pytest.raises(InputError, match="Did you mean 'solidity'"):
        read_study(write("study.toml", f'descriptors = ["solidty"]\n{frames}'))
