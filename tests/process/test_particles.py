from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_agglo as ba
from bayes_agglo import process
from bayes_agglo.summaries.membership import by_cell, by_particle


@pytest.fixture(scope="module")
def table(design_result):
    return process.particle_probabilities(design_result)


def test_there_is_a_row_for_each_particle(table, design_result):
    columns = ["experiment", "time", "diameter", "aspect_ratio"]
    pd.testing.assert_frame_equal(table[columns], design_result.fit.study.to_frame()[columns])
    assert (np.diff(table[["lower", "estimate", "upper"]], prepend=0, append=1) >= -1e-12).all()


@pytest.mark.long
def test_probabilities_are_calibrated_against_known_labels(design_truths, sample_briefly):
    truth, rng = design_truths["dose2"], np.random.default_rng(1)
    time = np.repeat(truth.times, 2000)
    label = rng.random(time.size) < np.repeat(truth.fractions(), 2000)
    diameter, ratio = np.where(label, truth.agg.sample(time.size, rng), truth.pp.sample(time.size, rng))
    study = ba.Study((ba.Experiment("run", "run", time, diameter, ratio),), simulated=True)
    result = sample_briefly(ba.fit(study, families=["lognorm", "johnsonsb"], copulas=["frank"], jobs=1, progress=False))
    found = process.particle_probabilities(result).assign(label=label[np.lexsort([diameter, time])])
    bins = found.groupby(
        pd.cut(found["estimate"], [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1], include_lowest=True), observed=True
    )
    expected = bins["estimate"].mean()
    shared = (bins["upper"].mean() - bins["lower"].mean()) / 4  # the components' error does not average out in a bin
    noise = np.sqrt(expected * (1 - expected) / bins.size() + shared**2)
    # Where the populations overlap, the intervals are so wide that three errors would allow nearly anything.
    assert (np.abs(bins["label"].mean() - expected) < np.minimum(3 * noise, 0.1)).all()
    assert process.contrasts(result).empty  # one condition


def test_intervals_cover_the_true_probability(table, design_truths):
    rows = table[table["estimate"].between(0.1, 0.9)]
    truth = design_truths["dose0"]  # all runs have the same components and times
    m = np.array([design_truths[name].fractions()[round(t / 100)] for name, t in rows[["experiment", "time"]].values])
    pp, agg = (part.pdf(rows["diameter"].to_numpy(), rows["aspect_ratio"].to_numpy()) for part in (truth.pp, truth.agg))
    true = m * agg / (m * agg + (1 - m) * pp)
    assert np.mean((rows["lower"] <= true) & (true <= rows["upper"])) > 0.8


def test_probabilities_have_no_steps_at_the_cells_edges(design_result):
    found = design_result.fit["dose3"]  # it changes most, so its ends are sure to be pure
    probabilities = by_cell(found.mle.cells, found.mle.populations, np.full(10, 0.5))
    size = len(found.experiment)
    line = replace(found.experiment, diameter=np.geomspace(2, 100, size), aspect_ratio=np.linspace(0.649, 0.651, size))
    along = by_particle(replace(found, experiment=line), probabilities)
    assert along[0] < 0.02 and along[-1] > 0.98
    assert np.abs(np.diff(along)).max() < 0.01


def test_one_experiment_can_be_chosen(table, design_result):
    one = process.particle_probabilities(design_result, experiment="dose1")
    assert one["estimate"].tolist() == table.query("experiment == 'dose1'")["estimate"].tolist()
    with pytest.raises(ba.InputError, match="Unknown experiment"):
        process.particle_probabilities(design_result, experiment="dose9")
