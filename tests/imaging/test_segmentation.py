from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy import ndimage

from bayes_agglo.imaging import ImagingSettings, measure
from bayes_agglo.imaging.blocks import block_means, to_pixels
from bayes_agglo.imaging.segmentation import regions_of_interest
from bayes_agglo.simulation.frames import Scene, score, write_frames

SMALL_SCENE = Scene(width=720, height=600, particles=10)


@pytest.mark.parametrize(
    "changes",
    [{}, {"background": 200, "contrast": -120, "vignetting": 0.7}, {"contrast": 30, "noise": 4}],
    ids=["bright", "dark and vignetted", "faint and noisy"],
)
def test_simulated_frames_meet_the_accuracy_targets(tmp_path, changes):
    truth = write_frames(tmp_path, replace(SMALL_SCENE, **changes), 16)
    result = measure(tmp_path, 1, jobs=1)
    found = score(result.particles, truth)
    assert found["sharp"] > 80
    assert min(found["precision"], found["recall"]) >= 0.97
    assert found["diameter_error"] <= 0.02
    assert found["aspect_ratio_error"] <= 0.03
    assert result.frames["deposit"].tolist() == [1] * 16
    assert result.warnings == ()


def test_the_defaults_are_the_papers():
    settings = ImagingSettings()
    assert (settings.range_window, settings.range_threshold) == (17, 9)
    assert (settings.small_component_area, settings.closing_diameter) == (50, 119)


def test_regions_on_blocks_follow_the_exact_closing():
    edges = np.zeros((400, 480), np.uint8)
    for centre in [(120, 130), (190, 150), (160, 230), (360, 280)]:
        cv2.circle(edges, centre, 30, 255, 12)
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (119, 119))
    exact = ndimage.binary_fill_holes(cv2.morphologyEx(edges, cv2.MORPH_CLOSE, disc))
    edges[40:45, 400:410] = 255  # 50 pixels: dropped
    regions = to_pixels(regions_of_interest(block_means(edges), ImagingSettings()), edges.shape, cv2.INTER_NEAREST) > 0
    assert ndimage.distance_transform_edt(~exact)[regions].max() <= 6
    assert ndimage.distance_transform_edt(~regions)[exact].max() <= 4


@pytest.mark.parametrize(
    ("dtype", "background", "noise"),
    [
        (np.uint8, 0, 0),
        (np.uint8, 128, 0),
        (np.uint8, 255, 0),
        (np.uint8, 100, 3),
        (np.uint8, 128, 25),
        (np.uint8, 0, 10),
        (np.uint8, 255, 10),
        (np.uint16, 3000, 0),
        (np.uint16, 3000, 40),
        (np.float32, 0.5, 0.1),
    ],
)
def test_blank_frames_and_pure_noise_hold_no_particles(measured, discs, dtype, background, noise):
    result = measured(discs(shape=(500, 600), background=background, noise=noise, dtype=dtype))
    assert result.particles.empty
    assert [warning.code for warning in result.warnings] == ["no_particles"]


def test_blotchy_noise_holds_no_particles(measured):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(500, 600)), 2)
    assert measured((128 + 6 * noise / noise.std()).astype(np.uint8)).particles.empty


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (3, 2), (7, 300)])
def test_tiny_frames_are_merely_empty(measured, discs, shape):
    assert measured(discs(shape=shape)).particles.empty


@pytest.mark.parametrize(
    ("dtype", "background", "contrast", "noise"),
    [
        (np.uint16, 3000, -100, 0),
        (np.uint16, 3000, -100, 15),
        (np.uint16, 400, 3000, 30),
        (np.uint16, 50000, -30000, 500),
        (np.float32, 0.2, 0.1, 0.004),
        (np.uint8, 100, 14, 1),
        (np.uint8, 255, -200, 3),
        (np.uint8, 0, 200, 3),
    ],
)
def test_any_depth_and_polarity(measured, discs, dtype, background, contrast, noise):
    result = measured(discs((150, 110, 50), background=background, contrast=contrast, noise=noise, dtype=dtype))
    assert result.particles["diameter"].tolist() == pytest.approx([50], rel=0.02)
    assert result.frames["polarity"].item() == ("bright" if contrast > 0 else "dark")


