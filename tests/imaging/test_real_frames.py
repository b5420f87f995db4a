"""Other people's frames. The places of sharp and blurred flocs are model-labelled."""

import cv2
import numpy as np
import pandas as pd
import pytest

from bayes_agglo.imaging import list_frames, measure


def test_sharp_flocs_are_kept_and_blurred_ones_rejected_under_vignetting(real_data):
    particles = measure(real_data / "flocpy_frames" / "023.bmp", 0.95).particles

    def is_kept(x, y):
        return (np.hypot(particles["x"] - x, particles["y"] - y) < 30).any()

    assert all(is_kept(*place) for place in [(1512, 690), (282, 515), (182, 475), (1270, 473), (585, 950)])
    assert not any(is_kept(*place) for place in [(1238, 118), (700, 585), (607, 792), (1705, 890)])


def test_flocs_joined_to_a_defocus_disc_are_rejected(real_data):
    particles = measure(real_data / "flocpy_frames" / "023.bmp", 0.95).particles
    assert np.hypot(particles["x"] - 1285, particles["y"] - 245).min() > 60


def test_crowded_corners_and_vignetting_are_no_field_stop(real_data):
    files = [*list_frames(real_data / "bentonite_frames")[66:74], real_data / "flocpy_frames" / "024.bmp"]
    assert "field_stop" not in [warning.code for warning in measure(files, 1, jobs=1).warnings]


def test_bentonite_is_dark_and_crowded_late_in_the_run(real_data):
    files = list_frames(real_data / "bentonite_frames")
    frames = measure([files[0], files[40], files[79]], 1, jobs=1).frames
    assert frames["polarity"].tolist() == ["dark"] * 3
    assert frames["crowded"].tolist() == [False, False, True]
    assert frames["particles"].between(10, 200).all()


def test_flowcam_masks_give_the_instruments_raw_values(real_data, measured):
    (listing,) = (real_data / "flowcam_run").glob("*.lst")
    lines = listing.read_text().splitlines()
    fields = int(lines[1].split("|")[1])
    rows = pd.read_csv(listing, sep="|", skiprows=2 + fields, names=[line.split("|")[0] for line in lines[2:][:fields]])
    rows = rows[:200]
    collage = cv2.imread(str(listing.with_name(rows["collage_file"][0].replace(".tif", "_bin.tif"))), 0)
    tiles = [np.pad(collage[r.image_y :, r.image_x :][: r.image_h, : r.image_w], 1) for r in rows.itertuples()]
    ours = measured(*tiles, masks=True, polarity="bright", deposit_frames=0).particles
    ours.index = ours["frame"].str.removesuffix(".tif").astype(int)

    assert ours.groupby(level=0)["area"].sum().tolist() == rows["raw_area"].tolist()
    whole = ours.drop_duplicates("frame", keep=False).join(rows)
    assert len(whole) > 50
    for side in ("min", "max"):  # FlowCam reports whole pixels, from a limited set of directions
        assert whole[f"feret_{side}"].to_numpy() == pytest.approx(whole[f"raw_feret_{side}"].to_numpy(), abs=np.sqrt(2))
