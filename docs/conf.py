"""Build the manual with: sphinx-build -W docs build/docs"""

import os
import sys
from pathlib import Path

from xsynth import __version__

sys.path.append(str(Path(__file__).parent))

project = "xsynth"
copyright = "The xsynth project"
release = __version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
    "thumbnails",
    "constants",
]
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]

# Pages with code cells run at each build, so a figure cannot fall out of step with its code.
os.environ["PYTHONSTARTUP"] = str(Path(__file__).with_name("startup.py"))
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"  # it holds paths of the machine that builds

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__"}
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"xsynth {release}"
html_static_path = ["_static"]
html_css_files = ["gallery.css"]
