import struct
import zlib
from importlib.metadata import requires

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

from bayes_agglo.errors import InputError
from bayes_agglo.imaging import ImagingSettings, list_frames, measure


def deep(image):
    return image.astype(np.uint16) + 2800


def colour(image):
    return np.dstack([image, image, image // 2])


WRITERS = {
    "grey.png": lambda file, image: Image.fromarray(image).save(file),
    "palette.png": lambda file, image: Image.fromarray(colour(image)).quantize().save(file),
    "alpha.png": lambda file, image: Image.fromarray(image).convert("LA").save(file),
    "rgba.png": lambda file, image: Image.fromarray(image).convert("RGBA").save(file),
    "deep.png": lambda file, image: Image.fromarray(deep(image)).save(file),
    "deep colour.png": lambda file, image: cv2.imencode(".png", colour(deep(image)))[1].tofile(file),
    "grey.bmp": lambda file, image: Image.fromarray(image).save(file),
    "bits.bmp": lambda file, image: Image.fromarray(image > 100).save(file),
    "colour.JPG": lambda file, image: Image.fromarray(colour(image)).save(file, quality=80),
    "lzw.tif": lambda file, image: Image.fromarray(deep(image)).save(file, compression="tiff_lzw"),
    "deflate.tiff": lambda file, image: tifffile.imwrite(file, deep(image), compression="zlib"),
    "big-endian.tif": lambda file, image: tifffile.imwrite(file, deep(image), byteorder=">"),
    "signed.tif": lambda file, image: tifffile.imwrite(file, image.astype(np.int32) - 100),
    "colour.tif": lambda file, image: tifffile.imwrite(file, colour(deep(image))),
    "planes.tif": lambda file, image: tifffile.imwrite(
        file, np.stack([image] * 3), photometric="rgb", planarconfig="separate"
    ),
    "粒子.tif": tifffile.imwrite,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_particle(tmp_path, discs, name):
    file = tmp_path / "Größe µm" / name
    file.parent.mkdir()
    WRITERS[name](file, discs((150, 110, 60)))
    (particle,) = measure(file, 0.5).particles.itertuples()
    assert (particle.frame, particle.diameter) == (name, pytest.approx(30, rel=0.01))


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_each_page_of_a_stack_is_a_frame(tmp_path, discs, compression):
    first, *rest = (Image.fromarray(discs((150, 110, diameter))) for diameter in (30, 40, 50))
    first.save(tmp_path / "stack.tif", save_all=True, append_images=rest, compression=compression)
    result = measure(tmp_path, 1, jobs=1)
    assert result.particles["frame"].tolist() == ["stack.tif#1", "stack.tif#2", "stack.tif#3"]
    assert result.particles["diameter"].tolist() == pytest.approx([30, 40, 50], rel=0.01)
    assert result.frames["page"].tolist() == [1, 2, 3]


def test_a_stack_that_breaks_off_says_so(tmp_path, discs):
    file = tmp_path / "stack.tif"
    for diameter in (30, 40, 50, 60):
        tifffile.imwrite(file, discs((150, 110, diameter)), append=True)
    with tifffile.TiffFile(file) as tiff:
        end = tiff.pages[2].offset
    file.write_bytes(file.read_bytes()[:end])
    result = measure(file, 1, jobs=1)
    assert len(result.particles) == 2
    assert "stack.tif#3: the file breaks off" in result.warnings[0].message


def test_frames_come_in_natural_order_without_other_files(tmp_path):
    for name in ["10.png", "2.png", "1.png", "notes.txt", "._1.png", "a1.png", "old/3.png"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [file.name for file in list_frames(tmp_path)] == ["1.png", "2.png", "10.png", "a1.png"]


def test_equal_names_in_subfolders_stay_distinct(tmp_path, discs):
    for step in ("t10", "t2"):
        (tmp_path / step).mkdir()
        Image.fromarray(discs((150, 110, 40))).save(tmp_path / step / "1.png")
    assert measure(tmp_path, 1, jobs=1).particles["frame"].tolist() == ["t2/1.png", "t10/1.png"]


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".tif"])
@pytest.mark.parametrize("share", [0, 0.0001, 0.6])
def test_a_damaged_frame_is_named_and_the_rest_goes_on(tmp_path, discs, suffix, share):
    for name in ("bad", "good"):
        Image.fromarray(discs((150, 110, 40))).save(tmp_path / f"{name}{suffix}")
    bad = tmp_path / f"bad{suffix}"
    bad.write_bytes(bad.read_bytes()[: int(share * bad.stat().st_size)])
    result = measure(tmp_path, 1, jobs=1)
    assert result.particles["frame"].tolist() == [f"good{suffix}"]
    (warning,) = result.warnings
    assert warning.code == "unreadable_frames"
    assert f"1 of 2 frames (bad{suffix}" in warning.message


@pytest.mark.parametrize("side", [10_000, 100_000])
def test_a_huge_image_is_refused_from_its_header(tmp_path, side):
    """The file holds no pixels at all, so decoding it would give another error."""
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0), b"IDAT"]
    body = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    (tmp_path / "huge.png").write_bytes(b"\x89PNG\r\n\x1a\n" + body)
    with pytest.raises(InputError, match=r"huge\.png.*max_pixels"):
        measure(tmp_path, 1)


