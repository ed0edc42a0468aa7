"""Run the manual, and the released one. A page's blocks share one namespace, and must succeed.

A `text` block is what the block before it prints, and a comment after `print(...)` is what that
call prints. In both, `…` stands for any part of a line, or by itself for any number of lines.
"""

import ast
import io
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
import tokenize
import types
from collections import defaultdict
from contextlib import redirect_stdout
from importlib import import_module
from inspect import ismodule
from pathlib import Path

import pytest

import structmdp as sm

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
NOT_RUN = {"sh", "csv", "pseudocode"}  # a cluster's or a benchmark's commands; input; an algorithm
PAGES = {
    page.relative_to(ROOT).with_suffix("").as_posix(): text
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    if BLOCK.search(text := page.read_text(encoding="utf-8"))
}
RELEASED = {
    f"{manual.stem}/{page.partition(chr(10))[0]}": page
    for manual in (ROOT / "tests/data/stored").glob("manual-*.txt")
    for page in manual.read_text(encoding="utf-8").split("\n=== ")[1:]
}


def blocks(page):
    return [(language, textwrap.dedent(text)) for _, language, text in BLOCK.findall(page)]


def comments(code):
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    return {t.start[0]: t.string[1:].strip() for t in tokens if t.type == tokenize.COMMENT}


def prints(code):
    """The first line of each call of `print`, by its last line."""
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    return {c.end_lineno: c.lineno for c in calls if getattr(c.func, "id", None) == "print"}


def unchecked(page):
    """What a page shows that could be output, and that `run` would not compare."""
    before = None
    for language, code in blocks(page):
        if language == "python":
            explained = {
                n.lineno for n in ast.walk(ast.parse(code)) if hasattr(n, "decorator_list")
            }
            allowed = prints(code).keys() | explained  # a comment may also explain a def or a class
            yield from (text for line, text in comments(code).items() if line not in allowed)
        elif language == "bash":
            yield from (line for line in code.splitlines() if re.search(r"(^|\s)#", line))
        elif language not in NOT_RUN and (language != "text" or before not in ("python", "bash")):
            yield code
        before = language


def assert_shown(shown, printed):
    def lines(text):
        return [" ".join(line.split()) for line in text.strip().splitlines()]

    pattern = "".join(
        "(?:.*\n)*?" if line == "…" else ".*".join(map(re.escape, line.split("…"))) + "\n"
        for line in lines(shown)
    )
    real = "".join(f"{line}\n" for line in lines(printed))
    assert re.fullmatch(pattern, real), f"The page shows\n{shown}\nbut the output is\n{printed}"


def run_python(code, namespace):
    """All that the code prints, and what each line does."""
    whole, by_line = io.StringIO(), defaultdict(io.StringIO)

    def record(*values, **options):
        print(*values, **options)
        print(*values, **options, file=by_line[sys._getframe(1).f_lineno])

    namespace["print"] = record
    with redirect_stdout(whole):
        exec(compile(code, "<manual>", "exec"), namespace)
    return whole.getvalue(), by_line


def run_bash(code, cli):
    printed = ""
    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line.removeprefix("uv run "), comments=True)
        if words[:1] == ["structmdp"]:
            if ".prism" in line:
                pytest.importorskip("stormpy")
            done = cli(*words[1:])
            assert done.exit_code == 0, (line, done.stderr)
            printed += done.stdout
    return printed


def run(page, cli, *, compare=True):
    namespace, printed = vars(types.ModuleType("snippets")), ""
    for language, code in blocks(page):
        if language == "bash":
            printed = run_bash(code, cli)
        elif language == "python":
            printed, by_line = run_python(code, namespace)
            calls = prints(code)
            for line, shown in comments(code).items():
                if compare and line in calls:
                    assert_shown(shown, by_line[calls[line]].getvalue())
        elif language == "text":
            assert_shown(code, printed)


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models/examples", tmp_path / "models/examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES)
def test_a_page_shows_what_its_code_prints(page, cli, in_a_clone):
    assert not list(unchecked(PAGES[page]))
    run(PAGES[page], cli)


