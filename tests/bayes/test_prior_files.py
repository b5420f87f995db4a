"""Prior files as people type them and editors save them."""

import re
import unicodedata

import pytest

from bayes_agglo.bayes.prior_input import resolve_priors
from bayes_agglo.errors import InputError

CLEAN = '[a]  # 5 µm\nmedian = 0.015\nsd = 0.6\n\n[b.conditions."Rührer 1.5"]\nmedian = 0.4\nsd = 1\n'
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "no-break spaces": CLEAN.replace(" ", "\xa0").encode(),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN).encode(),
    "a padded name": CLEAN.replace('1.5"', '1.5 "').encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "mine.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return resolve_priors(tmp_path / "mine.toml")

    return read


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_priors(read, form):
    changes = {"a": {"median": 0.015, "sd": 0.6}, "b": {"conditions": {"Rührer 1.5": {"median": 0.4, "sd": 1}}}}
    priors = read(SAVED[form])
    assert priors == resolve_priors(changes)
    assert (priors.quantities["a"].median, priors.stated[0].condition) == (0.015, "Rührer 1.5")


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("", "is empty. Check that it was saved"),
        ("\ufeff\r\n", "is empty. Check that it was saved"),
        (f"```toml\n{CLEAN}```\n", "Delete this line"),
        ("[a]\nmedian = 0,1", "with a decimal point"),
        ("[a]\nmedian = .1", "digits on both sides"),
        ("[a]\nsd = 1.", "digits on both sides"),
        ("[a]\nmedian = 5%", "no percent sign"),
        ("[tau_pp]\nmedian = \u22120.1", "a plain minus"),
        ("[a]\ndistribution = 1.Beta", 'text in "quotes"'),
        ("[a]\nmedian: 0.1", "as key = value"),
        ("[a]\nmedian = '0.1'", "without quotes"),
        ("[a]\ndistribution = “Beta”", "straight quotes"),
        ("[a]\nalpha = 2\nbeta = 30", 'name it, as in distribution = "Beta"'),
        ("[a.conditions.Rührer]", "accents in quotes"),
        ("[a.conditions.run 1]", "accents in quotes"),
        ("[a.conditions.pH7.5]\nmedian = 0.1\nsd = 1", 'Write [a.conditions."pH7.5"]'),
    ],
)
def test_a_slip_is_refused_with_its_fix(read, text, fix):
    with pytest.raises(InputError, match=rf"mine\.toml.*{re.escape(fix)}"):
        read(text)


def test_a_file_with_every_line_commented_out_gives_the_defaults(read):
    assert read("# [a]\n# median = 0.1\n") == resolve_priors(None)