def test_the_size_limit_is_a_setting(measured, discs):
    with pytest.raises(InputError, match="320 × 240 pixels"):
        measured(discs(), max_pixels=1000)


def test_nan_pixels_are_a_fault(measured):
    with pytest.raises(InputError, match="NaN"):
        measured(np.full((20, 20), np.nan, np.float32))


def test_bad_paths_name_the_cause(tmp_path, series):
    for frames, cause in [(tmp_path / "x", "no file"), (tmp_path, "no frames"), ([], "empty"), ([series] * 2, "twice")]:
        with pytest.raises(InputError, match=cause):
            measure(frames, 1)


@pytest.mark.parametrize("pixel_size", [0, -1, np.nan, np.inf, "1", None, True])
def test_a_bad_pixel_size_is_refused(series, pixel_size):
    with pytest.raises(InputError, match="pixel size"):
        measure(series, pixel_size)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("polarity", "light"),
        ("range_window", 16),
        ("range_window", 17.0),
        ("range_threshold", np.nan),
        ("closing_diameter", None),
        ("min_area", True),
        ("masks", "yes"),
        ("deposit_frames", 1),
        ("max_blurr", 3),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        ImagingSettings().updated({name: value})


def test_opencv_is_the_build_that_needs_no_libgl():
    (opencv,) = (requirement for requirement in requires("bayes-agglo") if "opencv" in requirement)
    assert opencv.startswith("opencv-python-headless")


@pytest.mark.parametrize("byteorder", "<>")
def test_a_stack_behind_a_single_page_is_read_as_far_as_it_goes(tmp_path, discs, byteorder):
    """ImageJ writes stacks of over 4 GB so."""
    file, frames = tmp_path / "stack.tif", np.array([discs((150, 110, d)) for d in (30, 40, 50)], np.uint16) * 16
    tifffile.imwrite(file, frames, imagej=True, truncate=True, byteorder=byteorder, metadata={"axes": "TYX"})
    result = measure(file, 1, jobs=1)
    assert (result.particles["diameter"].tolist(), result.warnings) == (pytest.approx([30, 40, 50], rel=0.01), ())
    file.write_bytes(file.read_bytes()[:-100])
    result = measure(file, 1, jobs=1)
    assert len(result.particles) == 2
    assert "stack.tif#3: the file breaks off" in result.warnings[0].message


def test_a_stray_image_does_not_hide_subfolders_in_silence(tmp_path, discs):
    (tmp_path / "t0").mkdir()
    for name in ("scale.png", "t0/1.png"):
        Image.fromarray(discs((150, 110, 40))).save(tmp_path / name)
    assert measure(tmp_path / "scale.png", 1, overlays=tmp_path / "look").warnings == ()
    (warning,) = measure(tmp_path, 1).warnings
    assert f"subfolders {tmp_path / 't0'}, since" in warning.message


@pytest.mark.parametrize("polarity", ["auto", "dark"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P"])
def test_each_colour_of_a_mask_is_an_object(tmp_path, mode, polarity):
    mask = np.full((40, 60, 3), 255, np.uint8)
    mask[5:15, 5:15], mask[5:15, 15:20], mask[25:30, 40:44] = (255, 0, 0), (0, 130, 0), (0, 0, 0)  # two of one grey
    Image.fromarray(mask).convert(mode, palette=Image.Palette.ADAPTIVE).save(tmp_path / "mask.png")
    result = measure(tmp_path, 1, ImagingSettings(masks=True, polarity=polarity), overlays=tmp_path / "look")
    assert (sorted(result.particles["area"]), result.warnings) == ([20, 50, 100], ())


def test_grey_labels_may_lie_on_white(measured):
    mask = np.full((40, 60), 255, np.uint8)
    mask[5:15, 5:15], mask[25:30, 40:44] = 100, 0
    assert sorted(measured(mask, masks=True).particles["area"]) == [20, 100]


def test_an_overlay_is_no_frame_even_when_it_is_named(tmp_path):
    """A shell's frames/*.png names the overlays in that folder too."""
    (overlay := tmp_path / "1.png.overlay.png").touch()
    with pytest.raises(InputError, match="no frames"):
        list_frames(overlay)
