from pathlib import Path

import numpy as np
import pytest

import bayes_agglo as ba
from bayes_agglo.bayes.priors import QUANTITIES, resolve_priors

MODELS = Path(__file__).parents[2] / "models"


def test_printing_the_model_lists_every_prior(small_fit):
    model = ba.HierarchicalModel(small_fit, {"lambda": {"median": 0.123}, "scatter": {"mean": 0.456}})
    for text in (repr(model), model._repr_html_()):
        assert all(word in text for word in (*QUANTITIES, "0.123", "0.456", "HalfStudentT"))


def test_a_tight_prior_decides_the_posterior(small_fit):
    priors = {"lambda": {"median": 0.2, "sd": 0.001, "condition_spread": 0, "repeat_spread": 0}}
    result = ba.HierarchicalModel(small_fit, priors).sample(draws=100, tune=200, chains=2, progress=False)
    np.testing.assert_allclose(result.draws("lambda"), 0.2, atol=0.002)
    assert np.median(result.draws("lambda", unpooled=True)[:, 0]) < 0.15


def test_the_commented_defaults_are_the_defaults():
    assert resolve_priors(MODELS / "default.toml") == resolve_priors(None)


@pytest.mark.parametrize("path", sorted(set(MODELS.glob("*.toml")) - {MODELS / "default.toml"}), ids=lambda p: p.name)
def test_other_prior_files_change_something(path):
    assert resolve_priors(path) != resolve_priors(None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[lamda]\nsd = 1", "Did you mean 'lambda'"),
        ("[a]\nmedain = 0.1", "Did you mean 'median'"),
        ("[a]\nmedian = 5", "between 0 and 1"),
        ("[a]\nsd = 0", "above 0"),
        ("[b]\nsd = '1'", "must be a number"),
        ("[b]\nsd = true", "must be a number"),
        ("[b]\nsd = nan", "must be a number"),
        ("a = 0.1", "must be a table"),
        ("[theta_pp]\nsd = 1", "tau_pp"),
    ],
)
def test_a_bad_prior_names_file_key_and_fix(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(ba.InputError, match=rf"mine\.toml.*{message}"):
        resolve_priors(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pooling": "partal"}, "Did you mean 'partial'"),
        ({"predictors": ["ultrasund"]}, "Did you mean 'ultrasound'"),
        ({"predictors": ["stirrer"]}, "same in every experiment"),
        ({"predictors": ["ultrasound"], "pooling": "none"}, "need partial or complete"),
    ],
)
def test_a_bad_design_is_refused(small_fit, options, message):
    with pytest.raises(ba.InputError, match=message):
        ba.HierarchicalModel(small_fit, **options)
