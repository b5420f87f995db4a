"""Video files, read through OpenCV.

A video is always decoded in order from its start, because a jump to a frame's number can land on a neighbour.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import cv2
from numpy.typing import NDArray

from bayes_agglo.errors import InputError
from bayes_agglo.imaging.frame import BREAKS_OFF, Frame, check_size, chosen_colour
from bayes_agglo.imaging.settings import ImagingSettings

_Version = tuple[Path, int, int]  # a file, its size and the time of its last change


@dataclass
class _Player:
    """An open video, and the number of frames that it has passed."""

    version: _Version
    capture: cv2.VideoCapture
    passed: int = 0


_this_thread = threading.local()  # keeps its `player` from one frame to the next


def frames_of(file: Path) -> list[Frame]:
    """The frames of a video, with their times."""
    times, announced = _play_through(_version(file))
    frames = [Frame(file, page, time=time) for page, time in enumerate(times)]
    if len(times) < announced:
        fault = f"{BREAKS_OFF} (it announces {announced:,} frames and holds {len(times):,})"
        frames.append(Frame(file, len(times), time=times[-1], fault=fault))
    return frames


def decode(frame: Frame, settings: ImagingSettings) -> NDArray:
    """A frame as red, green and blue (rows, columns, 3)."""
    version, player = _version(frame.file), getattr(_this_thread, "player", None)
    if player is None or player.version != version or player.passed > frame.page:
        player = _this_thread.player = _Player(version, _open(frame.file))
    width, height = (int(player.capture.get(side)) for side in (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT))
    check_size(width, height, settings.max_pixels)
    while player.passed <= frame.page:
        if not player.capture.grab():
            raise InputError(BREAKS_OFF)
        player.passed += 1
    is_decoded, image = player.capture.retrieve()
    if not is_decoded:
        raise InputError("it cannot be decoded (its pixel data are damaged)")
    return chosen_colour(cv2.cvtColor(image, cv2.COLOR_BGR2RGB), settings.channel)


def close() -> None:
    """Let go of the video that this thread read last."""
    _this_thread.player = None


def _version(file: Path) -> _Version:
    status = file.stat()
    return file, status.st_size, status.st_mtime_ns


def _open(file: Path) -> cv2.VideoCapture:
    capture = cv2.VideoCapture(str(file), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
    if not capture.isOpened():
        raise InputError("it is damaged, or OpenCV lacks its codec; export its frames as PNG or TIFF")
    return capture


@lru_cache(maxsize=256)
def _play_through(version: _Version) -> tuple[tuple[float, ...], int]:
    """Each frame's time in seconds since the first, and the number of frames that the header announces."""
    capture = _open(version[0])
    milliseconds = []
    while capture.grab():
        milliseconds.append(capture.get(cv2.CAP_PROP_POS_MSEC))
    if not milliseconds:
        raise InputError("it holds no frame that OpenCV can decode; export its frames as PNG or TIFF")
    for page in range(1, len(milliseconds)):
        if milliseconds[page] <= milliseconds[page - 1]:  # a frame without a time stamp follows at the frame rate
            milliseconds[page] = milliseconds[page - 1] + 1000 / capture.get(cv2.CAP_PROP_FPS)
    times = tuple(round((stamp - milliseconds[0]) / 1000, 6) for stamp in milliseconds)
    return times, int(capture.get(cv2.CAP_PROP_FRAME_COUNT))
