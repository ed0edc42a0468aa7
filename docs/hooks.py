"""MkDocs hooks: the papers' gallery, the API page's names, and maths as MathML."""

import html
import re
from importlib import import_module
from inspect import isclass, ismodule
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

FIGURES = Path(__file__).parents[1] / "figures"
NAMES = re.compile(r"<!-- names of ([\w.]+) -->")
MATHS = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)
MADE_BY_FUNCTIONS = re.compile(r"<!-- made by functions: (.*?) -->", re.DOTALL)


def on_files(files, config):
    """The gallery lives outside `docs`, so that plain links find it too."""
    for path in sorted(FIGURES.glob("gallery/*/*")):
        name = path.relative_to(FIGURES).as_posix()
        files.append(File(name, str(FIGURES), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown, **context):
    made = " ".join(MADE_BY_FUNCTIONS.findall(markdown)).split()
    markdown = NAMES.sub(lambda match: _entries(match[1], made), markdown)
    return markdown.replace("../figures/gallery/", "gallery/")


def _entries(package, made):
    """A directive for mkdocstrings for each public name. A result shows no constructor."""
    module, entries = import_module(package), []
    for name in sorted(module.__all__, key=str.swapcase):  # functions first
        if not ismodule(value := getattr(module, name)):
            constructed = isclass(value) and name not in made
            options = f"    options: {{merge_init_into_class: {constructed}}}"
            entries.append(f"::: {package}.{name}\n{options}\n")
    return "\n".join(entries)


def on_page_content(content, page, **context):
    """Browsers typeset MathML themselves, so the site needs no script or font from elsewhere."""
    content = MATHS.sub(lambda m: mathml(html.unescape(m[2]), block=m[1] == "["), content)
    if "$" in re.sub(r"(?s)<code.*?</code>", "", content):
        raise PluginError(f"{page.file.src_uri} has a $ that opens or closes no formula.")
    return content


def mathml(tex, *, block=False):
    if re.search(r"\\[^A-Za-z]", tex):
        raise PluginError(f"GitHub takes a backslash before punctuation for an escape: {tex}")
    if tex.count("{") != tex.count("}"):
        raise PluginError(f"This TeX has unbalanced braces: {tex}")
    try:
        typeset = convert(tex, display="block" if block else "inline")
    except Exception as error:  # the converter's errors have no common base
        raise PluginError(f"This TeX does not convert ({error!r}): {tex}") from error
    if "\\" in typeset:  # an unknown command is passed through as text
        raise PluginError(f"This TeX has an unknown command: {tex}")
    return typeset
