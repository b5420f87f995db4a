"""Which frames a TIFF file holds, by its axes, and the pixel size that it states.

A *plane* is one stored picture. ImageJ and OME files arrange their planes along the axes T (time), Z (depth) and
C (channel). In other files each plane is a frame.
"""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray

from bayes_agglo.errors import InputError
from bayes_agglo.imaging.frame import BREAKS_OFF, Frame
from bayes_agglo.imaging.scale import size_from_dpi

# ImageJ writes the sign µ as an escape.
_MICRONS = dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer"], 1.0)
_MICRONS |= {"nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6}
_UNITS_PER_INCH: dict[int, float] = {tifffile.RESUNIT.INCH: 1, tifffile.RESUNIT.CENTIMETER: 2.54}
_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
GREY = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.MINISWHITE)

_Stack = tuple[NDArray, str]  # the numbers of planes in an array, and a letter for each of its axes


def frames_of(file: Path) -> list[Frame]:
    """The frames of a file. If it breaks off, the first lost frame is listed with that fault."""
    with tifffile.TiffFile(file, _multifile=False) as tiff:  # the other files of an OME set are listed by themselves
        held = planes_behind_one_page(tiff) or len(tiff.pages)
        stacks = _stacks(tiff)
        channels = [tuple(planes) for stack in stacks for planes in _by_frame(*stack).tolist()]
        whole = [planes for planes in channels if max(planes) < held]
        template = Frame(file, pixel_size=_pixel_size(tiff), doubts=_doubts(tiff, stacks))
        frames = [replace(template, page=page, planes=planes) for page, planes in enumerate(whole)]
        if not whole or len(whole) < len(channels) or _points_past_its_end(tiff):
            frames.append(Frame(file, len(frames), fault=BREAKS_OFF))
        return frames


def planes_behind_one_page(tiff: tifffile.TiffFile) -> int:
    """How many planes follow each other behind a single page, as in ImageJ's stacks of over 4 GB. 0 in other files."""
    first = tiff.pages.first
    if (tiff.imagej_metadata or {}).get("images", 0) < 2 or tiff.pages.is_multipage or not first.is_final:
        return 0
    return (tiff.filehandle.size - first.dataoffsets[0]) // first.nbytes


def grey_channels(page: tifffile.TiffPage) -> int:
    """How many values each pixel of a grey plane has, apart from transparency."""
    return page.samplesperpixel - sum(sample in _ALPHA for sample in page.extrasamples)


def _stacks(tiff: tifffile.TiffFile) -> list[_Stack]:
    imagej = tiff.imagej_metadata or {}
    if imagej.get("images", 0) > 1:
        # From the header, which still tells the axes of a file that breaks off.
        shape = [imagej.get(axis, 1) for axis in ("frames", "slices", "channels")]
        if math.prod(shape) == imagej["images"]:
            return [(np.arange(imagej["images"]).reshape(shape), "TZC")]
    if any(set(series.axes) & set("ZC") for series in tiff.series):
        return [_series_stack(series) for series in tiff.series if not series.keyframe.is_reduced]
    pages = [index for index in range(len(tiff.pages)) if not tiff.pages.get(index).aspage().is_reduced]
    announced = range(len(tiff.pages), imagej.get("images", 0))
    return [(np.array([*(pages or [0]), *announced]), "T")]


def _series_stack(series: tifffile.TiffPageSeries) -> _Stack:
    """The axes of a series, without the last ones, which lie within a plane."""
    lost = np.iinfo(np.int64).max
    planes = np.array([lost if page is None else page.index for page in series])
    count = next(n for n in range(len(series.shape) + 1) if math.prod(series.shape[:n]) == len(planes))
    return planes.reshape(series.shape[:count]), series.axes[:count]


def _length(planes: NDArray, axes: str, axis: str) -> int:
    return planes.shape[axes.index(axis)] if axis in axes else 1


def _by_frame(planes: NDArray, axes: str) -> NDArray:
    """The planes with a row for each frame and a column for each channel."""
    times, depths = _length(planes, axes, "T"), _length(planes, axes, "Z")
    if times > 1 and depths > 1:
        raise InputError(
            f"it holds {depths} depths (Z) at each of {times} times, so each particle would count several times; save "
            "one depth, or a projection, for each time"
        )
    if "C" not in axes:
        return planes.reshape(-1, 1)
    return np.moveaxis(planes, axes.index("C"), -1).reshape(-1, _length(planes, axes, "C"))


def _doubts(tiff: tifffile.TiffFile, stacks: list[_Stack]) -> tuple[str, ...]:
    first, ome = tiff.pages.first, _ome_pixels(tiff)
    has_channel_axis = any(_length(*stack, "C") > 1 for stack in stacks)
    has_depth_axis = any(_length(*stack, "Z") > 1 for stack in stacks)
    # ImageJ calls the pictures of any plain stack slices. They are depths only if it states their spacing.
    is_plain_stack = tiff.is_imagej and "spacing" not in (tiff.imagej_metadata or {})
    ome_planes_per_time = int(ome.get("SizeC", 1)) // first.samplesperpixel * int(ome.get("SizeZ", 1))
    doubts = {
        "several_channels": has_channel_axis or (first.photometric in GREY and grey_channels(first) > 1),
        "depth_stack": has_depth_axis and not is_plain_stack,
        "split_stack": ome_planes_per_time > 1 and not (has_channel_axis or has_depth_axis),
    }
    return tuple(code for code, applies in doubts.items() if applies)


def _points_past_its_end(tiff: tifffile.TiffFile) -> bool:
    """Whether the last readable page points to another."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    return any(tiff.filehandle.read(tiff.tiff.offsetsize))


def _ome_pixels(tiff: tifffile.TiffFile) -> dict[str, str]:
    """The attributes of the first image of an OME file."""
    pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels") if tiff.ome_metadata else None
    return {} if pixels is None else pixels.attrib


def _pixel_size(tiff: tifffile.TiffFile) -> tuple[float, float] | None:
    ome = _ome_pixels(tiff)
    width, height = (
        float(ome.get(f"PhysicalSize{axis}", 0)) * _MICRONS.get(ome.get(f"PhysicalSize{axis}Unit", "µm"), 0)
        for axis in "XY"
    )
    if width > 0:
        return width, height or width

    tags = tiff.pages.first.tags
    fractions = [tags.valueof(name) for name in ("XResolution", "YResolution")]
    if not all(isinstance(fraction, tuple) and len(fraction) == 2 and all(fraction) for fraction in fractions):
        return None
    across, down = (pixels / units for pixels, units in fractions)
    if microns := _MICRONS.get(str((tiff.imagej_metadata or {}).get("unit")).lower()):
        return microns / across, microns / down
    units_per_inch = _UNITS_PER_INCH.get(tiff.pages.first.resolutionunit, 0)
    return size_from_dpi(across * units_per_inch, down * units_per_inch)
