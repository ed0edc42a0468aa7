"""Run the manual, and each released one. A page's blocks share one namespace, and must succeed."""

import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import types
from pathlib import Path

import pytest

import structmdp as sm

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```(python|bash)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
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


@pytest.mark.parametrize("page", [*PAGES, *RELEASED])
def test_snippets_run(page, cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models/examples", tmp_path / "models/examples")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("snippets")
    for _, language, text in BLOCK.findall((PAGES | RELEASED)[page]):
        code = textwrap.dedent(text)
        if language == "python":
            exec(compile(code, str(page), "exec"), vars(module))
            continue
        for line in code.replace("\\\n", " ").splitlines():
            words = shlex.split(line.removeprefix("uv run "), comments=True)
            if words[:1] == ["structmdp"]:
                run = cli(*words[1:])
                assert run.exit_code == 0, (line, run.stderr)


def test_the_api_page_lists_exactly_the_public_names():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for section in page.split("\n## ")[1:]:
        title, _, body = section.partition("\n")
        if match := re.fullmatch(r"`structmdp\.?(\w*)`", title):
            module = getattr(sm, match[1]) if match[1] else sm
            cells = re.findall(r"^\| (`.*?`) \|", body, re.MULTILINE)
            assert set(re.findall(r"`(\w+)", " ".join(cells))) == set(module.__all__)


def test_the_manual_builds_without_a_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    assert done.returncode == 0, done.stderr
