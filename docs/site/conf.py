"""Sphinx's settings. The site's source is the repository's root, so that one link works in both."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import bayescal

project = "bayescal"
release = bayescal.__version__
html_title = f"bayescal {release}"
html_theme = "furo"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"

root_doc = "README"
include_patterns = ["*.md", "docs/**", "data/README.md"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
copybutton_exclude = ".linenos, .gp, .go"

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
toc_object_entries_show_parents = "hide"

_LINK = re.compile(r"\[([^]]+)\]\(([^)#]+)\.md\)")


def _toctree(entries, *options):
    return "\n".join(["", "```{toctree}", ":hidden:", *options, "", *entries, "```", ""])


def add_navigation(app, page, source):
    """The sidebar is the README's table of pages. Sphinx warns of any page that the table lacks."""
    if page == root_doc:
        rows = re.findall(r"^\| ([^|]+) \| (\[.*) \|$", source[0].partition("\n## Manual\n")[2], re.MULTILINE)
        for caption, links in rows:
            source[0] += _toctree([f"{text} <{path}>" for text, path in _LINK.findall(links)], f":caption: {caption}")
    elif page == "docs/benchmarks/README":
        source[0] += _toctree(["*"], ":glob:")
    elif page == "docs/reference/api":
        source[0] += _toctree(["api/*"], ":glob:")


# Browsers draw MathML themselves, so equations need no script and no network.
def write_inline_math(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def write_display_math(writer, node):
    writer.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def add_index_page(app, error):
    if error is None:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (write_inline_math, None), (write_display_math, None))
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index_page)
