"""Sphinx's settings for `make docs`."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = "jointdiff"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "jointdiff"
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"  # which browsers typeset themselves, with no script from elsewhere
autodoc_member_order = "bysource"
autodoc_typehints = "none"


def _without_field_numbers(app, what, name, value, options, lines):
    if lines and lines[0].startswith("Alias for field number"):  # Python's text for a named tuple's field
        lines.clear()


def _as_mathml(translator, node):
    formula = node.astext().replace(r"\tag{", r"\qquad \text{(").replace("\n", " ").strip()
    formula = f"{formula[:-1]})}}" if r"\text{(" in formula else formula
    is_block = isinstance(node, nodes.math_block)
    translator.body.append(
        tex2mathml(formula, is_block).replace("<math ", f'<math style="padding: {0.6 * is_block}em 0" ')
    )
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("autodoc-process-docstring", _without_field_numbers)
