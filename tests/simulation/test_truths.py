from dataclasses import replace

import pytest

from bayes_agglo import InputError
from bayes_agglo.simulation import simulate


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lam": -2.4}, "not its logit"),
        ({"b": 80}, "from 0 to 1"),
        ({"scatter": -0.1}, "0 or more"),
        ({"times": [3, 2, 1], "counts": [5, 5, 5]}, "rising order"),
        ({"counts": [5, 5]}, "for each time"),
        ({"times": [1, 2], "counts": [5, 0.5]}, "whole count"),
    ],
)
def test_an_impossible_truth_is_refused(small_truths, changes, message):
    with pytest.raises(InputError, match=message):
        replace(small_truths["DV1"], **changes)


def test_one_truth_with_plain_lists_is_simulated(small_truths):
    (experiment,) = simulate(replace(small_truths["DV1"], times=[0, 5, 9], counts=[30.0, 20.0, 10.0]))
    assert (experiment.times.tolist(), experiment.counts.tolist()) == ([0, 5, 9], [30, 20, 10])
