"""Sphinx's settings for `make docs`."""

project = "jointdiff"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "jointdiff"
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"


def _without_field_numbers(app, what, name, value, options, lines):
    if lines and lines[0].startswith("Alias for field number"):  # Python's text for a named tuple's field
        lines.clear()


def setup(app):
    app.connect("autodoc-process-docstring", _without_field_numbers)
