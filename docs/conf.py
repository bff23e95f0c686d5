"""Builds the manual and the notebooks as a site, from the repository's root: `sphinx-build -c docs . build/site`."""

project = "blockopt"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/index.rst", "tutorials/README.md", "tutorials/*.ipynb"]
extensions = ["myst_nb"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the notebooks are stored with their outputs, and the tests run them
html_theme = "furo"
html_title = project
