"""How Sphinx builds the manual. build.py calls it."""

import inspect
import re

import fecontrol

project = "fecontrol"
author = "The fecontrol authors"
copyright = author
release = fecontrol.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"fecontrol {release}"
html_show_sourcelink = False
myst_heading_anchors = 3
default_role = "literal"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

HANDED = {"Field", "Jumps", "Measurements", "ReducedFunctional", "Solution", "Study", "Sweep", "TaylorTest"}
"""Users never construct these."""
WITH_METHODS = {"Measurements", "Problem", "ReducedFunctional", "Solution", "Study", "Sweep", "TaylorTest"}
"""The members of all other classes serve the solver."""


def keep_bars(app, what, name, item, options, lines):
    """The docstrings write a norm as |u|, which would be taken for a substitution."""
    lines[:] = [
        line if line.lstrip().startswith((">>>", "...")) else re.sub(r"([|*])", r"\\\1", line) for line in lines
    ]


def hide_types(app, what, name, item, options, lines):
    """They would name modules that are not public."""
    lines[:] = [line for line in lines if not line.startswith(":vartype ")]


def hide_constructor(app, what, name, item, options, signature, returned):
    return ("", None) if name.removeprefix("fecontrol.") in HANDED else None


def hide_internal(app, what, name, item, skip, options):
    owner = app.env.current_document.autodoc_class
    documented = name == "__call__" or not skip
    return not (owner in WITH_METHODS and documented and inspect.getdoc(item))


def setup(app):
    # This must come before Napoleon adds markup of its own.
    app.connect("autodoc-process-docstring", keep_bars, priority=100)
    app.connect("autodoc-process-docstring", hide_types, priority=900)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", hide_internal)
