"""The manual's site. Its source folder is the repository's, so links read the same in the plain files."""

from bayes_agglo import __version__

project, release = "bayes_agglo", __version__
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` refreshes their outputs, and the tests run them

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False  # so that one entry can describe several names
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
napoleon_use_rtype = False
highlight_language = "python"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = html_css_files = ["site.css"]


def setup(app):
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
