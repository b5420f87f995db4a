"""Counting particles in cells, against NumPy's histograms and counts made particle by particle."""

import numpy as np
import pytest
from scipy import special

from bayes_agglo.likelihood.cells import KNOTS, SHAPE_CELLS, SIZE_CELLS, count_cells

STEPS, PER_STEP = 5, 800
STEP = np.repeat(np.arange(STEPS), PER_STEP)
ELAPSED = np.array([0.1, 0.15, 0.4, 0.7, 1.3])


def particles(n=STEP.size, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.lognormal(0, 0.4, n), rng.beta(6, 2, n)])


def counted(values, weight=None, sample=STEP, label=None):
    weight = np.ones(len(values)) if weight is None else weight
    label = np.full(len(values), np.nan) if label is None else label
    return count_cells(values, weight, sample, label, ELAPSED, unit=10.0)


def histogram(cells, values, weights=None):
    edges = cells.diameter_edges, cells.ratio_edges
    return np.histogram2d(10 * values[:, 0], values[:, 1], edges, weights=weights)[0].ravel()


def test_each_step_is_the_histogram_of_its_particles():
    values = particles()
    cells = counted(values)
    assert cells.shape == (SIZE_CELLS, SHAPE_CELLS, 1)
    np.testing.assert_array_equal(cells.counts, [histogram(cells, values[k == STEP]) for k in range(STEPS)])
    assert cells.n.tolist() == [PER_STEP] * STEPS
    assert not cells.feed.any() and not cells.labels.any()
    np.testing.assert_allclose(cells.recorded, 1)


@pytest.mark.parametrize("dominant", [False, True], ids=["rounded", "one value dominates"])
def test_a_rounded_value_lies_well_inside_its_range(dominant):
    values = np.maximum(np.round(particles() / [0.4, 0.1]), 1) * [0.4, 0.1]
    if dominant:
        values[10:, 1] = 1.0
    cells = counted(values)
    for recorded, edges in ((10 * values[:, 0], cells.diameter_edges), (values[:, 1], cells.ratio_edges)):
        distinct = np.unique(recorded)
        assert np.abs(edges[:, None] - distinct).min() > 0.1 * np.diff(distinct).min()
        assert np.unique(edges).size >= 4
        assert np.histogram(recorded, np.unique(edges))[0].min() > 0
    np.testing.assert_array_equal(cells.counts.sum(axis=0), histogram(cells, values))


def test_the_outer_edges_keep_to_a_detection_limit():
    values = particles(5 * STEP.size)
    cells = counted(values[values[:, 0] > 0.9][: STEP.size])
    assert cells.diameter_edges[0] == pytest.approx(9, abs=0.02)


def test_weights_leave_whole_counts_and_give_the_weighted_histogram():
    values = particles()
    weight = 3 * values[:, 0] ** 2
    cells = counted(values, weight)
    np.testing.assert_array_equal(cells.counts.sum(axis=0), histogram(cells, values))
    expected = np.array([histogram(cells, values[k == STEP], weight[k == STEP]) for k in range(STEPS)])
    np.testing.assert_allclose(cells.weighted, PER_STEP * expected / expected.sum(axis=1, keepdims=True))
    assert (cells.recorded > 0).all() and np.isfinite(cells.recorded).all()


def test_a_feed_sample_is_counted_on_the_runs_grid_and_beyond_it_in_the_outermost_cells():
    run, feed = particles(), particles(300, seed=1) * [0.3, 1]
    alone, cells = counted(run), counted(np.vstack([run, feed]), sample=np.append(STEP, np.full(300, STEPS)))
    np.testing.assert_array_equal(cells.counts, alone.counts)
    np.testing.assert_array_equal(cells.of_particle, alone.of_particle)
    assert feed[:, 0].min() < run[:, 0].min()
    np.testing.assert_array_equal(cells.feed, histogram(cells, np.clip(feed, run.min(axis=0), run.max(axis=0))))


def test_labels_are_counted_by_kind_step_and_cell():
    values, label = particles(), np.random.default_rng(1).choice([0, 1, np.nan], STEP.size)
    cells = counted(values, label=label)
    expected = [[histogram(cells, values[(k == STEP) & (label == kind)]) for k in range(STEPS)] for kind in (0, 1)]
    np.testing.assert_array_equal(cells.labels, expected)


def test_a_constant_further_descriptor_changes_nothing():
    values = particles()
    np.testing.assert_array_equal(counted(np.column_stack([values, np.ones(STEP.size)])).counts, counted(values).counts)


def test_classes_follow_the_further_descriptor_that_changes_in_time():
    rng, values = np.random.default_rng(1), particles()
    is_agglomerate = rng.random(STEP.size) < 0.05 + 0.1 * STEP
    telling, idle = rng.normal(5 * is_agglomerate), rng.normal(size=STEP.size)
    cells = counted(np.column_stack([values, idle, special.expit(telling)]))
    classes = cells.of_particle % cells.shape[2]
    assert np.mean((classes == classes.max()) == is_agglomerate) > 0.9
    np.testing.assert_array_equal(cells.counts.reshape(STEPS, -1, cells.shape[2]).sum(axis=2), counted(values).counts)


def test_the_knots_interpolate_a_line_over_the_run():
    weights = counted(particles()).knot_weights
    np.testing.assert_allclose(weights @ (2 + 3 * KNOTS), 2 + 3 * (ELAPSED - 0.1) / 1.2)
