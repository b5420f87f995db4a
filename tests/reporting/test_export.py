import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from bayes_agglo import InputError, process
from bayes_agglo.reporting import to_latex, to_markdown


def table(**columns):
    base = {"estimate": [0.80937], "lower": 0.7991, "upper": 0.8204, "prob": 0.9, "interval": "highest-density"}
    return pd.DataFrame({"name": "A"} | base | columns)


def test_both_formats_state_probability_kind_and_simulation():
    assert to_markdown(table(), "Ends.", simulated=True).splitlines() == [
        "| name | estimate |",
        "| :--- | ---: |",
        "| A | 0.809 [0.799, 0.820] |",
        "",
        "Ends. In brackets: 90% highest-density credible intervals. Simulated data.",
    ]
    latex = to_latex(table(name="λ", lower=-0.1))
    assert r"\caption{In brackets: 90\% highest-density credible intervals.}" in latex
    assert r"$\lambda$ & 0.809 [$-$0.100, 0.820] \\" in latex


@pytest.mark.parametrize(
    ("name", "latex", "markdown"),
    [
        ("01", "01", "01"),
        ("NA", "NA", "NA"),
        ("<b>x</b>", "$<$b$>$x$<$/b$>$", r"\<b\>x\</b\>"),
        ("$x$_50%", r"\$x\$\_50\%", r"\$x\$\_50%"),
        ("a|b&c\nd", r"a$|$b\&c d", r"a\|b\&c d"),
        (r"\input{f}", r"$\backslash$input\{f\}", r"\\input{f}"),
        ("[a](b)--", "{}[a](b)-{}-", "[a]&#40;b)--"),
    ],
)
def test_users_text_stays_text(name, latex, markdown):
    assert f"\n{latex} & " in to_latex(table(name=name))
    assert f"\n| {markdown} | " in to_markdown(table(name=name))


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.25, np.nan, np.nan), "0.250"),
        ((2511.4, 2396.2, np.inf), "2511 [2396, ∞]"),
        ((np.inf, np.inf, np.inf), "∞ [∞, ∞]"),
        ((9.28e-4, 8.82e-4, 9.73e-4), "0.00093 [0.00088, 0.00097]"),
        ((9.28e-4, 7.1e-4, 1.13e-3), "0.00093 [0.00071, 0.00113]"),
        ((-1e-5, -0.02, 0.02), "0.000 [−0.020, 0.020]"),
    ],
)
def test_rounding_suits_the_interval(numbers, text):
    estimate, lower, upper = numbers
    assert f"| {text} |" in to_markdown(table(estimate=[estimate], lower=lower, upper=upper))


@pytest.mark.parametrize("name", ["summary", "fractions", "compare", "consistency", "spreads"])
def test_every_table_of_a_result_keeps_its_rows_and_states_its_intervals(small_result, name):
    found = getattr(small_result, name)(0.8)
    *rows, _, caption = to_markdown(found).splitlines()
    assert len(rows) == len(found) + 2
    assert "80%" in caption
    assert "equal-tailed" in caption + rows[-1]


def test_tables_say_what_their_numbers_are(small_result):
    assert "| logit λ |" in to_markdown(small_result.consistency())
    assert "equal-tailed predictive intervals" in to_markdown(process.new_repeat(small_result))
    copula = small_result.fit["DV1"].mle.pp.copula
    assert f"| {copula.family} {copula.rotation} |" in to_markdown(small_result.summary().query("method == 'bayes'"))
    assert "0.001 |" in to_markdown(table(p_within=0.0), "No stop")
    assert "No stop. In brackets" in to_markdown(table(), "No stop")


def test_cautions_become_notes_in_latex():
    latex = to_latex(table(estimate=[0.8] * 3, caution=["thin; odd", "", "odd"]))
    assert [line.split("& ")[-1] for line in latex.splitlines() if line.startswith("A &")] == [
        r"(1), (2) \\",
        r" \\",
        r"(2) \\",
    ]
    assert "(1)~thin.\n(2)~odd." in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(small_result, tmp_path):
    tables = [getattr(small_result, name)() for name in ("summary", "fractions", "compare", "consistency")]
    tables += [process.contrasts(small_result), process.forecast(small_result), table(name="$x_1 & 50% <µ>")]
    body = "".join(to_latex(one, "Größe", simulated=True, label=f"tab:{n}") for n, one in enumerate(tables))
    start = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "t.tex").write_text(start + body + r"\end{document}", encoding="utf-8")
    ran = subprocess.run(["pdflatex", "-interaction=nonstopmode", "t.tex"], cwd=tmp_path, capture_output=True)
    assert (ran.returncode, b"Overfull" in ran.stdout, b"too large" in ran.stdout) == (0, False, False)
    assert r"\newlabel{tab:6}{{7}" in (tmp_path / "t.aux").read_text(encoding="utf-8")


def test_only_tables_are_taken(small_result):
    with pytest.raises(InputError, match="summary"):
        to_latex(small_result)


def test_a_table_that_does_not_name_its_kind_of_interval_is_given_none():
    assert to_markdown(table().drop(columns="interval")).endswith("\nIntervals have a probability of 90%.\n")
