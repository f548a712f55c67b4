"""Sphinx's settings. `make docs` builds the site."""

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

import migcore

project = "migcore"
author = "The migcore contributors"
release = migcore.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = "migcore"
html_show_copyright = False
myst_heading_anchors = 3
lexers["csv"] = TextLexer()

default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_default_options = {"members": True}
autodoc_member_order = "alphabetical"
autodoc_typehints = "none"  # The docstrings give each type, with its axes.
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
