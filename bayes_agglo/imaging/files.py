"""Finding image files, and decoding their frames at full depth."""

from __future__ import annotations

import os
import struct
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from bayes_agglo.errors import InputError
from bayes_agglo.imaging.labels import colour_labels
from bayes_agglo.imaging.settings import ImagingSettings
from bayes_agglo.support.paths import OVERLAY_ENDING, PathLike, in_natural_order, is_input, user_path

_TIFF_SUFFIXES = (".tif", ".tiff")
_JPEG_SUFFIXES = (".jpg", ".jpeg")
_SUFFIXES = (".png", *_TIFF_SUFFIXES, ".bmp", *_JPEG_SUFFIXES)


@dataclass(frozen=True)
class Frame:
    """One picture: a file, or a page (from 0) of a TIFF stack. `name` is unique within a measurement."""

    name: str
    file: Path
    page: int = 0

    @property
    def is_lossy(self) -> bool:
        return self.file.suffix.lower() in _JPEG_SUFFIXES


def list_frames(path: PathLike) -> list[Path]:
    """The image files at a path, in natural order: 1, 2, 10.

    Parameters
    ----------
    path
        One PNG, TIFF, BMP or JPEG file, or a folder of them. Subfolders are searched only if the folder itself holds
        no image. Hidden files and this package's overlays are left out.
    """
    path = user_path(path)
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path.")
    files = _images_in(path) if path.is_dir() else [path] if _is_image(path) else []
    if not files:
        raise InputError(f"Found no frames at {path}. Frames are files that end in {', '.join(_SUFFIXES)}.")
    return files


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.endswith(OVERLAY_ENDING) and not path.is_dir()


def _images_in(folder: Path) -> list[Path]:
    entries = in_natural_order(filter(is_input, folder.iterdir()))
    images = [entry for entry in entries if _is_image(entry)]
    return images or [image for entry in entries if entry.is_dir() for image in _images_in(entry)]


def frames_in(paths: Iterable[PathLike]) -> list[Frame]:
    """The frames of files and folders, named by their path below the common folder, and ``#page`` in a stack."""
    files = [Path(os.path.abspath(file)) for path in paths for file in list_frames(path)]
    if not files:
        raise InputError("The list of frames is empty. Give at least one image file or folder.")
    if len(set(files)) < len(files):
        raise InputError("Some frames are listed twice, so their particles would count twice. List each once.")
    same_drive = len({file.anchor for file in files}) == 1
    root = os.path.commonpath({file.parent for file in files}) if same_drive else None
    frames = []
    for file in files:
        name = (file.relative_to(root) if root else file).as_posix()
        pages = _pages(file) if file.suffix.lower() in _TIFF_SUFFIXES else [0]
        frames += [Frame(f"{name}#{page + 1}" if len(pages) > 1 else name, file, page) for page in pages]
    return frames


def _pages(file: Path) -> list[int]:
    """A TIFF's pages without its thumbnails. What is damaged stays listed, so that reading it reports the fault."""
    try:
        with tifffile.TiffFile(file) as tiff:
            if held := _run_on_frames(tiff):
                return list(range(min(held + 1, _announced(tiff))))
            count = len(tiff.pages)
            pages = [index for index in range(count) if not tiff.pages.get(index).aspage().is_reduced]
            return [*pages, count] if _ends_early(tiff) else pages or [0]
    except (OSError, ValueError, IndexError, TypeError, struct.error):
        return [0]


def _announced(tiff: tifffile.TiffFile) -> int:
    return (tiff.imagej_metadata or {}).get("images", 0)


def _run_on_frames(tiff: tifffile.TiffFile) -> int:
    """How many frames follow each other behind a single page, as in ImageJ's stacks of over 4 GB. 0 in other files."""
    first = tiff.pages.first
    if _announced(tiff) < 2 or tiff.pages.is_multipage or not first.is_final:
        return 0
    return (tiff.filehandle.size - first.dataoffsets[0]) // first.nbytes


