import gc
import importlib
import json
import os
import shutil
import subprocess
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from structmdp.cli import main

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests themselves fill the cores
gc.set_threshold(100_000)  # the libraries' millions of objects make each full collection slow


def pytest_addoption(parser):
    parser.addoption(
        "--require-imports", action="store_true", help="Fail a test whose tool is missing."
    )


@pytest.fixture(scope="session", autouse=True)
def _required_imports(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--require-imports"):
            patch.setattr(pytest, "importorskip", lambda name, **_: importlib.import_module(name))
        yield


@pytest.fixture
def during():
    """Enter a context for the rest of the test, as in `during(METHODS.forced("rvi"))`."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def pdflatex(request):
    """Compile a file in its own folder, and return the log."""
    if not shutil.which("pdflatex"):
        required = request.config.getoption("--require-imports")
        (pytest.fail if required else pytest.skip)("needs pdflatex")

    def run(path):
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", path.name]
        done = subprocess.run(command, cwd=path.parent, capture_output=True)
        log = path.with_suffix(".log").read_text(errors="replace")
        assert done.returncode == 0 and "Missing character" not in log, log
        return log

    return run


@dataclass
class Run:
    exit_code: int
    stdout: str
    stderr: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.stdout, parse_constant=refuse)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run
