"""Sphinx's settings. The source is the repository's root, so that a link works on the site and in a clone alike."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective
from typer.testing import CliRunner

import bayessel
from bayessel.cli import app as commands

project, release, copyright = "bayessel", bayessel.__version__, "The bayessel authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["docs/**", "api/*", "notebooks/*.ipynb", "CONTRIBUTING.md", "models/studies/tables/*.md"]
exclude_patterns, templates_path = ["docs/templates"], [str(Path(__file__).parent / "templates")]
html_theme, html_title, html_show_sourcelink = "furo", "bayessel", False
myst_heading_anchors, nb_execution_mode, smartquotes_action = 3, "off", "D"
default_role, autodoc_typehints, toc_object_entries_show_parents = "literal", "none", "hide"
napoleon_use_rtype, napoleon_use_ivar = False, True


class CommandHelp(SphinxDirective):
    """A section for each command, with what its --help prints."""

    def run(self) -> list[nodes.Node]:
        sections: list[nodes.Node] = []
        for command in commands.registered_commands:
            name = command.callback.__name__
            text = CliRunner().invoke(commands, [name, "--help"], catch_exceptions=False).output
            title, block = nodes.title(text=f"bayessel {name}"), nodes.literal_block(text, text, language="text")
            sections.append(nodes.section("", title, block, ids=[name]))
        return sections


def skip_internal(app: Sphinx, what: str, name: str, member: object, skip: bool, options: object) -> bool | None:
    """The layers talk to each other through members that their docstrings call internal."""
    said = inspect.getdoc(getattr(member, "func", member)) or ""
    return True if name in ("kept", "asked") or re.search(r"(It is|They are|contents are)\s+internal", said) else None


def require_docstring(app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]) -> None:
    if not lines and what != "attribute":
        logging.getLogger(__name__).warning("%s has no docstring", name)


def title_tables(app: Sphinx, name: str, source: list[str]) -> None:
    """A study's full table is reached from the page of evidence alone, and may have no title."""
    if name.startswith("models/"):
        title = "" if source[0].startswith("# ") else f"# {name.rpartition('/')[2].replace('_', ' ').capitalize()}\n\n"
        source[0] = f"---\norphan: true\n---\n\n{title}{source[0]}"


def setup(app: Sphinx) -> None:
    app.add_directive("command-help", CommandHelp)
    app.connect("source-read", title_tables)
    app.connect("autodoc-skip-member", skip_internal)
    app.connect("autodoc-process-docstring", require_docstring)
