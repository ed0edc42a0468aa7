"""Whatever state the cache of compiled kernels is in, a run gives the right answer."""

import errno
import importlib
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from mdp_core.runtime import jit

pytestmark = pytest.mark.skipif(not jit.COMPILED, reason="numba is switched off")

CALLEE = "from mdp_core.runtime.jit import njit\n\n@njit\ndef factor():\n    return {}\n"
KERNEL = """
from mdp_core.runtime.jit import njit
from cached_callee import factor

@njit
def scaled(x):
    return factor() * x + {}
"""
WORKER = """
import sys
import numpy as np
from cached_kernel import scaled

kinds = [np.int64, np.float64, np.complex128]
print("ready", flush=True)
first = int(input())
for kind in kinds[first:] + kinds[:first]:
    assert scaled(kind(21)) == 42
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import the kernel afresh, as a new process would."""
    (tmp_path / "cached_callee.py").write_text(CALLEE.format(2), encoding="utf-8")
    (tmp_path / "cached_kernel.py").write_text(KERNEL.format(0), encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)

    def forget():
        for name in ("cached_kernel", "cached_callee", "cached_sizes"):
            sys.modules.pop(name, None)

    def load():
        forget()
        return importlib.import_module("cached_kernel").scaled

    yield load
    forget()


def stored(folder):
    return sorted(
        path for path in folder.glob("__pycache__/cached_kernel.*") if path.suffix != ".pyc"
    )


def hits(kernel):
    return sum(kernel.stats.cache_hits.values())


def test_a_second_run_loads_what_the_first_compiled(load):
    first, second = load(), load()

    assert (first(21), hits(first)) == (42, 0)
    assert (second(21), hits(second)) == (42, 1)


def test_a_warm_solve_and_check_do_not_import_the_compilers_library():
    code = (
        "import sys, structmdp as sm; found = sm.solve(sm.builtin('costly-channels')());"
        "sm.verify.multi_threshold(found, 'age_0', truncation=False);"
        "print(round(found.gain, 5), 'numba.np.arraymath' in sys.modules)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", code], text=True) for _ in range(2)]

    assert runs[1].split() == ["18.07905", "False"]


def test_an_install_and_a_home_that_cannot_be_written_only_cost_time(load, tmp_path, monkeypatch):
    (blocked := tmp_path / "__pycache__").touch()  # permissions would not stop root
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(blocked))

    assert load()(21) == 42


def test_a_full_disk_only_costs_time(load, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)

    assert load()(21) == 42
    assert not list((tmp_path / "__pycache__").iterdir())


@pytest.mark.parametrize(
    "spoil",
    [
        lambda own, other: b"",
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:500] + bytes([own[500] ^ 1]) + own[501:],
        lambda own, other: other,
    ],
    ids=["empty", "cut short", "one bit flipped", "another signature's"],
)
def test_a_spoiled_file_is_not_run_and_is_replaced(load, tmp_path, spoil):
    load()(1), load()(1.0)
    files = stored(tmp_path)
    contents = [file.read_bytes() for file in files]
    for file, own, other in zip(files, contents, contents[::-1], strict=True):
        file.write_bytes(spoil(own, other))

    for expected_hits in (0, 2):
        kernel = load()
        assert (repr(kernel(21)), repr(kernel(0.25)), hits(kernel)) == ("42", "0.5", expected_hits)


@pytest.mark.parametrize(
    ("file", "source"),
    [("cached_kernel.py", KERNEL.format(10)), ("cached_callee.py", CALLEE.format(12))],
    ids=["its own", "a callee's"],
)
def test_a_changed_source_is_compiled_again(load, tmp_path, file, source):
    assert load()(1) == 2
    (tmp_path / file).write_text(source, encoding="utf-8")

    assert load()(1) == 12


@pytest.mark.parametrize(
    ("file", "source"),
    [
        ("kernel", "from cached_sizes import SIZE" + KERNEL.format("SIZE")),
        ("kernel", "import cached_sizes" + KERNEL.format("cached_sizes.SIZE")),
        ("callee", "from cached_sizes import SIZE\n" + CALLEE.format("2 + SIZE")),
    ],
    ids=["imported", "an attribute", "a callee's"],
)
def test_a_changed_constant_of_another_module_is_compiled_in(load, tmp_path, file, source):
    (tmp_path / f"cached_{file}.py").write_text(source, encoding="utf-8")
    for size in (1, 22):
        (tmp_path / "cached_sizes.py").write_text(f"SIZE = {size}\n", encoding="utf-8")
        assert load()(1) == 2 + size


def test_workers_fill_the_cache_together(load, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    command = [sys.executable, "-c", WORKER]
    workers = [subprocess.Popen(command, cwd=tmp_path, **pipes) for _ in range(3)]
    assert [worker.stdout.readline() for worker in workers] == ["ready\n"] * 3
    for first, worker in enumerate(workers):  # each starts on another signature
        print(first, file=worker.stdin, flush=True)
    for worker in workers:
        worker.communicate()
    kernel = load()

    assert [worker.returncode for worker in workers] == [0, 0, 0]
    assert [repr(kernel(x)) for x in (21, 0.25, 1j)] == ["42", "0.5", "2j"]
    assert hits(kernel) == len(stored(tmp_path)) == 3


def test_no_kernel_goes_round_this_cache():
    root = Path(__file__).parents[2]
    direct = re.compile(r"numba\.n?jit\b|from numba import .*\b(n?jit|(gu)?vectorize)\b")
    found = [
        path.name
        for package in ("mdp_core", "models", "verify", "figures", "structmdp")
        for path in (root / package).rglob("*.py")
        if direct.search(path.read_text(encoding="utf-8"))
    ]

    assert found == []


def test_a_kernel_that_another_calls_gets_no_machine_code_of_its_own(load):
    scaled = load()

    assert scaled(21) == 42
    assert not scaled.py_func.__globals__["factor"].overloads
    assert scaled.py_func.__globals__["factor"]() == 2


def test_only_a_kernel_that_has_to_be_compiled_says_so(load, caplog):
    with caplog.at_level("INFO", "structmdp.compiling"):
        load()(21)
        said = list(caplog.messages)
        load()(21)

    assert said == caplog.messages == ["Compiling, on first use only."]
