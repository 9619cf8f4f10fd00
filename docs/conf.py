import os

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # Sphinx's flags are not PETSc's business

project = "biotfd"
author = copyright = "The biotfd developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "output", ".ipynb_checkpoints"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests execute the tutorials
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1100px"}
