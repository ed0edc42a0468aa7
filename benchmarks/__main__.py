"""Regenerate the scoreboard: `python -m benchmarks [WORKLOAD ...]`."""

import argparse
import importlib
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import workloads
from benchmarks.case import MDPAX_PYTHON, OURS, PUBLIC_FOLDER, Case
from benchmarks.scoreboard import case_lines, judged, machine, page, with_headlines
from mdp_core.runtime.atomic import atomic_write

ROOT = Path(__file__).parent.parent
RESULTS = ROOT / "benchmarks" / "results.json"
_GRACE_SECONDS = 20
_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def measure(workload: str, number: int, case: Case, name: str, seconds: float) -> dict[str, Any]:
    threads = dict.fromkeys(_THREAD_VARIABLES, str(case.threads.get(name, os.cpu_count())))
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        command = [sys.executable, "-m", "benchmarks.child", workload, str(number), name, result]
        try:
            done = subprocess.run(
                command,
                cwd=ROOT,
                env=os.environ | threads | {"TMPDIR": folder},
                capture_output=True,
                text=True,
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            return {"failed": f"over {seconds:.0f} s", "stopped": seconds}
        if result.exists():
            return json.loads(result.read_text())
    if any(word in done.stderr for word in ("MemoryError", "bad_alloc", "Unable to allocate")):
        return {"failed": f"over {case.gigabytes:g} GB"}
    print(done.stderr, file=sys.stderr)
    return {"failed": f"exit {done.returncode}"}


def run_case(workload: str, number: int, case: Case) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    seconds = case.seconds
    for name in case.entries:
        entry = entries[name] = measure(workload, number, case, name, seconds)
        if name == OURS:
            truth = np.ravel(entry.get("answer", np.nan) if case.answer is None else case.answer)
        if "answer" in entry:
            answer = np.array(entry.pop("answer"))
            entry["error"] = 1.0
            if answer.shape == truth.shape:
                wrong = np.abs(answer - truth, where=answer != truth, out=np.zeros(len(truth)))
                scale = np.abs(truth[np.isfinite(truth)]).max(initial=0) or 1
                entry["error"] = float(np.nan_to_num(wrong.max() / scale, nan=1, posinf=1))
            entry["right"] = entry["error"] <= case.tol
            if entry["right"] and name != OURS:  # a later rival needs only the time to beat this
                seconds = min(seconds, entry["total"] + _GRACE_SECONDS)
    return {"entries": entries, "goals": [judged(goal, entries) for goal in case.goals]}


def main() -> None:
    known = [module.name for module in pkgutil.iter_modules(workloads.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(known))
    parser.add_argument("--case", default="", help="only cases whose name holds this text")
    parser.add_argument("--dry", action="store_true", help="print, and leave the scoreboard alone")
    parser.add_argument("--public", metavar="FOLDER", help="the files of the workload `public`")
    parser.add_argument("--mdpax", metavar="PYTHON", help="of an environment that has mdpax")
    options = parser.parse_args()
    if options.mdpax:
        os.environ[MDPAX_PYTHON] = options.mdpax
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    if options.public:
        os.environ[PUBLIC_FOLDER] = str(Path(options.public).resolve())
    if unknown := set(options.workloads) - set(known):
        parser.error(f"no workload {', '.join(unknown)}; there are {', '.join(known)}")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for workload in options.workloads or known:
        cases = importlib.import_module(f"benchmarks.workloads.{workload}").CASES
        if not cases:
            print(f"{workload} is left as it was: give --public FOLDER to run it.")
            continue
        old = results.get(workload, {})
        results[workload] = {case.name: old.get(case.name) for case in cases}
        for number, case in enumerate(cases):
            if options.case in case.name:
                result = run_case(workload, number, case) | {"machine": machine()}
                result["headline"] = case.headline
                results[workload][case.name] = result
                print("\n".join(case_lines(case.name, result)), flush=True)
        if not options.dry:
            with atomic_write(RESULTS) as file:
                json.dump(results, file, indent=1, sort_keys=False)
            with atomic_write(ROOT / "docs" / "scoreboard.md") as file:
                file.write(page(results))
            readme = with_headlines((ROOT / "README.md").read_text("utf-8"), results)
            with atomic_write(ROOT / "README.md") as file:
                file.write(readme)


if __name__ == "__main__":
    main()
