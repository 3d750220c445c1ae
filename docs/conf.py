"""How Sphinx builds the manual."""

import logging

from pcksurrogate import __version__

# PyTensor and ArviZ announce their settings when autodoc imports them.
logging.disable(logging.INFO)

project = html_title = "pcksurrogate"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files = ["static"], ["manual.css"]
myst_heading_anchors = 3
default_role = "code"
# Inner modules may move, so the reference never shows their paths.
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# In this style, one entry may describe several attributes.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
