"""Sphinx settings."""

import bartborrow

project = "bartborrow"
author = "The bartborrow developers"
copyright = "2026, the bartborrow developers"
release = bartborrow.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
default_role = "literal"
html_theme = "furo"
html_title = "bartborrow"

autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False

# Methods inherited from scikit-learn refer to labels in its own manual.
suppress_warnings = ["ref.ref"]
