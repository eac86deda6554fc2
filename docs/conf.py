"""Sphinx settings."""

import countwise

project = "countwise"
copyright = "2026, the countwise developers"
release = countwise.__version__

extensions = ["myst_nb", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_click"]
exclude_patterns = ["_build", "evidence/*", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = f"countwise {release}"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make tutorials` runs the notebooks.
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
napoleon_use_rtype = False
