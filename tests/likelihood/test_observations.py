"""The probabilities of counts and of labels, against particles drawn one by one."""

import numpy as np
from scipy import special

from bayes_agglo.likelihood.observations import (
    apparent_share,
    label_probability,
    sample_cells,
    scattered,
    true_fraction,
)

CORES = np.array([[0.5, 0.3, 0.15, 0.05], [0.1, 0.2, 0.3, 0.4]])
FRACTION, HIDDEN = 0.35, (0.1, 0.2)
SHARE = apparent_share(FRACTION, *HIDDEN)


def drawn(rng, n=400_000):
    """Whether each particle is an agglomerate, and its cell. A hidden one follows the other population's core."""
    is_agglomerate = rng.random(n) < FRACTION
    looks = is_agglomerate ^ (rng.random(n) < np.where(is_agglomerate, HIDDEN[1], HIDDEN[0]))
    return is_agglomerate, np.where(looks, rng.choice(4, n, p=CORES[1]), rng.choice(4, n, p=CORES[0]))


def test_a_samples_cells_are_those_of_drawn_particles_also_if_some_go_unrecorded():
    rng, recorded = np.random.default_rng(0), np.array([[1, 0.9, 0.5, 0.2]])
    _, cell = drawn(rng)
    for chance, seen in ((None, cell), (recorded, cell[rng.random(cell.size) < recorded[0, cell]])):
        found = sample_cells(CORES[:, None], np.ones((1, 1)), np.array([SHARE]), chance)
        np.testing.assert_allclose(found[0], np.bincount(seen) / seen.size, atol=0.003)


def test_a_sample_between_two_knots_mixes_them():
    cores = np.stack([CORES, CORES[:, ::-1]], axis=1)
    at_sample = 0.25 * CORES + 0.75 * CORES[:, ::-1]
    found = sample_cells(cores, np.array([[0.25, 0.75]]), np.array([0.3]))
    np.testing.assert_allclose(found[0], [0.7, 0.3] @ at_sample, atol=1e-5)


def test_a_share_outside_0_and_1_leaves_probabilities():
    found = sample_cells(np.eye(2)[:, None], np.ones((2, 1)), np.array([-0.05, 1.05]))
    assert found.min() > 0
    np.testing.assert_allclose(found, np.eye(2), atol=0.002)


def test_the_probability_of_a_label_is_that_among_drawn_particles():
    rng = np.random.default_rng(0)
    is_agglomerate, cell = drawn(rng)
    for error in (0.0, 0.15):
        label = is_agglomerate ^ (rng.random(cell.size) < error)
        expected = np.bincount(cell, label) / np.bincount(cell)
        np.testing.assert_allclose(label_probability(*CORES, SHARE, HIDDEN, error), expected, atol=0.006)


def test_the_true_fraction_undoes_the_apparent_share():
    fractions = np.linspace(0, 1, 5)
    np.testing.assert_allclose(true_fraction(apparent_share(fractions, *HIDDEN), *HIDDEN), fractions, atol=1e-12)


def test_scatter_adds_to_the_logit():
    on_curve, deviation = np.array([0.01, 0.4, 0.97]), np.array([2, -0.3, 0.5])
    np.testing.assert_allclose(scattered(on_curve, deviation), special.expit(special.logit(on_curve) + deviation))