def test_a_hot_pixel_does_not_flatten_a_deep_frame(measured, discs):
    image = discs((150, 110, 50), background=3000, contrast=-100, dtype=np.uint16)
    image[5, 5] = 65535
    assert measured(image).particles["diameter"].tolist() == pytest.approx([50], rel=0.02)


def test_a_stated_bit_depth_fixes_the_grey_scale(measured, discs):
    image = discs((150, 110, 50), background=1000, contrast=800, dtype=np.uint16)
    assert len(measured(image, bit_depth=12).particles) == 1
    assert measured(image, bit_depth=16).particles.empty  # three grey levels


@pytest.mark.parametrize(("side", "diameter"), [(40, 20), (64, 40), (200, 130), (900, 600)])
@pytest.mark.parametrize("contrast", [60, -60])
def test_a_particle_that_fills_much_of_the_frame(measured, discs, side, diameter, contrast):
    image = discs((side / 2, side / 2, diameter), shape=(side, side), background=120, contrast=contrast)
    assert measured(image).particles["diameter"].tolist() == pytest.approx([diameter], rel=0.02)


def test_light_that_varies_more_than_the_particles_stand_out(measured, discs):
    rows, columns = np.indices((480, 640))
    light = 40 + 0.15 * columns + 80 * np.exp(-((columns - 200) ** 2 + (rows - 150) ** 2) / 150**2)
    circles = [(x, y, 40) for x in (60, 200, 400, 580) for y in (60, 170, 410)]
    found = measured(discs(*circles, shape=light.shape, background=light, contrast=25)).particles
    assert found["diameter"].tolist() == pytest.approx([40] * 12, rel=0.02)


def test_size_does_not_depend_on_brightness(measured, discs):
    image = discs((80, 120, 40, 2), contrast=180, noise=0) + discs(
        (220, 120, 40, 2), background=0, contrast=25, noise=0
    )
    assert measured(image).particles["diameter"].tolist() == pytest.approx([40, 40], rel=0.02)
    assert measured(image, refine_edges=False).particles["diameter"].max() > 41


def test_hot_pixels_and_highlights_do_not_bite_into_the_outline(measured, discs):
    image = discs((160, 120, 40)) + discs((160, 130, 6), background=0, contrast=100, noise=0)
    image[::13, ::11] = 255
    assert measured(image).particles["diameter"].tolist() == pytest.approx([40], rel=0.02)


def test_a_ring_is_filled_unless_asked_otherwise(measured, discs):
    ring = discs((160, 120, 80), background=200, contrast=-120) + discs((160, 120, 40), background=0, contrast=120)
    assert measured(ring).particles["diameter"].tolist() == pytest.approx([80], rel=0.02)
    assert measured(ring, fill_holes=False).particles["diameter"].tolist() == pytest.approx([69.3], rel=0.02)


def test_close_neighbours_stay_apart(measured, discs):
    found = measured(discs((100, 120, 60), (166, 120, 60))).particles
    assert found["diameter"].tolist() == pytest.approx([60, 60], rel=0.02)


def test_a_crowded_frame_is_measured_and_flagged(measured, discs):
    circles = [(x, y, 30) for x in range(20, 320, 40) for y in range(20, 240, 40)]
    result = measured(discs(*circles), discs((100, 100, 30)))
    assert result.frames["particles"].tolist() == [48, 1]
    assert result.frames["crowded"].tolist() == [True, False]
    assert [warning.code for warning in result.warnings] == ["crowded_frames"]


def test_a_frame_with_no_background_left_is_flagged(measured):
    texture = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(400, 500)), 4)
    assert measured((128 + 35 * texture / texture.std()).clip(0, 255).astype(np.uint8)).frames["crowded"].item()


def test_frames_of_both_polarities_are_measured_with_a_warning(measured, discs):
    bright, dark = (discs((100, 100, 40), background=128, contrast=contrast) for contrast in (60, -60))
    assert [warning.code for warning in measured(bright, dark).warnings] == ["mixed_polarity"]
    assert measured(bright, dark, polarity="dark").frames["particles"].tolist() == [0, 1]
