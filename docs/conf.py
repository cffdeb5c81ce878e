"""Sphinx's configuration. From the repository's root, `sphinx-build -W docs site` builds the site.

The pages are GitHub's Markdown, so that they also read well in the repository. The navigation comes
from the tables of index.md, and the reference from the docstrings.
"""

import importlib
import inspect
import re

from sphinx.application import Sphinx

import neurodyn as nd

project = html_title = "neurodyn"
release = nd.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
# MathJax would otherwise break the equations in a table at every operator.
mathjax4_config = {"output": {"linebreaks": {"inline": False}}}

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_numpy_docstring = False
napoleon_attr_annotations = False
napoleon_use_ivar = True


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Make a group in the sidebar from each section of index.md that has a table of pages."""
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        if pages := re.findall(r"(?m)^\| \[[^]]+\]\(([\w-]+)\.md\)", section):
            options = [":hidden:", f":caption: {section.splitlines()[0]}"]
            source[0] += "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def inline_markup(line: str) -> str:
    """Translate Markdown's code spans, and escape the markup characters of formulas like |x*|."""

    def translate(match: re.Match[str]) -> str:
        code = match["code"]
        if code is None:
            return "\\" + match[0]
        linked = code in nd.__all__
        return rf"\ :py:obj:`~neurodyn.{code}`\ " if linked else rf"\ ``{code.strip()}``\ "

    return re.sub(r"`(?P<code>[^`]+)`|[*|\\]|_(?!\w)", translate, line)


def to_restructured_text(
    app: Sphinx, what: str, name: str, item: object, options: object, lines: list[str]
) -> None:
    """Docstrings are Markdown with Google's sections, and an indented paragraph is an equation."""
    if what == "data":
        lines.clear()  # A constant would otherwise show the docstring of `tuple`.
    paragraphs, in_section = [], False
    for paragraph in "\n".join(lines).split("\n\n"):
        indented = paragraph.startswith(" ")
        in_section = in_section if indented else bool(re.match(r"[A-Z]\w+:\n ", paragraph))
        equation = indented and not in_section
        paragraphs.append(f"::\n\n{paragraph}" if equation else inline_markup(paragraph))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def is_hidden(
    app: Sphinx, what: str, name: str, item: object, skip: bool, options: object
) -> bool | None:
    """Leave out internal members, class constants, and what a public base class documents."""
    # The second is Python's docstring for a field of a named tuple.
    if (inspect.getdoc(item) or "").startswith(("Internal:", "Alias for field")):
        return True
    if what == "module":
        return None
    current = app.env.current_document
    cls = getattr(importlib.import_module(current.autodoc_module), current.autodoc_class)
    owner = next((base for base in cls.__mro__ if name in vars(base)), cls)
    public = owner.__name__ in (*nd.__all__, *nd.toolkit.__all__, *nd.prox.__all__)
    inherited = owner is not cls and (public or not owner.__module__.startswith("neurodyn."))
    network = issubclass(cls, nd.AbstractNetwork) and cls is not nd.AbstractNetwork
    constant = isinstance(item, int | float | type)
    return inherited or network or constant or None


def hide_constructor(
    app: Sphinx, what: str, name: str, item: object, options: object, signature: str | None, _: str
) -> tuple[str, None] | None:
    """Users do not construct results, so their fields are not shown as arguments."""
    private = re.search(r"[( ]_\w", signature or "")
    result = (inspect.getdoc(item) or "").startswith("The result")
    return ("", None) if what == "class" and (private or result) else None


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    # Before Napoleon, whose priority is 500, and whose output must not be escaped.
    app.connect("autodoc-process-docstring", to_restructured_text, priority=400)
    app.connect("autodoc-skip-member", is_hidden)
    app.connect("autodoc-process-signature", hide_constructor)
