"""The site's settings. It is built offline, and loads nothing from elsewhere."""

import sys
from pathlib import Path

import quietzone

sys.path.insert(0, str(Path(__file__).with_name("site")))

project, author, release = "quietzone", "the quietzone developers", quietzone.__version__
copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
extensions += ["formulas", "reference"]  # in site/
exclude_patterns = ["site"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
html_math_renderer = "svg"
smartquotes_action = "D"  # dashes alone, since quotes mark Python strings

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give units and shapes, which say more
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_attr_annotations = False
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows several names on one line
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"quietzone {release}"
html_static_path = ["site/static"]
html_css_files = ["site.css"]
html_show_sourcelink = html_copy_source = False