def _ends_early(tiff: tifffile.TiffFile) -> bool:
    """Whether the last readable page points to another, or ImageJ announces more images than there are pages."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    return any(tiff.filehandle.read(tiff.tiff.offsetsize)) or _announced(tiff) > len(tiff.pages)


def read_frame(frame: Frame, settings: ImagingSettings) -> NDArray:
    """A frame as a two-dimensional array of its own depth. Raises InputError if it is damaged or too large."""
    try:
        is_tiff = frame.file.suffix.lower() in _TIFF_SUFFIXES
        image = _read_tiff(frame, settings.max_pixels) if is_tiff else _read_picture(frame.file, settings.max_pixels)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the decoders raise all kinds of exception on a damaged file
        raise InputError(f"it cannot be decoded ({type(error).__name__}: {error})") from error
    if image.dtype.kind == "f" and not np.isfinite(image).all():
        raise InputError("it holds NaN or infinite values")
    if settings.masks and image.ndim == 3 and image.shape[2] > 2 and np.ptp(image[..., :3], axis=2).any():
        return colour_labels(image[..., :3], settings.polarity)
    return _grey(image)


def _check_size(width: int, height: int, max_pixels: int) -> None:
    if width * height > max_pixels:
        raise InputError(f"its {width} × {height} pixels are more than the setting max_pixels = {max_pixels:,}")


def _read_picture(file: Path, max_pixels: int) -> NDArray:
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):  # max_pixels rules
        try:
            picture = Image.open(file, formats=["PNG", "BMP", "JPEG"])
        except Image.DecompressionBombError as error:
            raise InputError(f"it has far more pixels than the setting max_pixels = {max_pixels:,}") from error
    with picture:
        _check_size(*picture.size, max_pixels)
        # OpenCV is faster and keeps colour at 16 bits, but it pads a truncated JPEG without a word.
        if picture.format == "PNG":
            return _from_opencv(cv2.imdecode(np.fromfile(file, np.uint8), cv2.IMREAD_UNCHANGED))
        return np.asarray(picture.convert("RGB") if picture.mode in ("P", "CMYK") else picture)


def _read_tiff(frame: Frame, max_pixels: int) -> NDArray:
    with tifffile.TiffFile(frame.file) as tiff:
        runs_on = frame.page < _run_on_frames(tiff)
        try:
            page = tiff.pages.get(0 if runs_on else frame.page).aspage()
        except IndexError as error:
            raise InputError("the file breaks off here, and any later pages are lost") from error
        _check_size(page.imagewidth, page.imagelength, max_pixels)
        if page.imagedepth > 1 or page.samplesperpixel > 4:
            raise InputError(f"it has the shape {page.shape}; save it with one page for each frame")
        if page.compression not in tifffile.TIFF.DECOMPRESSORS or page.bitspersample not in (1, 8, 16, 32, 64):
            # LZW, JPEG and packed 12 bits: tifffile would need a further package for these.
            data = np.memmap(frame.file, np.uint8, mode="r")
            _, pages = cv2.imdecodemulti(data, cv2.IMREAD_UNCHANGED, range=(frame.page, frame.page + 1))
            return _from_opencv(pages[0] if pages else None)
        if runs_on:
            tiff.filehandle.seek(page.dataoffsets[0] + frame.page * page.nbytes)
            image = tiff.filehandle.read_array(np.dtype(page.dtype).newbyteorder(tiff.byteorder), page.size)
            image = image.reshape(page.shape)
        else:
            image = page.asarray(maxworkers=1)
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and image.dtype.kind in "bu":
            image = ~image
        return np.moveaxis(image, 0, -1) if page.axes.startswith("S") else image


def _from_opencv(image: NDArray | None) -> NDArray:
    if image is None:
        raise InputError("it cannot be decoded (its pixel data are damaged)")
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2RGB)


def _grey(image: NDArray) -> NDArray:
    if image.dtype == bool:
        return np.where(image, np.uint8(255), np.uint8(0))
    if image.ndim == 2:
        return image
    if image.shape[2] < 3:  # grey with transparency
        return np.ascontiguousarray(image[..., 0])
    return cv2.cvtColor(image if image.dtype in (np.uint8, np.uint16) else image.astype(np.float32), cv2.COLOR_RGB2GRAY)
