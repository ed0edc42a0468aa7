"""One solve on several ranks, each a process on this machine."""

import functools
import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm

JOB = Path(__file__).with_name("job.py")
job = runpy.run_path(str(JOB))


def launch(ranks, *arguments):
    pytest.importorskip("mpi4py")
    beside = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpiexec", path=beside), "-n", ranks, sys.executable, *arguments]
    environment = os.environ | {"PYTHONPATH": str(JOB.parent.parent)}
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=200, env=environment
    )


def found(ranks, *arguments):
    done = launch(ranks, JOB, *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@functools.cache
def plain_gain():
    return sm.solve(job["ages"](), check_caps=False).gain


def test_every_kind_of_model_has_the_same_answer_on_any_number_of_ranks():
    one, three = found(1, "answers"), found(3, "answers")

    for name, (make, criterion) in job["MODELS"].items():
        model, own = make(), three[name]
        expected, at = sm.solve(model, check_caps=False, **criterion), job["some_states"](model)
        answer, lower, upper, iterations = own["numbers"]
        assert own["converged"] and own["travels"], name
        assert answer == pytest.approx(expected.answer, rel=1e-8), name
        assert max(lower, expected.lower) <= min(upper, expected.upper), name
        assert own["policy"] == [str(expected.policy[model.states[s]]) for s in at], name
        np.testing.assert_allclose(own["values"], expected.state_values[at], 1e-6, 1e-4)
        np.testing.assert_allclose(np.diff(own["q"]), np.diff(expected.q(at).min(1)), 1e-6, 1e-4)
        if name in ("multichain", "tiny"):
            assert own["method"].endswith("on one rank")
        else:
            assert own["method"].endswith("on 3 ranks") and own["held"] < 0.4, name
            assert own["reports"] == iterations
            assert own["numbers"] == one[name]["numbers"], name  # to the last bit


@pytest.mark.parametrize("how", ["SIGKILL", "error", "SIGINT"])
def test_a_job_that_is_cut_off_resumes_on_another_number_of_ranks(how, tmp_path):
    path, cold = tmp_path / "h.npz", []
    done = launch(3 if how == "SIGKILL" else 2, JOB, "stopped", path, how)
    if how == "SIGINT":
        assert json.loads(done.stdout) == "INTERRUPTED"
    else:
        assert done.returncode != 0 and "CONVERGED" not in done.stdout
        assert ("ZeroDivisionError" in done.stderr) == (how == "error")

    sm.solve(job["ages"](), progress=cold.append, check_caps=False)
    if how == "SIGKILL":
        gain, width = found(2, "resumed", path)
    else:  # and without MPI
        seen = []
        gain = sm.solve_with_checkpoint(job["ages"](), path, progress=seen.append).gain
        width = seen[0].upper - seen[0].lower
    assert gain == pytest.approx(plain_gain(), rel=1e-8) and not path.exists()
    assert width < (cold[0].upper - cold[0].lower) / 3


def test_the_command_prints_once_and_draws_a_slice(tmp_path):
    model = ["costly-channels", "--set", "users=6", "--json", "--tol", "1e-6"]
    plot = ["--plot", tmp_path / "map.png", "--x", "age_0", "--y", "age_1"]
    done = launch(2, "-m", "structmdp", "solve", *model, "--mpi", *plot)

    summary, expected = json.loads(done.stdout), sm.solve(sm.builtin(model[0])(users=6), tol=1e-6)
    assert summary["gain"] == pytest.approx(expected.gain, rel=1e-6) and done.returncode == 0
    # Of one user's ten ages, each rank borrows one: the age after its last, or else the first.
    assert summary["bytes_per_sweep"] == 8 * 2 * 10**5
    assert (tmp_path / "map.png").stat().st_size > 5000


def test_an_error_is_said_once_and_ends_all_ranks():
    done = launch(2, "-m", "structmdp", "solve", "inventory", "--mpi", "--set", "cap=-1")
    assert done.returncode == 2 and done.stderr.count("Error:") == 1
    assert "different models" in found(2, "unlike")
