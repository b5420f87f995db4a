"""Pictures of a frame with its kept and rejected outlines."""

from __future__ import annotations

from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from bayes_agglo.imaging.files import Frame, read_frame
from bayes_agglo.imaging.objects import find_objects
from bayes_agglo.imaging.rejection import Verdict
from bayes_agglo.imaging.settings import ImagingSettings
from bayes_agglo.support.paths import OVERLAY_ENDING

# Blue, green, red. They stay distinct with the common kinds of colour blindness.
_COLOURS = {
    Verdict.KEPT: (115, 200, 0),
    Verdict.BORDER: (255, 140, 40),
    Verdict.DEPOSIT: (66, 228, 240),
    Verdict.BLURRED: (0, 80, 235),
}
_LEGEND_WIDTH = 640  # pixels, at full text size


def write_overlay(judged: tuple[Frame, NDArray], settings: ImagingSettings, folder: Path) -> None:
    """Draw a frame with its objects' verdicts. Outlines are too bulky to keep, so they are found again."""
    frame, verdicts = judged
    image = read_frame(frame, settings)
    _, outlines = find_objects(image, settings)
    grey = cv2.normalize(image.astype(np.float32), np.empty(0), 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    picture = cv2.cvtColor(grey, cv2.COLOR_GRAY2BGR)
    thickness = 1 + max(image.shape) // 900
    for outline, verdict in zip(outlines, verdicts, strict=True):
        cv2.polylines(picture, [outline], True, _COLOURS[Verdict(verdict)], thickness)
    file = folder / (frame.name.replace(":", "") + OVERLAY_ENDING)  # a name may start with a drive
    file.parent.mkdir(parents=True, exist_ok=True)
    cv2.imencode(".png", np.vstack([picture, _legend(verdicts, image.shape[1])]))[1].tofile(file)


def _legend(verdicts: NDArray, width: int) -> NDArray:
    scale = width / _LEGEND_WIDTH
    strip = np.zeros((int(26 * scale) + 1, width, 3), np.uint8)
    for place, (verdict, colour) in enumerate(_COLOURS.items()):
        text = f"{verdict.name.lower()}: {np.count_nonzero(verdicts == verdict)}"
        origin = (int(8 * scale) + place * width // len(_COLOURS), int(18 * scale))
        cv2.putText(strip, text, origin, cv2.FONT_HERSHEY_SIMPLEX, 0.5 * scale, colour, 1 + int(scale / 2), cv2.LINE_AA)
    return strip
