"""Sphinx's settings. Build the site from the repository: sphinx-build -W -c docs . build/site"""

import shutil
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.inspect import signature, stringify_signature

sys.path.insert(0, str(Path(__file__).parents[1]))

import sionna_odemmse

project = "sionna-odemmse"
release = version = sionna_odemmse.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "docs/contents"
include_patterns = ["README.md", "docs/**", "tutorials/**"]
exclude_patterns = [".*", "**/.*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
smartquotes_action = "D"  # dashes only, so that a string or a shape in a docstring stays as typed

default_role = "literal"
add_module_names = False
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types, with the shapes
napoleon_custom_sections = [("Input", "params_style"), ("Output", "params_style")]
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_rtd_theme"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False


def skip_framework_members(app: Sphinx, what: str, name: str, *_: object) -> bool | None:
    """Leave out what every Keras layer or Sionna block has."""
    from keras.layers import Layer
    from sionna.phy import Block

    return True if hasattr(Layer, name) or hasattr(Block, name) else None


def show_constructor(
    app: Sphinx, what: str, name: str, member: Any, *_: object
) -> tuple[str, None] | None:
    """Give a class the signature of `__init__`, which Keras's `__new__` would hide."""
    if what != "class" or member.__init__ is object.__init__:
        return None
    found = signature(member.__init__, bound_method=True)
    return stringify_signature(found, show_annotation=False, show_return_annotation=False), None


def make_readme_the_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", skip_framework_members)
    app.connect("autodoc-process-signature", show_constructor)
    app.connect("build-finished", make_readme_the_front_page)
