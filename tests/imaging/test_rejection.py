import pytest


def codes(result):
    return [warning.code for warning in result.warnings]


def test_each_reason_is_counted(measured, discs):
    frames = [
        discs((60, 60, 30), (130 + 40 * n, 60, 24), (315, 40 * n + 120, 30), (90, 170, 50 + 8 * n, 7), (200, 200, 5))
        for n in range(3)
    ]
    result = measured(*frames)
    assert result.frames[["particles", "border", "deposit", "blurred", "small"]].to_numpy().tolist() == [[1] * 5] * 3
    assert result.particles["x"].tolist() == pytest.approx([130, 170, 210], abs=0.3)
    assert (
        measured(*frames, deposit_frames=0, max_blur=20, max_relative_blur=1, min_area=5).frames["particles"].tolist()
        == [4] * 3
    )


@pytest.mark.parametrize("sigma", [2, 3, 5])
def test_blur_estimates_the_sigma_of_the_edge(measured, discs, sigma):
    assert measured(discs((160, 120, 100, sigma)), max_blur=20).particles["blur"].item() == pytest.approx(
        sigma, rel=0.2
    )


def test_a_speck_that_is_all_blur_is_rejected(measured, discs):
    result = measured(discs((100, 120, 5, 4), (220, 120, 12), contrast=190, noise=1), max_blur=5)
    assert result.particles["x"].tolist() == pytest.approx([220], abs=0.3)
    assert result.frames["blurred"].item() == 1


def test_a_deposit_that_comes_and_goes_takes_only_its_own_frames(measured, discs):
    frames = [discs((30 + 20 * n, 190, 16), *[(100, 80, 40)] * (n < 4 or n == 11)) for n in range(12)]
    assert measured(*frames).frames["deposit"].tolist() == [1] * 4 + [0] * 8


def test_a_particle_that_merges_with_a_deposit_is_rejected_with_it(measured, discs):
    frames = [discs((30 + 30 * n, 190, 20), (100, 80, 40), *[(125, 80, 30)] * (n == 2)) for n in range(5)]
    assert measured(*frames).particles["diameter"].tolist() == pytest.approx([20] * 5, rel=0.03)


def test_other_sizes_at_one_place_are_no_deposit(measured, discs):
    result = measured(*(discs((160, 120, diameter)) for diameter in (30, 40, 50, 60)))
    assert (len(result.particles), codes(result)) == (4, [])


def test_a_still_scene_is_kept_with_a_warning(measured, discs):
    result = measured(*[discs((100, 80, 40), (200, 150, 30))] * 4)
    assert (len(result.particles), codes(result)) == (8, ["still_scene"])


def test_frames_out_of_focus_say_so(measured, discs):
    assert codes(measured(discs((160, 120, 80, 8)))) == ["no_particles", "mostly_blurred"]


def test_a_particle_that_barely_fits_is_flagged(measured, discs):
    assert codes(measured(discs((160, 120, 150)))) == ["crowded_frames", "large_particles"]
