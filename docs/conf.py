"""Sphinx's settings for `make docs`.

The source folder is the whole repository, so that a relative link between a page and a notebook
is the same on the site as in the Markdown.
"""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = html_title = "taskcomm-jax"
release = metadata.version(project)

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",
    "api_pages",
]
root_doc = "docs/index"
include_patterns = ["docs/**.md", "notebooks/*.ipynb", "CONTRIBUTING.md"]
exclude_patterns = [".*", "build", "runs", "src", "tests"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True

default_role = "literal"
smartquotes = False  # They would turn --flag into a dash.
# Each docstring gives its arguments' axes and units, which say more than the annotations do.
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_ivar = True
napoleon_use_rtype = napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
pygments_dark_style = "github-dark"
html_static_path = ["_site/manual.css"]
html_css_files = ["manual.css"]
html_extra_path = ["_site/index.html"]
html_show_copyright = html_show_sphinx = html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"
copybutton_selector = "div:not(.output) > div.highlight pre"
