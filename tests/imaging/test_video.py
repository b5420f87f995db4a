import cv2
import pytest
from click.testing import CliRunner
from PIL import Image

from bayes_agglo import InputError, read_study
from bayes_agglo.cli import main
from bayes_agglo.imaging import measure

SIZES = [20 + 6 * n for n in range(15)]  # more than the 12 frames from one key frame to the next


@pytest.fixture
def record(tmp_path, discs):
    """Writes a video of a growing disc, at 4 frames a second."""

    def write(name, codec="MJPG", sizes=SIZES):
        writer = cv2.VideoWriter(str(tmp_path / name), cv2.VideoWriter.fourcc(*codec), 4, (320, 240))
        for size in sizes:
            writer.write(cv2.cvtColor(discs((150, 110, size)), cv2.COLOR_GRAY2BGR))
        writer.release()
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("name", "codec", "jobs"),
    [("Größe.avi", "MJPG", 1), ("a.MP4", "mp4v", 2), ("a.mov", "mp4v", 1), ("a.mkv", "FFV1", 1)],
)
def test_each_frame_comes_with_its_time(record, tmp_path, name, codec, jobs):
    record(name, codec)
    result = measure(tmp_path, 1, jobs=jobs, overlays=tmp_path / "look")
    assert result.particles["diameter"].tolist() == pytest.approx(SIZES, rel=0.03)
    assert result.particles["time"].tolist() == result.frames["time"].tolist() == [n / 4 for n in range(15)]
    assert (result.warnings, len(list((tmp_path / "look").iterdir()))) == ((), 15)


def test_the_commands_table_reads_back_with_seconds(record, tmp_path):
    arguments = ["measure", record("a.avi", sizes=SIZES[:3]), "--pixel-size=1", "--jobs=1", "--out", tmp_path / "p.csv"]
    assert CliRunner().invoke(main, list(map(str, arguments))).exit_code == 0
    study = read_study(tmp_path / "p.csv")
    assert (study.time_unit, study.to_frame()["time"].tolist()) == ("s", [0, 0.25, 0.5])


@pytest.mark.parametrize(
    ("entry", "times"),
    [
        ('files = "t0.avi"', [0, 0.25]),
        ('files = "t0.avi"\ninterval = "10 s"', [0, 10]),
        ('files = "*.avi"\ntimes = ["0 s", "30 s"]', [0, 0.25, 30, 30.25]),
        ('files = "*.avi"\npattern = "t{time}"\ntime_unit = "min"', [0, 0.25 / 60, 2, 2 + 0.25 / 60]),
        ('files = "*.avi"', "start of each file"),
        ('files = "*.avi"\npattern = "t{time}"', "Set time_unit"),
    ],
)
def test_times_in_a_study(record, tmp_path, entry, times):
    record("t0.avi", sizes=[20, 30])
    record("t2.avi", sizes=[40, 50])
    (file := tmp_path / "study.toml").write_text(f"pixel_size = 1\n[[frames]]\n{entry}\n")
    if isinstance(times, str):
        with pytest.raises(InputError, match=times):
            read_study(file, jobs=1)
    else:
        assert read_study(file, jobs=1).to_frame()["time"].tolist() == pytest.approx(times)


def test_damaged_videos_are_named(record, tmp_path):
    for file in (record("a.avi"), record("b.mp4", "mp4v")):
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    (message,) = (w.message for w in measure(tmp_path, 1, jobs=1).warnings if w.code == "unreadable_frames")
    assert "announces 15 frames" in message
    assert "b.mp4: it is damaged" in message


def test_a_video_beside_images_is_not_counted_too(record, tmp_path, discs):
    record("preview.avi")
    Image.fromarray(discs((150, 110, 40))).save(tmp_path / "1.png")
    result = measure(tmp_path, 1, jobs=1)
    assert (len(result.frames), [warning.code for warning in result.warnings]) == (1, ["skipped_videos"])
