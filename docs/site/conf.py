"""Sphinx's settings. `make docs` reads the README, docs/ and notebooks/ from the project's root."""

import sys
from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

import lcopt

sys.path.insert(0, str(Path(__file__).parent))

project = "lcopt"
release = lcopt.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/generated/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "lcopt", "tests"]

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "reference",
]

lexers["csv"] = lexers["output"] = TextLexer()
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 300
nb_merge_streams = True
nb_output_stderr = "remove"

default_role = "literal"
autosummary_generate = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"lcopt {release}"
html_static_path = ["static"]
html_css_files = ["lcopt.css"]
html_extra_path = ["index.html"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # Excerpts would need a web server.
copybutton_exclude = ".gp, .go"