def test_the_notebook_is_its_page_and_runs(tmp_path):
    """To renew it: jupytext docs/how-to/whole-paper.md -o models/examples/whole_paper.ipynb"""
    jupytext, nbclient = map(pytest.importorskip, ("jupytext", "nbclient"))
    notebook = jupytext.read(ROOT / "models/examples/whole_paper.ipynb")
    page = jupytext.reads(PAGES["docs/how-to/whole-paper"], "md")
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in page.cells]

    nbclient.execute(notebook, cwd=str(tmp_path), kernel_name="python3")

    written = {"policy.pdf", "appendix.tex", "comparison.pdf", "wear.pdf", "regret.pdf"}
    assert {path.name for path in tmp_path.iterdir()} == written


@pytest.mark.parametrize("page", RELEASED)
def test_a_released_page_still_runs(page, cli, in_a_clone):
    run(RELEASED[page], cli, compare=False)  # its comments were prose


def fenced(*parts):
    return "".join(f"```{language}\n{code}\n```\n" for language, code in parts)


@pytest.mark.parametrize(
    "page",
    [
        fenced(("python", "print(1 + 1)  # 3")),
        fenced(("python", "print(12)  # 1")),
        fenced(("python", "print(1)\nprint(2)  # 1")),
        fenced(("python", "print(1)\nprint(2)"), ("text", "1")),
        fenced(("python", "print(1)\nprint(2)"), ("text", "1…2")),
        fenced(("python", "print(1)\nprint(2)"), ("text", "2\n…\n1")),
        fenced(("bash", "structmdp models"), ("text", "…\nno such model\n…")),
    ],
)
def test_wrong_output_is_noticed(page, cli):
    with pytest.raises(AssertionError, match="The page shows"):
        run(page, cli)


@pytest.mark.parametrize(
    "page",
    [
        fenced(("text", "2")),
        fenced(("sh", "mpiexec structmdp"), ("text", "2")),
        fenced(("python", "print(2)"), ("text", "2"), ("text", "2")),
        fenced(("python", "print(2)"), ("", "2")),
        fenced(("python", "print(2)"), ("console", "2")),
        fenced(("python", "1 + 1  # 2")),
        fenced(("python", "print(2)\n# 2")),
        fenced(("bash", "structmdp --version  # 2")),
    ],
)
def test_output_that_nothing_checks_is_noticed(page):
    assert list(unchecked(page))


@pytest.mark.parametrize("tex", [r"\frac{1}{2", r"\nosuchcommand x", "x^", r"\left( x", r"a \, b"])
def test_tex_that_does_not_convert_stops_the_build(tex):
    mathml = runpy.run_path(str(ROOT / "docs/hooks.py"))["mathml"]

    assert "<mfrac>" in mathml(r"\frac{1}{2}")
    with pytest.raises(Exception, match=re.escape(tex)):
        mathml(tex)


def test_the_site_builds_with_every_public_name_and_formula_and_loads_nothing(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr  # a broken link, or TeX that does not convert

    site = {page: page.read_text(encoding="utf-8") for page in tmp_path.rglob("index.html")}
    packages = [name for name in sm.__all__ if ismodule(getattr(sm, name))]
    public = {f"structmdp.{name}" for name in sm.__all__ if name not in packages} | {
        f"structmdp.{package}.{name}"
        for package in packages
        for name in import_module(f"structmdp.{package}").__all__
    }
    methods = [text for page, text in site.items() if page.parents[1].name == "methods"]
    elsewhere = re.compile(r'<(?:script|link|img)\b[^>]*(?:src|href)="(?:https?:)?//')

    assert (
        set(re.findall(r'<h3 id="(structmdp[\w.]+)"', site[tmp_path / "api/index.html"])) == public
    )
    assert methods and all('display="block"' in t and "language-pseudocode" in t for t in methods)
    assert not [page for page, text in site.items() if elsewhere.search(text)]


@pytest.mark.parametrize("page", ["README.md", "CHANGELOG.md"])
def test_links_into_the_manual_lead_somewhere(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((docs/[^)#]*)#?([^)]*)\)", text):
        assert (ROOT / path).exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", (ROOT / path).read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
