"""Tables as LaTeX and as Markdown."""

import re
from collections.abc import Callable

import pandas as pd

from bayes_agglo.errors import InputError
from bayes_agglo.reporting.printing import Printed, printed, with_notes

_ROWS_A_PAGE = 35
_FIT_TO_WIDTH = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
_MATH = {
    "−": "-",
    "<": "<",
    ">": ">",
    "|": "|",
    "\\": r"\backslash",
    "∞": r"\infty",
    "≤": r"\leq",
    "≥": r"\geq",
    "λ": r"\lambda",
    "τ": r"\tau",
    "θ": r"\theta",
    "κ": r"\kappa",
    "\N{MICRO SIGN}": r"\mu",
    "\N{GREEK SMALL LETTER MU}": r"\mu",
}
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"${command}$" for sign, command in _MATH.items()}
    | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
)


def _latex(text: str) -> str:
    # The line break or rule before a row would take a leading [ or * as its own, and -- would become a dash.
    return re.sub(r"^(?=[\[*])|(?<=-)(?=-)", "{}", text.translate(_LATEX))


def markdown_text(text: str) -> str:
    """Plain text, escaped so that it stays text in Markdown."""
    # Escaped brackets start mathematics in some dialects, so a link is broken up by an entity instead.
    return re.sub(r"[\\`*_<>&|$~^@]", r"\\\g<0>", text).replace("](", "]&#40;")


def _escaped(table: pd.DataFrame, caption: str, simulated: bool, escape: Callable[[str], str]) -> Printed:
    def line(text: str) -> str:
        return escape(" ".join(text.split()))

    text = printed(table, "Simulated data." * bool(simulated))
    rows = [list(map(line, row)) for row in text.rows]
    stop = "." * bool(text.note and caption.strip()[-1:] not in ".!?:")
    return Printed(list(map(line, text.header)), rows, text.numeric, line(f"{caption.strip()}{stop} {text.note}"))


def _latex_table(text: Printed, rows: list[list[str]], caption: list[str]) -> list[str]:
    rows, notes = with_notes(text.header, rows, "~")
    header, *body = (" & ".join(cells) + r" \\" for cells in (text.header, *rows))
    columns = "".join("r" if numeric else "l" for numeric in text.numeric)
    lines = [
        r"\begin{table}",
        r"\centering\small\belowcaptionskip=5pt",
        *caption,
        _FIT_TO_WIDTH,
        rf"\begin{{tabular}}{{{columns}}}",
    ]
    lines += [r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}}"]
    return [*lines, *([r"\par\smallskip\raggedright\footnotesize", *notes] if notes else []), r"\end{table}"]


def to_latex(table: pd.DataFrame, caption: str = "", *, simulated: bool = False, label: str | None = None) -> str:
    """A table as LaTeX ``table`` environments, for a document that loads ``booktabs`` and ``graphicx``.

    Each estimate is followed by its interval and rounded to suit it. The caption states the intervals' probability
    and kind. All text is escaped. Cautions become notes under the table, a wide table shrinks to the line's width,
    and a long one is continued under the same number.

    Parameters
    ----------
    table
        Any of the package's tables, such as ``result.summary()``, or some of its rows.
    caption
        Plain text to begin the caption with.
    simulated
        Whether to label the table as simulated: give ``study.simulated``.
    label
        A key to refer to the table by, such as ``"tab:repeats"``.

    Returns
    -------
    str
        The table's source.

    Examples
    --------
    >>> ba.reporting.to_latex(result.consistency(), "Repeats.")
    """
    if label is not None and not re.fullmatch(r"[\w:./-]+", label, re.ASCII):
        raise InputError(f"A label takes letters, digits and the signs : . / _ -, as in 'tab:repeats'. Got {label!r}.")
    text = _escaped(table, caption, simulated, _latex)
    first = [rf"\caption{{{text.note}}}"] if text.note or label or len(text.rows) > _ROWS_A_PAGE else []
    lines = _latex_table(text, text.rows[:_ROWS_A_PAGE], first + ([rf"\label{{{label}}}"] if label else []))
    further = [r"\addtocounter{table}{-1}", rf"\caption[]{{Continued.{' Simulated data.' * bool(simulated)}}}"]
    for start in range(_ROWS_A_PAGE, len(text.rows), _ROWS_A_PAGE):
        # LaTeX holds back only so many tables.
        lines += [*_latex_table(text, text.rows[start : start + _ROWS_A_PAGE], further), r"\clearpage"]
    return "\n".join([*lines, ""])


def to_markdown(table: pd.DataFrame, caption: str = "", *, simulated: bool = False) -> str:
    """A table as a Markdown pipe table, with its caption below. The parameters are as in `to_latex`.

    Returns
    -------
    str
        The table's source.

    Examples
    --------
    >>> ba.reporting.to_markdown(result.consistency(), "Repeats.")
    """
    text = _escaped(table, caption, simulated, markdown_text)
    rule = ["---:" if numeric else ":---" for numeric in text.numeric]
    lines = [f"| {' | '.join(cells)} |" for cells in (text.header, rule, *text.rows)]
    return "\n".join([*lines, *(["", text.note] if text.note else []), ""])
