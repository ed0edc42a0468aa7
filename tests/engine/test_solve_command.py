import json
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "data"
CASES = [c for c in json.loads((DATA / "cases/expected.json").read_text()) if c["task"] == "solve"]
CAUSES = {
    "probabilities do not sum to 1": "sum to 0.9",
    "negative probability": "negative",
    "not a number": "not a number",
    "next state has no actions": "no actions",
    "missing column": "probability",
    "empty file": "empty",
}
MODEL = """
import structmdp as sm

def machine(price=2, wear=(1, 5)):
    print("building")
    def step(s, action):
        yield (1, 0, {"repair": price}) if action == "fix" else (1, 1, {"wear": wear[s]})
    return sm.build(0, ["run", "fix"], step)
"""


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_hard_and_invalid_models(cli, case):
    discount = ["--discount", case["discount"]] if "discount" in case else []
    for method in ("auto", "rvi", "policy-iteration", "lp"):
        run = cli("solve", DATA / "cases" / case["file"], "--json", "--method", method, *discount)
        if "cause" in case:
            assert (run.exit_code, run.stdout) == (2, "") and CAUSES[case["cause"]] in run.stderr
            continue
        name = "value" if discount else "gain"
        truth = Fraction(case["gain_exact"]) if "gain_exact" in case else case[name]

        assert run.exit_code == 0 and run.json["converged"]
        assert run.json["lower"] <= truth <= run.json["upper"]
        assert run.json[name] == pytest.approx(case[name], rel=1e-7, abs=0)
        if "gains" in case:
            assert run.json["gains"] == pytest.approx(case["gains"])
    if "gain_exact" in case:
        exact = cli("solve", DATA / "cases" / case["file"], "--json", "--exact").json
        assert exact["gain_exact"] == case["gain_exact"]
        assert exact["lower"] <= truth <= exact["upper"]


@pytest.fixture
def machine(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL)
    return f"{tmp_path}/mine.py:machine"


def test_a_function_takes_parameters_and_every_criterion(cli, machine, tmp_path):
    def solved(*flags):
        return cli("solve", machine, "--json", *flags).json

    (tmp_path / "p.toml").write_text("price = 4\nwear = [1, 2]")

    assert solved()["gain"] == pytest.approx(1.5)
    assert solved("--params", tmp_path / "p.toml", "--set", "wear=2,9")["gain"] == pytest.approx(3)
    assert solved("--horizon", 3, "--exact")["value_exact"] == "4/1"
    assert solved("--discount", 0.5, "--exact")["value_exact"] == "8/3"
    assert solved("--goal", "1")["value"] == pytest.approx(1)
    # Fixing a quarter of the time: half the slots alternate, and half run worn.
    assert solved("--subject-to", "repair=0.5")["gain"] == pytest.approx(1 / 4 + 5 / 2)


def test_a_saved_result_is_shown_and_drawn_without_its_model(cli, machine, tmp_path):
    cli("solve", machine, "--out", tmp_path / "r.npz")
    (tmp_path / "mine.py").unlink()
    run = cli(
        "solve", tmp_path / "r.npz", "--plot", tmp_path / "p.png", "--out", tmp_path / "r.csv"
    )

    assert run.exit_code == 0 and run.stdout.split()[:2] == ["gain", "1.5"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert "1,fix,0.5" in (tmp_path / "r.csv").read_text(encoding="utf-8-sig")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("costly-chanels", "Did you mean costly-channels"),
        ("missing.py:f", "no file"),
        ("{file}:nothing", "Its functions are: machine"),
        ("{machine} --set prize=1", "price, wear"),
        ("{machine} --set price", "NAME=VALUE"),
        ("{machine} --set wear=1", "mine.py, line 7: IndexError"),
        ("{machine} --discount 1", "[0, 1)"),
        ("{machine} --goal 1 --discount 0.5", "cannot be combined"),
        ("{machine} --x state", "--plot"),
        ("{machine} --plot {folder}/p.png --x age", "no state variable 'age'"),
        ("{machine} --plot {folder}/no/p.png", "no such folder"),
        ("{machine} --out {folder}/r.xlsx", ".npz"),
        ("costly-channels --set users=14", "TB"),
        ("costly-channels --set success=0.5", "one entry per channel"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, machine, tmp_path, line, words):
    names = {"machine": machine, "file": tmp_path / "mine.py", "folder": tmp_path}
    run = cli("solve", *line.format(**names).split())

    assert (run.exit_code, run.stdout) == (2, "")
    assert words in run.stderr or (words == "TB" and "bytes of memory" in run.stderr)


def test_an_unfinished_solve_exits_1(cli):
    run = cli("solve", "costly-channels", "--max-iterations", 3, "--json")

    assert run.exit_code == 1 and "did not converge" in run.stderr
    assert run.json["lower"] < 18.079051 < run.json["upper"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_prints_the_bracket_so_far():
    script = (
        "from structmdp.cli import main, output\n"
        "output._LINE_SECONDS = 0\n"
        "main('solve costly-channels --set users=6 --json'.split())"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        assert process.stderr.readline().startswith("Solving")
        process.send_signal(signal.SIGINT)
        printed, warned = process.communicate(timeout=60)
    result = json.loads(printed)

    assert process.returncode == 1 and "interrupted" in warned
    assert result["lower"] <= 47.240596 <= result["upper"] and not result["converged"]


def test_start_up_imports_only_what_it_needs():
    def imported(line):
        script = (
            "import sys\nfrom structmdp.cli import main\n"
            f"try: main({line!r}.split())\nfinally: print(*sys.modules, file=sys.stderr)"
        )
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
        assert done.returncode == 0
        return set(done.stderr.split())

    assert not imported("--help") & {"numpy", "mdp_core"}
    assert not imported("solve costly-channels") & {"cvxpy", "pandas", "matplotlib", "flint"}


def test_every_listed_model_shows_its_parameters(cli):
    names = [model["name"] for model in cli("models", "--json").json]

    assert {"costly-channels", "packet-sizes"} < set(names)
    assert all(cli("models", name, "--json").json for name in names)
