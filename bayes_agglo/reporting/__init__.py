"""Tables for papers. `Result.report` writes the page."""

from bayes_agglo.reporting.export import to_latex, to_markdown

__all__ = ["to_latex", "to_markdown"]
